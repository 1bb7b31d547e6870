"""What a result says of what is lost: a small shortfall and, where there are durations or rates, the outages."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TypeVar

from prism_resilience.analysis import outages
from prism_resilience.api.display import show_amount, show_exact
from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled


@dataclass(frozen=True, kw_only=True)
class Outages:
    """At the worst initial state. The figures of time are in the model's unit, and None where steps are counted."""

    shortfall: float | None = field(default=None, repr=False)
    """How far the availability is below 1 or the largest payoff, if by less than a millionth of that."""
    downtime: float | None = field(default=None, repr=False)
    """The long-run share of time that is not operational."""
    nines: float | None = field(default=None, repr=False)
    """Of the share that is operational: 3 for 0.999. None if there is no downtime."""
    outage_rate: float | None = field(default=None, repr=False)
    """How often, per unit of time, the system ceases to be operational."""
    mean_time_to_repair: float | None = field(default=None, repr=False)
    """How long it then stays so. None if it never does in the long run, or with several initial states."""
    _has_time: bool = field(default=False, repr=False)
    _near_top: str | None = field(default=None, repr=False)

    def _availability_row(self, availability: float, exact: Fraction | None) -> tuple[str, str]:
        rounded = self._near_top or show_amount(availability)
        unit = " per step" * (not self._has_time)
        return "availability", rounded + unit + show_exact(rounded, exact).removeprefix(rounded)

    def _outage_rows(self) -> list[tuple[str, str]]:
        rows = []
        if self.downtime is not None:
            nines = (
                ""
                if self.nines is None or self.nines < 1
                else f"  ({math.floor(self.nines * 100 + 1e-6) / 100:g} nines)"
            )
            rows.append(("downtime", f"{100 * self.downtime:.4g}% of the time{nines}"))
        if self.outage_rate is not None:
            often = f"one in {1 / self.outage_rate:,.6g} units of time" if self.outage_rate else "none in the long run"
            mean = self.mean_time_to_repair
            rows.append(("outages", often if mean is None else f"{often}, with a mean time to repair of {mean:,.4g}"))
        return rows


Result = TypeVar("Result", bound=Outages)


def with_outages(result: Result, controlled: Controlled) -> Result:
    """A figure that cannot be computed to its usual accuracy is left out: the answer stands without it."""
    if (shortfall := controlled.shortfall).is_small:
        is_known = abs(shortfall.amount) >= 1e3 * shortfall.error
        result = replace(result, shortfall=float(shortfall.amount) if is_known else None, _near_top=shortfall.text())
    if controlled.repair.duration is None:
        return result
    report("Measuring the outages")
    result = replace(result, _has_time=True)
    with suppress(PrecisionError, LimitError):
        down = min(float(outages.downtime(controlled)), 1.0)
        result = replace(result, downtime=down, nines=abs(math.log10(down)) if down else None)
        rate = float(outages.outage_rate(controlled))
        is_known = rate > 0 and len(controlled.repair.space.initial) == 1
        result = replace(result, outage_rate=rate, mean_time_to_repair=down / rate if is_known else None)
    return result
