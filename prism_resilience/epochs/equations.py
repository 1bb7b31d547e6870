"""The long-run average of a scheduler with shared plans, with a proven error.

The unknowns are a value per node. One backward pass applies the equations to them, and a solve in the lumped chain
suggests the next step (GCR, after Eisenstat, Elman and Schultz, 1983). The residuals that are left bound the error.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.following import follow
from prism_resilience.epochs.forward import Flows, flows
from prism_resilience.epochs.lumping import Lumped, lump
from prism_resilience.epochs.plans import Plans
from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.solvers import ByMoves, CycleSolver, transient_solver
from prism_resilience.epochs.time_weights import time_weights
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.elimination import Values, shift
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.long_run import zero_values
from prism_resilience.numeric.memory import release_memory

UNPROVEN = "the availability of the shared plans cannot be settled in floating point"
_AIM = FLOATING.check / 2.5
_ENOUGH = FLOATING.check / 2
"""The proven error, as a share of the largest payoff: where a solve stops, and what will do if it gets no further."""
_OF_SHORTFALL = 1e-8
_FINEST = 1e-15
"""Near the largest payoff, or near 0 if all are losses, it goes on to this share of the distance, or to rounding."""
_ROUGHLY = 1e-2
"""How closely the lumped chain is solved. It is itself further from the truth."""
_STEPS = 30
_RESTARTS = 25
_REMEMBERED = 2_500_000
"""The entries of the earlier steps to which a new one is made orthogonal. At least two steps are kept."""


@dataclass(frozen=True, eq=False)
class Equations(ABC):
    uncounted: UncountedMdp
    choice: Ints
    """Per node, its choice with no cost counted."""
    draw: Numbers
    """Per error and plan, the probability that it is drawn."""

    @abstractmethod
    def earned(self, reward: Numbers) -> Numbers:
        """Per error and plan, what a repair earns within range."""

    @abstractmethod
    def flows(self, inflow: Numbers) -> Flows:
        """If each error starts each plan so often."""

    def residuals(self, earning: float, values: Values, among: Mask, charge: Numbers | None = None) -> Numbers:
        """Per node `among` those given. An error has none, as its value is first set to what its repair is worth.

        `earning` is what a unit of payoff is worth.
        `charge` is per node and unit of time. A repair pays that of its error, as those of several may share a state.
        """
        uncounted = self.uncounted
        choice = self.choice
        errors = self.uncounted.errors
        release_memory(uncounted.nodes)
        advantage = uncounted.advantage(values, earning)
        value = self._total(advantage) - (0 if charge is None else charge[errors] * self._time)
        uncounted.settle(values, value, among[errors])
        idle = uncounted.advantage(values, earning, only_idle=True)
        advantage[: len(idle)] = idle
        residual = advantage[choice] - (0 if charge is None else charge * uncounted.duration(choice))
        return np.where(among & ~mask(len(among), errors), residual, 0.0)

    @cached_property
    def _time(self) -> Numbers:
        return self._total(self.uncounted.duration())

    def _total(self, reward: Numbers) -> Numbers:
        """Per error, what its repair earns within range."""
        return np.asarray((self.earned(reward) * self.draw).sum(axis=1))

    def lumped(self, among: Mask, weight: Numbers | None = None) -> Lumped:
        """`weight` says, per node, how often it is visited."""
        errors = self.uncounted.errors
        return self.lumped_by(among, (1.0 if weight is None else with_floor(weight[errors])) * among[errors])

    def lumped_by(self, among: Mask, inflow: Numbers) -> Lumped:
        """If each error occurs so often."""
        uncounted = self.uncounted
        found = self.flows(inflow[:, None] * self.draw)
        release_memory(uncounted.nodes)
        return lump(uncounted, np.where(among, self.choice, -1), mask(uncounted.nodes, uncounted.errors), found)


@dataclass(frozen=True, eq=False)
class EpochEquations(Equations):
    ranges: EpochRanges
    plans: Plans

    def earned(self, reward: Numbers) -> Numbers:
        return follow(self.uncounted, self.ranges, self.plans, reward)

    def flows(self, inflow: Numbers) -> Flows:
        return flows(self.uncounted, self.ranges, [self.plans], inflow)


def with_floor(frequency: Numbers) -> Numbers:
    """Weights for lumping, in which an error that seems never to occur still has a say."""
    return np.asarray(frequency / max(frequency.sum(), FLOATING.tiny) + 1e-3 / max(len(frequency), 1))


class Guess(NamedTuple):
    """Where a solve starts, for some nodes. A wrong one costs time and nothing else."""

    key: Ints
    """As in `UncountedMdp`."""
    gain: Numbers
    value: Numbers
    frequency: Numbers
    fills_in: bool

    def for_nodes_of(self, uncounted: UncountedMdp) -> "Guess":
        place = np.zeros(2 * uncounted.model.space.states, np.int64)
        place[self.key] = np.arange(len(self.key))
        place = place[uncounted.key]
        return Guess(uncounted.key, self.gain[place], self.value[place], self.frequency[place], self.fills_in)


def class_gains(equations: Equations, label: Ints, scale: float, guess: Guess | None) -> tuple[Numbers, float, Values]:
    """The gain of each closed class, a bound on its error, and the biases.

    `label` has each node's class or -1, and `scale` is the size of the largest payoff.
    """
    uncounted = equations.uncounted
    inside = label >= 0
    choice = equations.choice
    earns = bool(uncounted.payoff().max() > 0)
    weight = 1 / time_weights(uncounted, np.ones(uncounted.choices, bool))[choice]
    gain = np.zeros(label.max() + 1)
    values = zero_values(uncounted.nodes, weight)
    if guess:
        guess = guess.for_nodes_of(uncounted)
        gain[label[inside]] = guess.gain[inside]
        values.high[:] = guess.value
    solver = cycle_solver(equations, label, guess)
    del guess
    release_memory(uncounted.nodes)

    def direction(residual: Numbers) -> tuple[Numbers, Numbers]:
        rise, step = solver.cycles(residual / weight, _ROUGHLY)
        moved = Values(step, 0 * step)
        change = equations.residuals(0.0, moved, inside, rise[label])
        return np.concatenate((moved.high, rise)), change * weight

    def take(step: Numbers) -> Numbers:
        shift(values, step[: uncounted.nodes].copy())
        gain[:] += step[uncounted.nodes :]
        return equations.residuals(1.0, values, inside, gain[label]) * weight

    error = minimise(direction, take, uncounted.nodes + len(gain), _AIM * scale)
    if (shortfall := scale * earns - gain.max()) < 1e-3 * scale:
        finer = max(_OF_SHORTFALL * shortfall, _FINEST * scale)
        error = minimise(direction, take, uncounted.nodes + len(gain), finer)
    if not error <= _ENOUGH * scale:
        raise PrecisionError(UNPROVEN)
    return gain, error and max(error, _FINEST * scale), values


def cycle_solver(
    equations: Equations, label: Ints, guess: Guess | None, by_moves: ByMoves | None = None
) -> CycleSolver:
    """Of a chain that is lumped by how often the errors occur. With no guess, a first chain tells that."""
    if guess:
        frequency = guess.frequency
        fills_in = guess.fills_in
    else:
        first = CycleSolver(equations.lumped(label >= 0), label, 0.0)
        frequency = first.frequency(_ROUGHLY)
        fills_in = first.fills_in
        del first
    chain = equations.lumped(label >= 0, frequency)
    return CycleSolver(chain, label, 0.0, fills_in, frequency if fills_in else None, by_moves)


def lowest_gain(equations: Equations, label: Ints, met: Mask, guess: Guess | None) -> tuple[float, float]:
    """The long-run average from the worst initial node, and a bound on its error. Runs reach the nodes `met`."""
    scale = float(equations.uncounted.model.largest_payoff)
    gain, error = class_gains(equations, label, scale, guess)[:2]
    if np.ptp(gain) <= FLOATING.improvement * scale:
        return float(gain.min()), error + float(np.ptp(gain))
    known = np.where(label >= 0, gain[label], gain.max())
    return float(arrival_values(equations, known, met & (label < 0), scale).min()), FLOATING.check * scale / 2


def arrival_values(equations: Equations, known: Numbers, free: Mask, scale: float) -> Numbers:
    """Per initial node, the mean of the `known` value of the first node that is not `free`."""
    uncounted = equations.uncounted
    solver = transient_solver(equations.lumped(free), free)
    plain = free & ~mask(uncounted.nodes, uncounted.errors)

    def direction(residual: Numbers) -> tuple[Numbers, Numbers]:
        moved = Values(solver.totals(residual, _ROUGHLY), 0 * residual)
        return moved.high, equations.residuals(0.0, moved, free)

    def solve(values: Values, given: Numbers, aim: float) -> Numbers:
        def take(step: Numbers) -> Numbers:
            shift(values, step)
            return np.asarray(given + equations.residuals(0.0, values, free))

        minimise(direction, take, uncounted.nodes, aim)
        return take(0 * given)

    # The error is at most the largest residual times the mean number of nodes on the way.
    steps = zero_values(uncounted.nodes, known)
    if not abs(solve(steps, plain * 1.0, 0.1)).max() <= 0.5:
        raise PrecisionError(UNPROVEN)
    values = Values(known.copy(), 0 * known)
    visits = 2 * max(steps.high[uncounted.initial].max(), 1)
    if not abs(solve(values, 0 * known, _AIM * scale / visits)).max() * visits <= _ENOUGH * scale:
        raise PrecisionError(UNPROVEN)
    return np.asarray(values.high[uncounted.initial])


def minimise(
    direction: Callable[[Numbers], tuple[Numbers, Numbers]],
    take: Callable[[Numbers], Numbers],
    size: int,
    aim: float,
) -> float:
    """Bring the largest residual down to `aim` if that can be done, and return it.

    `direction` gives a step for a residual, and what it would add to the residual. `take` makes a step, and gives the
    residual afresh.
    """
    residual = take(np.zeros(size))
    least = np.inf
    idle = 0
    for _ in range(_RESTARTS):
        largest = float(abs(residual).max())
        idle = 0 if largest < least / 2 else idle + 1
        least = min(least, largest)
        if largest <= aim or idle > 2:
            break
        tried: deque[tuple[Numbers, Numbers]] = deque(maxlen=max(_REMEMBERED // size, 2))
        whole = np.zeros(size)
        # Steps are plain doubles, so each round of them can remove only so many digits.
        for _ in range(_STEPS):
            if not abs(residual).max() > max(aim, 1e-10 * largest):
                break
            step, change = direction(residual)
            for earlier, its_change in tried:
                share = float(change @ its_change)
                step -= share * earlier
                change -= share * its_change
            length = float(np.linalg.norm(change))
            if not 0 < length < np.inf:
                break
            step /= length
            change /= length
            tried.append((step, change))
            share = -float(residual @ change)
            whole += share * step
            residual += share * change
        residual = take(whole)
    return float(abs(residual).max())
