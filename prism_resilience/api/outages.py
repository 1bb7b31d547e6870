"""What a result says of what is lost: a small shortfall and, where there are durations or rates, the outages."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TypeVar

from prism_resilience.analysis import outages
from prism_resilience.api.display import show_amount, show_exact
from prism_resilience.api.promises import RequirementResult, show_outages
from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.rules.sentences import costs_time

NOT_UPTIME = "payoff, not uptime"
_SHORT = 60
"""In characters, a figure that leaves room for that remark on its line."""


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
    requirements: tuple[RequirementResult, ...] = field(default=(), repr=False)
    _has_time: bool = field(default=False, repr=False)
    _time_unit: str | None = field(default=None, repr=False)
    _is_uptime: bool = field(default=True, repr=False)
    _near_top: str | None = field(default=None, repr=False)

    def _availability_row(self, availability: float, exact: Fraction | None) -> tuple[str, str]:
        rounded = self._near_top or show_amount(availability)
        unit = " per step" * (not self._has_time)
        text = rounded + unit + show_exact(rounded, exact).removeprefix(rounded)
        gap = "  " if len(text) < _SHORT else "\n"
        return "availability", text if self._is_uptime else f"{text}{gap}({NOT_UPTIME})"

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
            rows.append(("outages", show_outages(self.outage_rate, self.mean_time_to_repair, self._time_unit)))
        return rows


Result = TypeVar("Result", bound=Outages)


def with_outages(result: Result, controlled: Controlled) -> Result:
    """A figure that cannot be computed to its usual accuracy is left out: the answer stands without it."""
    if (shortfall := controlled.shortfall).is_small:
        is_known = abs(shortfall.amount) >= 1e3 * shortfall.error
        result = replace(result, shortfall=float(shortfall.amount) if is_known else None, _near_top=shortfall.text())
    result = replace(result, _is_uptime=outages.pays_uptime(controlled.repair), _time_unit=time_unit(controlled))
    if controlled.repair.duration is not None:
        result = _with_time(result, controlled)
    return replace(result, requirements=with_repair_figures(result.requirements, controlled, result))


def time_unit(controlled: Controlled) -> str | None:
    """What a unit of time is called. `--time-unit` names that of cost, so it tells only where cost is time."""
    given = controlled.promise.unit if costs_time(controlled) else None
    return given or ("steps" if controlled.repair.duration is None else None)


def with_repair_figures(
    results: Sequence[RequirementResult], controlled: Controlled, overall: Outages | None = None
) -> tuple[RequirementResult, ...]:
    """Each with the figures of the repairs that it applies to. `overall` saves solving again where those are all."""
    model = controlled.repair
    known: dict[str | None, tuple[float, float] | None] = {}
    if overall and overall.outage_rate is not None and overall.downtime is not None:
        known = {None: (overall.outage_rate, overall.downtime)} if (model.error != model.operational).all() else {}
    repairs = outages.RepairFigures(controlled)
    figures = []
    for result, requirement in zip(results, controlled.promise.requirements, strict=True):
        if requirement.condition not in known:
            with suppress(MemoryError):
                known[requirement.condition] = repairs.rate_and_downtime(requirement)
        rate, down = known.get(requirement.condition) or (None, None)
        mean = down / rate if rate and down is not None and len(model.space.initial) == 1 else None
        unit = time_unit(controlled)
        figures.append(replace(result, outage_rate=rate, mean_time_to_repair=mean, downtime=down, _time_unit=unit))
    return tuple(figures)


def _with_time(result: Result, controlled: Controlled) -> Result:
    report("Measuring the outages")
    result = replace(result, _has_time=True)
    with suppress(PrecisionError, LimitError, MemoryError):
        down = min(float(outages.downtime(controlled)), 1.0)
        result = replace(result, downtime=down, nines=abs(math.log10(down)) if down else None)
        rate = float(outages.outage_rate(controlled))
        is_known = rate > 0 and len(controlled.repair.space.initial) == 1
        result = replace(result, outage_rate=rate, mean_time_to_repair=down / rate if is_known else None)
    return result
