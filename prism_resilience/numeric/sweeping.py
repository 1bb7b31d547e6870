"""Symmetric Gauss-Seidel sweeps over a chain that is too large to be held beside factors of it.

As a preconditioner they take about twice the steps of incomplete factors, and no memory.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, ShortInts, starts
from prism_resilience.numeric.elimination import System
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel


class ShortRows(NamedTuple):
    start: Ints
    column: ShortInts
    value: Numbers

    def widened(self) -> Rows:
        return Rows(self.start, self.column.astype(np.int64), self.value)


class Split(NamedTuple):
    """A `System` with no self-loop. Row i has its moves to earlier nodes before `middle[i]`, and the others after."""

    moves: ShortRows
    middle: Ints
    leak: Numbers

    def widened(self) -> System:
        return System(self.moves.widened(), self.leak)

    def rounded(self) -> "Rounded":
        (start, column, value), middle, leak = self
        chance = value.astype(np.float32)
        np.maximum(chance, np.finfo(np.float32).tiny, out=chance)
        return Rounded(start, (middle - start[:-1]).astype(np.int32), column, chance, leak)


class Rounded(NamedTuple):
    """The same in half the memory, with chances of seven digits. Row i has `earlier[i]` moves to earlier nodes."""

    start: Ints
    earlier: ShortInts
    column: ShortInts
    chance: NDArray[np.float32]
    leak: Numbers

    def widened(self) -> System:
        return System(Rows(self.start, self.column.astype(np.int64), self.chance.astype(float)), self.leak)


def split_in_place(moves: ShortRows, entered: Mask, kept: Mask) -> Split:
    """As `long_run.cut`, in the memory of `moves`."""
    middle, leak = _split(moves, entered, kept, starts(kept))
    start = moves.start[: len(leak) + 1]
    column = moves.column
    value = moves.value
    return Split(ShortRows(start, column[: start[-1]], value[: start[-1]]), middle, leak)


@kernel
@never_from_the_end
def _split(moves: ShortRows, entered: Mask, kept: Mask, number: Ints) -> tuple[Ints, Numbers]:
    start, column, value = moves
    middle = np.empty(number[len(kept)], np.int64)
    leak = np.zeros(number[len(kept)])
    end = 0
    count = 0
    for node in range(len(kept)):
        begin = end
        end = start[node + 1]
        earlier = count
        if not kept[node]:
            continue
        for k in range(begin, end):
            there = column[k]
            chance = value[k]
            if not entered[there]:
                leak[number[node]] += chance
            elif there != node:
                place = earlier if there < node else count
                column[count] = column[place]
                value[count] = value[place]
                column[place] = number[there]
                value[place] = chance
                earlier = earlier + (there < node)
                count = count + 1
        middle[number[node]] = earlier
        start[number[node] + 1] = count
    return middle, leak


@kernel
@never_from_the_end
def sweep(system: Rounded, vector: Numbers, transposed: bool) -> Numbers:
    """An approximation of `elimination.apply_inverse`, by a sweep forwards and one backwards."""
    start, earlier, column, chance, leak = system
    result = vector.copy()
    for i in range(len(leak)):
        leaving = leak[i]
        total = result[i]
        for k in range(start[i], start[i] + earlier[i]):
            leaving += chance[k]
            total += 0.0 if transposed else chance[k] * result[column[k]]
        for k in range(start[i] + earlier[i], start[i + 1]):
            leaving += chance[k]
        share = total / leaving
        if transposed:
            for k in range(start[i] + earlier[i], start[i + 1]):
                result[column[k]] += share * chance[k]
        else:
            result[i] = share
    for i in range(len(leak) - 1, -1, -1):
        leaving = leak[i]
        total = 0.0
        for k in range(start[i], start[i] + earlier[i]):
            leaving += chance[k]
        for k in range(start[i] + earlier[i], start[i + 1]):
            leaving += chance[k]
            total += 0.0 if transposed else chance[k] * result[column[k]]
        if transposed:
            share = result[i] = result[i] / leaving
            for k in range(start[i], start[i] + earlier[i]):
                result[column[k]] += share * chance[k]
        else:
            result[i] += total / leaving
    return result


@kernel
@never_from_the_end
def rounded_product(system: Rounded, vector: Numbers, transposed: bool) -> Numbers:
    """As `iteration.product`."""
    start, _, column, chance, leak = system
    result = np.zeros(len(leak))
    for i in range(len(leak)):
        own = vector[i]
        total = leak[i] * own
        if transposed:
            for k in range(start[i], start[i + 1]):
                total += chance[k] * own
                result[column[k]] -= chance[k] * own
        else:
            for k in range(start[i], start[i + 1]):
                total += chance[k] * (own - vector[column[k]])
        result[i] += total
    return result
