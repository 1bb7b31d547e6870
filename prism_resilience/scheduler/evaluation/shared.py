"""What a scheduler with shared plans achieves, from the model and its tables alone, and with no unfolding."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.layered.equations import Equations, Guess, arrival_values, class_gains
from prism_resilience.layered.following import follow
from prism_resilience.layered.lumping import lump
from prism_resilience.layered.outline import Outline, outline
from prism_resilience.layered.plans import Plans
from prism_resilience.layered.reach import PLANS_PER_WORD, Reached, Run, classes, reached, run_of
from prism_resilience.layered.rows import Ends
from prism_resilience.layered.window import Window, hopeful, window
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, owners, starts, take_rows
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.numeric.long_run import averages, cut
from prism_resilience.scheduler.evaluation.result import Average, Chances, Evaluation, Outcome
from prism_resilience.scheduler.shared import SharedPlans


@dataclass(frozen=True, eq=False)
class Reach:
    """Where a scheduler's runs go. Past the pairs of `layers` it acts as if late, and runs go on from late hubs."""

    scheduler: SharedPlans
    outline: Outline
    layers: Window
    _run: Run
    _reached: Reached

    @property
    def hubs(self) -> Mask:
        return self._reached.hubs

    @cached_property
    def label(self) -> Ints:
        """Per hub, the number of its closed class, or -1."""
        return classes(self._run, self.hubs, self.outline.initial)

    @property
    def plans(self) -> Plans:
        return self._run.plans

    @cached_property
    def situations(self) -> int:
        """The hubs that are reached, and the pairs, each once for every plan that gets there."""
        return int(self.hubs.sum()) + int(np.bitwise_count(self._reached.pairs).sum(dtype=np.int64))

    def pairs(self) -> tuple[Ints, Ints, Mask]:
        """The states and spent costs in `layers` that are reached, and a column per plan that says whether by it."""
        words = self._reached.pairs.reshape(-1, (self.scheduler.plans - 1) // PLANS_PER_WORD + 1)
        pair = np.flatnonzero(words.any(axis=1))
        plan = np.arange(self.scheduler.plans)
        hub = np.searchsorted(self._run.pair_start, pair, "right") - 1
        layer = pair - self._run.pair_start[hub] + self.layers.first[hub]
        by = np.column_stack([words[pair, k // PLANS_PER_WORD] >> (k % PLANS_PER_WORD) & 1 > 0 for k in plan])
        return self.outline.state[hub], self.layers.totals[layer], by


def reach_of(scheduler: SharedPlans, limit: int = MAX_UNFOLDED, *, whole: bool = False) -> Reach:
    """Raises an error if a run meets a state for which nothing is decided.

    The `whole` reach follows every repair up to the bound, also where it already acts as if late.
    """
    hubs = outline(scheduler.model, scheduler.option_start, scheduler.options)
    count = np.diff(scheduler.cell_start)[hubs.state] * hubs.late
    until = np.full(hubs.hubs, -1)
    until[count > 0] = scheduler.totals[(scheduler.first[hubs.state] + count - 1)[count > 0]]
    if whole:
        until[hubs.late] = min(int(scheduler.bound / scheduler.model.cost_unit), 2**62)
    layers = window(hubs, until, limit)
    start, plan, chance = take_rows(scheduler.draw, hubs.state[hubs.errors])
    draws = np.zeros(hubs.hubs, np.int64)
    draws[hubs.errors] = np.diff(start)
    plans = _plans(scheduler, hubs, layers)
    run = run_of(hubs, layers, plans, Rows(starts(draws), plan, chance))
    found = reached(run, hubs.initial)
    if found.undecided >= 0:
        state = scheduler.model.space.describe(int(hubs.state[found.undecided]))
        raise InputError(f"the scheduler reaches the state {state} and decides nothing there")
    return Reach(scheduler, hubs, layers, run, found)


def evaluate_shared(
    scheduler: SharedPlans, asked: Promise | Requirement, limit: int = MAX_UNFOLDED, guess: Guess | None = None
) -> Evaluation:
    """Evaluate any such scheduler in floating point, resilient or not, and by any bound.

    Where its availability cannot be proven, `PrecisionError` is raised. On an unfolding it may still be found.
    """
    reach = reach_of(scheduler, limit)
    # From here on only the hubs are asked for, and memory is at its scarcest.
    reach = replace(reach, _reached=reach._reached._replace(pairs=np.zeros(0, np.int64)))
    hubs = reach.outline
    equations = _equations(reach)
    seen = reach.hubs[hubs.errors]
    promise = as_promise(asked)
    errors = hubs.state[hubs.errors[seen]]
    assert not promise.pooled
    own = [
        Chances(each.applies(errors), *(figure[seen] for figure in _chances(scheduler, equations, each, limit)))
        for each in promise.requirements
    ]
    ends = _repairs_end(equations)
    availability = float(_availability(reach, equations, guess).value)
    outcomes = () if promise.plain else tuple(map(Outcome, own, own))
    return Evaluation(availability, reach.hubs, errors, own[0].on_time, own[0].miss, ends[seen], outcomes)


def availability_of(scheduler: SharedPlans) -> Average:
    """That of `evaluate_shared` alone, with its proven error."""
    reach = reach_of(scheduler)
    return _availability(reach, _equations(reach), None)


def _equations(reach: Reach) -> Equations:
    hubs = reach.outline
    run = reach._run
    draw = np.zeros((len(hubs.errors), reach.scheduler.plans))
    np.add.at(draw, (np.searchsorted(hubs.errors, owners(run.draw.start)), run.draw.column), run.draw.value)
    return Equations(hubs, reach.layers, run.plans, draw)


def _plans(scheduler: SharedPlans, hubs: Outline, layers: Window) -> Plans:
    totals = np.append(scheduler.totals, -1)
    state = hubs.state
    layer = np.searchsorted(scheduler.totals, layers.totals)
    place = np.where(hubs.late, scheduler.late[state], scheduler.idle[state])
    place[hubs.errors] = np.where(np.diff(scheduler.draw.start)[state[hubs.errors]] > 0, 0, -1)
    return Plans(
        np.where(totals[layer] == layers.totals, layer, -1),
        scheduler.first[state],
        scheduler.cell_start[state],
        np.diff(scheduler.cell_start)[state] * hubs.late,
        scheduler.lineup,
        np.ascontiguousarray(scheduler.pick, np.uint16).ravel(),
        scheduler.plans,
        np.where(place >= 0, hubs.choice_start[:-1] + place, -1),
    )


def _chances(
    scheduler: SharedPlans, equations: Equations, requirement: Requirement, limit: int
) -> tuple[Numbers, Numbers]:
    """Per error, those of being on time and late."""
    hubs = equations.outline
    model = scheduler.model
    layers = hopeful(hubs, requirement.last(model.cost_unit), limit)
    late, on_time = requirement.chances(layers.totals, model)
    plans = _plans(scheduler, hubs, layers)
    miss = _drawn(equations, layers, plans, Ends(late, np.ones(hubs.hubs), 1.0))
    if miss.max(initial=0) <= 0.5:
        return 1 - miss, miss
    return _drawn(equations, layers, plans, Ends(on_time, np.zeros(hubs.hubs), 0.0)), miss


def _drawn(equations: Equations, layers: Window, plans: Plans, ends: Ends) -> Numbers:
    totals = follow(equations.outline, layers, plans, np.zeros(equations.outline.choices), ends)
    return np.asarray((totals * equations.draw).sum(axis=1))


def _repairs_end(equations: Equations) -> Mask:
    """Per error, whether its repair ends with probability 1."""
    hubs = equations.outline
    choice = equations.plans.choice
    moving = hubs.late & (choice >= 0)
    graph = hubs.edges(mask(hubs.choices, choice[moving]))
    doomed = reaching(*graph, ~reaching(*graph, ~moving))
    nothing = np.zeros(len(equations.layers.totals))
    if not doomed.any() and not hubs.repairs.stiff and hubs.repairs.repeats.all():
        return np.ones(len(hubs.errors), bool)
    return np.asarray(_drawn(equations, equations.layers, equations.plans, Ends(nothing, doomed * 1.0, 0.0)) == 0)


def _availability(reach: Reach, equations: Equations, guess: Guess | None) -> Average:
    """The lowest over the initial states."""
    hubs = reach.outline
    met = reach.hubs
    choice = equations.plans.choice
    if not reach.layers.pairs:
        moves, duration = lump(hubs, np.where(met, choice, -1), mask(hubs.hubs, hubs.errors[:0]), None)
        average = np.zeros(hubs.hubs)
        average[met] = averages(cut(moves.widened(), met, met).moves, duration[met], hubs.payoff(choice[met]), FLOATING)
        return Average(Fraction(average[hubs.initial].min()))
    label = reach.label
    scale = float(hubs.model.largest_payoff)
    gain, error = class_gains(equations, label, scale, guess)
    if np.ptp(gain) <= FLOATING.improvement * scale:
        return Average(Fraction(gain.min()), error + float(np.ptp(gain)))
    known = np.where(label >= 0, gain[label], gain.max())
    lowest = arrival_values(equations, known, met & (label < 0), scale).min()
    return Average(Fraction(lowest), FLOATING.check * scale / 2)
