"""Slips in a call that would change or return the wrong rows."""

import numpy as np
import pytest

import jlann

IDS = ["year", "cat", "$AAPL"]


@pytest.fixture(params=[jlann.Index, jlann.MultiVectorIndex])
def words(request):
    """An index in which one row's id is the name of a field, and a query for it."""
    rows = np.eye(3) if request.param is jlann.Index else list(np.eye(3)[:, None])
    return request.param.build(rows, ids=IDS, metadata={"year": [1990, 2020, 2021]}), rows[0]


@pytest.mark.parametrize("where", [{"year": 2021}, {"$or": [{"year": 2021}]}, {"year": 1, "$not": {}}, {"$gt": 2}])
def test_a_filter_is_not_taken_for_ids(words, where):
    index, row = words
    for call in (
        index.remove,
        index.get,
        index.metadata,
        index.subset,
        lambda ids: index.add(row, ids),
        lambda ids: index.upsert(row, ids),
        lambda ids: index.search(row, allow=ids),
        lambda ids: index.search(row, exclude=ids),
        lambda ids: index.within(row, 1, exclude=ids),
    ):
        with pytest.raises(TypeError, match="names fields or operators"):
            call(where)
    assert index.metadata(IDS) == [{"year": 1990}, {"year": 2020}, {"year": 2021}]


@pytest.mark.parametrize("ids", [{}, {"cat": 1}, {"$AAPL": 1}, {"year": 1, "cat": 2}, {"year": 1}.keys()])
def test_any_other_dict_is_a_collection_of_ids(words, ids):
    index, row = words
    assert set(index.search(row, allow=ids).ids) == set(ids)
    index.remove(ids)
    assert index.ids.tolist() == [id for id in IDS if id not in ids]
