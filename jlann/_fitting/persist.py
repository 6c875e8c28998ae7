"""The fitted stages as the facts and arrays of a file, and back. Restoring checks all that a kernel will trust."""

from dataclasses import replace
from typing import Any

import numpy as np

from jlann._base import forks, memory
from jlann._calibration.persist import restore_table
from jlann._calibration.stages import Stages
from jlann._calibration.table import Settings
from jlann._file.container import Contents, IndexFileError
from jlann._file.mapping import without_read_ahead
from jlann._fitting.fit import Fitted
from jlann._fitting.options import MAX_REDUCE_TO, Options
from jlann._stages.bucket.bands import Bands
from jlann._stages.bucket.fingerprints import Fingerprints
from jlann._stages.bucket.outliers import Outliers
from jlann._stages.bucket.route import NO_PARENTS
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.link.graph import DEGREE, NO_GRAPH, Graph
from jlann._stages.project.frame import Frame
from jlann._stages.project.rotation import Projector
from jlann._stages.rerank.codes4 import NO_CODES4, Codes4, code4_width
from jlann._stages.scan.blocks import BLOCK, HEAD, Blocks, block_bytes
from jlann._stages.scan.lists import Lists
from jlann._stages.state.model import Model, Space

Facts = dict[str, Any]
Arrays = dict[str, np.ndarray | list[np.ndarray]]  # a list holds the consecutive pieces of one array

_DELTA = "delta_buckets", "delta_codes", "delta_rows"


def flatten_fitted(fitted: Fitted, count: int, facts: Facts, arrays: Arrays) -> None:
    """With the delta that its stages have, of `count` rows in all. This is safe beside a writer."""
    (model, lists, fingerprints, outliers, codes4, graph), space = fitted.stages, fitted.model.space
    facts.update(built_rows=fitted.rows, scale=space.frame.scale)
    facts.update(reduce_to=space.projector.reduce_to, key_bits=model.router.key_bits)
    facts.update(route_dims=model.router.centres.dims, copies=model.copies)
    arrays.update(mean=space.frame.mean, signs=space.projector.signs, local=model.local)
    if model.is_paged:
        facts.update(paged=True)
    if model.is_anti_sparse:
        facts.update(anti_sparse=True)
    if model.is_anchored:  # so the file has its centres already
        facts.update(anchored=True)
    else:
        arrays.update(centres=model.stored_centres)
    arrays.update(spreads=model.spreads, band_edges=model.bands.edges, band_firsts=model.bands.firsts)
    if len(model.router.firsts):
        arrays.update(parents=model.router.firsts)
    if construction := space.sketcher or space.projector.construction:
        facts.update(construction=construction.name, construction_dim=construction.reduce_to)
        arrays.update({f"projection.{name}": array for name, array in construction._arrays().items()})
    fitted.by_buckets.flatten("buckets", facts, arrays)
    if fitted.by_links:
        fitted.by_links.flatten("links", facts, arrays)
    arrays.update(starts=lists.starts, outlier_limits=outliers.limits)
    for prefix, some in (("outlier_", outliers.lists), ("", lists)):
        arrays.update({f"{prefix}slots": some.packed.rows, f"{prefix}blocks": some.packed.data})
        if some.added:
            arrays.update({prefix + name: array for name, array in zip(_DELTA, some.tail_codes(count), strict=True)})
    if len(fingerprints.heads):
        table = fingerprints.copy(count, count)
        arrays.update(hash_heads=table.heads, hash_chains=table.earlier, hash_tags=table.tags)
    if len(graph):
        facts.update(backlinked_rows=graph.built)
        arrays.update(links=[part.view(np.int32) for part in graph.links.parts()])
    if len(codes4):
        arrays.update(codes4_signs=codes4.rotation.signs, codes4=codes4.codes.parts())


def restore_signs(file: Contents, name: str, width: int) -> np.ndarray:
    signs = file.array(name, np.int8, (None, width))
    file.require(len(signs) <= 16 and (np.abs(signs) == 1).all(), "its rotation makes no sense")
    return signs


def _space(file: Contents, options: Options, sparse: bool) -> Space:
    reduce_to, construction = file.fact("reduce_to", int, 1, MAX_REDUCE_TO), None
    if sparse or options.projection != "auto":
        with forks.postponed:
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
    signs = restore_signs(file, "signs", memory.round_up(max(dim, reduce_to if rotated else 0), 64))
    file.require(not len(signs) or reduce_to <= signs.shape[1], "its rotation is too narrow")
    return Space(
        frame, Projector.of(reduce_to, signs, None if sparse else construction), construction if sparse else None
    )


def _model(file: Contents, options: Options, space: Space, buckets: int) -> Model:
    if options.buckets == "simhash":
        key_bits = file.fact("key_bits", int, 5, 30)
        file.require(buckets == 1 << key_bits, "its keys do not match its buckets")
        return Model.simhash(space, key_bits, file.array("spreads", np.float32, (1,)))
    is_anchored = "anchored" in file.facts
    centres = file.array("codebook_centres" if is_anchored else "centres", None, (buckets, len(space.frame.mean)))
    file.require(centres.dtype in (np.float16, np.float32), "its centres have the wrong type")
    local = file.array("local", np.uint8, (buckets,))
    spreads = file.array("spreads", np.float32, (buckets,))
    dims = file.fact("route_dims", int, 64, space.projector.bits)
    file.require(dims % 64 == 0 and spreads.min() >= 0, "its buckets make no sense")
    edges = file.array("band_edges", np.float64, (None,))
    firsts = file.array("band_firsts", np.int64, edges.shape)
    bounds = np.concatenate([[0], firsts, [buckets]])
    file.require((bounds[1:] > bounds[:-1]).all(), "its bands are out of order")
    copies, parents = file.fact("copies", int, 1, 2), restore_parents(file, "parents", buckets)
    file.require(not len(parents) or np.isin(bounds, parents).all(), "its bands do not match its parents")
    model = Model.fitted(space, centres, parents, spreads, local, dims, copies, Bands(edges, firsts))
    return model.with_anti_sparse_codes() if "anti_sparse" in file.facts else replace(model, is_anchored=is_anchored)


def restore_parents(file: Contents, name: str, buckets: int) -> np.ndarray:
    if name not in file.names():
        return NO_PARENTS
    firsts = file.array(name, np.int32, (None,))
    ordered = len(firsts) > 1 and firsts[0] == 0 and firsts[-1] == buckets and (firsts[1:] > firsts[:-1]).all()
    file.require(ordered, "its buckets' parents are out of order")
    return firsts


def _scattered(file: Contents, name: str, dtype: type, shape: tuple[int | None, ...]) -> np.ndarray:
    """An array of which a search reads a little here and there."""
    return without_read_ahead(file.array(name, dtype, shape, bulk=True))


def _fingerprints(file: Contents, count: int) -> Fingerprints:
    if "hash_heads" not in file.names():
        return Fingerprints.none()
    heads = _scattered(file, "hash_heads", np.int32, (None,))
    chains = _scattered(file, "hash_chains", np.int32, (count,))
    tags = _scattered(file, "hash_tags", np.uint8, (count,))
    return Fingerprints(heads, chains, tags, np.array([count], np.int64))


def _blocks(file: Contents, prefix: str, bits: int) -> Blocks:
    data = _scattered(file, f"{prefix}blocks", np.uint8, (None, block_bytes(bits)))
    return Blocks(data, _scattered(file, f"{prefix}slots", np.int32, (len(data) * BLOCK,)))


def _outliers(file: Contents, bits: int) -> Outliers:
    blocks = _blocks(file, "outlier_", bits)
    lists = Lists.of(blocks, np.array([0, len(blocks.data)], np.int32))
    return Outliers(_with_delta(file, "outlier_", lists), file.array("outlier_limits", np.float32, (4,)))


def _with_delta(file: Contents, prefix: str, lists: Lists) -> Lists:
    if not file.names(f"{prefix}delta_"):
        return lists
    rows = file.array(f"{prefix}delta_rows", np.int32, (None,))
    buckets = file.array(f"{prefix}delta_buckets", np.int32, (len(rows), 1))
    codes = file.array(f"{prefix}delta_codes", np.uint8, (len(rows), HEAD + lists.packed.bits // 8))
    try:
        return lists.appended(buckets, codes, rows)
    except ValueError as error:
        raise IndexFileError(f"{file.name} is damaged: {error}") from None


def _codes4(file: Contents, space: Space, count: int) -> Codes4:
    if "codes4" not in file.names():
        return NO_CODES4
    width = code4_width(len(space.frame.mean))
    file.require(len(signs := restore_signs(file, "codes4_signs", width)), "its rotation makes no sense")
    file.require(not space.sketcher, "its sparse rows have 4-bit codes")
    return Codes4.of(signs, _scattered(file, "codes4", np.uint8, (count, width // 2)))


def _graph(file: Contents, space: Space, count: int) -> Graph:
    if "links" not in file.names():
        return NO_GRAPH
    file.require(not space.sketcher, "its sparse rows have links")
    links = _scattered(file, "links", np.int32, (None, DEGREE))
    file.require(len(links) <= count, "it has links for rows that it lacks")
    return Graph.of(links, file.fact("backlinked_rows", int, 1, len(links)), count)


def _by_buckets(file: Contents, options: Options) -> Settings:
    if "buckets.rule" in file.names():
        return restore_table(file, "buckets")
    with forks.postponed:
        from jlann._legacy.operating_points import restore_points
    return restore_points(file, options.metric == "ip")


def restore_blocks(file: Contents, bits: int) -> tuple[Blocks, np.ndarray]:
    """With each bucket's first."""
    blocks, starts = _blocks(file, "", bits), file.array("starts", np.int32, (None,))
    ordered = (
        len(starts) > 1 and starts[0] == 0 and starts[-1] == len(blocks.data) > 0 and (starts[1:] >= starts[:-1]).all()
    )
    file.require(ordered, "its buckets are out of order")
    return blocks, starts


def restore_fitted(file: Contents, options: Options, vectors: Store) -> Fitted:
    space = _space(file, options, vectors.format == SPARSE)
    blocks, starts = restore_blocks(file, space.code_bits)
    model, lists = _model(file, options, space, len(starts) - 1), _with_delta(file, "", Lists.of(blocks, starts))
    stages = Stages(
        replace(model, is_paged="paged" in file.facts),
        lists,
        _fingerprints(file, len(vectors)),
        _outliers(file, space.code_bits),
        _codes4(file, space, len(vectors)),
        _graph(file, space, len(vectors)),
    )
    by_links = restore_table(file, "links") if len(stages.graph) else None
    return Fitted(stages, _by_buckets(file, options), by_links, file.fact("built_rows", int, 1, len(vectors)))
