"""Ids of other types, and arguments in the wrong place."""

import enum
import uuid

import numpy as np
import pytest

import jlann


class Colour(str, enum.Enum):  # noqa: UP042 (unlike a StrEnum's, its members' str() is not their value)
    RED, BLUE = "red", "blue"


def test_a_uuid_is_its_text_and_an_enum_its_value():
    key = uuid.UUID(int=7)
    index = jlann.Index.build(np.eye(3), ids=[key, Colour.RED, enum.Enum("Plain", {"A": "a"}).A])
    assert [(type(id), id) for id in index.ids] == [(str, str(key)), (str, "red"), (str, "a")]
    assert key in index and Colour.RED in index and Colour.BLUE not in index
    assert index.get(key).tolist() == [1, 0, 0]
    assert index.search(np.ones(3), allow=np.array([key], object)).ids.tolist() == [str(key)]


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda index: jlann.Index(np.eye(3)), r"Index.build\(...\) indexes data"),
        (lambda index: jlann.Index([[1, 2]], "l2"), r"Index.build\(...\) indexes data"),
        (lambda index: jlann.MultiVectorIndex([np.eye(3)]), r"MultiVectorIndex.build\(...\)"),
        (lambda index: jlann.Index("l2", 3), r"Index\(3, 'l2'\)"),
        (lambda index: jlann.Index.build("l2", np.eye(3)), r"Index.build\(vectors, 'l2'\)"),
        (lambda index: jlann.Index.build(np.eye(3), [4, 5, 6]), "ids=..."),
        (lambda index: index.add([4, 5, 6], np.eye(3)), r"add\(vectors, ids\)"),
        (lambda index: index.upsert(1, [1.0, 2.0, 3.0]), r"upsert\(vectors, ids\)"),
        (lambda index: index.upsert(np.eye(3)), "upsert needs ids"),
        (lambda index: index.search(5, np.ones(3)), r"search\(query, k\)"),
        (lambda index: index.within(0.5, np.ones(3)), r"within\(query, radius\)"),
        (lambda index: index.update({"a": 1}, 0), r"update\(ids, metadata\)"),
        (lambda index: index.remove([True, False, True]), r"your_ids\[mask\]"),
    ],
)
def test_a_misplaced_argument_gets_a_hint(call, hint):
    with pytest.raises(TypeError, match=hint):
        call(jlann.Index.build(np.eye(3)))
