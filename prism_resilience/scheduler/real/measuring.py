"""What real-clock plans achieve, by passes over their cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from prism_resilience.epochs.cells.backward import REWARD_ONLY, RepairRewards, follow
from prism_resilience.epochs.cells.forward import flows
from prism_resilience.epochs.cells.grid import REST, rest_for
from prism_resilience.epochs.equations import Equations, Guess, lowest_gain
from prism_resilience.epochs.forward import Flows
from prism_resilience.epochs.solvers import CycleSolver
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.errors import InputError, PrecisionError
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers, owners, row_sums
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.scheduler.evaluation import Average, Frequencies, Performance
from prism_resilience.scheduler.real.reach import RealClockReach

_MOST_ROUNDS = 200
"""For the frequencies of the errors."""


@dataclass(frozen=True, eq=False)
class CellEquations(Equations):
    reach: RealClockReach

    def earned(self, reward: Numbers) -> Numbers:
        return follow(self.reach.system, self.reach.plans, reward, [REWARD_ONLY], REST)[:, :, 0]

    def flows(self, inflow: Numbers) -> Flows:
        return flows(self.reach.system, [self.reach.plans], inflow, REST)


def measure(reach: RealClockReach, requirements: Sequence[Requirement], guess: Guess | None) -> Performance:
    uncounted = reach.uncounted
    seen = reach.met[uncounted.errors]
    ends = repairs_end(reach)
    availability = lowest_gain(equations_of(reach), reach.label, reach.met, guess)[0]
    every = [(on_time[seen], miss[seen]) for on_time, miss in chances(reach, requirements)]
    errors = uncounted.errors[seen]

    def frequencies() -> Frequencies:
        return Frequencies(reach.label[errors], node_frequencies(reach)[errors])

    return Performance(availability, reach.met, uncounted.state[errors], ends[seen], every, frequencies)


def chances(reach: RealClockReach, requirements: Sequence[Requirement]) -> list[tuple[Numbers, Numbers]]:
    """Per requirement and error of the uncounted MDP, those of being on time and late."""
    plans = reach.plans_for(each.bound for each in requirements)
    within = [plans.cells.within(each.bound) for each in requirements]
    rest = rest_for(each.threshold for each in requirements)
    draw = _draw(reach)

    def drawn(columns: list[RepairRewards]) -> Numbers:
        found = follow(reach.system, plans, None, columns, rest)
        return np.asarray(np.minimum(np.einsum("epc,ep->ce", found, draw), 1))

    miss = drawn([RepairRewards(cells, 0.0, 1.0, 1.0, 1.0) for cells in within])
    on_time = (
        1 - miss
        if miss.max(initial=0) <= 0.5
        else drawn([RepairRewards(cells, 1.0, 0.0, 0.0, 0.0) for cells in within])
    )
    return list(zip(on_time, miss, strict=True))


def highest_average(reach: RealClockReach, amount: Numbers) -> Average:
    """With its proven error. The availability is the lowest over the initial states, so the amount counts as a loss."""
    if not amount.any():
        return Average(Fraction(0))
    uncounted = reach.uncounted
    loss = -amount
    if uncounted.amounts.payoff is not uncounted.model.payoff:
        start, choice, coin = reach.stored.options
        loss = row_sums(start, coin * loss[choice])
    losing = replace(
        uncounted, model=replace(uncounted.model, payoff=-amount), amounts=uncounted.amounts._replace(payoff=loss)
    )
    lowest, error = lowest_gain(equations_of(reach, losing), reach.label, reach.met, None)
    return Average(-Fraction(lowest), error)


def equations_of(reach: RealClockReach, uncounted: UncountedMdp | None = None) -> CellEquations:
    return CellEquations(uncounted or reach.uncounted, reach.choice, _draw(reach), reach)


def node_frequencies(reach: RealClockReach) -> Numbers:
    """Per node, its visits per unit of time in its closed class.

    The lumped chain has the plans' own flows for the frequencies that it is made from, so these are its fixpoint.
    """
    equations = equations_of(reach)
    errors = reach.uncounted.errors
    inside = reach.label >= 0
    often = inside * 1.0
    for _ in range(_MOST_ROUNDS):
        before = often[errors]
        solver = CycleSolver(equations.lumped_by(inside, before), reach.label, 0.0)
        often = np.maximum(solver.frequency(FLOATING.residual), FLOATING.tiny) * inside
        # An iterative solve is close only against the largest entries.
        size = before.max(initial=0) if solver.fills_in else before
        if (abs(often[errors] - before) <= FLOATING.improvement * size).all():
            return np.asarray(often)
    raise PrecisionError("how often the errors occur cannot be settled in floating point")


def option_frequencies(reach: RealClockReach) -> tuple[Numbers, Numbers]:
    """Per choice of the uncounted MDP, how often it is taken per unit of time in its closed class.

    The first is with no cost counted, and the second within the cells.
    """
    uncounted = reach.uncounted
    often = node_frequencies(reach)
    taken = np.flatnonzero(reach.label >= 0)
    uncounted_uses = np.bincount(reach.choice[taken], often[taken], uncounted.choices) * uncounted.is_step
    return uncounted_uses, equations_of(reach).flows(often[uncounted.errors, None] * _draw(reach)).uses


def _draw(reach: RealClockReach) -> Numbers:
    """Per error and plan."""
    errors = reach.uncounted.errors
    start, plan, chance = reach.draw
    draw = np.zeros((len(errors), reach.stored.plans))
    np.add.at(draw, (np.searchsorted(errors, owners(start)), plan), chance)
    return draw


def repairs_end(reach: RealClockReach) -> Mask:
    """Per error, whether its repair ends with probability 1."""
    uncounted = reach.uncounted
    arrays = reach.system.arrays
    moving = uncounted.late & (reach.choice >= 0)
    graph = uncounted.edges(mask(uncounted.choices, reach.choice[moving]))
    doomed = reaching(*graph, ~reaching(*graph, ~moving))
    if not doomed.any() and not arrays.stiff and arrays.repeats.all():
        return np.ones(len(uncounted.errors), bool)
    columns = [RepairRewards(0, 0.0, 0.0, doomed * 1.0, 0.0), RepairRewards(0, 0.0, 0.0, 0.0, 1.0)]
    found = follow(reach.system, reach.plans, None, columns, REST)
    endless, trapped = np.einsum("epc,ep->ce", found > 0, _draw(reach)) > 0
    for error in uncounted.errors[trapped & reach.met[uncounted.errors]][:1]:
        state = uncounted.model.space.describe(int(uncounted.state[error]))
        raise InputError(
            f"the scheduler is NOT resilient: a repair that starts at {state} may wait for ever for its clock, in "
            "states where no cost accrues. Its other figures are not computed"
        )
    return np.asarray(~endless)
