"""New vectors for old rows, and the name of the model that made them."""

import re
import threading
from pathlib import Path

import pytest

import jlann


def test_new_vectors_keep_the_fields_and_reach_the_file(tmp_path):
    with jlann.open(tmp_path / "a.jlann", dim=2, metric="l2") as index:
        index.add([[n, 0] for n in range(40)], metadata=[{"title": f"t{n}", "tags": ["x"], "n": n} for n in range(40)])
        index.update([3, 1], vectors=[[3, 9], [1, 9]])
        index.update(1, {"n": None, "new": 0.5}, vectors=[1, 8])
        for error, ids, vectors in [(KeyError, [0, 99], [[0, 1]] * 2), (ValueError, [0, 2], [[0, 1]])]:
            with pytest.raises(error):
                index.update(ids, vectors=vectors)
        with pytest.raises(TypeError, match="needs metadata, vectors= or both"):
            index.update(0)
    for index in (index, jlann.load(tmp_path / "a.jlann")):  # noqa: B020
        assert (len(index), index.get([0, 1, 3]).tolist()) == (40, [[0, 0], [1, 8], [3, 9]])
        assert index.search([3, 9], 2).ids.tolist() == [3, 1]
        assert index.metadata([1, 3]) == [
            {"title": "t1", "tags": ["x"], "n": None, "new": 0.5},
            {"title": "t3", "tags": ["x"], "n": 3, "new": None},
        ]


def test_new_vectors_for_sets_and_for_rows_without_fields():
    sets = jlann.MultiVectorIndex.build([[[1]], [[2]]], metadata={"n": [5, 6]})
    sets.update(0, vectors=[[7], [8]])
    assert (sets.get(0).tolist(), sets.metadata(0)) == ([[7], [8]], {"n": 5})
    bare = jlann.Index.build([[1], [2]])
    bare.update([0], vectors=[[3]])
    bare.update([1], [{"n": 1}], vectors=[[4]])
    assert (bare.get([0, 1]).tolist(), bare.metadata([0, 1])) == ([[3], [4]], [{"n": None}, {"n": 1}])


@pytest.mark.parametrize("metric", ["l2", "chamfer"])
def test_open_refuses_another_description(tmp_path, metric):
    jlann.open(tmp_path / "a.jlann", dim=2, metric=metric, description="modèle 1").close()
    with jlann.open(tmp_path / "a.jlann", description="modèle 1") as index:
        assert index.info()["description"] == "modèle 1"
    with pytest.raises(ValueError, match="has description='modèle 1', not 'model 2'"):
        jlann.open(tmp_path / "a.jlann", description="model 2")


def test_an_older_file_has_no_description_and_tells_its_format():
    info = jlann.load(Path(__file__).parents[1] / "formats/2/small.jlann").info()
    assert (info["format"], info["description"]) == (2, "")


def test_the_manuals_way_to_embed_a_live_index_again_loses_no_write(tmp_path):
    page = (Path(__file__).parents[2] / "docs/updates.md").read_text("utf-8")
    exec(re.search(r"^def catch_up.*?(?=^```)", page, re.DOTALL | re.MULTILINE)[0], recipe := {})
    writer = jlann.open(tmp_path / "1.jlann", dim=1, description="model 1")
    texts = {id: "x" * id for id in range(1, 41)}
    writer.add([[1]] * 40, list(texts), metadata={"text": list(texts.values())})

    def write(step):
        texts[step], texts[100 + step] = f"changed {step}", f"added {step}"
        writer.update(step, {"text": texts[step]})
        writer.add([1], 100 + step, metadata={"text": texts[100 + step]})
        writer.remove(41 - step)
        del texts[41 - step]

    steps = iter(range(1, 20))

    def embed_while_another_thread_writes(some):
        (thread := threading.Thread(target=write, args=(next(steps),))).start()
        thread.join()
        return embed(some)

    def embed(some):
        return [[len(text), sum(text.encode())] for text in some]

    old = jlann.load(tmp_path / "1.jlann")
    with jlann.open(tmp_path / "2.jlann", dim=2, description="model 2") as new:
        for _ in range(2):
            recipe["catch_up"](old, new, embed_while_another_thread_writes, batch=8)
        writer.close()
        assert set(new.ids) != set(texts)
        recipe["catch_up"](old, new, embed)
    new = jlann.load(tmp_path / "2.jlann")
    assert sorted(new.ids) == sorted(texts) and new.get(list(texts)).tolist() == embed(texts.values())
    assert [row["text"] for row in new.metadata(list(texts))] == list(texts.values())
