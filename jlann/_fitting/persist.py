"""The fitted stages as the facts and arrays of a file, and back. Restoring checks all that a kernel will trust."""

from typing import Any

import numpy as np

from jlann._base import memory
from jlann._calibration.effort import EVERY_BUCKET, RUNG, Ladders
from jlann._file.container import Contents, IndexFileError
from jlann._fitting.fit import Fitted
from jlann._fitting.options import MAX_REDUCE_TO, Options
from jlann._stages.bucket.bands import Bands
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.project.frame import Frame
from jlann._stages.project.rotation import Projector
from jlann._stages.scan.blocks import BLOCK, Blocks, block_bytes
from jlann._stages.scan.lists import Lists
from jlann._stages.state.model import Model, Space

Facts = dict[str, Any]


def flatten_fitted(fitted: Fitted, count: int, facts: Facts, arrays: dict[str, Any]) -> None:
    model, space = fitted.model, fitted.model.space
    lists = fitted.lists.repacked(np.ones(count, bool)) if fitted.lists.added else fitted.lists
    facts.update(fitted_rows=fitted.rows, surprise=fitted.surprise, scale=space.frame.scale)
    facts.update(reduce_to=space.projector.reduce_to, key_bits=model.router.key_bits)
    facts.update(route_dims=model.router.centres.dims, copies=model.copies)
    arrays.update(mean=space.frame.mean, signs=space.projector.signs, centres=model.centres.view(np.float16))
    arrays.update(spreads=model.spreads, band_edges=model.bands.edges, band_firsts=model.bands.firsts)
    arrays.update(starts=lists.starts, rungs=fitted.ladders.rungs)
    if construction := space.sketcher or space.projector.construction:
        facts.update(construction=construction.name, construction_dim=construction.reduce_to)
        arrays.update({f"projection.{name}": array for name, array in construction._arrays().items()})
    arrays.update(slots=lists.packed.rows, blocks=lists.packed.data)


def _space(file: Contents, options: Options, sparse: bool) -> Space:
    reduce_to, construction = file.fact("reduce_to", int, 1, MAX_REDUCE_TO), None
    if sparse or options.projection != "auto":
        from jlann.projections import _restore

        arrays = {name.partition(".")[2]: file.array(name) for name in file.names("projection.")}
        name, size = file.fact("construction", str), file.fact("construction_dim", int, 1, MAX_REDUCE_TO)
        try:
            construction = _restore(name, options.dim, size, arrays)
        except ValueError as error:
            raise IndexFileError(f"{file.name} is damaged: {error}") from error
        file.require(sparse or size == reduce_to, "its projection has the wrong size")
    dim = construction.reduce_to if construction and sparse else options.dim
    mean = file.array("mean", np.float64, (memory.round_up(dim, 64),))
    frame = Frame(options.metric_code, dim, mean, file.fact("scale", float, 1e-100, 1e100))
    rotated = sparse or not construction
    signs = file.array("signs", np.int8, (None, memory.round_up(max(dim, reduce_to if rotated else 0), 64)))
    file.require(len(signs) <= 16 and (np.abs(signs) == 1).all(), "its rotation makes no sense")
    file.require(not len(signs) or reduce_to <= signs.shape[1], "its rotation is too narrow")
    return Space(
        frame, Projector.of(reduce_to, signs, None if sparse else construction), construction if sparse else None
    )


def _model(file: Contents, options: Options, space: Space, buckets: int) -> Model:
    if options.buckets == "simhash":
        key_bits = file.fact("key_bits", int, 5, 30)
        file.require(buckets == 1 << key_bits, "its keys do not match its buckets")
        return Model.simhash(space, key_bits, file.array("spreads", np.float32, (1,)))
    centres = memory.aligned(file.array("centres", np.float16, (buckets, len(space.frame.mean))))
    spreads = file.array("spreads", np.float32, (buckets,))
    dims = file.fact("route_dims", int, 64, space.projector.bits)
    file.require(dims % 64 == 0 and spreads.min() >= 0, "its buckets make no sense")
    edges = file.array("band_edges", np.float64, (None,))
    firsts = file.array("band_firsts", np.int64, edges.shape)
    bounds = np.concatenate([[0], firsts, [buckets]])
    file.require((bounds[1:] > bounds[:-1]).all(), "its bands are out of order")
    return Model.fitted(space, centres, spreads, dims, file.fact("copies", int, 1, 2), Bands(edges, firsts))


def _ladders(file: Contents) -> Ladders:
    rungs = file.array("rungs", np.float64, (None, RUNG))
    lowest, highest = [1, 0, 1, 0, -10, 0, 0, 0], [1e9, 1 - 1e-9, EVERY_BUCKET, 1e30, 100, 1e12, 1e12, 1e12]
    file.require(((rungs >= lowest) & (rungs <= highest)).all(), "its calibration makes no sense")
    return Ladders(rungs)


def restore_fitted(file: Contents, options: Options, vectors: Store) -> Fitted:
    space = _space(file, options, vectors.format == SPARSE)
    data = file.array("blocks", np.uint8, (None, block_bytes(space.projector.bits)), bulk=True)
    slots = file.array("slots", np.int32, (len(data) * BLOCK,), bulk=True)
    starts = file.array("starts", np.int32, (None,))
    ordered = len(starts) > 1 and starts[0] == 0 and starts[-1] == len(data) > 0 and (starts[1:] >= starts[:-1]).all()
    file.require(ordered, "its buckets are out of order")
    model, lists = _model(file, options, space, len(starts) - 1), Lists.of(Blocks(data, slots), starts)
    rows = file.fact("fitted_rows", int, 1, len(vectors))
    return Fitted(model, lists, _ladders(file), rows, file.fact("surprise", float))
