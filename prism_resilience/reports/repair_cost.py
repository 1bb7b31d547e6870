"""The distribution of what a repair costs, at the error that is on time least often, and its plot."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from prism_resilience.drawing import BLUE, INK, PAGE_WIDTH, RED, new_figure, tidy
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.timed.twin import Twin
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import Tolerances, filled, floats, tolerances
from prism_resilience.numeric.arrays import Numbers, Rows, owners
from prism_resilience.numeric.elimination import System
from prism_resilience.numeric.graph import reachable
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.linear import visits
from prism_resilience.numeric.long_run import cut
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import evaluate
from prism_resilience.scheduler.evaluation.clockless import evaluate_clockless
from prism_resilience.scheduler.evaluation.shared import evaluate_shared
from prism_resilience.scheduler.shared import SharedPlans
from prism_resilience.scheduler.survey import cost_chances
from prism_resilience.scheduler.timed import twin_of

_MOST_BARS = 32
"""Without a chain each bar takes a pass over the model, so a bar may stand for the totals since the one before."""


class RepairCost(NamedTuple):
    error: int
    """The model's state."""
    cost: Numbers
    """The totals within the bound that occur, in ascending order."""
    chance: Numbers
    late: float


def repair_cost(controlled: Controlled, which: int = 0) -> RepairCost:
    """The scheduler must be resilient, and reach an error that the requirement numbered `which` applies to."""
    counts, _, miss = controlled.evaluation.outcomes[which].own
    error = int(controlled.evaluation.errors[counts][miss[counts].argmax()])
    if (twin := twin_of(controlled.model)) and twin.timed.accrues:
        return _accrued(controlled, twin, error, controlled.promise.requirements[which])
    if controlled.is_large:
        totals = controlled.reach.layers.totals
        totals = totals[np.unique(np.linspace(0, len(totals) - 1, _MOST_BARS).round().astype(int))]
        chance = np.diff(cost_chances(controlled.reach, error, totals), prepend=0)
        unit = float(controlled.repair.cost_unit)
        late = float(miss[counts].max())
        return RepairCost(error, totals[chance > 0] * unit, chance[chance > 0], late)
    chain = controlled.chain
    unfolding = chain.unfolding
    mdp = chain.mdp
    choice = owners(mdp.branch_start)
    source = owners(mdp.choice_start)[choice]
    weight = chain.coin[choice] * mdp.probability
    first = chain.starts & (chain.error == error)
    running = (unfolding.spent[chain.node] >= 0) & ~chain.starts
    block = reachable(mdp.branch_start[mdp.choice_start], np.where(running[mdp.target], mdp.target, source), first)
    inside = block & ~chain.starts
    inflow = filled(int(block.sum()), 0, weight)
    inflow[chain.starts[block]] = filled(1, 1, weight)
    moves = Rows(mdp.branch_start[mdp.choice_start], mdp.target, weight)
    seen = np.zeros(len(block))
    seen[block] = floats(_visits(cut(moves, inside, block), inflow, tolerances(weight)))

    exits = np.flatnonzero(block[source] & ~inside[mdp.target])
    flow = seen[source[exits]] * floats(weight[exits])
    taken = chain.choice[choice[exits]]
    units = unfolding.spent[chain.node[source[exits]]] + unfolding.model.cost[unfolding.origin[taken]]
    on_time = units <= controlled.promise.requirements[which].last(unfolding.model.cost_unit)
    totals, place = np.unique(units[on_time], return_inverse=True)
    chance = np.bincount(place, flow[on_time], len(totals))
    return RepairCost(error, totals * float(unfolding.model.cost_unit), chance, float(flow[~on_time].sum()))


def _accrued(controlled: Controlled, twin: Twin, error: int, requirement: Requirement) -> RepairCost:
    """The cost is a real number, so each bar stands for the costs since the one before."""
    bounds = [requirement.bound * step / _MOST_BARS for step in range(_MOST_BARS + 1)]
    posed = twin.posed(Promise(tuple(Requirement(bound, requirement.threshold) for bound in bounds)))
    if twin.blind:
        outcomes = evaluate_clockless(twin, controlled.chain, posed).outcomes
    elif isinstance(controlled.form, SharedPlans):
        outcomes = tuple(evaluate_shared(controlled.form, each).outcomes[0] for each in posed.requirements)
    else:
        outcomes = evaluate(controlled.form, posed).outcomes
    place = int((controlled.evaluation.errors == error).argmax())
    miss = np.array([outcome.own.miss[place] for outcome in outcomes])
    chance = np.maximum(-np.diff(miss, prepend=1), 0)
    return RepairCost(error, np.array(list(map(float, bounds)))[chance > 0], chance[chance > 0], float(miss[-1]))


@kernel
def _visits(system: System, inflow: Numbers, tolerance: Tolerances) -> Numbers:
    return visits(system, inflow, tolerance)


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
