"""The plot of what a repair costs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from prism_resilience.analysis.repair_cost import RepairCost
from prism_resilience.drawing import BLUE, INK, PAGE_WIDTH, RED, new_figure, tidy
from prism_resilience.model.requirement import Requirement
from prism_resilience.numerals import numeral


def draw(requirement: Requirement, costs: RepairCost) -> Figure:
    """The chance of each total, and the chance of costing more than it, which the threshold caps at the bound."""
    figure = new_figure(PAGE_WIDTH, 3.2)
    mass, tail = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    bound = float(requirement.bound)
    span = bound or 1
    width = max(min(np.diff(costs.cost).min(initial=span), span / 8) * 0.8, span / 200)
    for axes in (mass, tail):
        tidy(axes)
        axes.axvline(bound, color=INK, linestyle=(0, (4, 3)), linewidth=1, label=f"bound {numeral(requirement.bound)}")
        axes.set(xlabel="cost of the repair", xlim=(-0.08 * span, bound + 0.26 * span))
        ticks = MaxNLocator(8, integer=bound >= 1 and bool((costs.cost % 1 == 0).all())).tick_values(0, span)
        axes.set_xticks([tick for tick in ticks if 0 <= tick <= bound])
    mass.bar(costs.cost, costs.chance, width, color=BLUE, label="on time")
    late = mass.bar([bound + 0.15 * span], [costs.late], span / 10, color=RED, label="late")
    mass.bar_label(late, [f"{costs.late:.3g}"], fontsize=8, padding=2)
    mass.set_ylabel("probability")
    mass.margins(y=0.1)
    _draw_tail(tail, costs, bound, float(1 - requirement.threshold))
    for axes in (mass, tail):
        axes.legend(frameon=False, fontsize=9, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _draw_tail(axes: Axes, costs: RepairCost, bound: float, allowed: float) -> None:
    beyond = costs.late + np.append(np.cumsum(costs.chance[::-1])[::-1], 0)
    axes.step([0, *costs.cost, bound], [*beyond, costs.late], where="post", color=BLUE, linewidth=1.8)
    axes.plot([bound], [costs.late], "o", color=BLUE, markersize=5)
    axes.axhline(allowed, color=RED, linewidth=1, zorder=1.5, label=f"allowed at the bound: {allowed:.3g}")
    axes.set_ylabel("probability of costing more")
    if 0 < allowed < 0.05 and costs.late > 0:
        axes.set_yscale("log")
    else:
        axes.set_ylim(-0.03, 1.03)
