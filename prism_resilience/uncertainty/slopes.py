"""How the availability and the chance of being on time change with each constant, at the estimates.

On a chain in discrete time, one adjoint solve gives the derivative of a figure by every probability, payoff and
duration. With visits v per unit of time, the gain g and the bias h,

    dg = sum_s v(s) [ d payoff(s) - g d duration(s) + sum_j dP(s, j) (h(j) - h(s)) ],

and a chance x of reaching something is the same with the visits of one run and x for h. A constant then costs only the
differences of its terms. Otherwise the slopes are central differences of whole evaluations.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.model.assembly import repair_model
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers, Rows, entries, owners, row_sums
from prism_resilience.numeric.graph import mask, reachable
from prism_resilience.numeric.long_run import busiest, cut, frequencies, gain_and_bias
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.uncertainty.moving import Varied, quietly, rewards_read
from prism_resilience.uncertainty.validity import is_valid

_STEP = 1e-5
"""Relative to the constant. Rounding and curvature then each cost about 1e-10."""
_MOST_STATES = 20_000_000
"""Of a chain that is written out for the adjoint solves."""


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
    scheduler = varied.controlled.scheduler
    read = rewards_read(varied.controlled).union(*(weights.names for weights in varied.model.weights))
    found = dict.fromkeys(names, Slopes(0.0, 0.0))
    is_simple = not (scheduler.clock.uniformised or varied.promise.pooled) and varied.controlled.evaluation.ends.all()
    adjoint = _Adjoint(varied) if is_simple and scheduler.chain_fits(_MOST_STATES) else None
    for name in names:
        if name in read:
            found[name] = adjoint.slopes(name) if adjoint else by_differences(varied, name)
    return found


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
        self._branch = entries(model.space.mdp.branch_start, self._origin)[1]

    def slopes(self, name: str) -> Slopes:
        varied = self._varied
        low, high = _around(varied, name)
        if low == high:
            return Slopes(0.0, 0.0)
        change = varied.model.values({name: high}) - varied.model.values({name: low})
        rise = self._availability.by_term @ change
        if name in rewards_read(varied.controlled):
            with quietly():
                built = (varied.model.at({name: end}) for end in (low, high))
                below, above = (repair_model(each.program, each.space, varied.controlled.selection) for each in built)
            rise += self._availability.uses @ (above.payoff - below.payoff)
            rise -= self._availability.charge @ (above.durations - below.durations)
        return Slopes(float(rise) / (high - low), 0.0 - float(self._miss @ change) / (high - low))

    def _by_term(self, by_entry: Numbers) -> Numbers:
        """From the derivative by each entry of the chain's matrix. A choice's weights are scaled to sum to 1."""
        parametric = self._varied.model
        start = self._model.space.mdp.branch_start
        probability = self._model.space.mdp.probability
        value = parametric.values({})
        coin = np.repeat(self._chain.coin, np.diff(self._chain.mdp.branch_start))
        by_branch: Numbers = np.bincount(self._branch, by_entry * coin, len(probability))
        by_branch -= np.repeat(row_sums(start, by_branch * probability), np.diff(start))
        by_branch /= np.repeat(row_sums(start, value[parametric.branch_terms]), np.diff(start))
        return np.bincount(parametric.branch_terms, by_branch, len(value))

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
        per_choice = (np.bincount(self._origin, each, len(self._model.cost)) for each in (uses, uses * gain[state]))
        return _Gradient(self._by_term(by_entry), *per_choice)

    @cached_property
    def _miss(self) -> Numbers:
        """By term."""
        chain = self._chain
        moves = self._moves
        if (worst := tightest(self._varied)) is None:
            return 0 * self._availability.by_term
        spent = chain.unfolding.spent[chain.node]
        last = self._varied.promise.requirements[worst.requirement].last(self._model.cost_unit)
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
