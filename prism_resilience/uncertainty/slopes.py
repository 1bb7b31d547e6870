"""How the availability and the chance of being on time change with each constant, at the estimates.

On a scheduler's chain, one adjoint solve gives the derivative of a figure by every probability, payoff and
duration. With visits v per unit of time, the gain g and the bias h,

    dg = sum_s v(s) [ d payoff(s) - g d duration(s) + sum_j dP(s, j) (h(j) - h(s)) ],

and a chance x of reaching something is the same with the visits of one run and x for h. A constant then costs only the
differences of its terms. With a real clock or a pooled promise, slopes are central differences of whole evaluations.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.model.assembly import repair_model
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.timed.model import timed_model
from prism_resilience.model.timed.uniformised import HEADROOM
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers, Rows, entries, owners, row_sums
from prism_resilience.numeric.graph import mask, reachable
from prism_resilience.numeric.long_run import busiest, cut, frequencies, gain_and_bias
from prism_resilience.numeric.poisson import poisson
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.uncertainty.moving import Varied, quietly, rewards_read
from prism_resilience.uncertainty.ranges import Point
from prism_resilience.uncertainty.transient_slopes import staying_gradient
from prism_resilience.uncertainty.validity import is_valid

_STEP = 1e-5
"""Relative to the constant. Rounding and curvature then each cost about 1e-10."""
_MOST_STATES = 20_000_000
"""Of a chain that is written out for the adjoint solves."""
_MOST_STEPS = 100_000
"""Of uniformisation. The evaluator has a quicker way for a stiff chain."""
_REST = 1e-30


class Slopes(NamedTuple):
    availability: float
    on_time: float


class Tightest(NamedTuple):
    """The requirement and the place of the error with the least slack."""

    requirement: int
    error: int

    def miss(self, evaluation: Evaluation) -> float:
        judged = evaluation.outcomes[self.requirement].judged
        return float(judged.miss[self.error])

    def on_time(self, evaluation: Evaluation) -> float:
        return float(evaluation.outcomes[self.requirement].judged.on_time[self.error])


def tightest(varied: Varied) -> Tightest | None:
    """None if no repair counts. A threshold of 1 that is met comes last, since no value changes that."""
    evaluation = varied.controlled.evaluation
    found = []
    for j, (slack, requirement) in enumerate(
        zip(evaluation.slacks(varied.promise), varied.promise.requirements, strict=True)
    ):
        counted = np.flatnonzero(evaluation.outcomes[j].judged.counts)
        if len(counted):
            error = int(counted[slack[counted].argmin()])
            found.append((requirement.threshold == 1 and slack[error] == 0, float(slack[error]), j, error))
    return Tightest(*min(found)[2:]) if found else None


def slopes(varied: Varied, names: Sequence[str]) -> dict[str, Slopes]:
    """The second figure is that of the `tightest` error or, if pooled, of its class."""
    read = rewards_read(varied.controlled).union(*(weights.names for weights in varied.model.weights))
    found = dict.fromkeys(names, Slopes(0.0, 0.0))
    adjoint = _Adjoint(varied) if _has_adjoint(varied) else None
    for name in names:
        if name in read:
            found[name] = adjoint.slopes(name) if adjoint else by_differences(varied, name)
    return found


def _has_adjoint(varied: Varied) -> bool:
    scheduler = varied.controlled.scheduler
    clock = scheduler.clock
    if varied.promise.pooled or clock.real or not varied.controlled.evaluation.ends.all():
        return False
    if clock.uniformised and clock.accrues:
        timed = clock.uniformised.timed
        if (timed.repairing & ~timed.paying).any() or timed.fastest * varied.promise.bound > _MOST_STEPS:
            return False
    return scheduler.chain_fits(_MOST_STATES)


def _around(varied: Varied, name: str) -> tuple[float, float]:
    """Two valid values close to the estimate. Next to the end of the valid range, the step is a share of the room."""
    value = varied.model.estimates[name]
    step = _STEP * (abs(value) or 1)
    for _ in range(12):
        if all(is_valid(varied.model, {name: value + 1000 * side * step}) for side in (-1, 1)):
            return value - step, value + step
        if step < 1e-13 * abs(value):
            break
        step /= 10
    step = _STEP * (abs(value) or 1)
    low, high = (end if is_valid(varied.model, {name: end}) else value for end in (value - step, value + step))
    return low, high


def by_differences(varied: Varied, name: str) -> Slopes:
    low, high = _around(varied, name)
    if low == high:
        return Slopes(0.0, 0.0)
    below, above = (varied.at({name: end}) for end in (low, high))
    before, after = below.shortfall, above.shortfall
    rise = float(after.top - before.top - (after.amount - before.amount))
    on_time = 0.0
    if worst := tightest(varied):
        on_time = worst.miss(below.evaluation) - worst.miss(above.evaluation)
        if worst.on_time(above.evaluation) < 0.5:
            on_time = worst.on_time(above.evaluation) - worst.on_time(below.evaluation)
    return Slopes(rise / (high - low), on_time / (high - low))


class _Gradient(NamedTuple):
    """Of a figure."""

    by_term: Numbers
    by_exit_rates: Numbers
    """Also by term: what a race adds by getting shorter, if its state's reward per time is all that it earns."""
    uses: Numbers
    """Per choice of the model, the derivative by its payoff."""
    charge: Numbers
    """Likewise by its duration, with the sign turned."""


class _Adjoint:
    def __init__(self, varied: Varied) -> None:
        self._varied = varied
        self._model = model = varied.controlled.repair
        self._chain = chain = varied.controlled.scheduler.chain
        self._moves = chain.moves()
        self._origin = chain.origin
        self._source = owners(self._moves.start)
        self._uniformised = varied.controlled.scheduler.clock.uniformised
        self._terms = varied.terms
        self._values = varied.model.values({})
        self._totals = row_sums(model.space.mdp.branch_start, self._values[self._terms])
        self._branch = entries(model.space.mdp.branch_start, self._origin)[1]

    def slopes(self, name: str) -> Slopes:
        varied = self._varied
        low, high = _around(varied, name)
        if low == high:
            return Slopes(0.0, 0.0)
        change = varied.model.values({name: high}) - varied.model.values({name: low})
        rise = self._availability.by_term @ change
        has_bonus = self._uniformised and any(item.action is not None for item in varied.controlled.selection.payoff)
        if not (has_bonus or name in rewards_read(varied.controlled)):
            rise += self._availability.by_exit_rates @ change
        else:
            below, above = (self._model_at({name: end}) for end in (low, high))
            rise += self._availability.uses @ (above.payoff - below.payoff)
            rise -= self._availability.charge @ (above.durations - below.durations)
        return Slopes(float(rise) / (high - low), 0.0 - float(self._miss @ change) / (high - low))

    def _model_at(self, point: Point) -> RepairModel:
        built = self._varied.model.at(point)
        selection = self._varied.controlled.selection
        with quietly():
            if self._uniformised:
                return timed_model(built.program, built.space, selection).jumps
            return repair_model(built.program, built.space, selection)

    def _by_branch(self, by_entry: Numbers) -> Numbers:
        coin = np.repeat(self._chain.coin, np.diff(self._chain.mdp.branch_start))
        return np.bincount(self._branch, by_entry * coin, len(self._terms))

    def _by_term(self, by_entry: Numbers) -> Numbers:
        """From the derivative by each entry of the chain's matrix. A choice's weights are scaled to sum to 1."""
        start = self._model.space.mdp.branch_start
        probability = self._model.space.mdp.probability
        by_branch = self._by_branch(by_entry)
        by_branch -= np.repeat(row_sums(start, by_branch * probability), np.diff(start))
        return np.bincount(self._terms, by_branch / np.repeat(self._totals, np.diff(start)), len(self._values))

    @cached_property
    def _availability(self) -> _Gradient:
        chain = self._chain
        moves = self._moves
        source = self._source
        time = chain.per_state(self._model.durations)
        label, often = frequencies(moves)
        closed = label >= 0
        within = cut(moves, closed, closed).moves
        reference = busiest(within, label[closed])[label[closed]]
        payoff = chain.per_state(self._model.payoff)[closed]
        run = gain_and_bias(within, time[closed], payoff, reference, ~closed[closed], FLOATING)
        gain, high, low = np.zeros((3, len(label)))
        gain[closed] = run.gain
        high[closed], low[closed] = run.bias
        by_entry = np.zeros(len(source))
        arrivals = closed * 1.0
        if len(np.unique(reference)) > 1:
            before = Subchain(moves, ~closed)
            gain += before.totals(row_sums(moves.start, moves.value * gain[moves.column])).high
            start = mask(len(label), chain.initial[[gain[chain.initial].argmin()]]) * 1.0
            visits = before.visits(start)
            by_entry = visits[source] * (gain[moves.column] - gain[source])
            arrivals = (start + np.bincount(moves.column, visits[source] * moves.value, len(label))) * closed
        else:
            arrivals /= arrivals.sum()
        own = label[closed]
        often[closed] *= np.bincount(own, arrivals[closed])[own] / np.bincount(own, (often * time)[closed])[own]
        by_entry += often[source] * ((high[moves.column] - high[source]) + (low[moves.column] - low[source]))
        state = owners(chain.mdp.choice_start)
        uses = often[state] * chain.coin
        model = self._model
        uses, charge = (np.bincount(self._origin, each, len(model.cost)) for each in (uses, uses * gain[state]))
        is_race = (model.durations > 0) & (self._uniformised is not None)
        by_rate = is_race * (charge * model.durations - uses * model.payoff) / self._totals
        by_rates = np.bincount(
            self._terms, np.repeat(by_rate, np.diff(model.space.mdp.branch_start)), len(self._values)
        )
        return _Gradient(self._by_term(by_entry), by_rates, uses, charge)

    @cached_property
    def _miss(self) -> Numbers:
        """By term."""
        chain = self._chain
        moves = self._moves
        if (worst := tightest(self._varied)) is None:
            return 0 * self._availability.by_term
        spent = chain.unfolding.spent[chain.node]
        requirement = self._varied.promise.requirements[worst.requirement]
        if self._uniformised and self._uniformised.blind:
            return self._miss_in_time(int(chain.repair_starts[worst.error]), spent >= 0, float(requirement.bound))
        last = requirement.last(self._model.cost_unit)
        overruns = self._model.cost[self._origin] > last - spent[owners(chain.mdp.choice_start)]
        overruns = np.repeat(overruns, np.diff(chain.mdp.branch_start))
        # A step that overruns leads to a further node, which is outside the repair.
        target = np.where(overruns, len(spent), moves.column)
        start = np.append(moves.start, moves.start[-1])
        first = mask(len(spent) + 1, chain.repair_starts[[worst.error]])
        pending = np.append(spent >= 0, False)
        inside = reachable(start, np.where(pending[target], target, chain.repair_starts[worst.error]), first)
        repair = Subchain(Rows(start, target, moves.value), inside)
        miss = repair.totals(row_sums(start, moves.value * overruns)).high
        miss[-1] = 1
        return self._by_term(repair.visits(first * 1.0)[self._source] * (miss[target] - miss[self._source]))

    def _miss_in_time(self, first: int, pending: Mask, bound: float) -> Numbers:
        """Cost accrues in all the `pending` states of the chain."""
        assert self._uniformised
        chain = self._chain
        timed = self._uniformised.timed
        state = chain.unfolding.state[chain.node[pending]]
        steps_per_cost = HEADROOM * timed.fastest
        start, entry = entries(self._moves.start, np.flatnonzero(pending))
        stay = np.repeat(1 / (steps_per_cost * timed.cost_rate[state]), np.diff(start))
        number = np.where(pending, np.cumsum(pending) - 1, len(state))
        chance = self._moves.value[entry] * np.repeat(timed.rate[state], np.diff(start)) * stay
        uniformised = Rows(start, number[self._moves.column[entry]], chance)
        by_rate = np.zeros(len(self._source))
        weight = poisson(steps_per_cost * bound, _REST).exactly
        by_rate[entry] = stay * staying_gradient(uniformised, int(number[first]), weight)
        return np.bincount(self._terms, self._by_branch(by_rate), len(self._values))
