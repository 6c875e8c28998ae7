"""The settings of a build: from flags, and from a TOML recipe that flags override."""

import re
import tomllib
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from contextlib import suppress
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import partial
from typing import Any

from jlann._base import inputs
from jlann._cli.values import Reader, flag_type, names, one_of, whole_number, yes_no_or_auto
from jlann._read import ReadOptions, decode_text

MAX_RECIPE_BYTES = 1 << 16
# Quotes and spaces as word processors and web pages change them.
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f", '"""\'\'  ')


@dataclass(frozen=True)
class Option:
    read: Reader
    metavar: str | None  # a switch has none
    help: str


def _projection(text: str) -> str:
    from jlann.projections import NAMES

    return inputs.choice("projection", text, ("auto", *NAMES))


# The keywords of `Index.build`. The key foo_bar is the flag --foo-bar.
INDEX_OPTIONS = {
    "metric": Option(
        inputs.metric_name, "|".join(inputs.METRICS), "the distance (that of an index or an HDF5 set, else cosine)"
    ),
    "packed": Option(
        yes_no_or_auto, None, "the rows are bits, eight to a byte or as 64-bit hashes (if they are in hex or an index)"
    ),
    "projection": Option(_projection, "NAME", "the JL construction, such as srht or gaussian (auto)"),
    "reduce_to": Option(whole_number(1, or_auto=True), "N", "the dimension after the projection (auto)"),
    "buckets": Option(
        one_of("buckets", ("fitted", "simhash")), "fitted|simhash", "fitted is faster; simhash allows --delta (fitted)"
    ),
    "storage": Option(
        one_of("storage", inputs.STORAGES),
        "NAME",
        "auto loses nothing; float16, int8, 4bit, 2bit and 1bit trade ever more precision for size (auto)",
    ),
    "memory": Option(
        partial(inputs.size, "memory"), "SIZE", "the most memory to build and search in, such as 2GB (no limit)"
    ),
    "links": Option(
        yes_no_or_auto, "auto|yes|no", "link rows to their neighbours: faster searches, and a slower build (auto)"
    ),
    "keywords": Option(names, "NAMES", "text columns to store and to index by word, separated by commas (none)"),
    "language": Option(str, "NAME", "stem the keywords in this language, such as english (none)"),
    "seed": Option(whole_number(0), "N", "the seed of every random choice (0)"),
    "description": Option(str, "TEXT", "any text to save with the index, such as the model's name (none)"),
    "threads": Option(whole_number(1, or_auto=True), "N", "how many threads to use (all cores)"),
}
_KEYS = (*INDEX_OPTIONS, "keep", *(option.name for option in fields(ReadOptions)))
_KEYWORD = re.compile(rf'(?<= )({"|".join(INDEX_OPTIONS)})="([\w-]+)"')


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def spelt_as_flags(message: str) -> str:
    """Advice from the library, with each ``buckets="simhash"`` in it as ``--buckets simhash``."""
    return _KEYWORD.sub(lambda found: f"{flag(found[1])} {found[2]}", message.replace("packed=True", "--packed"))


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the index")
    group.add_argument("--recipe", metavar="FILE", help="a TOML file of settings, which flags override")
    for name, option in INDEX_OPTIONS.items():
        if option.metavar is None:
            group.add_argument(flag(name), action=BooleanOptionalAction, default=SUPPRESS, help=option.help)
            continue
        group.add_argument(
            flag(name), type=flag_type(option.read), default=SUPPRESS, metavar=option.metavar, help=option.help
        )


def apply(args: Namespace) -> None:
    """Fill in from the recipe what no flag has set."""
    if args.recipe is not None:
        vars(args).update(read_recipe(args.recipe) | vars(args))


def index_options(args: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if name in INDEX_OPTIONS}


def read_recipe(path: str) -> dict[str, Any]:
    """A recipe's checked settings. Keys may be in any letter case, and spelt as their flags are."""
    settings: dict[str, Any] = {}
    for typed, value in _read_toml(path).items():
        key = re.sub(r"[-\s]", "_", typed.strip().lower().lstrip("-"))
        if key not in _KEYS:
            near = get_close_matches(key, _KEYS, 1)
            hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(_KEYS)}"
            raise ValueError(f"{path}: unknown key {typed!r}: {hint}")
        if key in settings:
            raise ValueError(f"{path}: {key} is set twice")
        try:
            settings[key] = _setting(key, _as_flag_text(value))
        except ValueError as error:
            raise ValueError(f"{path}, key {typed}: {error}") from None
    return settings


def _read_toml(path: str) -> dict[str, Any]:
    with open(path, "rb") as file:
        data = file.read(MAX_RECIPE_BYTES + 1)
    if len(data) > MAX_RECIPE_BYTES:
        raise ValueError(f"{path} is not a recipe: it has more than {MAX_RECIPE_BYTES:,} bytes")
    text = decode_text(data, path)
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f'{path} is not valid TOML, which has lines such as metric = "l2": {error}') from None
    except RecursionError:
        raise ValueError(f"{path} is not a recipe: it is nested too deeply") from None


def _as_flag_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, dict):
        raise ValueError("a recipe has no sections")
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _setting(key: str, text: str) -> Any:
    if key in INDEX_OPTIONS:
        return INDEX_OPTIONS[key].read(text)
    return text if key == "keep" else getattr(ReadOptions(**{key: text}), key)
