"""Draws docs/speed.svg from the attention benchmark: python -m bench.chart."""

from pathlib import Path

from bench.speed import rows_of
from python_models.reporting.figures import canvas

PEERS = {"ours": "tppkernels", "compiled": "torch.compile", "eager": "eager PyTorch"}


def main() -> None:
    rows = [row for row in rows_of("test_attention") if row["job"].endswith("cpu")]
    figure, [axis] = canvas(height=3.2)
    for n, (name, label) in enumerate(PEERS.items()):
        ratios = [row.get(f"{name} / ours", 1) / row["sdpa / ours"] for row in rows]
        bars = axis.bar(
            [x + 0.27 * (n - 1) for x in range(len(rows))], ratios, 0.27, label=label, log=True
        )
        axis.bar_label(bars, [f"{x:.2f}" if x < 2 else f"{x:.0f}" for x in ratios], fontsize=9)
    axis.axhline(1, color="grey", linewidth=0.8, zorder=0)
    axis.set_xticks(range(len(rows)), ["\n".join(row["job"].split(", ")[:2]) for row in rows])
    axis.set(ylabel="time over plain SDPA's", ylim=(0.4, None))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(
        Path(__file__).parents[1] / "docs/speed.svg", metadata={"Date": None, "Creator": None}
    )


if __name__ == "__main__":
    main()
