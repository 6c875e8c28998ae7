"""What a user may say about a vector file, to settle what the file itself leaves open."""

import codecs
from dataclasses import dataclass, field, fields
from typing import Any, Literal

Role = Literal["train", "test"]

FORMATS = (
    *("csv", "tsv", "glove", "word2vec", "word2vec-binary", "hex", "json", "jsonl", "parquet", "arrow"),
    *("hdf5", "npy", "npz", "safetensors", "fvecs", "ivecs", "bvecs", "fbin", "f16bin", "ibin", "u8bin", "i8bin"),
    "faiss",
)


def _option(metavar: str, help: str) -> Any:
    return field(default=None, metadata={"metavar": metavar, "help": help})


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_vectors`. The field ``foo_bar`` is the flag ``--foo-bar``, which takes a string."""

    id_column: str | None = _option("NAME", "the column of ids: its name, its position from 1, or 'none'")
    vector_column: str | None = _option("NAME", "the column that holds a whole vector in each cell")
    skip_columns: str | None = _option("NAMES", "columns that are not dimensions, separated by commas, or 'none'")
    dataset: str | None = _option("NAME", "the array to read from an HDF5, .npz or .safetensors file")
    input_format: str | None = _option("FORM", f"the form, where the name does not tell: {', '.join(FORMATS)}")
    header: str | None = _option("yes|no", "whether the first row of a text file is a header")
    decimal: str | None = _option(".|,", "the decimal mark of a CSV file")
    encoding: str | None = _option("NAME", "the encoding of a text file, such as cp1251")

    def __post_init__(self) -> None:
        for option in fields(ReadOptions):
            value = getattr(self, option.name)
            if value is not None and not isinstance(value, str):
                raise TypeError(f"{option.name} must be a string, not {type(value).__name__}")
        self._choose("input_format", FORMATS)
        self._choose("header", ("yes", "no"))
        self._choose("decimal", (".", ","))
        if self.encoding is not None:
            try:
                b"\0\0\0\0".decode(self.encoding, "replace")
            except (LookupError, UnicodeError):
                raise ValueError(f"--encoding {self.encoding!r} is not a known encoding, such as cp1252") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    @property
    def wants_ids(self) -> bool:
        return (self.id_column or "").strip().lower() != "none"

    def _choose(self, name: str, choices: tuple[str, ...]) -> None:
        if (value := getattr(self, name)) is None:
            return
        if value.strip().lower() not in choices:
            raise ValueError(
                f"--{name.replace('_', '-')} must be one of {', '.join(map(repr, choices))}: got {value!r}"
            )
        object.__setattr__(self, name, value.strip().lower())
