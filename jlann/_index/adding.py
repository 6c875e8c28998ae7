"""The calls that put single vectors into an index, sharded or not."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from jlann._base.bits import Unpacked
from jlann._base.memory import scratch_folder
from jlann._collection.collection import Choice
from jlann._fitting import ingest
from jlann._index import hints, sources
from jlann._index.writable import Writable, batch_of, passing
from jlann._read import is_table, unpack, unpack_queries


class Adding(Writable):
    __slots__ = ()

    def add(self, vectors: Any, ids: Any = None, *, metadata: Any = None) -> np.ndarray:
        """Add rows and return their ids: all int64 or all str. Left out, ids count up and are never reused.

        metadata: as for `build`, or for one bare vector a dict of its fields.
        """
        self._check_order("add", vectors, ids)
        return self._add_vectors(vectors, ids, metadata)

    def replace(self, where: Any, vectors: Any, *, ids: Any = None, metadata: Any = None) -> np.ndarray:
        """Remove the rows that pass a filter and add these, as one change, and return the new ids.

        The new rows may take the ids of those that go.
        """
        return self._add_vectors(vectors, ids, metadata, passing(where, "replace"))

    def _add_vectors(self, vectors: Any, ids: Any, metadata: Any, in_place_of: Choice | None = None) -> np.ndarray:
        self._follow_file()
        vectors, metadata = self._opened(vectors, ids, metadata)
        with self._naming_columns(vectors):
            vectors, ids, origin = unpack(vectors, ids, self._origin, self._options.width)
            source = ingest.as_source(vectors, self.dim, self._options.packed)
            return self._add(source, source.shape[0], ids, batch_for(metadata, vectors, source), origin, in_place_of)

    def upsert(self, vectors: Any, ids: Any = None, *, metadata: Any = None) -> np.ndarray:
        """Add rows, replacing those that have the same ids, fields and all, and return the ids."""
        self._check_order("upsert", vectors, ids)
        self._follow_file()
        vectors, metadata = self._opened(vectors, ids, metadata)
        with self._naming_columns(vectors):
            vectors, ids, origin = unpack(vectors, ids, self._origin, self._options.width)
            if ids is None:
                raise TypeError("upsert needs ids, to know which rows to replace")
            source = ingest.as_source(vectors, self.dim, self._options.packed)
            return self._upsert(source, source.shape[0], ids, batch_for(metadata, vectors, source), origin)

    def _check_order(self, call: str, vectors: Any, ids: Any) -> None:
        if not self._options.packed:  # where a bare number may be a row
            hints.check_rows_first(call, "vectors", vectors, ids)

    def _opened(self, vectors: Any, ids: Any, metadata: Any) -> tuple[Any, Any]:
        """A stream is read before the lock is taken, so that no other writer waits for it."""
        whole = None
        if type(vectors) is not np.ndarray:
            with scratch_folder(self._writer.folder):
                whole = sources.opened(vectors, type(self), self, None, metadata, ids is not None)
        return whole or vectors, sources.fields_of(whole, metadata)

    def _checked_items(self, vectors: Any) -> tuple[Any, int]:
        options = self._options
        source = ingest.as_source(unpack_queries(vectors, self._origin, options.width), options.dim, options.packed)
        return source, source.shape[0]

    def _naming_columns(self, vectors: Any) -> AbstractContextManager[None]:
        """The first table decides the order of the columns, so it is read under the lock: another may be first."""
        return self._writer.write_lock() if self._origin is None and is_table(vectors) else nullcontext()


def batch_for(metadata: Any, vectors: Any, source: Any) -> Any:
    single = source.is_single if isinstance(source, Unpacked) else source.shape[0] == 1 and hints.depth(vectors) == 1
    return batch_of(metadata, source.shape[0], single)
