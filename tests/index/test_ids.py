"""Ids, and the order in which rows came, although a segment keeps them in bucket order."""

import numpy as np
import oracle
import pytest

import jlann
from jlann._search.subset import view_of

COUNT = 1500
IDS = {
    "counted": None,
    "ascending": np.arange(COUNT) * 2**40 - 2**45,
    "shuffled": np.random.default_rng(0).permutation(COUNT) - 7,
    "text": [f"{'é名' * (row % 40)}{row}\udc80\n한" if row % 3 else f"{row}" for row in range(COUNT - 1)] + [""],
}


@pytest.fixture(scope="module")
def rows():
    rows = oracle.clustered(COUNT, 16)
    rows[[900, 20, 1400]] = rows[[5, 700, 1399]]
    return rows


@pytest.mark.parametrize("kind", IDS)
def test_rows_keep_their_ids_and_their_order(kind, rows, tmp_path):
    ids = list(range(COUNT)) if IDS[kind] is None else np.asarray(IDS[kind], object).tolist()
    index = jlann.Index.build(rows, "l2", ids=IDS[kind], metadata={"n": np.arange(COUNT)})
    assert index._collection.snapshot.ids.of_rows(np.arange(COUNT)).tolist() != ids
    index.upsert(rows[3], ids[3], metadata={"n": 3})
    index.remove(ids[8])
    order = [row for row in range(COUNT) if row not in (3, 8)] + [3]
    index.save(tmp_path / "index")
    for one in (index, jlann.load(tmp_path / "index"), compacted := jlann.load(tmp_path / "index")):
        one is compacted and one.compact()
        assert one.ids.tolist() == [ids[row] for row in order]
        assert one.select({"n": {"$lt": 10}}).tolist() == [ids[row] for row in order if row < 10]
        np.testing.assert_array_equal(one.get(one.ids), rows[order])
        first, second, _ = one.pairs(0)
        assert [first.tolist(), second.tolist()] == [
            [ids[row] for row in some] for some in ((5, 20, 1399), (900, 700, 1400))
        ]
        assert one.graph(1).ids[order.index(20)].tolist() == [ids[700]]
        assert ids[8] not in one and one.search(rows[3], 1).ids.tolist() == [ids[3]]


@pytest.mark.parametrize("kind", ["counted", "text"])
def test_damaged_ids_of_a_mapped_file_are_never_returned(kind, rows, tmp_path):
    index = jlann.Index.build(rows, ids=IDS[kind])
    index.save(path := tmp_path / "index")
    column, raw = index._collection.snapshot.ids.column, bytearray(path.read_bytes())
    raw[raw.index((column.text if column.is_text else column.numbers).tobytes()) + 4] ^= 1
    path.write_bytes(raw)
    with pytest.raises(jlann.IndexFileError, match="checksum of its array"):
        jlann.load(path).search(rows[0])


def test_a_subsets_plans_outlast_just_the_writes_that_do_not_name_its_ids(rows):
    index = jlann.Index.build(rows, "l2", ids=map(str, range(COUNT)), metadata={"n": np.arange(COUNT)})
    subset = index.subset([*map(str, range(100)), "later"])

    def nearest(query, **options):
        return index.search(query, 1, allow=subset, **options).ids.tolist()

    assert nearest(rows[7]) == ["7"]
    plans = view_of(index._collection.snapshot, subset).plans
    index.add(rows[7] + 9, "other", metadata={"n": 7})
    index.remove("200")
    index.update("9", {"n": -1})
    assert nearest(rows[7] + 9) != ["other"] and nearest(rows[7], where={"n": -1}) == ["9"]
    assert all(nearest(rows[7] + 9, where={"n": 7}) == ["7"] for _ in range(40))
    assert view_of(index._collection.snapshot, subset).plans is plans
    index.add(rows[7] + 9, "later")
    assert nearest(rows[7] + 9) == ["later"]
    index.remove("7")
    assert nearest(rows[7]) != ["7"]
    index.upsert(rows[7], "8")
    assert nearest(rows[7]) == ["8"] and nearest(rows[8]) != ["8"]
