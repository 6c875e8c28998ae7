"""LangChain's `VectorStore`."""

# ruff: noqa: E402 (the framework is imported after the check that says how to install it)

import datetime as dt
from collections.abc import Iterable, Sequence
from typing import Any, Self
from uuid import uuid4

from jlann._base import extras
from jlann._base.system import PathLike
from jlann._index import Index
from jlann._segment.request import DEFAULT_RECALL
from jlann._stores.columns import storable
from jlann._stores.documents import Documents, Entry, Match

extras.require("langchain_core", "langchain", "jlann.langchain")

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore


class JlannVectorStore(VectorStore):
    """Documents in a jlann index: in memory, or in the file at `path`, where each change is when its call returns.

    `options` are those of `jlann.Index`, such as `metric` and `language`. Every search takes:

    filter: a dict such as `{"page": {"$gte": 3}}`, or a function from a document to whether it may be returned.
    text_weight: above 0, the share of the score that comes from the query's words, by BM25.
    recall: as for `jlann.Index.search`.
    """

    def __init__(self, embedding: Embeddings, path: PathLike | None = None, **options: Any) -> None:
        if not hasattr(embedding, "embed_query"):
            raise TypeError(f"the first argument is the embedding model, not {embedding!r:.60}: the path comes second")
        self._embedding, self._documents = embedding, Documents(path, "document", options)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> Self:
        store = cls(embedding, **options)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @property
    def index(self) -> Index | None:
        """The index itself, or None until there has been a document."""
        return self._documents.index()

    def close(self) -> None:
        """As `jlann.Index.close`."""
        self._documents.close()

    # Changing

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        batch_size: int | None = None,
    ) -> list[str]:
        """Add texts as one change, replacing any that have the same ids. LangChain's `batch_size` is not needed."""
        if isinstance(texts, str) or isinstance(ids, str):
            raise TypeError("texts and ids must be lists, not single strings")
        texts = list(texts)
        metadatas, ids = metadatas or [{}] * len(texts), [None] * len(texts) if ids is None else ids
        if not len(texts) == len(metadatas) == len(ids):
            raise ValueError(f"there are {len(texts):,} texts, {len(metadatas):,} metadatas and {len(ids):,} ids")
        metadatas = [metadata or {} for metadata in metadatas]
        names = [str(uuid4() if id is None else id) for id in ids]
        entries = list(map(Entry, names, texts, map(_record, metadatas)))
        self._documents.upsert(entries, self._embedding.embed_documents(texts) if texts else [], metadatas)
        return names

    def delete(self, ids: Sequence[str] | None = None, *, filter: Any = None) -> bool:
        """Delete by ids, by a filter, or by both at once. Ids that the store lacks are ignored."""
        self._documents.remove(ids, _where(filter))
        return True

    # Reading

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return list(map(_document, self._documents.get(ids)))

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return _documents(self._search(query, None, k, **kwargs))

    def similarity_search_by_vector(self, embedding: list[float], k: int = 4, **kwargs: Any) -> list[Document]:
        return _documents(self._search(None, embedding, k, **kwargs))

    def similarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> list[tuple[Document, float]]:
        """Higher is better: the cosine, the inner product, 1 / (1 + the Euclidean distance), or the fused score."""
        return [(_document(match.entry), match.score) for match in self._search(query, None, k, **kwargs)]

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return [(_document(match.entry), match.relevance) for match in self._search(query, None, k, **kwargs)]

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return await run_in_executor(None, self._similarity_search_with_relevance_scores, query, k, **kwargs)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        return _documents(self._search(query, None, k, fetch_k, lambda_mult, **kwargs))

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        return _documents(self._search(None, embedding, k, fetch_k, lambda_mult, **kwargs))

    def _search(
        self,
        query: str | None,
        vector: Any,
        k: int,
        pool: int | None = None,
        lambda_mult: float = 1.0,
        /,
        *,
        filter: Any = None,
        text_weight: float = 0.0,
        recall: float = DEFAULT_RECALL,
    ) -> list[Match]:
        if not 0 <= lambda_mult <= 1:
            raise ValueError(f"lambda_mult must be from 0 to 1, not {lambda_mult}")
        if text_weight and query is None:
            raise TypeError("text_weight needs a query in words, and a search by vector has none")
        vector = vector if query is None else self._embedding.embed_query(query)
        words: dict[str, Any] = {"text": query, "text_weight": text_weight} if text_weight else {}
        return self._documents.query(vector, k, _where(filter), None, pool, 1 - lambda_mult, recall=recall, **words)


JlannVectorStore.__module__ = "jlann.langchain"


def _record(metadata: dict[str, Any]) -> dict[str, Any]:
    """Json has times as text, so the keys of those are noted."""
    metadata = storable(metadata)
    times = {key: isinstance(value, dt.datetime) for key, value in metadata.items() if _is_time(value)}
    return {"metadata": metadata, "times": times} if times else {"metadata": metadata}


def _is_time(value: Any) -> bool:
    return isinstance(value, dt.date) and value == value  # pandas' NaT is a datetime


def _document(entry: Entry) -> Document:
    metadata = entry.record["metadata"]
    for key, has_hours in entry.record.get("times", {}).items():
        metadata[key] = (dt.datetime if has_hours else dt.date).fromisoformat(metadata[key])
    return Document(entry.text, id=entry.id, metadata=metadata)


def _documents(matches: list[Match]) -> list[Document]:
    return [_document(match.entry) for match in matches]


def _where(filter: Any) -> Any:
    return (lambda entry: filter(_document(entry))) if callable(filter) else filter
