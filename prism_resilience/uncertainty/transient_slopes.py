"""The derivative, by every entry of a uniformised chain, of the chance of being still inside after a Poisson count.

With a(n) for the distribution after n steps and w for the weights of the count, the chance is the sum of w(n) a(n) 1.
Its derivative by a move from s to j, which takes its chance from staying, is the sum of a(n)(s) (x(j) - x(s)) for
x = x(n + 1), where x(n) = w(n) + P x(n + 1). The a(n) are needed last to first, so they are made twice: only one in
every `stride` is kept from the first pass.
"""

import math

import numpy as np

from prism_resilience.numeric.arrays import Numbers, Rows
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import USUAL_PASSES, as_long_as, kernel, subroutine

_ZERO = 1e-150
"""A smaller number is passed over, since arithmetic near underflow is very slow."""


def staying_gradient(moves: Rows, first: int, weight: Numbers) -> Numbers:
    """From the node `first`. The column after the nodes is outside, and what a row lacks of 1 stays."""
    with as_long_as(len(weight) * len(moves.column) // USUAL_PASSES):
        return _gradient(moves, first, weight, math.isqrt(len(weight)) + 1)


@kernel
@never_from_the_end
def _gradient(moves: Rows, first: int, weight: Numbers, stride: int) -> Numbers:
    start, column, chance = moves
    width = len(start)
    blocks = (len(weight) - 1) // stride + 1
    kept = np.zeros(blocks * width)
    recent = np.zeros((stride + 1) * width)
    kept[first] = 1
    for block in range(blocks - 1):
        _fill(moves, kept[block * width : (block + 1) * width], recent, stride)
        for node in range(width):
            kept[(block + 1) * width + node] = recent[stride * width + node]
    gradient = np.zeros(len(column))
    later = np.zeros(width)
    now = np.zeros(width)
    for block in range(blocks - 1, -1, -1):
        count = min(stride, len(weight) - block * stride)
        _fill(moves, kept[block * width : (block + 1) * width], recent, count - 1)
        for step in range(count - 1, -1, -1):
            for node in range(width - 1):
                there = recent[step * width + node]
                total = later[node] + weight[block * stride + step]
                for k in range(start[node], start[node + 1]):
                    rise = later[column[k]] - later[node]
                    total += chance[k] * rise
                    gradient[k] += there * rise
                now[node] = total if total > _ZERO else 0.0
            now, later = later, now
    return gradient


@subroutine
@never_from_the_end
def _fill(moves: Rows, begin: Numbers, recent: Numbers, steps: int) -> None:
    """`recent` gets `begin`, and after it the distribution at each of so many steps."""
    start, column, chance = moves
    width = len(begin)
    for node in range(width):
        recent[node] = begin[node]
    for step in range(steps):
        before = step * width
        after = before + width
        for node in range(width):
            recent[after + node] = 0
        for node in range(width - 1):
            there = recent[before + node]
            if there > _ZERO:
                staying = there
                for k in range(start[node], start[node + 1]):
                    recent[after + column[k]] += there * chance[k]
                    staying -= there * chance[k]
                recent[after + node] += staying
