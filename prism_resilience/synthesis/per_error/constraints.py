"""What a promise asks of each error, as arrays for kernels."""

from typing import NamedTuple

from prism_resilience.numeric.arrays import Ints, Mask, Numbers


class Constraints(NamedTuple):
    """The arrays over the epochs hold a run of entries for each requirement, one run after another."""

    budget: Numbers
    """Per requirement."""
    risk: Numbers
    """Per choice of the epochs."""
    safest: Ints
    """Per node of the epochs, the choice of least risk."""
    least: Numbers
    """Per node of the epochs, that risk."""
    start: Ints
    requirement: Ints
    """The error e has the requirements `requirement[start[e] : start[e + 1]]`. Several of them are its *tiers*."""
    tight: Mask
    """Per SMDP node, whether it is an error whose tiers may leave it no slack."""
    tiered: bool | None
    """True, or None if no error has tiers. Numba then leaves out the code for them."""
