"""An index's speed against its recall, as a picture."""

from collections.abc import Sequence
from itertools import cycle

from jlann._base import extras
from jlann._cli.scoring import Score

_MARKERS = "osD^vP<>X"


def plot(scores: Sequence[Score], exact: Score, k: int, title: str, path: str) -> None:
    """Each setting has its own marker, and is named in a legend beside the axes, where no line can cross its name."""
    figure = extras.require("matplotlib.figure", "plot", "--plot").Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    in_order = sorted(scores, key=lambda score: score.recall)
    for way, colour, rates, exact_rate in (
        ("in batches", "#d94801", [score.batch_rate for score in in_order], exact.batch_rate),
        ("one at a time", "#2171b5", [score.rate for score in in_order], exact.rate),
    ):
        axes.plot([score.recall for score in in_order], rates, color=colour, label=way)
        axes.axhline(exact_rate, color=colour, linestyle=":", label=f"exact search, {way}")
    for score, marker in zip(scores, cycle(_MARKERS)):
        axes.plot([score.recall] * 2, [score.rate, score.batch_rate], marker, color="black", label=score.label)
    axes.set(xlabel=f"measured recall@{k}", ylabel="queries a second", yscale="log", xmargin=0.05, ymargin=0.1)
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    axes.minorticks_off()
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=120)
