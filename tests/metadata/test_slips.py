"""Slips in a call that would change or return the wrong rows, or take work without end."""

import re

import numpy as np
import pytest

import jlann
from jlann._metadata import filters, kinds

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


@pytest.fixture(scope="module")
def index():
    return jlann.Index.build(np.eye(2), metadata={"n": [1, 2], "text": ["a", "b"], "active": [True, False]})


@pytest.mark.parametrize(
    ("where", "hint"),
    [
        *(({"n": {typed: 1}}, None) for typed in ("$not_contain", "$neq", "$not_in", "$inn", "$ngt", "$regex")),
        *(({typed: []}, None) for typed in ("$nand", "$xor")),
        *(({typed: True}, None) for typed in ("inactive", "not active", "!active")),
        ({"n": {"$contians": 1}}, "$contains"),
        ({"n": {"NIN": 1}}, "$nin"),
        ({"$OR": []}, "$or"),
        ({"Active": True}, "active"),
        ({"activ": True}, "active"),
    ],
)
def test_a_hint_is_never_the_opposite_filter(index, where, hint):
    with pytest.raises(ValueError, match=re.escape(f"did you mean '{hint}'?") if hint else "choose from"):
        index.select(where)


def doubled(part, times, wrap):
    for _ in range(times):
        part = wrap([part, part])
    return part


@pytest.mark.parametrize(
    ("part", "times", "limit"),
    [
        ({"n": 1}, 32, "100,000 terms"),
        ({}, 32, "100,000 terms"),
        ({"n": {"$in": range(1 << 26)}}, 1, "256 MiB"),
        ({"text": "x" * (1 << 20)}, 9, "256 MiB"),
        ({"text": {"$nin": ["x" * (1 << 20)] * 16}}, 5, "256 MiB"),
    ],
)
def test_a_filters_shared_parts_count_towards_its_limits_before_any_is_read(index, monkeypatch, part, times, limit):
    monkeypatch.delattr(filters, "_parse_field")
    with pytest.raises(ValueError, match=limit):
        index.select({"n": 1} | doubled(part, times, lambda parts: {"$or": parts}))


def test_a_filter_may_reach_its_limit(index, monkeypatch):
    monkeypatch.setattr(filters, "MAX_TERMS", 4)
    assert index.select({"$or": [{"n": 2}, {"n": {"$gt": 5, "$lt": 9}}]}).tolist() == [1]
    with pytest.raises(ValueError, match="up to 4 terms"):
        index.select({"$or": [{"n": 2}, {"n": {"$gt": 5, "$lt": 9}}], "active": False})


@pytest.mark.parametrize("items", [np.arange(2**21), [1] * 2**21, ["x" * (2**20 - 1)] * 16])
def test_a_list_past_the_limit_is_refused_before_it_is_converted(monkeypatch, items):
    monkeypatch.delattr(kinds, "_classify_list")
    with pytest.raises(ValueError, match="'tags', row 1: its list takes at least 16,777,216 bytes"):
        jlann.Index.build(np.eye(2), metadata={"tags": [None, items]})


def test_a_deeply_nested_value_is_named_briefly(index):
    deep = doubled(1, 2000, list)
    for call in (
        lambda: index.select({"n": deep}),
        lambda: index.select({"n": {"$in": deep}}),
        lambda: index.select({"$or": deep}),
        lambda: index.update(0, {"new": deep}),
    ):
        with pytest.raises(TypeError, match=r"\[\[\[\[\[\.\.\.\], "):
            call()
