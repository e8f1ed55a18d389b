"""Draws docs/speed.svg from the tables in bench/results/targets.md: python -m bench.chart."""

from pathlib import Path

from bench.record import recorded
from python_models.reporting.figures import canvas

JOBS = ("large-heads", "small-heads", "many-types", "gsm")
CHART = Path(__file__).parents[1] / "docs/speed.svg"


def main() -> None:
    rows = [row for job in JOBS for row in recorded("targets", job)]
    names = [row["Job"].replace(" / SDPA", "") for row in rows]
    # A ratio may be a range, such as "0.98 to 1.13". Its bar reaches the slower end.
    ratios = [float(row["Ratio"].split()[-1]) for row in rows]
    figure, [axis] = canvas(height=0.8 + 0.32 * len(rows))
    bars = axis.barh(names, ratios, height=0.6)
    background = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axis.bar_label(bars, [row["Ratio"] for row in rows], padding=4, fontsize=9, bbox=background)
    axis.axvline(1, color="grey", linewidth=0.8, zorder=0)
    axis.invert_yaxis()
    axis.set(
        xlabel="Time over that of plain attention (lower is faster)", xlim=(0, 1.2 * max(ratios))
    )
    figure.savefig(CHART, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
