"""Solves a chain's equations by BiCGSTAB with incomplete factors, where complete ones would fill in too much."""

from collections.abc import Callable

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.numeric.elimination import Factors, System, Values, apply_inverse, shift
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel

MOST_CORRECTIONS = 10
MOST_STEPS = 250
_ROUGHLY = 1e-4
_BREAKDOWN = np.finfo(float).eps ** 2


def refine(
    system: System,
    given: Callable[[], tuple[Numbers, Numbers]],
    values: Values,
    correct: Callable[[Numbers, float], Numbers | None],
    transposed: bool = False,
    rough: bool = False,
) -> bool:
    """Correct `values` until each equation holds up to rounding, relative to the size of its own terms.

    They are then exact for a chain whose probabilities differ by as little, which a rare leak does not magnify.
    `given` returns the right-hand side and the size of its terms.
    `correct` takes a residual and the share to which it should shrink, and returns a step or gives up.
    If a `rough` answer will do, one short step is all, and nothing is promised of it.
    """
    for _ in range(MOST_CORRECTIONS):
        residual, terms = _residual(system, *given(), values, transposed)
        if not np.isfinite(residual).all():
            return False
        excess = abs(residual) / (FLOATING.residual * (terms + 1e-15 * abs(values.high).max()) + FLOATING.tiny)
        if excess.max() <= 1:
            return True
        # Rounding in the rows that hold would drown the small residuals of others.
        goal = min(max(0.01 / excess.max(), _ROUGHLY if rough else 1e-10), 1e-3)
        step = correct(np.where(excess > 0.05, residual, 0), goal)
        if step is None:
            return False
        shift(values, step)
        if rough:
            return True
    return False


def krylov(
    times: Callable[[Numbers], Numbers], inverse: Callable[[Numbers], Numbers], residual: Numbers, goal: float
) -> Numbers | None:
    """The step that shrinks `residual` to the share `goal`, or at least by much.

    `times` multiplies by the matrix, and `inverse` is the preconditioner.
    """

    def apply(vector: Numbers) -> Numbers:
        return inverse(times(vector))

    wanted = inverse(residual)
    size = float(abs(wanted).max())
    if size == 0:
        return wanted
    # From a start of 0 the method breaks down on a residual with few entries, as after a local change.
    wanted /= size
    step = 1e-3 * np.sin(np.arange(len(wanted)) * 12.9898) * np.sqrt(np.mean(wanted**2)) * (wanted != 0)
    with np.errstate(all="ignore"):
        if not _bicgstab(apply, wanted, step, goal) and not abs(wanted - apply(step)).max() < 1e-3:
            return None
    return np.asarray(size * step)


def _bicgstab(apply: Callable[[Numbers], Numbers], wanted: Numbers, solution: Numbers, goal: float) -> bool:
    """Improve `solution` until its residual is the share `goal` of `wanted` (van der Vorst, 1992). False if it stalls.

    SciPy has this too, and takes as long to import as all the solves of a model of a million unfolded states.
    """
    residual = wanted - apply(solution)
    enough = goal**2 * (wanted @ wanted)
    shadow = residual.copy()
    direction = residual.copy()
    overlap = residual @ residual
    for _ in range(MOST_STEPS):
        if residual @ residual <= enough:
            return True
        image = apply(direction)
        if not np.isfinite(length := overlap / (shadow @ image)):
            break
        solution += length * direction
        residual -= length * image
        if residual @ residual <= enough:
            return True
        turned = apply(residual)
        if not abs(weight := (turned @ residual) / (turned @ turned)) > _BREAKDOWN:
            break
        solution += weight * residual
        residual -= weight * turned
        del turned
        before = overlap
        overlap = shadow @ residual
        if not abs(overlap) > _BREAKDOWN:
            break
        direction -= weight * image
        direction *= overlap / before * length / weight
        direction += residual
    return bool(residual @ residual <= enough)


def iterate(system: System, factors: Factors, given: Numbers, transposed: bool) -> Values | None:
    """The totals of the reward `given` or, transposed, the visits from that inflow. None if these factors fail."""
    values = Values(np.zeros(len(given)), np.zeros(len(given)))

    def correct(residual: Numbers, goal: float) -> Numbers | None:
        return krylov(
            lambda vector: product(system, vector, transposed),
            lambda vector: apply_inverse(factors, vector, transposed),
            residual,
            goal,
        )

    return values if refine(system, lambda: (given, abs(given)), values, correct, transposed) else None


@kernel
def _residual(
    system: System, given: Numbers, sizes: Numbers, values: Values, transposed: bool
) -> tuple[Numbers, Numbers]:
    """By how much each equation fails, and the sum of the sizes of its terms."""
    (start, column, value), leak = system
    high, low = values
    residual = np.zeros(len(leak))
    terms = np.zeros(len(leak))
    for i in range(len(leak)):
        total = given[i] - leak[i] * high[i]
        size = sizes[i] + leak[i] * abs(high[i])
        for k in range(start[i], start[i + 1]):
            j = column[k]
            if not transposed:
                term = value[k] * ((high[j] - high[i]) + (low[j] - low[i]))
            elif j != i:
                term = -value[k] * high[i]
                residual[j] -= term
                terms[j] += abs(term)
            else:
                continue
            total = total + term
            size = size + abs(term)
        residual[i] += total
        terms[i] += size
    return residual, terms


@kernel
@never_from_the_end
def product(system: System, vector: Numbers, transposed: bool) -> Numbers:
    """(I - P) times `vector` or, transposed, `vector` times it."""
    (start, column, value), leak = system
    result = np.zeros(len(leak))
    for i in range(len(leak)):
        own = vector[i]
        total = leak[i] * own
        if transposed:
            for k in range(start[i], start[i + 1]):
                if column[k] != i:
                    total += value[k] * own
                    result[column[k]] -= value[k] * own
        else:
            for k in range(start[i], start[i + 1]):
                total += value[k] * (own - vector[column[k]])
        result[i] += total
    return result
