"""What shared plans achieve, by backward passes over the spent cost. It needs floating point and no unfolding."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_resilience.epochs.equations import EpochEquations, Guess, class_gains, lowest_gain
from prism_resilience.epochs.following import follow
from prism_resilience.epochs.lumping import lump
from prism_resilience.epochs.plans import Plans
from prism_resilience.epochs.ranges import EpochRanges, hopeful
from prism_resilience.epochs.rows import Ends
from prism_resilience.epochs.shares import Shares
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, take_rows
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.numeric.long_run import LongRun, averages, cut
from prism_resilience.scheduler.evaluation import Average, Chances, Frequencies, Performance
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.shared.reach import Reach, plans_within, reach_of


def measure(
    scheduler: SharedPlans,
    requirements: Sequence[Requirement],
    limit: int,
    guess: Guess | None,
    frequencies: Callable[[], Frequencies],
) -> Performance:
    """Where a figure cannot be proven, `PrecisionError` is raised. On an unfolding it may still be found."""
    reach = reach_of(scheduler, limit)
    # From here on only the nodes are asked for, and memory is at its scarcest.
    reach = replace(reach, reached=reach.reached._replace(pairs=np.zeros(0, np.int64)))
    uncounted = reach.uncounted
    equations = _equations(reach)
    seen = reach.nodes[uncounted.errors]
    every = (_chances(scheduler, equations, each, limit) for each in requirements)
    chances = [(on_time[seen], miss[seen]) for on_time, miss in every]
    ends = _repairs_end(equations)
    availability = float(_availability(reach, equations, guess).value)
    errors = uncounted.state[uncounted.errors[seen]]
    shares = partial(_shares, reach, equations, guess)
    return Performance(availability, reach.nodes, errors, ends[seen], chances, frequencies, shares)


def late_chances(
    scheduler: SharedPlans, uncounted: UncountedMdp, error: int, requirements: Sequence[Requirement]
) -> Numbers:
    """Per requirement, for a repair that starts at the state `error`. The passes take only the plans that it draws."""
    model = scheduler.model
    _, plan, chance = take_rows(scheduler.draw, np.array([error]))
    drawn = replace(scheduler, pick=scheduler.pick[:, plan])
    row = int((uncounted.state[uncounted.errors] == error).argmax())
    # The passes share the range of the highest bound.
    ranges = hopeful(uncounted, max(each.last(model.cost_unit) for each in requirements))
    plans = plans_within(drawn, uncounted, ranges)

    def late(requirement: Requirement) -> float:
        ends = Ends(requirement.chances(ranges.totals, model)[0], np.ones(uncounted.nodes), 1.0)
        return float(follow(uncounted, ranges, plans, np.zeros(uncounted.choices), ends)[row] @ chance)

    return np.array(list(map(late, requirements)))


def highest_average(scheduler: SharedPlans, amount: Numbers) -> Average:
    """With its proven error. The availability is the lowest over the initial states, so the amount counts as a loss."""
    reach = reach_of(replace(scheduler, model=replace(scheduler.model, payoff=-amount)))
    lowest, error = _availability(reach, _equations(reach), None)
    return Average(-lowest, error)


def single_class(scheduler: SharedPlans) -> tuple[Ints, LongRun] | None:
    """The keys of the nodes that it reaches, with their gains and biases. None unless they are one closed class."""
    reach = reach_of(scheduler)
    if (reach.label[reach.nodes] != 0).any():
        return None
    gain, _, bias = class_gains(_equations(reach), reach.label, float(scheduler.model.largest_payoff), None)
    return reach.uncounted.key[reach.nodes], LongRun(gain[reach.label], bias, True).at(np.flatnonzero(reach.nodes))


def _equations(reach: Reach) -> EpochEquations:
    uncounted = reach.uncounted
    run = reach.run
    draw = np.zeros((len(uncounted.errors), reach.scheduler.plans))
    np.add.at(draw, (np.searchsorted(uncounted.errors, owners(run.draw.start)), run.draw.column), run.draw.value)
    return EpochEquations(uncounted, run.plans.choice, draw, reach.ranges, run.plans)


def _chances(
    scheduler: SharedPlans, equations: EpochEquations, requirement: Requirement, limit: int
) -> tuple[Numbers, Numbers]:
    """Per error, those of being on time and late."""
    uncounted = equations.uncounted
    model = scheduler.model
    ranges = hopeful(uncounted, requirement.last(model.cost_unit), limit)
    late, on_time = requirement.chances(ranges.totals, model)
    plans = plans_within(scheduler, uncounted, ranges)
    miss = _drawn(equations, ranges, plans, Ends(late, np.ones(uncounted.nodes), 1.0))
    if miss.max(initial=0) <= 0.5:
        return 1 - miss, miss
    return _drawn(equations, ranges, plans, Ends(on_time, np.zeros(uncounted.nodes), 0.0)), miss


def _shares(reach: Reach, equations: EpochEquations, guess: Guess | None, own: list[Chances]) -> list[Chances]:
    """Per requirement. The smaller of the two shares is solved for, so that it keeps its digits."""
    seen = reach.nodes[reach.uncounted.errors]

    def of_all(figure: NDArray[Any]) -> NDArray[Any]:
        whole = np.zeros(len(seen), figure.dtype)
        whole[seen] = figure
        return whole

    shares = None
    judged = []
    for chances in own:
        counts = of_all(chances.counts)
        if shares is None or (counts != shares.counts).any():
            shares = Shares(equations, reach.label, counts, guess)
        counted = shares.counted[seen]
        miss = shares.mean(of_all(chances.miss))[seen]
        on_time = np.where(counted, 1 - miss, chances.on_time)
        if (miss[counted] > 0.5).any():
            on_time = shares.mean(of_all(chances.on_time))[seen]
        judged.append(Chances(counted, on_time, miss))
    return judged


def _drawn(equations: EpochEquations, ranges: EpochRanges, plans: Plans, ends: Ends) -> Numbers:
    totals = follow(equations.uncounted, ranges, plans, np.zeros(equations.uncounted.choices), ends)
    return np.asarray((totals * equations.draw).sum(axis=1))


def _repairs_end(equations: EpochEquations) -> Mask:
    """Per error, whether its repair ends with probability 1."""
    uncounted = equations.uncounted
    choice = equations.plans.choice
    moving = uncounted.late & (choice >= 0)
    graph = uncounted.edges(mask(uncounted.choices, choice[moving]))
    doomed = reaching(*graph, ~reaching(*graph, ~moving))
    nothing = np.zeros(len(equations.ranges.totals))
    if not doomed.any() and not uncounted.repairs.stiff and uncounted.repairs.repeats.all():
        return np.ones(len(uncounted.errors), bool)
    return np.asarray(_drawn(equations, equations.ranges, equations.plans, Ends(nothing, doomed * 1.0, 0.0)) == 0)


def _availability(reach: Reach, equations: EpochEquations, guess: Guess | None) -> Average:
    """The lowest over the initial states."""
    uncounted = reach.uncounted
    met = reach.nodes
    choice = equations.plans.choice
    if not reach.ranges.pairs:
        moves, duration = lump(uncounted, np.where(met, choice, -1), mask(uncounted.nodes, uncounted.errors[:0]), None)
        average = np.zeros(uncounted.nodes)
        average[met] = averages(
            cut(moves.widened(), met, met).moves, duration[met], uncounted.payoff(choice[met]), FLOATING
        )
        return Average(Fraction(average[uncounted.initial].min()))
    lowest, error = lowest_gain(equations, reach.label, met, guess)
    return Average(Fraction(lowest), error)
