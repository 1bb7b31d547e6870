"""Ordinary lumpability of a uniformised chain that is left in the end.

Parts of a model that have no bearing on when a repair ends often have its fastest rates. Lumping removes both their
states and those rates.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers, Rows, owners, row_sums, starts, take_rows
from prism_resilience.numeric.elimination import System

_IGNORED_BITS = np.uint64(10)
"""Of a chance, since equal rates are rounded differently on the way. That moves a rate by 2e-13 of itself at most."""
_HEADROOM = 1.001


class LumpedChain(NamedTuple):
    system: System
    block: Ints
    """Per node of the original."""
    share: float
    """Of the original's steps, those that this chain takes."""


def lumped(system: System, most_rounds: int) -> LumpedChain | None:
    """None if that takes more rounds of splitting, or would not halve the nodes."""
    moves, leak = system
    block = np.unique(_rounded(leak), return_inverse=True)[1]
    for _ in range(most_rounds):
        count = int(block.max()) + 1
        if 2 * count > len(leak):
            return None
        start, target, chance = _between_blocks(moves, block)
        signature = row_sums(start, _hashed(_hashed(_rounded(chance)) + target.astype(np.uint64)))
        _, first, finer = np.unique(
            signature + _hashed(block.astype(np.uint64)), return_index=True, return_inverse=True
        )
        if len(first) == count:
            first = first[np.argsort(block[first])]
            return _slowed(take_rows(Rows(start, target, chance), first), leak[first], block)
        block = finer
    return None


def _between_blocks(moves: Rows, block: Ints) -> Rows:
    """Per node, its chance of moving to each other block."""
    source = owners(moves.start)
    crosses = block[source] != block[moves.column]
    count = int(block.max()) + 1
    pairs, place = np.unique(source[crosses] * count + block[moves.column[crosses]], return_inverse=True)
    chance = np.bincount(place, moves.value[crosses], len(pairs)).astype(float)
    return Rows(starts(np.bincount(pairs // count, minlength=len(block))), pairs % count, chance)


def _slowed(moves: Rows, leak: Numbers, block: Ints) -> LumpedChain:
    """With as few steps as its fastest block needs."""
    start, column, value = moves
    moving = row_sums(start, value) + leak
    share = float(moving.max()) * _HEADROOM or 1.0
    each = np.arange(len(leak))
    rows = Rows(
        start + np.arange(len(start)),
        np.insert(column, start[1:], each),
        np.insert(value / share, start[1:], 1 - moving / share),
    )
    return LumpedChain(System(rows, leak / share), block, share)


def _rounded(chance: Numbers) -> Numbers:
    """The bits of each, to the nearest that has the last ones clear."""
    half = np.uint64(1) << (_IGNORED_BITS - np.uint64(1))
    return (np.ascontiguousarray(chance).view(np.uint64) + half) >> _IGNORED_BITS


def _hashed(bits: Numbers) -> Numbers:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> np.uint64(31)))
