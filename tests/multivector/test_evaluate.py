import numpy as np
import oracle
import pytest

import jlann


def test_evaluate_reports_the_recall_that_searches_reach():
    documents, queries = oracle.clustered(2400, 16).reshape(600, 4, 16), oracle.clustered(120, 16, 1).reshape(60, 2, 16)
    index = jlann.MultiVectorIndex.build(documents, metadata={"odd": np.arange(600) % 2 == 1})
    table = -np.einsum("qid,njd->qnij", queries, documents).max(axis=3).sum(axis=2)
    reached = oracle.recall_of(index.search(queries, 5, recall=0.5).ids, table)
    assert reached < 1 and index.evaluate(queries, 5, recall=0.5)["recall"] == pytest.approx(reached, abs=0.01)
    assert 0.45 < index.evaluate(k=5, recall=0.5)["recall"] < 1

    odd = index.search(queries, 5, recall=0.5, where={"odd": True}).ids
    assert (odd % 2).all() and oracle.recall_of(odd // 2, table[:, 1::2]) >= 0.45
