import numpy as np
from wordy import check_scores, make_texts

import jlann
from jlann.distributed import ShardedIndex


def test_shards_score_by_the_statistics_of_them_all(client, vectors, tmp_path):
    texts, rows = dict(enumerate(make_texts(150))), vectors[:150]
    options = {"metadata": {"text": list(texts.values()), "digit": np.arange(150) % 10}, "keywords": ["text"]}
    np.save(tmp_path / "rows.npy", rows)
    on_workers = ShardedIndex.build(tmp_path / "rows.npy", tmp_path / "shards", client=client, shards=3, **options)
    shards, whole = ShardedIndex._open_here(tmp_path / "shards"), jlann.Index.build(rows, **options)
    check_scores(shards, texts)
    where = {"text": {"$match": "w2 w3"}}
    assert sorted(shards.select(where)) == sorted(whole.select(where))
    assert on_workers.query(rows[0], text="w7 w9", where=where) == whole.query(rows[0], text="w7 w9", where=where)
    for question in ({"diversity": 0.5}, {"group_by": "digit", "per_group": 2, "offset": 1}):
        assert shards.query(like=3, k=5, **question) == whole.query(like=3, k=5, **question)
