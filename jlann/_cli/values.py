"""Settings as people type them, in a flag or in a recipe. Each reader takes text, and raises ValueError."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from jlann._base import inputs

Reader = Callable[[str], Any]


def flag_type(read: Reader) -> Reader:
    """`read` as argparse's `type`, which would otherwise drop the reason for a refusal."""

    def convert(text: str) -> Any:
        try:
            return read(text)
        except ValueError as error:
            raise ArgumentTypeError(str(error)) from None

    return convert


def one_of(name: str, known: Iterable[str]) -> Reader:
    return lambda text: inputs.choice(name, text, known)


def whole_number(low: int, *, or_auto: bool = False) -> Reader:
    def read(text: str) -> int | None:
        if or_auto and text.strip().lower() == "auto":
            return None
        if not text.strip().isdecimal() or int(text) < low:
            raise ValueError(f"{text!r} is not a whole number of at least {low}{', or auto' if or_auto else ''}")
        return int(text)

    return read


def yes_no_or_auto(text: str) -> bool | None:
    return {"auto": None, "yes": True, "no": False}[inputs.choice("setting", text, ("auto", "yes", "no"))]


def number(text: str) -> float:
    """An int if it is one, so that a large one keeps every digit. No comma: 1,000 could be one or a thousand."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if not math.isnan(value := float(text)):
            return value
    raise ValueError(f"{text!r} is not a number, such as 12 or 0.5")


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def share(*, or_one: bool, or_zero: bool = False) -> Reader:
    """A number between 0 and 1, with either decimal mark."""

    def read(text: str) -> float:
        with suppress(ValueError):
            if 0 < (value := float(text.replace(",", "."))) < 1 or (or_one and value == 1) or (or_zero and value == 0):
                return value
        least = "of at least" if or_zero else "above"
        raise ValueError(f"{text!r} is not a number {least} 0 and {'at most' if or_one else 'below'} 1")

    return read
