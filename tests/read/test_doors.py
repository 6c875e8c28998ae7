"""One generated table, through every writer and every door, gives the same index."""

import csv
import json
import random
import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import dask
import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import jlann
from jlann._cli import main
from jlann._read import ReadOptions, open_parquet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WORDS = ["tea", 'a "b", c', "名前", "it's", "x;y", "two\r\nlines", "a/b=c", "#1", "50% off"]
IDS = {  # for each kind, a value for a row and its type in Arrow
    "int": (lambda row: 2**62 - 7 * row, None),
    "code": (lambda row: f"{row:03}", None),
    "text": (lambda row: f"{WORDS[row % len(WORDS)]}{row}", None),
    "uuid": (lambda row: uuid.UUID(int=row + 2**100), pa.uuid()),
    "decimal": (lambda row: Decimal(10**17 + row), pa.decimal128(38, 9)),
}
FIELDS = {
    "year": lambda rng: rng.randrange(-3000, 3000),
    "score": lambda rng: rng.randrange(10**6) / 64 + 1 / 128,
    "price": lambda rng: Decimal(rng.randrange(10**5)).scaleb(-2),
    "account": lambda rng: Decimal(10**17 + rng.randrange(99)),
    "new": lambda rng: rng.random() < 0.5,
    "title": lambda rng: rng.choice(WORDS),
    "day": lambda rng: date(2024, 1, 1) + timedelta(rng.randrange(999)),
    "seen": lambda rng: datetime(2024, 1, 1) + timedelta(microseconds=rng.randrange(10**14)),
    "until": lambda rng: datetime(2024, 1, 1, tzinfo=UTC) + timedelta(seconds=rng.randrange(10**8)),
    "tags": lambda rng: rng.sample(WORDS, rng.randrange(1, 3)),
    "pages": lambda rng: rng.sample(range(99), rng.randrange(1, 4)),
}


class Table:
    def __init__(self, seed):
        rng, self.kind = random.Random(seed), list(IDS)[seed % len(IDS)]
        count, dim = rng.randrange(36, 48), rng.randrange(2, 7)
        self.vectors = [[rng.randrange(-999, 999) / 8 + 1 / 16 for _ in range(dim)] for _ in range(count)]
        self.fields = {
            name: [None if row and rng.random() < 0.2 else make(rng) for row in range(count)]
            for name, make in FIELDS.items()
        }
        self.fields["lang"] = [rng.choice(["en", "pt/BR", "名"]) for _ in range(count)]
        self.fields["shelf"] = [rng.choice([7, 12]) for _ in range(count)]
        wide = {f"d{at}": list(column) for at, column in enumerate(zip(*self.vectors, strict=True))}
        self.ids = list(map(IDS[self.kind][0], range(count)))
        columns = [("id", self.ids), *self.fields.items(), *(wide if seed % 2 else {"v": self.vectors}).items()]
        self.columns = dict(rng.sample(columns, len(columns)) if "v" in dict(columns) else columns)

    def arrow(self):
        types = {"id": IDS[self.kind][1]}
        return pa.table({name: pa.array(cells, types.get(name)) for name, cells in self.columns.items()})

    def pandas(self):
        """Columns with a missing value hold objects, so that pandas does not make floats of integers."""
        return pd.DataFrame({n: pd.Series(c, dtype=object if None in c else None) for n, c in self.columns.items()})

    def polars(self):
        """It has no type for UUIDs."""
        return pl.from_arrow(self.arrow().drop("id")).with_columns(
            id=pl.Series(list(map(str, self.ids)) if self.kind == "uuid" else self.arrow()["id"])
        )

    def dask(self):
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_pandas(self.pandas(), npartitions=3)

    def records(self):
        rows = [dict(zip(self.columns, row, strict=True)) for row in zip(*self.columns.values(), strict=True)]
        return [{name: plain(cell) for name, cell in row.items()} for row in rows]

    def expected(self):
        rows = [{name: plain(cells[row]) for name, cells in self.fields.items()} for row in range(len(self.ids))]
        return described(map(plain, self.ids), self.vectors, rows)


def plain(cell):
    if isinstance(cell, Decimal):
        return int(cell) if cell > 2**53 else float(cell)
    return str(cell) if isinstance(cell, uuid.UUID) else cell


def described(ids, vectors, rows):
    """By repr, so that 1, 1.0 and True differ."""
    fields = ({name: repr(value) for name, value in row.items() if value is not None} for row in rows)
    return {id: (vector, row) for id, vector, row in zip(ids, vectors, fields, strict=True)}


def contents(index):
    ids = index.ids.tolist()
    return described(ids, index.get(ids).tolist(), map(index.metadata, ids))


def write_csv(table, path, delimiter=",", mark="."):
    with open(path, "w", encoding="utf-8", newline="") as file:
        (writer := csv.writer(file, delimiter=delimiter)).writerow(table.columns)
        for row in table.records():
            writer.writerow(str(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in row.values())


def write_dask(table, path):
    frame = dd.from_pandas(table.arrow().to_pandas(types_mapper=pd.ArrowDtype), npartitions=3)
    frame.to_parquet(path, schema=table.arrow().schema)


WRITERS = {
    "a.csv": write_csv,
    "european.csv": lambda table, path: write_csv(table, path, ";", ","),
    "pandas.tsv": lambda table, path: table.pandas().to_csv(path, sep="\t", index=False),
    "a.jsonl": lambda table, path: path.write_text("\n".join(json.dumps(r, default=str) for r in table.records())),
    "a.json": lambda table, path: path.write_text(json.dumps({"data": table.records()}, default=str)),
    "a.parquet": lambda table, path: pq.write_table(table.arrow(), path, row_group_size=9),
    "a.feather": lambda table, path: feather.write_feather(table.arrow(), path),
    "polars.parquet": lambda table, path: table.polars().write_parquet(path),
    "polars.arrow": lambda table, path: table.polars().write_ipc(path),
    "polars-hive": lambda table, path: table.polars().write_parquet(path, partition_by="shelf"),
    "hive": lambda table, path: pq.write_to_dataset(table.arrow(), path, partition_cols=["lang", "shelf"]),
    "feathers": lambda table, path: ds.write_dataset(table.arrow(), path, format="feather"),
    "dask": write_dask,
}
FRAMES = {
    "pandas": Table.pandas,
    "pandas on Arrow": lambda table: table.arrow().to_pandas(types_mapper=pd.ArrowDtype),
    "polars": Table.polars,
    "lazy polars": lambda table: table.polars().lazy(),
    "Arrow": Table.arrow,
    "Arrow in chunks": lambda table: pa.Table.from_batches(table.arrow().to_batches(max_chunksize=7)),
    "Dask": Table.dask,
}


@pytest.fixture(params=range(len(IDS)), scope="module")
def table(request):
    return Table(request.param)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_built_from_or_added(tmp_path, capsys, table, name):
    WRITERS[name](table, path := tmp_path / name)
    index, expected = str(tmp_path / "i.jlann"), table.expected()
    assert main(["build", str(path), "-o", index, "--metric", "l2", "--keep", ",".join(table.fields)]) == 0
    built, notes = contents(jlann.load(index)), capsys.readouterr().err
    if "json" in name:  # it has no times, so they are text unless the index knows better
        assert all(f"{field!r} is kept as text" in notes for field in ("day", "seen", "until"))
        for id, (_, row) in built.items():
            row |= {field: expected[id][1][field] for field in ("day", "seen", "until") if field in row}
    assert built == expected

    first = {field: cells[:1] for field, cells in table.fields.items()} | {"account": [0]}
    jlann.Index.build(table.vectors[:1], "l2", ids=[plain(table.ids[0])], metadata=first).save(index)
    assert main(["add", index, str(path), "--upsert"]) == 0
    assert contents(jlann.load(index)) == expected

    if "csv" not in name and "tsv" not in name and "json" not in name:  # as the workers of a sharded build read it
        vectors, ids = open_parquet(path, ReadOptions(skip_columns=",".join(table.fields))).read(0, len(expected))
        assert dict(zip(ids.tolist(), vectors.tolist(), strict=True)) == {id: v for id, (v, _) in expected.items()}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame(table, name):
    frame, names = FRAMES[name](table), list(table.fields)
    select = (lambda names: frame[names]) if name in ("pandas", "pandas on Arrow", "Dask") else frame.select
    rows = select([name for name in table.columns if name not in names])
    index = jlann.Index.build(rows, "l2", metadata=select(names))
    assert contents(index) == table.expected()
    assert index.search(frame, k=1).ids.ravel().tolist() == list(table.expected())
