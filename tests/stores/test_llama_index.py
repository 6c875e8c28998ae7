"""The store under LlamaIndex's own index, and its filters against those of LlamaIndex's own store."""

import pickle
import zlib

import numpy as np
import pytest
from llama_index.core import Document, StorageContext, VectorStoreIndex
from llama_index.core.embeddings import MockEmbedding
from llama_index.core.node_parser import SentenceWindowNodeParser
from llama_index.core.schema import IndexNode, TextNode
from llama_index.core.vector_stores import (
    FilterOperator,
    MetadataFilter,
    MetadataFilters,
    SimpleVectorStore,
    VectorStoreQuery,
)

from jlann.llama_index import JlannVectorStore


class Hashed(MockEmbedding):
    def _get_text_embedding(self, text):
        return np.random.default_rng(zlib.crc32(text.encode())).normal(size=self.embed_dim).tolist()

    _get_query_embedding = _get_text_embedding


MODELS = {
    "embed_model": Hashed(8),
    "transformations": [SentenceWindowNodeParser.from_defaults(sentence_splitter=str.splitlines)],
}
DOCUMENTS = [
    Document(text="Restart it.\nIt says ENOBUFS.\nBuy memory.", id_="a", metadata={"page": 1, "box": {"x": [0.5]}}),
    Document(text="Tea is hot.\nMilk is cold.", id_="b", metadata={"page": "iv"}),
]


def texts(index, question="Tea", **arguments):
    return [node.text for node in index.as_retriever(**{"similarity_top_k": 9, **arguments}).retrieve(question)]


def built(store):
    return VectorStoreIndex.from_documents(DOCUMENTS, StorageContext.from_defaults(vector_store=store), **MODELS)


def test_documents_are_indexed_deleted_and_found_again_from_the_path(tmp_path):
    index, theirs = built(store := JlannVectorStore(tmp_path / "store")), built(SimpleVectorStore())
    found, expected = (one.as_retriever(similarity_top_k=4).retrieve("Tea") for one in (index, theirs))
    assert [(one.text, one.metadata, one.node.ref_doc_id) for one in found] == [
        (one.text, one.metadata, one.node.ref_doc_id) for one in expected
    ]
    assert np.allclose([one.score for one in found], [one.score for one in expected], atol=1e-6)
    index.delete_ref_doc("a")
    index.delete_ref_doc("unknown")
    store.close()

    index = VectorStoreIndex.from_vector_store(JlannVectorStore(tmp_path / "store"), **MODELS)
    assert sorted(texts(index)) == ["Milk is cold.", "Tea is hot."]
    index.update_ref_doc(Document(text="Tea is cold.", id_="b"))
    assert texts(index) == ["Tea is cold."]
    for copy in (pickle.loads(pickle.dumps(store)), JlannVectorStore.from_dict(store.to_dict())):
        assert [node.text for node in copy.get_nodes()] == ["Tea is cold."]
    index.vector_store.clear()
    assert texts(index) == []


def test_a_store_in_memory_is_persisted_beside_the_rest(tmp_path):
    (index := built(JlannVectorStore())).storage_context.persist(tmp_path)
    saved = JlannVectorStore(tmp_path / "default__vector_store.jlann")
    assert saved.get_nodes() == index.vector_store.get_nodes() and len(saved.get_nodes()) == 5


async def test_the_modes():
    index = built(JlannVectorStore())
    plain = texts(index, "enobufs")
    assert plain[0] != "It says ENOBUFS."
    for mode in ("sparse", "text_search"):
        assert texts(index, "enobufs", vector_store_query_mode=mode) == ["It says ENOBUFS."]
    assert texts(index, "enobufs", vector_store_query_mode="hybrid", alpha=0.3, hybrid_top_k=1) == ["It says ENOBUFS."]
    assert texts(index, "enobufs", vector_store_query_mode="hybrid", alpha=1.0) == plain
    assert texts(index, "enobufs", vector_store_query_mode="mmr", vector_store_kwargs={"mmr_threshold": 1}) == plain
    assert sorted(texts(index, doc_ids=["b"])) == ["Milk is cold.", "Tea is hot."]
    assert len(await index.as_retriever().aretrieve("Tea")) == 2
    with pytest.raises(ValueError, match="no mode 'svm'"):
        texts(index, vector_store_query_mode="svm")


def test_mmr_passes_over_a_near_copy_among_the_nodes_that_pass():
    store, vectors = JlannVectorStore(), {"x": [1, 0], "a": [1, 0.1], "copy": [1, 0.11], "b": [1, -0.5]}
    store.add([TextNode(id_=id, embedding=vector, metadata={"name": id}) for id, vector in vectors.items()])
    filters = MetadataFilters(filters=[MetadataFilter(key="name", value="x", operator="!=")])
    query = VectorStoreQuery([1, 0], 2, mode="mmr", mmr_threshold=0.3, filters=filters, node_ids=[])
    assert store.query(query).ids == ["a", "b"]
    assert store.query(query, mmr_prefetch_k=2).ids == ["a", "copy"]


VALUES = [1, 2.5, 3, True, "1", "Red Fox", "red", "", [], ["red", "fox"], [1, 3], [2.5], None]
OPERANDS = [1, 2.5, "1", "red", "Red", ["red", "fox"], [1, 3], [2.5]]


@pytest.fixture(scope="module")
def nodes():
    return [
        *(TextNode(id_=str(at), embedding=[1, at], metadata={"v": value, "at": at}) for at, value in enumerate(VALUES)),
        IndexNode(id_="none", text="t", embedding=[1, 0], index_id="other"),
    ]


def passes(node, filters):
    """By LlamaIndex's own store, which raises an error where a value is of the wrong kind."""
    (store := SimpleVectorStore()).add([node])
    try:
        return bool(store.query(VectorStoreQuery([1, 1], filters=filters)).ids)
    except TypeError:
        return False


@pytest.mark.parametrize("operator", [operator.value for operator in FilterOperator])
def test_each_operator_means_what_it_does_in_llamaindex(nodes, operator):
    (store := JlannVectorStore()).add(nodes)
    takes = list if operator in ("in", "nin", "any", "all") else str if "text" in operator else int | float | str
    for value in (value for value in OPERANDS if isinstance(value, takes) or operator in ("==", "!=")):
        for key in ("v", "nowhere"):
            filters = MetadataFilters(filters=[MetadataFilter(key=key, value=value, operator=operator)])
            expected = [node.node_id for node in nodes if passes(node, filters)]
            assert [node.node_id for node in store.get_nodes(filters=filters)] == expected, value
            assert sorted(store.query(VectorStoreQuery([1, 1], 20, filters=filters)).ids) == sorted(expected)


def test_filters_nest_and_only_one_with_a_test_deletes(nodes):
    def joined(condition, *parts):
        filters = [MetadataFilter(key="at", value=part) if isinstance(part, int) else part for part in parts]
        return MetadataFilters(filters=filters, condition=condition)

    (store := JlannVectorStore()).add(nodes)
    assert store.get_nodes(["none", "9"]) == [node.model_copy(update={"embedding": None}) for node in nodes[:8:-4]]
    for filters in (None, joined("and"), joined("or", joined("and"), 1)):
        with pytest.raises(ValueError, match="needs a filter with a test in it"):
            store.delete_nodes(filters=filters)
    store.delete_nodes([])
    store.delete_nodes(filters=joined("not", joined("or", 1, 2), 3))
    store.delete_nodes(["1", "2", "unknown"], joined("or", 2, 3))
    assert [node.node_id for node in store.get_nodes()] == ["1", "3"]
