"""A distortion report as a table."""

import math
import textwrap

import numpy as np

from jlann._distortion.advice import recommendation
from jlann._distortion.allowed import CLAIM, distance_bound, hamming_bound, product_bound
from jlann._distortion.measuring import BITS, TAIL, Report

_WIDTH = 85  # of the table, to which the sentences under it are wrapped


def table(report: Report) -> str:
    """The report as aligned text, which ends with a recommendation."""
    lines = [
        f"{report.dim:,} -> {report.reduce_to:,} dimensions, on all pairs of {report.rows:,} rows, "
        f"{report.draws} {'draw' if report.draws == 1 else 'draws'} of each projection",
        "",
        f"{'':16}{'error in squared distances':>27}{'in unit inner products':>27}{'microseconds':>15}",
        f"{'projection':16}" + f"{'median':>9}{f'{1 - TAIL:.0%}':>9}{'worst':>9}" * 2 + f"{'per row':>15}",
    ]
    for result in report.results:
        distances, products = result.distances, result.products
        lines.append(
            f"{result.name:16}{distances.median:9.1%}{distances.tail:9.1%}{distances.worst:9.1%}"
            f"{products.median:9.3f}{products.tail:9.3f}{products.worst:9.3f}{result.seconds_per_row * 1e6:15,.1f}"
        )
    pairs = math.comb(report.rows, 2) * report.draws
    failures = 0.5, TAIL, TAIL / pairs
    lines += [
        f"{'bound':16}"
        + "".join(_cell(distance_bound(report.reduce_to, failure), ".1%") for failure in failures)
        + "".join(_cell(product_bound(report.reduce_to, failure), ".3f") for failure in failures),
    ]
    paragraphs = [
        "The bound is proven for orthogonal, gaussian, rademacher and achlioptas, on any data. Under 'worst' it holds "
        f"for all pairs at once, with probability {1 - TAIL:.0%}. A dash means too few dimensions for a bound. "
        "'auto' is what an index uses unless you name another.",
        _simhash(report),
    ]
    if report.too_large:
        paragraphs.append(f"Left out, as too large at this dimension: {', '.join(report.too_large)}.")
    paragraphs.append(recommendation(report))
    return "\n\n".join(
        ["\n".join(lines), *(textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in paragraphs)]
    )


def _simhash(report: Report) -> str:
    worst = np.abs(report.hamming - BITS * report.angles / np.pi).max()
    allowed = BITS * math.sqrt(hamming_bound(BITS, report.rows))
    return (
        f"With SimHash codes of {BITS} bits, each pair's Hamming distance was within {math.ceil(worst)} of the one "
        f"that its angle predicts. {CLAIM} allows {allowed:.0f}."
    )


def _cell(value: float | None, form: str) -> str:
    return f"{'-' if value is None else format(value, form):>9}"
