"""The critical-difference plot (Demsar, 2006)."""

from matplotlib.figure import Figure

from python_models.evaluation.significance import FriedmanTest
from python_models.reporting.figures import canvas, plain


def _tied_groups(ranks: list[float], margin: float) -> list[tuple[int, int]]:
    """The first and last index of each longest run of sorted `ranks` that lie within `margin`."""
    groups = []
    previous_last = 0
    for first, rank in enumerate(ranks):
        last = max(n for n, other in enumerate(ranks) if other - rank <= margin)
        if last > first and last > previous_last:
            groups.append((first, last))
        previous_last = last
    return groups


def critical_difference(friedman: FriedmanTest) -> Figure:
    """Mean ranks, 1 being best. A bar joins models that the Nemenyi test cannot tell apart."""
    rank_of = friedman["ranks"]
    names = sorted(rank_of, key=lambda name: rank_of[name])
    ranks = [rank_of[name] for name in names]
    margin = friedman["critical_difference"]
    figure, [axis] = canvas(height=1.6 + 0.35 * len(names))
    axis.plot(ranks, range(len(names)), "o")
    axis.hlines(range(len(names)), 1, ranks, color="lightgrey", zorder=0)
    for level, (first, last) in enumerate(_tied_groups(ranks, margin)):
        height = -1 - 0.4 * level
        axis.plot([ranks[first], ranks[last]], [height, height], color="black", linewidth=3)
    axis.set(
        yticks=range(len(names)),
        yticklabels=[plain(name) for name in names],
        xlabel="mean rank",
        xlim=(0.9, len(names) + 0.1),
    )
    title = f"critical difference {margin:.2f} at 5%; Friedman p = {friedman['p']:.3g}"
    axis.set_title(title, fontsize=10)
    axis.invert_yaxis()
    return figure
