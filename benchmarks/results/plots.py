"""The look that the manual's plots share."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from lilac_codec.evaluation.report.documents import png
from lilac_codec.evaluation.report.plots import COLOURS, MARKERS

Curves = Mapping[str, tuple[Sequence[float], Sequence[float]]]  # x and y, by label


def plot(panels: Mapping[str, Curves], x_label: str, ticks: Sequence[int], *, log: bool = True) -> bytes:
    """A panel for each title, side by side. All have the same labels."""
    figure = Figure(figsize=(max(7, 3.7 * len(panels)), 3.5), layout="constrained")
    for place, (title, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), place, xlabel=x_label, xscale="log" if log else "linear")
        for (label, points), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
            axes.plot(*points, label=label, color=colour, marker=marker, markerfacecolor="none")
        axes.set_title(title, fontsize=11)
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.minorticks_off()
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(COLOURS), frameon=False)
    return png(figure)
