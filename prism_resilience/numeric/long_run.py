"""Long-run averages of a semi-Markov chain, whose node i takes the time `steps[i]` and earns `reward[i]` on average.

The gain g of a closed class and the bias h solve

    h(i) = reward(i) - g steps(i) + sum_j P(i, j) h(j),    h(reference) = 0.

With the moves into the reference counted as leaving, the reference's own row describes one cycle, so g is the total
reward of that row over its total steps.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import Tolerances, filled, floats, is_exact, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, take_rows
from prism_resilience.numeric.elimination import Factors, System, Values, apply_inverse, eliminate, shift, substitute
from prism_resilience.numeric.graph import closed_classes, mask, reaching
from prism_resilience.numeric.iteration import krylov, product, refine
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.linear import UNSOLVED, cheap, dense, ever_fuller_factors, solve_dense, totals, visits


class LongRun(NamedTuple):
    gain: Numbers
    """Per node, that of its reference."""
    bias: Values
    iterated: bool

    def at(self, nodes: Ints) -> "LongRun":
        return LongRun(self.gain[nodes], Values(self.bias.high[nodes], self.bias.low[nodes]), self.iterated)


class _Cycles(NamedTuple):
    system: System
    steps: Numbers
    reward: Numbers
    reference: Ints


def zero_values(length: int, like: Numbers) -> Values:
    return Values(filled(length, 0, like), filled(length, 0, like))


def gain_and_bias(
    moves: Rows,
    steps: Numbers,
    reward: Numbers,
    reference: Ints,
    transient: Mask,
    tolerance: Tolerances,
    guess: LongRun | None = None,
    rough: bool = False,
) -> LongRun:
    """Solve a chain in which each node i reaches `reference[i]`, and no other reference, with probability 1.

    With `rough`, a result that is `iterated` is only nearer than the guess.
    """
    size = len(steps)
    system = cut(moves, ~mask(size, reference), np.ones(size, bool))
    # A route against a strong drift can take so long that the bias would swamp its own differences.
    # This leak cuts it short, and no gain depends on it.
    system.leak[transient] += tolerance.horizon * steps[transient]
    cycles = _Cycles(system, steps, reward, reference)
    if not (guess and guess.iterated) and len((factors := eliminate(system, 0.0, cheap(system, tolerance))).order):
        return _by_elimination(cycles, factors)
    if is_exact(steps):
        return _by_dense_solve(cycles)
    for factors in ever_fuller_factors(system):
        run = _by_iteration(cycles, factors, guess, rough) if factors.drop > 0 else _by_elimination(cycles, factors)
        if run:
            return run
    raise PrecisionError(UNSOLVED)


def _by_elimination(cycles: _Cycles, factors: Factors) -> LongRun:
    _, steps, reward, reference = cycles
    duration = apply_inverse(factors, steps, False)
    gain = apply_inverse(factors, reward, False)[reference] / duration[reference]
    bias = substitute(factors, reward - gain * steps)
    if not is_exact(steps):
        if not np.isfinite(duration).all():
            raise PrecisionError(UNSOLVED)
        # The gain is rounded. Over a long cycle that adds up, and would all show at the reference.
        shift(bias, -bias.high[reference] / duration[reference] * duration)
        bias.high[reference] = bias.low[reference] = 0
    return LongRun(gain, bias, False)


def _by_dense_solve(cycles: _Cycles) -> LongRun:
    """A reference's bias is 0, which frees its column for the gain."""
    system, steps, reward, reference = cycles
    matrix = dense(system)
    for i, j in enumerate(reference.tolist()):
        matrix[i, j] = steps[i]
    bias = solve_dense(matrix, reward)
    gain = bias[reference]
    bias[reference] = 0 * gain
    return LongRun(gain, Values(bias, 0 * bias), False)


def _by_iteration(cycles: _Cycles, factors: Factors, guess: LongRun | None, rough: bool) -> LongRun | None:
    """Iterate on biases that are 0 at the references. What that leaves of a residual is a change of the gain."""
    system, steps, reward, reference = cycles
    gain, (high, low), _ = guess or LongRun(0 * steps, zero_values(len(steps), steps), True)
    gain = gain[reference]
    bias = Values(high - high[reference], low - low[reference])
    duration = apply_inverse(factors, steps, False)
    if not (cycle := duration[reference]).all():
        # The factors have dropped every step of a cycle that takes time.
        return None
    duration /= cycle

    def inverse(vector: Numbers) -> Numbers:
        total = apply_inverse(factors, vector, False)
        total -= total[reference] * duration
        return total

    def correct(residual: Numbers, goal: float) -> Numbers | None:
        step = krylov(lambda vector: product(system, vector, False), inverse, residual, goal)
        if step is not None:
            step[reference] = 0
            gain[:] += apply_inverse(factors, residual - product(system, step, False), False)[reference] / cycle
        return step

    solved = refine(
        system, lambda: (reward - gain * steps, abs(reward) + abs(gain) * steps), bias, correct, rough=rough
    )
    return LongRun(gain if (reward < 0).any() else np.maximum(gain, 0), bias, True) if solved else None


def averages(
    moves: Rows, steps: Numbers, reward: Numbers, tolerance: Tolerances, guess: LongRun | None = None
) -> Numbers:
    """The expected long-run reward per step from each node of any chain. A `guess` bears only on the time it takes."""
    label = closed_classes(moves.start, moves.column)
    closed = label >= 0
    inside = np.flatnonzero(closed)
    within = cut(moves, closed, closed).moves
    reference = busiest(within, label[inside])[label[inside]]
    average = filled(len(steps), 0, steps)
    guess = guess and guess.at(inside)
    run = gain_and_bias(within, steps[inside], reward[inside], reference, ~closed[inside], tolerance, guess)
    average[inside] = run.gain

    # Where every class in reach has the best gain there is nothing to solve, however long the way.
    best = average[inside].max()
    unsure = ~closed & reaching(moves.start, moves.column, closed & (average < best))
    average[~closed & ~unsure] = best
    if unsure.any():
        rows = take_rows(moves, np.flatnonzero(unsure))
        arriving = np.add.reduceat(rows.value * average[rows.column], rows.start[:-1])
        average[unsure] = totals(cut(moves, unsure, unsure), arriving, tolerance).high
    return average


def frequencies(moves: Rows) -> tuple[Ints, Numbers]:
    """Per node of any chain: its closed class or -1, and how often it is visited, relative to the others there."""
    label = closed_classes(moves.start, moves.column)
    closed = label >= 0
    often = filled(len(label), 0, moves.value)
    within = cut(moves, closed, closed).moves
    size = int(closed.sum())
    reference = mask(size, busiest(within, label[closed])[label[closed]])
    system = cut(within, ~reference, np.ones(size, bool))
    often[closed] = visits_from(system, reference)
    return label, often


def visits_from(system: System, sources: Mask) -> Numbers:
    """The visits to each node, summed over a run from each of the `sources`."""
    return _visits(system, filled(len(sources), 1, system.leak) * sources, tolerances(system.leak))


@kernel
def _visits(system: System, inflow: Numbers, tolerance: Tolerances) -> Numbers:
    return visits(system, inflow, tolerance)


@kernel
def cut(moves: Rows, entered: Mask, kept: Mask) -> System:
    """The chain on the `kept` nodes, renumbered, in which a move leaves unless its target is `entered`."""
    start, column, value = moves
    number = np.empty(len(kept), np.int64)
    size = 0
    for node in range(len(kept)):
        number[node] = size
        size += kept[node]
    rows = Rows(np.zeros(size + 1, np.int64), np.empty(len(column), np.int64), np.empty(len(column), value.dtype))
    leak = np.zeros(size, value.dtype)
    count = 0
    for node in range(len(kept)):
        if kept[node]:
            for k in range(start[node], start[node + 1]):
                if entered[column[k]]:
                    rows.column[count] = number[column[k]]
                    rows.value[count] = value[k]
                    count += 1
                else:
                    leak[number[node]] += value[k]
            rows.start[number[node] + 1] = count
    return System(Rows(rows.start, rows.column[:count], rows.value[:count]), leak)


def busiest(moves: Rows, label: Ints) -> Ints:
    """Per label of a closed class, a node that is often visited: short cycles keep the equations well conditioned."""
    share = _walk(Rows(moves.start, moves.column, floats(moves.value)), label)
    most = np.zeros(label.max() + 2)
    node = np.full(label.max() + 2, -1)
    np.maximum.at(most, label, share)
    best = np.flatnonzero(share == most[label])
    node[label[best]] = best
    return node[:-1]


@kernel
def _walk(moves: Rows, label: Ints) -> Numbers:
    """Per node, its visits on a fixed pseudo-random walk through each closed class, four times its size."""
    start, column, value = moves
    seen = np.zeros(len(label))
    walker = np.zeros(max(label) + 1, np.int64)
    dice = 0.5
    for first in range(len(label)):
        if label[first] < 0:
            continue
        node = walker[label[first]] - 1 if walker[label[first]] else first
        for _ in range(4):
            moving = 0.0
            for k in range(start[node], start[node + 1]):
                moving += value[k] if column[k] != node else 0.0
            dice = (dice * 9821.0 + 0.211327 + first * 0.6180339887) % 1.0
            left = dice * moving
            there = node
            for k in range(start[node], start[node + 1]):
                if column[k] != node and left >= 0:
                    left = left - value[k]
                    there = column[k]
            node = there
            seen[node] += 1 + first / len(label)
        walker[label[first]] = node + 1
    return seen
