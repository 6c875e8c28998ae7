"""LangChain's own suite for vector stores, and what it leaves out."""

import datetime as dt
from pathlib import PurePosixPath

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests.vectorstores import VectorStoreIntegrationTests

import jlann
from jlann.langchain import JlannVectorStore

EMBEDDING = DeterministicFakeEmbedding(size=8)
DAY = dt.date(2024, 5, 17)
METADATA = [
    {"page": 1, "tags": ["a", "b"], "at": DAY, "source": "x/1.pdf", "text": "mine", "$ref": "r"},
    {"page": "iv", "tags": "crab", "at": dt.datetime(2024, 5, 18, 1, tzinfo=dt.timezone(dt.timedelta(hours=2)))},
    {"page": 2.5, "tags": [1.0, {"b": 2}], "at": "2024-06-01", "box": {"points": [[0.5, 1]]}, "draft": True},
    {"page": 2**60 + 1, "tags": [], "source": None},
    {"page": 2**70, "source": "y/2.pdf", "draft": False},
    {},
]


class TestTheStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture(params=["memory", "file"])
    def vectorstore(self, request, tmp_path):
        store = JlannVectorStore(self.get_embeddings(), tmp_path / "store" if request.param == "file" else None)
        yield store
        store.close()


def ids(documents):
    return "".join(document.id for document in documents)


@pytest.fixture(scope="module")
def loaded():
    store = JlannVectorStore(EMBEDDING)
    for id, metadata in enumerate(METADATA):
        store.add_texts([f"text {id}"], [metadata], ids=[str(id)])
    return store


def test_metadata_comes_back_as_it_was(loaded):
    assert repr([document.metadata for document in loaded.get_by_ids(list("012345"))]) == repr(METADATA)
    odd = {"path": PurePosixPath("a/b"), None: ("x",), "set": {1}, "n": np.int64(1), "pages": {1: DAY}}
    (document,) = JlannVectorStore.from_texts([""], EMBEDDING, [odd]).similarity_search("")
    assert document.metadata == {"path": "a/b", "None": ["x"], "set": [1], "n": 1, "pages": {"1": "2024-05-17"}}


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({}, "012345"),
        ({"page": 1.0}, "0"),
        ({"page": "1"}, ""),
        ({"page": 2**60}, ""),
        ({"page": {"$in": ["iv", 2**60 + 1, 2**70]}}, "134"),
        ({"page": {"$gt": 1, "$lt": 2**61}}, "23"),
        ({"page": {"$ne": 1}}, "1234"),
        ({"$not": {"page": 1}}, "12345"),
        ({"tags": {"$contains": "b"}}, "01"),
        ({"tags": {"$contains": 1}}, "2"),
        ({"tags": {"$not_contains": "b"}}, "23"),
        ({"tags": {"$eq": ("a", "b")}}, "0"),
        ({"at": {"$lt": dt.date(2024, 5, 18)}}, "01"),
        ({"at": {"$gt": "2024-05-17"}}, "12"),
        ({"source": {"$prefix": "x/"}, "text": "mine", "$ref": "r"}, "0"),
        ({"source": None}, "1235"),
        ({"$or": [{"draft": True}, {"box": {"$exists": True}}, {"nowhere": 1}]}, "2"),
        ({"$nor": [{"draft": False}, {"tags": {"$exists": True}}]}, "5"),
        *(({"nowhere": {test: 1}}, "") for test in ("$eq", "$ne", "$gt", "$contains")),
        (lambda document: document.metadata.get("at") == DAY or document.page_content == "text 5", "05"),
    ],
)
def test_filters_take_each_kind_of_a_key(loaded, where, expected):
    assert "".join(sorted(ids(loaded.similarity_search("text", 9, filter=where)))) == expected


@pytest.mark.parametrize(
    "where", [{"nowhere": {"$gte ": 1}}, {"$xor": []}, {"page": [1, 2]}, {"page": {"$in": "iv"}}, "a"]
)
def test_a_malformed_filter_is_refused(loaded, where):
    with pytest.raises((ValueError, TypeError), match=r"operator|takes a list|must be a dict"):
        loaded.similarity_search("text", filter=where)


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
async def test_relevance_is_from_0_to_1_and_higher_for_nearer(metric):
    texts = list(map(str, range(40)))
    store = JlannVectorStore.from_texts(texts, EMBEDDING, metric=metric)
    found = store.similarity_search_with_relevance_scores("7", 40)
    nearest = jlann.Index.build(EMBEDDING.embed_documents(texts), metric).search(EMBEDDING.embed_query("7"), 40).ids
    assert [int(document.page_content) for document, _ in found] == nearest.tolist()
    assert (np.diff([1.001, *(score for _, score in found), 0]) < 0).all()
    above = store.as_retriever(search_type="similarity_score_threshold", search_kwargs={"score_threshold": found[2][1]})
    assert await above.ainvoke("7") == [document for document, _ in found[:3]]


@pytest.mark.parametrize(("fetch_k", "lambda_mult"), [(20, 0.5), (7, 0.1), (150, 0.3), (20, 1)])
def test_scores_and_mmr_are_those_of_langchains_own_store(fetch_k, lambda_mult):
    documents = [Document(f"text {n}", id=f"{n} ", metadata={"n": n % 3}) for n in range(90)]
    ours, theirs = (kind.from_documents(documents, EMBEDDING) for kind in (JlannVectorStore, InMemoryVectorStore))
    scores = [[score for _, score in store.similarity_search_with_score("q")] for store in (ours, theirs)]
    assert np.allclose(*scores, atol=1e-6)
    expected = theirs.max_marginal_relevance_search("q", 6, fetch_k, lambda_mult, filter=lambda one: one.metadata["n"])
    arguments = {"k": 6, "fetch_k": fetch_k, "lambda_mult": lambda_mult, "filter": {"n": {"$gt": 0}}}
    assert ours.as_retriever(search_type="mmr", search_kwargs=arguments).invoke("q") == expected


def test_words_find_what_the_vectors_miss():
    texts = [*(f"note {n}" for n in range(50)), "failing with ERR_CONN_RESET"]
    store = JlannVectorStore.from_texts(texts, EMBEDDING, language="english")
    assert store.similarity_search("err_conn_reset fails", 1)[0].page_content != texts[-1]
    assert store.similarity_search("err_conn_reset fails", 1, text_weight=0.6)[0].page_content == texts[-1]


def test_stores_on_one_path_see_each_other_and_need_no_other_file(tmp_path):
    first, second = (JlannVectorStore(EMBEDDING, tmp_path / "store", metric="l2") for _ in range(2))
    first.add_texts(["a", "old", "b", "c"], [{"n": 1}, {}, {"n": "two"}, {"n": 3}], ids=list("abbc"))
    assert second.get_by_ids(["b", "x"]) == [Document("b", id="b", metadata={"n": "two"})]
    for where in (None, {}, {"$and": []}):
        with pytest.raises(ValueError, match="needs a filter with a test in it"):
            second.delete(filter=where)
    second.delete([])
    second.delete(filter={"nowhere": 1})
    second.delete(["a", "b"], filter={"n": {"$lt": 9}})
    assert ids(first.similarity_search("c")) == "cb"
    first.close()
    second.close()
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
    reopened = JlannVectorStore(EMBEDDING, tmp_path / "store")
    assert (ids(reopened.similarity_search("b")), reopened.index.metric) == ("bc", "l2")


def test_slips_are_refused_before_anything_is_embedded(tmp_path):
    jlann.Index.build([[1]], metadata={"text": ["a"]}, keywords=["text"]).save(tmp_path / "other")
    for arguments, message in (
        ({"path": tmp_path / "other"}, "not made by this kind of store"),
        ({"path": tmp_path / "no" / "store"}, "No such folder"),
        ({"metric": "cosign"}, "cosign"),
    ):
        with pytest.raises((ValueError, OSError), match=message):
            JlannVectorStore(EMBEDDING, **arguments)


def test_langchains_indexing_keeps_a_store_in_step():
    store, records = JlannVectorStore(EMBEDDING), InMemoryRecordManager("test")
    for texts in ("ab", "bc"):
        index(list(map(Document, texts)), records, store, cleanup="full", key_encoder="sha256")
    assert sorted(document.page_content for document in store.similarity_search("a")) == ["b", "c"]
