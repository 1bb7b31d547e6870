"""Kernels that try each kind of value and event that passes between Python and machine code."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.errors import SolverError
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.numeric.compiled import pool
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import interpreted, kernel, subroutine
from prism_resilience.numeric.lanes import lane_sum, load


class Parcel(NamedTuple):
    grid: Annotated[Numbers, 2]
    bits: NDArray[np.uint16]
    flag: bool | None
    count: int


@kernel
def doubled(values: Numbers, factor: float = 2.0):
    total = 0.0
    for value in values:
        total += factor * value
    return total


@subroutine
def _raised(count, by=1):
    return count + by


@kernel
def repack(parcel: Parcel, weight: float):
    grown = [weight]
    for place in range(40):
        grown.append(grown[-1] + parcel.grid[1, place % 2])
    count = _raised(_raised(parcel.count), by=5)
    return (
        Parcel(parcel.grid[1:], parcel.bits[1:], parcel.flag, count),
        grown[-1],
        parcel.flag is None,
        parcel.bits[1],
        1 if parcel.flag else 2,
    )


@interpreted
def _double(values):
    if not values[0]:
        raise KeyError("from Python")
    values *= 2


@kernel
def relay(values: Numbers):
    if values[0] < 0:
        raise ValueError("from the kernel")
    own = values.copy()
    _double(own)
    return own


@subroutine
@never_from_the_end
def _lanes_from(values: Numbers, start: int, count: int = 3):
    return load(values, start, count)


@kernel
def sum_of_lanes(values: Numbers, start: int):
    return lane_sum(_lanes_from(values, start))


def compile_without_a_private_part(*arguments):
    """In a child: the work of the pool, with a Numba that lacks one of the methods that we patch."""
    from numba.core.runtime.context import NRTContext

    del NRTContext._call_incref_decref
    _, failures = pool._compile_jobs(*arguments)
    # An error ends the child, which is of no use to later calls.
    raise SolverError(" ".join(failures.values()))
