"""Tiny linear programs that mix a few candidates, in either arithmetic: the masters of column generation.

Candidate i exceeds the limit j by `excess[i, j]`, and a mixture has weights w >= 0 that sum to 1. Candidates are often
almost alike, or differ by many orders of magnitude. So the simplex method works out each tableau afresh, starting from
the differences to the heaviest candidate.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Number, Numbers
from prism_resilience.numeric.kernels import subroutine

MOST_PIVOTS = 1_000
"""Bland's rule needs far fewer. This ends a search that rounding keeps going."""


class Mixture(NamedTuple):
    weight: Numbers
    """Per candidate. At most one more than there are limits are positive."""
    multiplier: Numbers
    """Per limit, its dual."""
    excess: Numbers
    """Per limit, that of the mixture."""


@subroutine
def best_mixture(objective: Numbers, excess: Numbers, low: Numbers, high: Numbers, tolerance: Tolerances) -> Mixture:
    """The mixture with the highest `objective` that exceeds no limit, with the duals kept between `low` and `high`.

    That is to say: a limit may be exceeded at the multiplier `high`, and what is left of it earns `low`.
    """
    count, limits = excess.shape
    matrix, basis = _program(excess, limits, tolerance)
    for i in range(count):
        matrix[limits + 1, i] = objective[i]
    for j in range(limits):
        matrix[j, count + limits + j] = -tolerance.one
        matrix[limits + 1, count + j] = low[j]
        matrix[limits + 1, count + limits + j] = -high[j]
        if excess[basis[limits], j] > 0:
            basis[j] = count + limits + j
    mixture = _solve(matrix, basis, excess, tolerance)
    for j in range(limits):
        mixture.multiplier[j] = min(low[j] + mixture.multiplier[j], high[j])
        for column in basis:
            if column == count + limits + j:
                mixture.multiplier[j] = high[j]
    return mixture


@subroutine
def safest_mixture(excess: Numbers, tolerance: Tolerances) -> Mixture:
    """The mixture whose largest excess is least. The duals sum to 1."""
    count, limits = excess.shape
    matrix, basis = _program(excess, 2, tolerance)
    above = count + limits
    below = count + limits + 1
    one = tolerance.one
    worst = 0
    for j in range(limits):
        matrix[j, above] = -one
        matrix[j, below] = one
        if excess[basis[limits], j] > excess[basis[limits], worst]:
            worst = j
    matrix[limits + 1, above] = -one
    matrix[limits + 1, below] = one
    basis[worst] = above if excess[basis[limits], worst] > 0 else below
    return _solve(matrix, basis, excess, tolerance)


@subroutine
def _program(excess: Numbers, further: int, tolerance: Tolerances) -> tuple[Numbers, Ints]:
    """Rows: the limits, the sum of the weights, the objective. Columns: weights, slacks, further ones, the right side.

    The basis has the slacks and, last, the candidate that is nearest to the limits.
    """
    count, limits = excess.shape
    matrix = np.empty((limits + 2, count + limits + further + 1), excess.dtype)
    basis = np.zeros(limits + 1, np.int64)
    for row in range(limits + 2):
        for column in range(matrix.shape[1]):
            matrix[row, column] = tolerance.zero
    least = tolerance.zero
    for i in range(count):
        size = tolerance.zero
        for j in range(limits):
            matrix[j, i] = excess[i, j]
            size = max(size, abs(excess[i, j]))
        matrix[limits, i] = tolerance.one
        if i == 0 or size <= least:
            basis[limits] = i
            least = size
    for j in range(limits):
        matrix[j, count + j] = tolerance.one
        basis[j] = count + j
    matrix[limits, matrix.shape[1] - 1] = tolerance.one
    return matrix, basis


@subroutine
def _solve(matrix: Numbers, basis: Ints, excess: Numbers, tolerance: Tolerances) -> Mixture:
    """Maximise from a feasible `basis`, which is left at the optimum."""
    count, limits = excess.shape
    side = matrix.shape[1] - 1
    zero = tolerance.zero
    table = _tableau(matrix, basis, tolerance)
    for _ in range(MOST_PIVOTS):
        entering = 0
        leaving = -1
        step = zero
        while entering < side and not table[limits + 1, entering] > 0:
            entering += 1
        for row in range(limits + 1 if entering < side else 0):
            if table[row, entering] > 0:
                room = max(table[row, side], zero) / table[row, entering]
                if leaving < 0 or room < step or (room == step and basis[row] < basis[leaving]):
                    leaving = row
                    step = room
        if leaving < 0:
            break
        new = basis.copy()
        heaviest = -1
        most = zero
        new[leaving] = entering
        for row in range(limits + 1):
            value = step if row == leaving else table[row, side] - step * table[row, entering]
            if new[row] < count and (heaviest < 0 or value > most):
                heaviest = row
                most = value
        new[heaviest], new[limits] = new[limits], new[heaviest]
        following = _tableau(matrix, new, tolerance)
        if not len(following):
            break
        table = following
        for row in range(limits + 1):
            basis[row] = new[row]

    mixture = Mixture(np.empty(count, excess.dtype), np.empty(limits, excess.dtype), np.empty(limits, excess.dtype))
    for i in range(count):
        mixture.weight[i] = zero
    for j in range(limits):
        mixture.multiplier[j] = max(-table[limits + 1, count + j], zero)
        mixture.excess[j] = zero
    for row in range(limits + 1):
        if basis[row] < count and table[row, side] > 0:
            mixture.weight[basis[row]] = table[row, side]
            for j in range(limits):
                mixture.excess[j] += table[row, side] * excess[basis[row], j]
    return mixture


@subroutine
def _tableau(matrix: Numbers, basis: Ints, tolerance: Tolerances) -> Numbers:
    """Eliminate the columns of `basis`, and order them by their rows. Empty if rounding makes them dependent."""
    table = matrix.copy()
    last = len(basis) - 1
    for turn in range(len(basis)):
        row = turn - 1 if turn else last
        for other in range(row + 1, last):
            if _pivot_share(table, row, last, basis[other]) > _pivot_share(table, row, last, basis[row]):
                basis[row], basis[other] = basis[other], basis[row]
        pivot = table[row, basis[row]]
        if pivot == 0:
            return table[:0]
        for column in range(table.shape[1]):
            table[row, column] /= pivot
        for other in range(len(table)):
            factor = table[other, basis[row]]
            for column in range(table.shape[1] if other != row and factor != 0 else 0):
                left = table[other, column] - factor * table[row, column]
                is_noise = abs(left) <= tolerance.residual * abs(table[other, column])
                table[other, column] = tolerance.zero if is_noise else left
    return table


@subroutine
def _pivot_share(table: Numbers, row: int, last: int, column: int) -> Number:
    """An entry's size against the largest of its column, in the rows from its own up to `last`.

    A candidate that exceeds one limit 1e10 times gets a tiny weight, which only that limit's row gives to all digits.
    """
    size = abs(table[row, column])
    largest = size
    for other in range(row + 1, last):
        largest = max(largest, abs(table[other, column]))
    return size / largest if size > 0 else size
