"""What a result says of each requirement."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from prism_resilience.api.display import show_amount, show_chance, show_exact
from prism_resilience.api.figures import chance, exactly, lowest_of, plain
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import FLOATING, is_exact
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.scheduler.evaluation import Evaluation

_BINDING = 1000 * FLOATING.check
"""An error binds if it has less than this share of the allowed miss chance to spare."""


@dataclass(frozen=True, kw_only=True)
class RequirementResult:
    """A requirement, and what a scheduler makes of it. With no scheduler the figures are None."""

    condition: str | None
    """The errors that it applies to, or None for all."""
    bound: float
    threshold: float
    achieved: float | None
    """The lowest chance of a repair on time or, if pooled, the lowest long-run share. None if no repair counts."""
    achieved_exact: Fraction | None = field(default=None, repr=False)
    met: bool | None = None
    binds: bool | None = None
    """Whether it is met with nothing to spare."""
    errors_reached: int | None = None
    """How many of the error states that the scheduler reaches it applies to."""
    price: float | None = None
    """In an explanation, by how much the optimum would rise without it."""
    outage_rate: float | None = field(default=None, repr=False, metadata={"beside": "met"})
    """How often, per unit of time, a repair starts that it applies to. These three are None where they are unknown."""
    mean_time_to_repair: float | None = field(default=None, repr=False, metadata={"beside": "met"})
    downtime: float | None = field(default=None, repr=False, metadata={"beside": "met"})
    """The long-run share of time that those repairs take."""
    _time_unit: str | None = field(default=None, repr=False)


def promise_fields(promise: Promise, evaluation: Evaluation | None = None) -> dict[str, Any]:
    """The fields that the results of all verbs have about the promise."""
    single = promise.single
    return {
        "bound": plain(single.bound) if single else None,
        "threshold": chance(single.threshold) if single else None,
        "requirements": requirement_results(promise, evaluation),
        "pooled": promise.pooled,
    }


def requirement_results(promise: Promise, evaluation: Evaluation | None) -> tuple[RequirementResult, ...]:
    results = []
    for j, requirement in enumerate(promise.requirements):
        figures: dict[str, Any] = {"achieved": None}
        if evaluation is not None:
            own, judged = evaluation.outcomes[j]
            exact = is_exact(judged.miss)
            slack = judged.slack(requirement.threshold)
            met = not (slack < (0 if exact else -FLOATING.check)).any()
            figures |= {"met": met, "binds": met and bool(binds(slack).any()), "errors_reached": int(own.counts.sum())}
            if judged.counts.any():
                figures |= {"achieved": lowest_of(judged), "achieved_exact": exactly(judged.lowest, exact)}
        bound = plain(requirement.bound)
        threshold = chance(requirement.threshold)
        results.append(RequirementResult(condition=requirement.condition, bound=bound, threshold=threshold, **figures))
    return tuple(results)


def binds(slack: Numbers) -> Numbers:
    return slack <= (0 if is_exact(slack) else _BINDING)


def show_demand(requirement: Requirement, promise: Promise) -> str:
    """One of the promise's requirements in words."""
    where = "" if requirement.condition is None else f" where {requirement.condition}"
    bound = f"{numeral(requirement.bound)} {promise.unit or ''}".strip()
    threshold = numeral(requirement.threshold)
    if promise.pooled:
        return f"of the repairs{where}, a long-run share of at least {threshold} costs at most {bound}"
    return f"every repair{where} costs at most {bound} with probability at least {threshold}"


def requirement_rows(promise: Promise, results: Sequence[RequirementResult] = ()) -> list[tuple[str, str]]:
    """A row per requirement. Unless the promise is plain, it also says what is achieved."""
    rows = []
    for j, requirement in enumerate(promise.requirements):
        text = show_demand(requirement, promise)
        if results and results[j].met is not None and not promise.plain:
            text += f"\n{show_achieved(results[j], promise.pooled)}"
        # Requirements for the same errors share these figures, and those for all errors have the overall ones.
        is_new = all(earlier.condition != requirement.condition for earlier in promise.requirements[:j])
        if results and requirement.condition is not None and is_new:
            text += "".join(f"\n{line}" for line in _outage_lines(results[j]))
        rows.append(("requirement" if promise.single else f"requirement {j + 1}", text))
    return rows


def _outage_lines(result: RequirementResult) -> list[str]:
    if not result.outage_rate or result.downtime is None:
        return []
    often = show_outages(result.outage_rate, result.mean_time_to_repair, result._time_unit)
    return [f"such repairs: {often}", f"their downtime: {100 * result.downtime:.4g}% of the time"]


def show_outages(rate: float, mean: float | None, unit: str | None) -> str:
    often = f"one in {1 / rate:,.6g} {unit or 'units of time'}" if rate else "none in the long run"
    return often if mean is None else f"{often}, with a mean time to repair of {mean:,.4g} {unit or ''}".strip()


def show_achieved(result: RequirementResult, pooled: bool) -> str:
    if result.achieved is None:
        text = "no such repair recurs" if result.errors_reached else "no error that it applies to is reached"
    else:
        value = show_exact(show_chance(result.achieved, digits=9), result.achieved_exact)
        text = f"{'achieved' if result.met else 'BROKEN:'} {value}{'' if pooled else ' at the worst error'}"
        if result.binds:
            text += ", so it binds"
    if result.price is not None:
        text += (
            f"; it takes {show_amount(float(f'{result.price:.6g}')) if result.price else 'none'} of the availability"
        )
    return text


def on_time_rows(promise: Promise, errors: int | None, lowest: str) -> list[tuple[str, str]]:
    """How the worst error fares, where the requirements' own rows do not say so."""
    if not errors:
        return [("on time", "the scheduler reaches no error, so no repair is ever needed")]
    return [("on time", f"with probability {lowest} at the worst error")] if promise.plain else []
