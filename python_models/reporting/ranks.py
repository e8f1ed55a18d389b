"""The critical-difference plot (Demsar, 2006)."""

from typing import Any

from matplotlib.figure import Figure

from python_models.reporting.figures import canvas, plain


def critical_difference(friedman: dict[str, Any]) -> Figure:
    """Mean ranks, 1 being best. A bar joins models that the Nemenyi test cannot tell apart."""
    names, ranks = zip(*sorted(friedman["ranks"].items(), key=lambda item: item[1]), strict=True)
    reach = friedman["critical_difference"]
    figure, [axis] = canvas(height=1.6 + 0.35 * len(names))
    axis.plot(ranks, range(len(names)), "o")
    axis.hlines(range(len(names)), 1, ranks, color="lightgrey", zorder=0)
    lasts = [max(n for n, other in enumerate(ranks) if other - rank <= reach) for rank in ranks]
    groups = [
        (n, last) for n, last in enumerate(lasts) if last > n and (not n or last > lasts[n - 1])
    ]
    for level, (first, last) in enumerate(groups):
        axis.plot([ranks[first], ranks[last]], [-1 - 0.4 * level] * 2, color="black", linewidth=3)
    axis.set(
        yticks=range(len(names)),
        yticklabels=[plain(name) for name in names],
        xlabel="mean rank",
        xlim=(0.9, len(names) + 0.1),
    )
    axis.set_title(
        f"critical difference {reach:.2f} at 5%; Friedman p = {friedman['p']:.3g}", fontsize=10
    )
    axis.invert_yaxis()
    return figure
