"""The witness of an upper bound, in the one form that every engine gives it."""

from collections.abc import Callable
from typing import NamedTuple

from prism_resilience.numeric.arrays import Ints, Mask, Numbers


class Dual(NamedTuple):
    """A solution of the dual of the long-run linear program. The arrays are per uncounted node."""

    state: Ints
    late: Mask
    label: Ints
    """Its MEC, or -1."""
    gain: Numbers
    """No resilient scheduler that stays in its MEC does better."""
    bias: Numbers
    multipliers: list[Numbers]
    """Candidates, each with a row per node and an entry per requirement. An error may take any of them."""
    is_relaxed: bool = False
    """Whether the bias of an error is left to be set to the bound that its multipliers give."""
    has_ties: bool = False
    """Whether some error only just meets a threshold below 1. Doubles cannot confirm its bias by multipliers."""


LazyDual = Callable[[], Dual]
