"""How far an availability is below 1, or below the largest payoff. A double next to 1 has no digits left for that."""

import math
from collections.abc import Callable
from decimal import Context, Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.model.repair import RepairModel
from prism_resilience.numeric.arithmetic import FLOATING, fraction, number
from prism_resilience.numeric.arrays import Number, Numbers
from prism_resilience.scheduler.evaluation import Average

SMALL = Fraction(1, 10**6)
"""A shortfall below this share of its top is summed on its own, and is shown."""
_ROUNDING = 4 * np.finfo(float).eps


class Shortfall(NamedTuple):
    """An availability as `top - amount`, to within `error`. The amount is negative for one just above 1."""

    top: Fraction
    amount: Fraction
    error: float = 0.0

    @property
    def is_small(self) -> bool:
        return bool(self.amount or self.error) and abs(self.amount) < SMALL * abs(self.top)

    @property
    def availability(self) -> float:
        """The nearest float that is the top only if the availability is known to be."""
        top = float(self.top)
        nearest = float(self.top - self.amount)
        if nearest != top or not self.is_small:
            return nearest
        return math.nextafter(top, math.inf if self.amount < 0 else -math.inf)

    def text(self, digits: int = 6) -> str:
        """As `1 - 2.5e-13`, with no more digits than are known."""
        size = abs(self.amount)
        top = f"{float(self.top):.12g} {'+' if self.amount < 0 else '-'}"
        if size < 10 * self.error:
            return f"{top} at most {_scientific(size + Fraction(self.error), 1, 'ROUND_UP')}"
        known = int(math.log10(size / Fraction(self.error))) if self.error else digits
        return f"{top} {_scientific(size, min(digits, known))}"


def _scientific(value: Fraction, digits: int, rounding: str | None = None) -> str:
    return f"{Context(digits, rounding).divide(*map(Decimal, value.as_integer_ratio())).normalize():e}"


def shortfall_of(model: RepairModel, availability: Number, highest: Callable[[Numbers], Average]) -> Shortfall:
    """`highest` gives the scheduler's long-run average of an amount per choice, at its worst initial state."""
    value = fraction(availability)
    durations = model.durations
    timed = durations > 0
    top = Fraction(1) if abs(1 - value) < SMALL else fraction((model.payoff[timed] / durations[timed]).max())
    if model.exact or abs(top - value) >= SMALL * abs(top):
        return Shortfall(top, top - value)
    most = number(top, False) * durations
    loss = np.where(abs(most - model.payoff) > _ROUNDING * abs(most), most - model.payoff, 0.0)
    try:
        amount, error = highest(loss)
        if amount and (loss < 0).any():
            # Gains and losses may cancel, and leave nothing but their rounding.
            return Shortfall(top, amount, error + FLOATING.residual * float(highest(abs(loss)).value))
    except (PrecisionError, LimitError):
        amount = top - value
        error = FLOATING.check * float(model.largest_payoff)
    return Shortfall(top, amount if (loss < 0).any() else max(amount, Fraction(0)), error)
