"""Make the present format's files, unless it is released: `PYTHONPATH=tests python tests/formats/make.py`."""

import datetime
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import oracle
from scipy import sparse
from test_formats import summary

import jlann
from jlann._file.container import FORMAT
from jlann._fitting import budget
from jlann._stages.bucket import cluster
from jlann.distributed import ShardedIndex

FOLDER = Path(__file__).with_name(str(FORMAT))


def changed(name, build, rows, ids=None):
    """Save an index that has a delta in its arrays, and more rows and a removal in its log."""
    count, ids = rows.shape[0], np.arange(rows.shape[0]) if ids is None else ids
    index = build(rows[: count - 80], ids=ids[: count - 80])
    index.add(rows[count - 80 : count - 40], ids[count - 80 : count - 40])
    index.save(FOLDER / f"{name}.jlann")
    with jlann.open(FOLDER / f"{name}.jlann") as index:
        index.add(rows[count - 40 :], ids[count - 40 :])
        index.remove(ids[-1:])


def small():
    with jlann.open(FOLDER / "small.jlann", dim=3, description="three axes") as index:
        first = {"n": 1, "x": 2.5, "ok": True, "text": "é", "day": datetime.date(2020, 1, 2), "tags": ["p", "q"]}
        index.add(np.eye(3), ["a", "b", "名前"], metadata=[first, {"n": 2}, {}])
        index.update("名前", {"n": 3})
        index.replace({"n": 2}, [[1, 1, 0]], ids=["d"], metadata={"n": [4]})


def words():
    texts = [f"{['red', 'green'][row % 2]} fish ERR_CODE_{row} 全文检索" for row in range(300)]
    fields = {"text": texts, "extra": [{"row": [row / 2]} for row in range(300)]}
    jlann.Index.build(oracle.clustered(300, 2), metadata=fields, keywords=["text"]).save(FOLDER / "words.jlann")
    with jlann.open(FOLDER / "words.jlann") as index:
        index.update(7, {"text": "blue whale"})


def bits():
    rows = np.packbits(oracle.clustered(1100, 72) > 0.5, axis=1)
    changed("bits", lambda *given, **more: jlann.Index.build(*given, "jaccard", packed=True, **more), rows)


def large():
    """Small indexes that have what large ones do."""
    rows, build = oracle.clustered(1100, 16), jlann.Index.build
    with mock.patch.object(cluster, "MOST_ORPHANS", 8), mock.patch.multiple(budget, _SAMPLES=(0, 0), _TRAINING=0):
        changed("paged", lambda *given, **more: build(*given, "l2", memory=70_000, **more), rows)
        changed("rounded", lambda *given, **more: build(*given, storage="2bit", **more), rows)
    np.save(FOLDER / "rounded.npy", (index := jlann.load(FOLDER / "rounded.jlann")).get(index.ids))


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    rng, rows, build = np.random.default_rng(0), oracle.clustered(1100, 16).astype(np.float16), jlann.Index.build
    changed("fitted", lambda *given, **more: build(*given, "l2", storage="int8", **more), rows, rng.permutation(1100))
    lengths = rng.lognormal(0, 1, (1100, 1)).astype(np.float16)
    changed("banded", lambda *given, **more: build(*given, "ip", **more), rows * lengths)
    names = np.array([f"row {row}" for row in range(1100)], object)
    changed("simhash", lambda *given, **more: build(*given, buckets="simhash", **more), rows, names)
    changed("sparse", build, sparse.random_array((1100, 500), density=0.01, format="csr", dtype="f4", rng=rng))
    linked = oracle.clustered(1100, 48, latent=24)
    changed("linked", lambda *given, **more: build(*given, links=True, **more), linked)
    sets = oracle.clustered(900, 16)[:, None] + 0.1 * rng.normal(size=(900, 2, 16))
    changed("sets", jlann.MultiVectorIndex.build, (sets / np.linalg.norm(sets, axis=2)[..., None]).astype(np.float16))
    small(), words(), bits(), large()
    indexes = {path.stem: jlann.load(path) for path in sorted(FOLDER.glob("*.jlann")) if path.stem != "rounded"}
    with ShardedIndex.build(rows[:40], FOLDER / "shards", shards=2, metric="l2") as indexes["shards"]:
        contents = {name: summary(index) for name, index in indexes.items()}
    (FOLDER / "shards/.jlann-lock").unlink(missing_ok=True)
    (FOLDER / "contents.json").write_text(json.dumps(contents, indent=1) + "\n")


if __name__ == "__main__":
    main()
