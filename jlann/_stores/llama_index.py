"""LlamaIndex's `BasePydanticVectorStore`."""

# ruff: noqa: E402 (the framework is imported after the check that says how to install it)

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jlann._base import extras
from jlann._base.system import PathLike
from jlann._index import Index
from jlann._segment.request import DEFAULT_RECALL
from jlann._stores.columns import Where
from jlann._stores.documents import Documents, Entry

extras.require("llama_index.core", "llama-index", "jlann.llama_index")

from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.schema import BaseNode, MetadataMode
from llama_index.core.vector_stores.types import (
    BasePydanticVectorStore,
    MetadataFilter,
    MetadataFilters,
    VectorStoreQuery,
    VectorStoreQueryResult,
)
from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

_DOCUMENT = "ref_doc_id"  # the key of a node's document, for filters
_JOINS = {"and": "$and", "or": "$or", "not": "$nor"}
_OPERATORS = {"==": "$eq", ">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte", "contains": "$contains"}
_MODES = ("default", "hybrid", "sparse", "text_search", "mmr")


class JlannVectorStore(BasePydanticVectorStore):
    """Nodes in a jlann index: in memory, or in the file at `path`, where each change is when its call returns.

    `options` are those of `jlann.Index`, such as `metric` and `language`.
    """

    stores_text: bool = True
    path: str | None = None
    _documents: Documents = PrivateAttr()

    def __init__(self, path: PathLike | None = None, **options: Any) -> None:
        inherited = {name: options.pop(name) for name in BasePydanticVectorStore.model_fields if name in options}
        super().__init__(path=None if path is None else os.fspath(path), **inherited)  # `from_dict` passes those
        self._documents = Documents(path, "node", options)

    @classmethod
    def class_name(cls) -> str:
        return "JlannVectorStore"

    @property
    def client(self) -> Index | None:
        """The index itself, or None until there has been a node."""
        return self._documents.index()

    def close(self) -> None:
        """As `jlann.Index.close`."""
        self._documents.close()

    def persist(self, persist_path: str, fs: Any = None) -> None:
        """Save a store that has no file of its own, with the extension .jlann: LlamaIndex would read a .json itself."""
        if self.path is None and (index := self.client) is not None:
            if fs is not None and "file" not in fs.protocol:
                raise ValueError("a jlann store can be saved only to a local file")
            Path(persist_path).parent.mkdir(parents=True, exist_ok=True)
            index.save(Path(persist_path).with_suffix(".jlann"))

    # Changing

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """Add nodes as one change, replacing any that have the same ids."""
        vectors = [node.get_embedding() for node in nodes]
        self._documents.upsert(list(map(_entry, nodes)), vectors, list(map(_filtered_by, nodes)))
        return [node.node_id for node in nodes]

    def delete(self, ref_doc_id: str, **kwargs: Any) -> None:
        """Delete the nodes of one document."""
        self._documents.remove(None, {_DOCUMENT: str(ref_doc_id)})

    def delete_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None, **kwargs: Any
    ) -> None:
        """Delete by ids, by filters, or by both at once. `clear` deletes everything."""
        self._documents.remove(node_ids, _where(filters))

    def clear(self) -> None:
        self._documents.clear()

    # Reading

    def get_nodes(self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None) -> list[BaseNode]:
        return list(map(_node, self._documents.get(node_ids, _where(filters))))

    def query(
        self,
        query: VectorStoreQuery,
        *,
        mmr_threshold: float | None = None,
        mmr_prefetch_k: int | None = None,
        recall: float = DEFAULT_RECALL,
    ) -> VectorStoreQueryResult:
        """The keywords come from a retriever's `vector_store_kwargs`."""
        if (mode := query.mode) not in _MODES:
            raise ValueError(
                f"a jlann store has no mode {getattr(mode, 'value', mode)!r}: choose from {', '.join(_MODES)}"
            )
        vector, k = query.query_embedding, query.similarity_top_k
        arguments: dict[str, Any] = {"recall": recall}
        if mode == "mmr":
            threshold = query.mmr_threshold if mmr_threshold is None else mmr_threshold
            arguments.update(pool=mmr_prefetch_k, diversity=_rest("mmr_threshold", threshold))
        elif mode != "default":
            if query.query_str is None:
                raise ValueError("a search by words needs the query's query_str")
            arguments.update(text=query.query_str, text_weight=_rest("alpha", query.alpha))
            vector, k = (vector, query.hybrid_top_k or k) if mode == "hybrid" else (None, query.sparse_top_k or k)
        where = _where(query.filters)
        if query.doc_ids:
            where = {"$and": [where or {}, {_DOCUMENT: {"$in": query.doc_ids}}]}
        # A retriever sends an empty list of node ids to a store that keeps text, and means no restriction by it.
        matches = self._documents.query(vector, k, where, query.node_ids or None, **arguments)
        nodes = [_node(match.entry) for match in matches]
        return VectorStoreQueryResult(nodes, [match.score for match in matches], [node.node_id for node in nodes])


JlannVectorStore.__module__ = "jlann.llama_index"


def _rest(name: str, share: float | None) -> float:
    if share is not None and not 0 <= share <= 1:
        raise ValueError(f"{name} must be from 0 to 1, not {share}")
    return 0.5 if share is None else 1 - share


def _entry(node: BaseNode) -> Entry:
    described = node_to_metadata_dict(node.model_copy(update={"embedding": None}), remove_text=True)
    record = {key: described[key] for key in ("_node_content", "_node_type")}
    return Entry(node.node_id, node.get_content(MetadataMode.NONE), record)


def _node(entry: Entry) -> BaseNode:
    return metadata_dict_to_node(entry.record, entry.text or None)


def _filtered_by(node: BaseNode) -> dict[str, Any]:
    """LlamaIndex's stores let filters name a node's document in three ways."""
    document = node.ref_doc_id
    return {"doc_id": document, "document_id": document, **node.metadata, _DOCUMENT: document}


def _where(filters: MetadataFilters | None) -> Where | None:
    """With the meanings that LlamaIndex's own `SimpleVectorStore` gives them. No filters at all pass every node."""
    if filters is None or not filters.filters:
        return None
    parts = [_where(one) or {} if isinstance(one, MetadataFilters) else _test(one) for one in filters.filters]
    return {_JOINS[filters.condition or "and"]: parts}


def _test(test: MetadataFilter) -> Where:
    key, operator, value = test.key, test.operator.value, test.value
    several = value if isinstance(value, list) else [value]
    if operator in _OPERATORS:
        return {key: {_OPERATORS[operator]: value}}
    if operator in ("!=", "in", "nin"):
        equal = {key: {"$in": [value] if operator == "!=" else several}}
        return equal if operator == "in" else {"$not": equal}
    if operator in ("any", "all"):
        return {
            key: {"$exists": True},
            "$or" if operator == "any" else "$and": [{key: {"$contains": one}} for one in several],
        }
    if operator == "is_empty":
        return {key: {"$in": [None, "", []]}}
    if operator not in ("text_match", "text_match_insensitive") or not isinstance(value, str):
        raise ValueError(f"a jlann store cannot test {key!r} by {operator} with {value!r:.60}")
    return {key: lambda text: value in text if operator == "text_match" else value.lower() in text.lower()}
