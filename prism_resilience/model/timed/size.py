"""What makes the work on a continuous-time model large, for a message."""

from fractions import Fraction

import numpy as np

from prism_resilience.model.timed.model import TimedModel
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import floats

_MANY = 200
"""From so many stays or totals of lumps in the bound on, they are what to cut."""


def what_drives_work(timed: TimedModel, bound: Fraction) -> str:
    """The factors, and then how to cut the largest, as a sentence that can be continued. Cost must accrue."""
    paying = np.flatnonzero(timed.paying)
    fastest = paying[floats(timed.rate[paying] / timed.cost_rate[paying]).argmax()]
    states = int(timed.repairing[: timed.source.states].sum())
    stays = timed.fastest * float(bound)
    factors = (
        f"A repair can be in {states:,} states. The fastest, ({timed.source.describe(int(timed.origin[fastest]))}), "
        f"is left at the rate {timed.fastest:,.6g} per unit of cost, so the bound {numeral(bound)} holds {stays:,.0f} "
        "of its stays."
    )
    totals = int(bound / timed.jumps.cost_unit) if timed.has_lumps else 0
    if totals:
        factors += f" It is also {totals:,} times the unit of the costs of actions, {numeral(timed.jumps.cost_unit)}."
    if totals >= max(stays, _MANY):
        return f"{factors} Round those costs to a coarser unit, lower the bound"
    if stays >= _MANY:
        return f"{factors} Make that step instant or slower, lower the bound"
    return f"{factors} The rest is the accuracy. Give a wider --gap, use a smaller model"
