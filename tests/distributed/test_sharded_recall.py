"""`recall=` holds where one shard has all of a query's neighbours, or none."""

import numpy as np
import oracle
from numpy.lib.stride_tricks import sliding_window_view

from jlann.distributed import ShardedIndex


def test_recall_is_reached_on_overlapping_chunks_sorted_by_topic(client, tmp_path):
    def chunks(texts, seed):
        topics = oracle.clustered(texts, 32, seed)
        tokens = topics[np.argsort(topics[:, 0]), None] + np.random.default_rng(seed).normal(size=(texts, 32, 32))
        return np.vstack(sliding_window_view(tokens, 8, axis=1).mean(axis=-1))

    rows, queries = chunks(800, 0), chunks(300, 1)[::25]
    index = ShardedIndex.build(rows, tmp_path, client=client, shards=2, metric="l2")
    table = oracle.distances(rows, queries, "l2")
    for k, recall in ((1, 0.9), (10, 0.95), (100, 0.99)):
        assert oracle.recall_of(index.search(queries, k, recall=recall).ids, table) >= recall - 0.01
