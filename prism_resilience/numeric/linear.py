"""Expected total rewards and visits in a chain that is left with probability 1.

    totals   x = reward + P x
    visits   v = inflow + v P

Complete elimination is tried first. Where it fills in, floating point iterates with ever fuller incomplete factors,
and exact arithmetic turns to FLINT's dense solver.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.numeric.arithmetic import Tolerances, is_exact
from prism_resilience.numeric.arrays import Numbers, owners
from prism_resilience.numeric.elimination import Factors, System, Values, apply_inverse, eliminate, substitute
from prism_resilience.numeric.graph import breadth_first
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.iteration import iterate
from prism_resilience.numeric.kernels import interpreted, subroutine
from prism_resilience.progress import report

DROPS = (2e-2, 1e-3, 1e-5, 0.0)
LAST_BUDGET = 20_000_000_000
"""Multiplications after which a factorisation is given up for good: about a minute."""
MOST_EXACT_EQUATIONS = 10_000
"""A dense matrix of this order takes some gigabytes, and FLINT ends the process if they are not there."""
UNSOLVED = "a linear system is too ill-conditioned for floating point; --exact solves it without rounding"


@subroutine
def totals(system: System, reward: Numbers, tolerance: Tolerances) -> Values:
    factors = eliminate(system, 0.0, cheap(system, tolerance))
    if len(factors.order) == len(reward):
        values = substitute(factors, reward)
    else:
        values = Values(np.empty_like(reward), np.empty_like(reward))
        _solve_large(system, reward, values, False)
    for value in values.high:
        if value - value != 0:
            raise PrecisionError(UNSOLVED)
    return values


@subroutine
def visits(system: System, inflow: Numbers, tolerance: Tolerances) -> Numbers:
    """They are positive exactly at the nodes that `inflow` reaches, even where they underflow."""
    factors = eliminate(system, 0.0, cheap(system, tolerance))
    if len(factors.order) == len(inflow):
        seen = apply_inverse(factors, inflow, True)
    else:
        seen = np.empty_like(inflow)
        _solve_large(system, inflow, Values(seen, np.empty_like(inflow)), True)
    entered = np.empty(len(inflow), np.bool_)
    for node in range(len(inflow)):
        entered[node] = inflow[node] > 0
    for node in breadth_first(system.moves.start, system.moves.column, entered)[0]:
        if seen[node] - seen[node] != 0:
            raise PrecisionError(UNSOLVED)
        seen[node] = max(seen[node], tolerance.tiny)
    return seen


@subroutine
@never_from_the_end
def acyclic_visits(system: System, inflow: Numbers, tolerance: Tolerances) -> Numbers:
    """`visits` in one forward pass, for a chain whose nodes are all reached. Empty if it has a cycle or a dead end."""
    (start, column, value), leak = system
    waiting = np.zeros(len(leak), np.int64)
    ready = np.empty(len(leak), np.int64)
    seen = inflow.copy()
    found = done = 0
    for node in range(len(leak)):
        for k in range(start[node], start[node + 1]):
            waiting[column[k]] += column[k] != node
    for node in range(len(leak)):
        if waiting[node] == 0:
            ready[found] = node
            found += 1
    while done < found:
        node = ready[done]
        moving = leak[ready[done]]
        for k in range(start[node], start[node + 1]):
            moving += value[k] if column[k] != node else tolerance.zero
        if not moving > 0:
            break
        seen[node] = max(seen[node] / moving, tolerance.tiny)
        done += 1
        for k in range(start[node], start[node + 1]):
            if column[k] != node:
                seen[column[k]] += seen[node] * value[k]
                waiting[column[k]] -= 1
                if waiting[column[k]] == 0:
                    ready[found] = column[k]
                    found += 1
    return seen if done == len(leak) else seen[:0]


@subroutine
def cheap(system: System, tolerance: Tolerances) -> int:
    """The multiplications that complete elimination may take before another method is likely to be faster."""
    entries = len(system.moves.column) + len(system.leak)
    return 10 * entries + 5_000 if tolerance.tiny == 0 else 16 * entries + 2_000_000


def ever_fuller_factors(system: System) -> Iterator[Factors]:
    """Incomplete factors, and in the end complete ones, for a caller to try in turn."""
    for drop in DROPS:
        factors = eliminate(system, drop, LAST_BUDGET)
        if len(factors.order):
            yield factors


def dense(system: System) -> Any:
    """I - P as a matrix of FLINT's."""
    from flint import fmpq_mat

    (start, column, value), leak = system
    if len(leak) > MOST_EXACT_EQUATIONS:
        raise LimitError(
            f"exact arithmetic would have to solve {len(leak):,} interlocked equations, and takes at most "
            f"{MOST_EXACT_EQUATIONS:,}. Use a smaller model, or floating point"
        )
    matrix = fmpq_mat(len(leak), len(leak))
    for i, leaves in enumerate(leak):
        matrix[i, i] = leaves
    for i, j, chance in zip(owners(start).tolist(), column.tolist(), value, strict=True):
        matrix[i, i] += chance
        matrix[i, j] -= chance
    return matrix


def solve_dense(matrix: Any, given: Numbers) -> Numbers:
    report(f"solving {len(given):,} equations exactly", blocking=True)
    solution = matrix.solve(type(matrix)(len(given), 1, list(given)))
    report("solving")
    return np.array(solution.entries(), object)


@interpreted
def _solve_large(system: System, given: Numbers, values: Values, transposed: bool) -> None:
    if is_exact(given):
        values.high[:] = solve_dense(dense(system).transpose() if transposed else dense(system), given)
        values.low[:] = 0
        return
    for factors in ever_fuller_factors(system):
        if factors.drop > 0:
            found = iterate(system, factors, given, transposed)
        else:
            found = Values(apply_inverse(factors, given, True), 0 * given) if transposed else substitute(factors, given)
        if found:
            values.high[:], values.low[:] = found
            return
    raise PrecisionError(UNSOLVED)
