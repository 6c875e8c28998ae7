"""Take the rows, ids and metric out of a faiss index, one wrapper at a time.

faiss's own `reconstruct_n` will not do: through an `IDMap` it can abort the process, and on inverted lists it takes ids
for positions. So only the kinds of index that are named here are asked for their rows.
"""

import re
from typing import Any

import numpy as np

from jlann._base.extras import require
from jlann._read.messages import reason
from jlann._read.source import Source, by_row
from jlann._read.streams import Input

# Four letters, the dimension, and then the count and two unused numbers, or in a binary index the size of a code.
SIGNATURE = re.compile(rb"[IN]\w{3}.{12}(\0\0\x10\0{5}){2}|IB\w\w..\0\0..\0\0.{4}\0{4}[\0\1]", re.DOTALL)
_ORIGINALS = "build from the original vectors"

Held = tuple[np.ndarray, np.ndarray | None]
"""Rows, and their ids unless those are their positions."""


def read_faiss(file: Input) -> Source:
    faiss = require("faiss", "faiss", f"Reading {file.name}")
    is_binary = file.head.startswith(b"IB")
    read = faiss.read_index_binary if is_binary else faiss.read_index
    try:
        if file.path and str(file.path).isascii():  # which finds inverted lists that lie in a file beside it
            index = read(str(file.path), faiss.IO_FLAG_ONDISK_SAME_DIR | faiss.IO_FLAG_READ_ONLY)
        else:
            index = read(faiss.PyCallbackIOReader(file.stream.read))
    except (RuntimeError, MemoryError) as error:
        raise ValueError(f"{file.name} is not a readable faiss index: {_complaint(error)}") from None
    return from_faiss(index, file.name)


def from_faiss(index: Any, name: str) -> Source:
    reader = _Reader(name)
    try:
        rows, ids = reader.held(index)
    except RuntimeError as error:
        raise ValueError(f"{name}: faiss cannot give its rows back ({_complaint(error)}): {_ORIGINALS}") from None
    if rows.dtype == np.uint8:
        return Source(rows, by_row(name), ids, "hamming", notes=reader.notes, packed=True)
    metrics = {reader.faiss.METRIC_L2: "l2", reader.faiss.METRIC_INNER_PRODUCT: "ip"}
    if not (metric := reader.metric or metrics.get(index.metric_type)):
        reader.note("its metric is neither L2 nor the inner product, so jlann will find other neighbours")
    return Source(rows, by_row(name), ids, metric, notes=reader.notes)


def _complaint(error: Exception) -> str:
    """Without the place in faiss's source."""
    return re.sub(r"^Error in .*? at \S+:\d+: (Error: '.*?' failed: )?", "", reason(error)) or "it is too large"


class _Reader:
    def __init__(self, name: str) -> None:
        self.faiss, self.name = require("faiss", "faiss", f"Reading {name}"), name
        self.notes: list[str] = []
        self.metric: str | None = None  # where it is not the one that the index names

    def note(self, text: str) -> None:
        self.notes.append(f"{self.name}: {text}")

    def held(self, given: Any) -> Held:
        faiss, is_binary = self.faiss, isinstance(given, self.faiss.IndexBinary)
        if given is None:
            raise ValueError(f"{self.name} was saved without its rows: {_ORIGINALS}")
        index = (faiss.downcast_IndexBinary if is_binary else faiss.downcast_index)(given)
        rows, ids = self._held(index)
        if len(rows) != index.ntotal:
            raise ValueError(f"{self.name} counts {index.ntotal:,} rows, but holds {len(rows):,}: {_ORIGINALS}")
        return rows, ids

    def _held(self, index: Any) -> Held:
        faiss = self.faiss
        if isinstance(index, faiss.IndexIDMap | faiss.IndexBinaryIDMap):
            return self._mapped(index)
        if isinstance(index, faiss.IndexPreTransform):
            return self._untransformed(index)
        if isinstance(index, faiss.IndexRefine):
            return self.held(index.refine_index)
        if isinstance(index, faiss.IndexHNSW | faiss.IndexBinaryHNSW | faiss.IndexNSG | faiss.IndexNNDescent):
            return self.held(index.storage)
        if isinstance(index, faiss.IndexIVF | faiss.IndexBinaryIVF):
            return self._listed(index)
        if isinstance(index, faiss.IndexBinaryFlat):
            return faiss.vector_to_array(index.xb).reshape(-1, index.code_size), None
        if isinstance(index, faiss.IndexFlatCodes | faiss.IndexFastScan) and not isinstance(index, faiss.IndexLSH):
            return self._decoded(index), None
        way_out = "pass faiss.index_gpu_to_cpu(index)" if "Gpu" in type(index).__name__ else _ORIGINALS
        raise ValueError(f"{self.name}: the rows of an {type(index).__name__} cannot be recovered: {way_out}")

    def _mapped(self, index: Any) -> Held:
        """`remove_ids` closes the gaps in the map, but inverted lists go on naming the places that their rows had."""
        (rows, places), ids = self.held(index.index), self.faiss.vector_to_array(index.id_map)
        if len(ids) != len(rows) or (places is not None and not np.diff(places).all()):
            raise ValueError(
                f"{self.name} has lost track of which row has which id, as faiss does when rows are added to an "
                f"IDMap of inverted lists after remove_ids: {_ORIGINALS}"
            )
        if places is not None and len(places) and places[-1] >= len(places):
            self.note(
                "rows were removed from an IDMap of inverted lists, after which faiss itself returns wrong ids. They "
                "have been put right, provided that remove_ids was called only once and nothing was added after it"
            )
        return rows, ids

    def _untransformed(self, index: Any) -> Held:
        rows, ids = self.held(index.index)
        for at in reversed(range(index.chain.size())):
            step = self.faiss.downcast_VectorTransform(index.chain.at(at))
            if isinstance(step, self.faiss.NormalizationTransform):
                if at:
                    raise ValueError(f"{self.name} scaled its rows after transforming them, for good: {_ORIGINALS}")
                self.metric = "cosine"
                self.note("faiss scaled its rows and queries to length 1, which is the metric cosine")
            elif step.d_out < step.d_in:
                self.note(f"faiss kept only {step.d_out} of its {step.d_in} dimensions, so the rows are approximate")
            rows = step.reverse_transform(rows) if len(rows) else np.empty((0, step.d_in), np.float32)
        return rows, ids

    def _listed(self, index: Any) -> Held:
        """In the order of their ids."""
        faiss, lists = self.faiss, index.invlists
        if lists is None:
            raise ValueError(f"{self.name} was saved without its inverted lists: {_ORIGINALS}")
        sizes = {number: size for number in range(index.nlist) if (size := lists.list_size(number))}
        parts = [self._copy(lists, "ids", number, size) for number, size in sizes.items()]
        ids = np.concatenate([np.zeros(0, np.int64), *parts])
        places = np.empty(len(ids), np.int64)
        places[order := np.argsort(ids, kind="stable")] = np.arange(len(ids))

        is_binary = isinstance(index, faiss.IndexBinaryIVF)
        rows = np.empty((len(ids), index.code_size), np.uint8) if is_binary else np.empty((len(ids), index.d), "f4")
        if not (is_binary or isinstance(index, faiss.IndexIVFFlat)):
            self._note_codes(index)
        if isinstance(index, faiss.IndexIVFFastScan):
            self._prepare_to_decode(index)
        for number, size in sizes.items():
            own, places = places[:size], places[size:]
            if is_binary or type(index) is faiss.IndexIVFFlat:
                codes = self._copy(lists, "codes", number, size * index.code_size)
                rows[own] = codes.view(rows.dtype).reshape(size, -1)
            else:
                for offset, place in enumerate(own.tolist()):
                    index.reconstruct_from_offset(number, offset, faiss.swig_ptr(rows[place]))
        return rows, ids[order]

    def _prepare_to_decode(self, index: Any) -> None:
        """`read_index` leaves a null pointer where decoding needs the quantizer, and RaBitQ's codes decode to noise."""
        if (quantizer := getattr(index, "pq", None) or getattr(index, "aq", None)) is None:
            raise ValueError(f"{self.name}: faiss cannot decode an {type(index).__name__}: {_ORIGINALS}")
        if getattr(index, "fine_quantizer", quantizer) is None:
            index.fine_quantizer = quantizer

    def _copy(self, lists: Any, part: str, number: int, length: int) -> np.ndarray:
        """The "ids" or the "codes" of one inverted list."""
        pointer = getattr(lists, f"get_{part}")(number)
        try:
            return self.faiss.rev_swig_ptr(pointer, length).copy()
        finally:
            getattr(lists, f"release_{part}")(number, pointer)

    def _decoded(self, index: Any) -> np.ndarray:
        if not isinstance(index, self.faiss.IndexFlat):
            self._note_codes(index)
        if not index.ntotal:
            return np.empty((0, index.d), np.float32)
        index.reconstruct(0)  # a refusal is an exception here, but an abort among the threads that decode many rows
        return index.reconstruct_n(0, index.ntotal)

    def _note_codes(self, index: Any) -> None:
        self.note(
            f"faiss kept its rows only as codes ({type(index).__name__}), so these are approximations; "
            "the original vectors would give a better index"
        )
