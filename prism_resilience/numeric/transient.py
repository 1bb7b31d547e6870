"""Whether a continuous-time chain has been left after some time, by sums of terms that are never negative.

With P = I + Q / u for a rate u above every exit rate, exp(Q t) is the mean of P^N over N ~ Poisson(u t). That takes u t
steps, so a small chain, or one with a very fast state, squares its matrix instead.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, row_sums
from prism_resilience.numeric.elimination import System, apply_inverse, eliminate
from prism_resilience.numeric.graph import strong_components
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import USUAL_PASSES, as_long_as, kernel
from prism_resilience.numeric.linear import LAST_BUDGET
from prism_resilience.numeric.long_run import cut
from prism_resilience.numeric.lumpability import lumped
from prism_resilience.numeric.poisson import most, poisson
from prism_resilience.progress import report

_REST = 1e-30
"""The Poisson weight that is left out."""
_ZERO = 1e-150
"""A smaller chance becomes 0, since arithmetic near underflow is very slow."""
_ALWAYS_DENSE = 300
_DENSE_UP_TO = 3_000
_DENSE_SPEED = 30
"""How many times faster a multiplication is in a dense product than in a sparse step."""
_WORK_AT_ONCE = 50_000_000
_MOST_STEPS = 50_000_000
_STEPS_PER_ROUND = 500
_MOST_ROUNDS = 200
"""Of lumping. A round takes about as long as a tenth of so many steps."""


def staying(system: System, free: Mask, steps: Sequence[float]) -> list[tuple[Numbers, Numbers]]:
    """Per mean in `steps` and per node, the chances of being still inside and of having left after Poisson(mean) steps.

    Self-loops count. The `free` nodes use up no step, and each of them can reach one that does, or leave.
    """
    rounds = min(int(max(steps) / _STEPS_PER_ROUND), _MOST_ROUNDS)
    smaller = lumped(system, rounds) if rounds and len(free) > _ALWAYS_DENSE and not free.any() else None
    if smaller is None:
        return _staying(system, free, steps)
    found = _staying(smaller.system, free[: len(smaller.system.leak)], [smaller.share * each for each in steps])
    return [(inside[smaller.block], left[smaller.block]) for inside, left in found]


def _staying(system: System, free: Mask, steps: Sequence[float]) -> list[tuple[Numbers, Numbers]]:
    size = len(free)
    entries = len(system.moves.column)
    longest = max(steps)
    dense_work = len(steps) * size**3 * (math.log2(longest + 1) + 30) / _DENSE_SPEED
    if size <= _ALWAYS_DENSE or (size <= _DENSE_UP_TO and dense_work < longest * entries):
        return [_by_squaring(system, free, mean) for mean in steps]
    if most(longest, _REST) > _MOST_STEPS:
        raise LimitError(
            f"the bound is {longest:.3g} times the stay in the fastest state of a repair. With {size:,} states in "
            f"repairs, the limit is {_MOST_STEPS:,} times. Make the fastest steps instant"
        )
    chain = _Stepping(system, free)
    now = np.tile([1.0, 0.0], size)
    found = {}
    before = 0.0
    chain.settle(now)
    for mean in sorted(set(steps)):
        now = chain.after(now, mean - before)
        before = mean
        found[mean] = now[::2].copy(), now[1::2].copy()
    return [found[mean] for mean in steps]


class _Stepping:
    """Chances are as `_advance` has them. It settles the free nodes itself, unless they have a cycle."""

    def __init__(self, system: System, free: Mask) -> None:
        self._system = system
        self.settle = _settling(system, free)
        start, column, value = cut(system.moves, free, free).moves
        label, count = strong_components(start, column)
        self._has_cycle = count < len(label) or bool(value[column == owners(start)].any())
        self._timed = np.flatnonzero(~free)
        self._free = np.flatnonzero(free)[np.argsort(label)]

    def after(self, now: Numbers, mean: float) -> Numbers:
        """`now` is used up."""
        (start, column, value), leak = self._system
        count = poisson(mean, _REST)
        sums = np.zeros(len(now))
        turn = 1 if self._has_cycle else max(_WORK_AT_ONCE // (len(column) + 1), 1)
        for done in range(0, len(count.exactly), turn):
            report("Following the repairs through time", done, len(count.exactly))
            before = now.copy()
            weight = count.exactly[done : done + turn]
            with as_long_as(len(weight) * len(column) // USUAL_PASSES):
                _advance(start, column, value, leak, self._timed, self._free, weight, now, sums)
            if self._has_cycle:
                self.settle(now)
            if done + turn < len(count.exactly) and (now == before).all():
                return np.asarray(sums + count.at_least[done + turn] * now)
        return sums


def _settling(system: System, free: Mask) -> Callable[[Numbers], None]:
    """What gives the free nodes their chances, from those of the others."""
    if not free.any():
        return lambda _: None
    (start, column, value), leak = system
    inner = cut(system.moves, free, free)
    factors = eliminate(inner._replace(leak=inner.leak + leak[free]), 0.0, LAST_BUDGET)
    if not len(factors.order):
        raise LimitError(f"the {int(free.sum()):,} states in which a repair costs nothing are too interlocked to solve")
    source = owners(start)
    nodes = np.flatnonzero(free)
    out = free[source] & ~free[column]
    first = np.searchsorted(source[out], np.append(nodes, len(free)))
    there = 2 * column[out]
    chance = value[out]

    def settle(now: Numbers) -> None:
        now[2 * nodes] = apply_inverse(factors, row_sums(first, chance * now[there]), False)
        now[2 * nodes + 1] = apply_inverse(factors, row_sums(first, chance * now[there + 1]) + leak[nodes], False)

    return settle


@kernel
@never_from_the_end
def _advance(
    start: Ints,
    column: Ints,
    value: Numbers,
    leak: Numbers,
    timed: Ints,
    free: Ints,
    weight: Numbers,
    now: Numbers,
    sums: Numbers,
) -> None:
    """A step for each weight. `now` and the weighted `sums` have the two chances of node i at 2i and 2i + 1.

    The `free` nodes follow within the same step, each after those that it leads to.
    """
    old = now.copy()
    new = now.copy()
    for step in range(len(weight)):
        if weight[step] > _ZERO:
            for i in range(len(old)):
                sums[i] += weight[step] * old[i]
        for nodes, known in ((timed, old), (free, new)):
            for node in nodes:
                inside = 0.0
                left = leak[node]
                for k in range(start[node], start[node + 1]):
                    inside += value[k] * known[2 * column[k]]
                    left += value[k] * known[2 * column[k] + 1]
                new[2 * node] = inside if inside > _ZERO else 0.0
                new[2 * node + 1] = left if left > _ZERO else 0.0
        old, new = new, old
    for i in range(len(old)):
        now[i] = old[i]


def _by_squaring(system: System, free: Mask, steps: float) -> tuple[Numbers, Numbers]:
    size = len(free)
    halvings = max(math.ceil(math.log2(steps or 1)) + 2, 0)
    step = np.zeros((size + 1, size + 1))
    np.add.at(step, (owners(system.moves.start), system.moves.column), system.moves.value)
    step[:size, size] = system.leak
    step[size, size] = 1
    with np.errstate(under="ignore"):
        for node in np.flatnonzero(free).tolist():
            step[node, node] = 0
            step[node] /= step[node].sum()
            entering = np.flatnonzero(step[:, node])
            step[entering] += np.outer(step[entering, node], step[node])
            step[entering, node] = 0
        kept = np.append(~free, True)
        arrival = step[:size][free][:, kept]
        step = step[np.ix_(kept, kept)]
        whole = np.zeros_like(step)
        for weight in poisson(steps / 2**halvings, _REST).exactly[::-1]:
            whole = step @ whole + weight * np.eye(len(step))
        for _ in range(halvings):
            # Rounding in a row's sum would double with each squaring.
            whole /= whole.sum(axis=1, keepdims=True)
            whole[whole < _ZERO] = 0
            whole = whole @ whole
        chances = np.empty((size, 2))
        ends = np.column_stack((whole[:, :-1].sum(axis=1), whole[:, -1]))
        chances[~free] = ends[:-1]
        chances[free] = arrival @ ends
    return chances[:, 0].copy(), chances[:, 1].copy()
