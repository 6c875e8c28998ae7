"""What fields take and give back, and what they refuse."""

import datetime as dt
import enum
import pickle
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pytest

import jlann
from jlann._metadata import Batch, Fields

NOON = dt.datetime(2024, 5, 17, 12)
ROWS = [
    {"n": 2**62, "x": -0.5, "ok": True, "title": "007", "at": NOON, "tags": ["a", ""], "refs": [1, -2]},
    {"n": None, "x": None, "ok": None, "title": None, "at": None, "tags": None, "refs": None},
    {"n": -3, "x": np.inf, "ok": False, "title": "名前\0", "at": NOON.replace(1900), "tags": [], "refs": []},
]
COLUMNS = {name: [row[name] for row in ROWS] for name in ROWS[0]}


def built(metadata=ROWS, count=3):
    return jlann.Index.build(np.arange(float(count))[:, None], "l2", metadata=metadata)


@pytest.mark.parametrize("form", ["rows", "columns", "arrow", "frame", "arrow frame"])
def test_every_form_of_table_comes_back_the_same(form):
    table = ROWS if form == "rows" else COLUMNS
    if "arrow" in form:
        table = pytest.importorskip("pyarrow").table(COLUMNS)
    if "frame" in form:
        pd = pytest.importorskip("pandas")
        table = table.to_pandas(types_mapper=pd.ArrowDtype) if "arrow" in form else pd.DataFrame(table, [7, 5, 6])
        table["n"] = pd.array(COLUMNS["n"], "Int64")
    index = built(table)
    assert repr(index.metadata([0, 1, 2])) == repr(ROWS)
    assert index.metadata(2, "n") == {"n": -3} and index.metadata([], ["n"]) == []
    assert index.metadata([0], ["x", "n"]) == [{"x": -0.5, "n": 2**62}]


def test_numpy_columns_enums_and_uuids():
    colour, key = enum.Enum("Colour", {"RED": "red"}), uuid.UUID(int=5)
    index = built(
        {
            "small": np.array([1, 2], np.uint8),
            "half": np.array([0.5, np.nan], np.float16),
            "day": np.array(["2024-05-17", "NaT"], "M8[D]"),
            "at": np.array([NOON, None], "M8[ns]"),
            "masked": np.ma.array([1, 2], mask=[False, True]),
            "pair": np.array([[1, 2], [3, 4]]),
            "name": [colour.RED, key],
        },
        2,
    )
    assert index.metadata([0, 1]) == [
        {"small": 1, "half": 0.5, "day": NOON.date(), "at": NOON, "masked": 1, "pair": [1, 2], "name": "red"},
        {"small": 2, "half": None, "day": None, "at": None, "masked": None, "pair": [3, 4], "name": str(key)},
    ]
    assert index.select({"name": {"$in": {colour.RED, key}}, "small": np.int64(2)}).tolist() == [1]


def test_times_compare_as_instants_and_may_be_given_as_text():
    east = dt.timezone(dt.timedelta(hours=2))
    index = built({"sent": [NOON.replace(tzinfo=east), NOON.replace(tzinfo=dt.UTC)], "day": [NOON.date(), None]}, 2)
    assert index.metadata(0)["sent"].isoformat() == "2024-05-17T10:00:00+00:00"
    assert index.select({"sent": {"$gt": "2024-05-17T11:00"}}).tolist() == [1]
    assert index.select({"sent": "2024-05-17T12:00+02:00", "day": {"$lt": NOON}}).tolist() == [0]


def test_a_dict_is_one_row_for_a_bare_vector_or_id_and_columns_otherwise():
    index = jlann.Index(1, "l2")
    assert index.search([0], where={"tags": {"$contains": "a"}}, group_by="doc").ids.tolist() == []
    index.add([0], metadata={"tags": ["a"]})
    index.add([[1]], metadata={"tags": [["b"]]})
    index.add([[2]], metadata={"tags": ["c"], "n": 1})
    index.update(0, {"tags": ["d"]})
    assert [row["tags"] for row in index.metadata(index.ids)] == [["d"], ["b"], ["c"]]


def test_a_field_widens_when_it_must():
    index = built({"n": [1, 2, None], "later": [None] * 3})
    index.add([[3], [4]], metadata={"n": np.array([4, np.nan])})
    assert index.info()["fields"] == {"n": "int", "later": "empty"}
    assert index.select({"later": "anything"}).tolist() == []
    index.update(2, {"n": 1.5, "later": "now"})
    assert index.info()["fields"] == {"n": "float", "later": "text"}
    assert [row["n"] for row in index.metadata(index.ids)] == [1, 2, 1.5, 4, None]
    assert index.select({"n": {"$gt": 1}}).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("metadata", "error", "message"),
    [
        ({"n": [1]}, ValueError, "'n' needs a value for each row: it has 1, for 2"),
        ([{}], ValueError, "a dict for each row: it has 1, for 2"),
        ({"title": "ab"}, TypeError, "'title' must be a column"),
        (["a", "b"], TypeError, "its row 0 is 'a'"),
        (5, TypeError, "a dict of columns, a list of dicts"),
        ({"new": [1, "a"]}, TypeError, "'new', row 1: 'a' is text, but earlier rows hold int"),
        ({"new": [1, True]}, TypeError, "row 1: True is bool"),
        ({"new": [1, {"a": 1}]}, TypeError, "'new', row 0: 1 is not a list or a dict, but other rows hold json"),
        ({"new": [[1], ["a"]]}, TypeError, "row 1: .* is list of text, but earlier rows hold list of int"),
        ({"new": [1, b"a"]}, TypeError, "row 1: b'a' is not an int"),
        ({"new": [{}, {"a": [b"a"]}]}, TypeError, "row 1: b'a' cannot be kept in json"),
        ({"new": [{}, {"a": {1: 2}}]}, TypeError, "row 1: the key 1 is not a string"),
        ({"new": np.array([1, 2], "m8[ns]")}, TypeError, "'new', row 0"),
        ({"new": [1, 2**63]}, ValueError, "'new', row 1: 9223372036854775808 is beyond"),
        ({"new": np.array([1, -(2**63)])}, ValueError, "row 1: -9223372036854775808 is beyond"),
        ({"new": [[1], [2**63]]}, ValueError, "row 1: .* does not fit"),
        ({"new": [0.5, 2**53 + 1]}, ValueError, "too large to keep exactly"),
        ({"new": ["", "x" * 2**24]}, ValueError, "row 1: its value takes 16,777,216 bytes"),
        ({"new": [1, 2], "title": [1, 2]}, TypeError, "'title', row 0: 1 is int, but the field holds text"),
        ({"n": [0.5, 1]}, ValueError, "cannot hold both floats and 4611686018427387904"),
        ({"at": [NOON.replace(tzinfo=dt.UTC), None]}, TypeError, "is time with zone, but the field holds time$"),
        ({"$n": [1, 2]}, ValueError, "needs another name"),
        ({3: [1, 2]}, TypeError, "name must be a string, not 3"),
        ({f"f{i}": [1, 2] for i in range(1020)}, ValueError, "up to 1,024 fields"),
    ],
)
def test_bad_metadata_is_named_and_changes_nothing(metadata, error, message):
    index = built()
    before = pickle.dumps(index)
    for write in (
        lambda: index.add([[5], [6]], metadata=metadata),
        lambda: index.upsert([[5], [6]], [0, 9], metadata=metadata),
        lambda: index.update([1, 2], metadata),
    ):
        with pytest.raises(error, match=message):
            write()
        assert pickle.dumps(index) == before


def nested(depth):
    return {"$not": nested(depth - 1)} if depth else {"ok": True}


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ({"titel": "a"}, ValueError, "unknown field 'titel': did you mean 'title'"),
        ({"zzz": 1}, ValueError, "choose from 'n', 'x'"),
        ({"n": {"gte": 1}}, ValueError, r"unknown operator 'gte' for the field 'n': did you mean '\$gte'"),
        ({"$adn": []}, ValueError, r"did you mean '\$and'"),
        ({"$gt": 1}, ValueError, "goes inside one"),
        ({"n": {"$not": 1}}, ValueError, "goes outside the field"),
        ({"$or": {"n": 1}}, TypeError, "takes a list of filters"),
        ({"n": {}}, ValueError, "empty dict"),
        ({"n": "1"}, TypeError, "'n' holds int, which cannot be compared with '1'"),
        ({"n": True}, TypeError, "cannot be compared with True"),
        ({"title": 7}, TypeError, "'title' holds text"),
        ({"n": None}, TypeError, r"\$exists"),
        ({"x": {"$lt": np.nan}}, TypeError, r"\$exists"),
        ({"n": [1, 2]}, TypeError, r"\$in"),
        ({"tags": "a"}, TypeError, r"\$contains"),
        ({"title": {"$contains": "a"}}, TypeError, "looks in lists"),
        ({"tags": {"$contains": 1}}, TypeError, "cannot contain 1"),
        ({"title": {"$in": "ab"}}, TypeError, "takes a list of values"),
        ({"n": {"$in": iter([1])}}, TypeError, "takes a list of values"),
        ({"n": {"$exists": 1}}, TypeError, "True or False"),
        ({"at": {"$gt": "May"}}, ValueError, "'May' is not like"),
        ({"at": NOON.replace(tzinfo=dt.UTC)}, TypeError, "no time zone"),
        ("n > 1", TypeError, "must be a dict"),
        (nested(33), ValueError, "up to 32 deep"),
    ],
)
def test_a_bad_filter_is_named(where, error, message):
    index, query = built(), np.zeros(1, np.float32)
    assert index.select(nested(32)).tolist() == [0]
    for ask in (index.select, lambda where: index.search(query, where=where)):
        with pytest.raises(error, match=message):
            ask(where)


def test_other_mistakes():
    index = built()
    with pytest.raises(ValueError, match="the index has no metadata"):
        built(None).select({"n": 1})
    with pytest.raises(ValueError, match="did you mean 'title'"):
        index.metadata(0, ["Title"])
    with pytest.raises(ValueError, match="did you mean 'title'"):
        index.search([0], group_by="titles")
    with pytest.raises(TypeError, match="one value in each row"):
        index.search([0], group_by="tags")
    with pytest.raises(KeyError, match="9"):
        index.update([0, 9], {"n": [5, 6]})
    with pytest.raises(ValueError, match="given twice"):
        index.update([0, 0], {"n": [5, 6]})
    assert index.metadata(0) == ROWS[0]


def test_nothing_of_a_removed_or_replaced_value_outlives_a_compaction():
    index = built({"note": ["first secret", "second secret", "kept"], "tags": [["third secret"], [], []]})
    index.remove(0)
    index.update(1, {"note": "public"})
    index.compact()
    assert b"secret" not in pickle.dumps(index)
    assert [row["note"] for row in index.metadata([1, 2])] == ["public", "kept"]


def test_two_writes_from_the_same_fields_do_not_meet():
    def row(text):
        return Batch.of([{"text": text}], 1)

    start = Fields.empty().appended(row("a"), 0, 1).appended(row("bbbb"), 1, 1).appended(row("c"), 2, 1)
    left, right = start.appended(row("L"), 3, 1), start.appended(row("RR"), 3, 1)
    assert [fields.values("text", np.arange(2, 4)) for fields in (start, left, right)] == [
        ["c", None],
        ["c", "L"],
        ["c", "RR"],
    ]


WRITE_ROWS = """
import tracemalloc, numpy as np
from jlann._metadata import Batch, Fields
count, one = 200_000, Batch.of([{"n": 1, "text": "x", "new": 0.5}], 1)
fields = Fields.empty().appended(Batch.of({"n": np.arange(count), "text": ["t"] * count}, count), 0, count)
tracemalloc.start()
for i in range(50):
    fields = fields.appended(one, count + i, 1).updated(np.array([1000 * i]), one)
print(tracemalloc.get_traced_memory()[1])
"""


def test_one_row_is_written_without_copying_the_others():
    """In a process of its own, since tracemalloc also counts the threads that other tests have left."""
    root = Path(jlann.__file__).parents[1]
    assert int(subprocess.check_output([sys.executable, "-c", WRITE_ROWS], cwd=root)) < 200_000


def test_updates_do_not_pile_up_text():
    index = built()
    for i in range(40):
        index.update(0, {"title": str(i) * 100_000})
    assert index._collection.snapshot.fields.cells.heap_size < 3_000_000 and index.metadata(2) == ROWS[2]


def test_opening_reads_no_values_and_damaged_ones_are_an_error(tmp_path):
    path, text = tmp_path / "index.jlann", "a long title"
    built({"title": [text, text, text]}).save(path)
    cells = np.full(3, len(text), np.int64).tobytes()
    path.write_bytes(path.read_bytes().replace(cells, np.array([-5, 1 << 50, 99], np.int64).tobytes()))
    index = jlann.load(path)
    assert index.select({"title": text}).tolist() == []
    for ask in (*(lambda row=row: index.metadata(row) for row in range(3)), lambda: jlann.load(path, mmap=False)):
        with pytest.raises(jlann.IndexFileError):
            ask()
