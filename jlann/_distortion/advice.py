"""Which projection to use, going by a distortion report."""

from statistics import median

from jlann._distortion.measuring import AUTO, Report, Result

# How many times the middle construction's error another may have and still be as good. Lower factors would tell
# more of them apart, but by the luck of a few draws.
_TAIL_FACTOR, _WORST_FACTOR = 1.5, 2.0
_NEGLIGIBLE = 0.01  # a relative error; without it, constructions that lose nothing would be ranked by their rounding
_UNRELIABLE = ("very-sparse", "feature-hashing", "lean-walsh")  # they fail on rare rows, which a sample may lack


def recommendation(report: Report) -> str:
    tail = _TAIL_FACTOR * median(result.distances.tail for result in report.results) + _NEGLIGIBLE
    worst = _WORST_FACTOR * median(result.distances.worst for result in report.results) + _NEGLIGIBLE

    def is_accurate(result: Result) -> bool:
        return result.distances.tail <= tail and result.distances.worst <= worst

    poor = [result.name for result in report.results if not is_accurate(result)]
    named = [result for result in report.results if result.name not in (AUTO, *_UNRELIABLE)]
    best = min(named, key=lambda result: (not is_accurate(result), result.seconds_per_row)).name
    for_index = f"build with --projection {best}" if AUTO in poor else f"keep the default, --projection {AUTO}"
    avoid = f" Avoid {', '.join(poor)}, whose errors are larger." if poor else ""
    return (
        f"Recommendation: for an index, {for_index}. "
        f"To project vectors yourself, use {best}, the fastest reliable one on this data.{avoid}"
    )
