"""A vector store for LangChain. It needs the langchain extra, which is imported when the store is first named."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

__all__ = ["JlannVectorStore"]

if _TYPE_CHECKING:
    from jlann._stores.langchain import JlannVectorStore
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from jlann._stores.langchain import JlannVectorStore

        return JlannVectorStore
