"""Where a backward pass keeps its sums: a row of lanes for each node that is ever within range."""

from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.repairs import MdpArrays
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arrays import Ints, Numbers, ShortInts
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.numeric.lanes import Lanes, if_above, lane_sum, same, store

_AT_REST = 1e-15
"""A sum in a zero-cost cycle that moves by less than this share of itself has converged."""


class Ends(NamedTuple):
    """What a repair gets when it ends or leaves the range."""

    ending: Numbers
    """Per epoch, for ending there."""
    outside: Numbers
    """Per late node, for leaving the range there."""
    overrun: float
    """For ending past the last epoch."""


class Epoch(NamedTuple):
    number: int
    now: int
    """Where its rows begin."""
    offset: Ints
    """Per level of cost, where those of the epoch after such a step begin."""


def rows_of(uncounted: UncountedMdp, ranges: EpochRanges, ends: Ends) -> Ints:
    """Row 0 stands for the end of a repair, and row 1 for each node that is never within range and gets as much."""
    own = (ranges.last > ranges.first) | (uncounted.late & (ends.outside != ends.overrun))
    return np.where(own, np.cumsum(own) + 1, uncounted.late)


@subroutine
def rows_ahead(arrays: MdpArrays, row: Ints) -> ShortInts:
    """Per state, the row of the node at which a repair enters it."""
    ahead = np.empty(len(arrays.from_late), np.int32)
    for state in range(len(ahead)):
        ahead[state] = row[arrays.from_late[state]]
    return ahead


@subroutine
def all_late(row: Ints, slots: int, width: int, lanes: int, ends: Ends) -> Numbers:
    """Rows of this `width` whose last `lanes` are as out of range, and whose others are 0.

    Going backwards, that is right for a node until its range opens, and it is not read once that has closed.
    """
    rows = 2
    for own in row:
        rows = max(rows, own + 1)
    outside = np.empty(rows)
    value = np.empty(slots * rows * width)
    outside[0] = outside[1] = ends.overrun
    for node in range(len(row)):
        if row[node] > 1:
            outside[row[node]] = ends.outside[node]
    for slot in range(slots):
        for i in range(rows):
            store(value, (slot * rows + i) * width, width - lanes, same(0.0))
            store(value, (slot * rows + i + 1) * width - lanes, lanes, same(outside[i]))
    return value


@subroutine
def kept(value: Lanes, tiny: Lanes, zero: Lanes) -> Lanes:
    """What is not 0 stays at least `tiny`."""
    small = if_above(value, zero, tiny, if_above(zero, value, zero - tiny, zero))
    return if_above(abs(value), tiny, value, small)


@subroutine
def has_moved(before: Lanes, after: Lanes) -> bool:
    """Both must come from `load`."""
    return lane_sum(if_above(abs(after - before), _AT_REST * abs(after), same(1.0), same(0.0))) > 0
