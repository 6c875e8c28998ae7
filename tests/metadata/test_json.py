"""Fields that hold dicts, and lists of any kind."""

import datetime as dt
import pickle

import numpy as np
import pytest

import jlann

VALUES = [[1, 2], ["a"], {"é": [1.5, None, True, {"\ud800": 2**70}], "": {}}, None, [], [[0.1], "x"], [float("inf")]]


def values_of(index):
    return [row["extra"] for row in index.metadata(index.ids)]


def test_values_come_back_as_they_were_given():
    index = jlann.Index.build(np.eye(7), metadata={"extra": VALUES})
    for one in (index, pickle.loads(pickle.dumps(index))):
        assert (one.info()["fields"], repr(values_of(one))) == ({"extra": "json"}, repr(VALUES))
    index.metadata(0)["extra"].append(3)
    index.remove([1, 2])
    index.compact()
    assert values_of(index) == VALUES[:1] + VALUES[3:]


def test_other_types_become_those_of_json():
    given = {"box": np.array([[0.5, 1]], np.float32), "n": np.int8(3), "day": (dt.date(2024, 5, 17), np.True_)}
    index = jlann.Index.build([1, 2], metadata={"extra": given})
    assert repr(values_of(index)) == repr([{"box": [[0.5, 1.0]], "n": 3, "day": ["2024-05-17", True]}])
    assert values_of(jlann.Index.build(np.eye(2), metadata={"extra": np.eye(2)})) == [[1, 0], [0, 1]]


def test_a_json_field_takes_every_list_and_so_does_its_log(tmp_path):
    jlann.Index.build(np.eye(50), metadata={"extra": [[]] * 50, "title": ["t"] * 50}).save(tmp_path / "index")
    with jlann.open(tmp_path / "index") as index:
        for value in [{"a": 1}, *VALUES]:
            index.add(np.ones(50), metadata={"title": "new", "extra": value})
        index.update([0, 1], {"extra": [[7], None]})
        for one in (index, jlann.load(tmp_path / "index")):
            assert values_of(one) == [[7], None, *[[]] * 48, {"a": 1}, *VALUES]
            assert one.select({"title": "new"}).tolist() == list(range(50, 58))


def test_a_slip_does_not_turn_tags_into_json():
    index = jlann.Index.build(np.eye(2), metadata={"tags": [["a"], []]})
    with pytest.raises(TypeError, match=r"row 1: \['b', 3\] is json, but the field holds list of text"):
        index.add(np.eye(2), metadata={"tags": [["b"], ["b", 3]]})


def test_a_filter_asks_only_whether_it_is_there():
    index = jlann.Index.build(np.eye(7), metadata={"extra": VALUES})
    assert index.select({"extra": {"$exists": False}}).tolist() == [3]
    for wanted in (1, [1, 2], {"é": 1}, {"$in": []}, {"$contains": 1}, {"$gt": 1, "$exists": True}):
        with pytest.raises(TypeError, match="holds json, which a filter cannot look into"):
            index.select({"extra": wanted})
    with pytest.raises(TypeError, match="holds json"):
        index.search(np.ones(7), group_by="extra")


def test_a_value_without_end_is_refused():
    loop, wide = {}, "x" * 1000
    loop["self"] = loop
    for _ in range(50):
        wide = [wide, wide]
    for value, message in ((loop, "more than 64 deep"), (wide, "the most is 16,777,215")):
        with pytest.raises((TypeError, ValueError), match=f"'extra', row 1: .*{message}"):
            jlann.Index.build(np.eye(2), metadata={"extra": [None, value]})
