"""Giving an older file's facts and arrays their present names and meanings. Nothing large is read or copied.

Its rows lie in the order in which they came, which a segment allows. Its log's records have no codes, and those are
worked out as they are replayed.
"""

import numpy as np

from jlann._file.container import Contents, Section
from jlann._fitting.options import MAX_ROWS
from jlann._legacy.recall_tables import upgrade_sets, upgrade_table


def upgrade(file: Contents) -> None:
    count = _upgrade_rows(file)
    if "encodings" in file.facts:  # of sets of vectors: an index of its own, whose ids were the documents' rows
        encodings = Section(file, "encodings")
        rows = _upgrade_rows(encodings)
        file.supply("encoded_rows", encodings.array("ids", None, (rows,)).clip(-1, count).astype(np.int32))
        upgrade_sets(file)


def _upgrade_rows(file: Contents) -> int:
    count, names = file.fact("rows", int, 0, MAX_ROWS), file.names()
    file.supply("removed", file.array("dead", np.uint8, (None,)))
    file.facts["shuffled_rows"] = 0
    if "ids" not in names and "text_ids" not in names and file.fact("next_id", int, count, 2**63):
        file.require(count <= len(file.array("bounds" if "bounds" in names else "vectors", bulk=True)), "it lacks rows")
        file.supply("ids", np.arange(count, dtype=np.int32))
    if "fitted_rows" in file.facts:
        file.facts["built_rows"] = file.facts["fitted_rows"]
    if "blocks" in names:
        _upgrade_buckets(file, count)
    return count


def _upgrade_buckets(file: Contents, count: int) -> None:
    file.facts["outlier_share"] = 0.0
    if file.format == 1:
        file.facts["drift"] = file.facts.get("surprise")
        file.supply("local", np.zeros(len(file.array("spreads", np.float32, (None,))), np.uint8))
        file.supply("outlier_limits", np.full(4, 3e38, np.float32))  # so that no row is an outlier
        file.supply("outlier_blocks", file.array("blocks", np.uint8, (None, None), bulk=True)[:0])
        file.supply("outlier_slots", np.zeros(0, np.int32))
    else:
        upgrade_table(file, "buckets")
    if "narrow" in file.names():
        file.supply("codes4", file.array("narrow", bulk=True))
        file.supply("codes4_signs", file.array("narrow_signs"))
    if "links" in file.names():  # it had places for the rows that waited for links too, and no overlay
        linked = file.facts["backlinked_rows"] = file.fact("linked_rows", int, 1, count)
        file.supply("links", file.array("links", np.int32, (count, None), bulk=True)[:linked])
        upgrade_table(file, "links")
