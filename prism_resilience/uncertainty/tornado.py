"""The tornado plot: per constant, a bar from a figure at the estimates to that at each end of its range."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from prism_resilience import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 20


class Bars(NamedTuple):
    title: str
    at_estimates: float
    ends: Sequence[tuple[float, float]]
    """Per constant, the figure at the low and at the high end."""
    threshold: float | None = None


def tornado(labels: Sequence[str], *panels: Bars) -> "Figure":
    """The constants with the widest bars in the first panel are on top."""

    def widths(row: int) -> list[float]:
        figures = ((panel.at_estimates, *panel.ends[row]) for panel in panels)
        return [min(each) - max(each) for each in figures]

    rows = sorted(range(len(labels)), key=widths)[:_MOST_ROWS]
    figure = drawing.new_figure(drawing.PAGE_WIDTH, 1.4 + 0.5 * len(rows))
    every = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, panel in zip(every, panels, strict=True):
        drawing.tidy(axes)
        axes.use_sticky_edges = False
        for end, (label, colour) in enumerate((("low end", drawing.BLUE), ("high end", drawing.RED))):
            lengths = [panel.ends[row][end] - panel.at_estimates for row in rows]
            places = [place + 0.34 * (end - 0.5) for place in range(len(rows))]
            axes.barh(places, lengths, 0.34, panel.at_estimates, color=colour, label=label)
        axes.axvline(panel.at_estimates, color=drawing.INK, linewidth=1, label="estimates")
        if panel.threshold is not None:
            axes.axvline(panel.threshold, color=drawing.INK, linewidth=1, linestyle="--", label="threshold")
        axes.set_xlabel(panel.title)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=4)
    every[0].set_yticks(range(len(rows)), [labels[row] for row in rows], parse_math=False)
    every[0].invert_yaxis()
    figure.legend(*every[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    if len(labels) > len(rows):
        figure.supxlabel(f"The {len(rows)} of {len(labels)} constants that matter most", fontsize=9)
    return figure
