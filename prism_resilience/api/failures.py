"""What a result says of one error's repair."""

from dataclasses import dataclass, field

import numpy as np

from prism_resilience.api.display import show_chance
from prism_resilience.api.figures import chance
from prism_resilience.api.obstacles import State
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.controlled import Controlled

_HARD_TO_SEE = 1e-6
"""A chance that falls short of the threshold by less is shown with the difference."""


@dataclass(frozen=True)
class ErrorResult:
    error: State
    on_time: float
    """The probability that its repair ends within the bound. If pooled, the share in its closed class."""
    ends: bool
    """Whether its repair ends with probability 1."""
    _shortfall: float = field(repr=False)
    requirement: str | None = None
    """The one that it fares worst by, unless there is just one for all errors."""
    _pooled: bool = field(default=False, repr=False)


def error_results(controlled: Controlled, places: Ints) -> tuple[ErrorResult, ...]:
    """Those of the errors at these places in the evaluation."""
    evaluation = controlled.evaluation
    promise = controlled.promise
    found = []
    failing = evaluation.failing(promise)
    slacks = evaluation.slacks(promise)
    for place in places.tolist():
        j = int(np.argmin([slack[place] for slack in slacks]))
        requirement = promise.requirements[j]
        counts, chances, misses = evaluation.outcomes[j].judged
        miss = fraction(misses[place])
        on_time = 1 - miss if 2 * miss < 1 else fraction(chances[place])
        shortfall = chance(requirement.threshold - on_time) if failing[place] and slacks[j][place] < 0 else 0.0
        error = controlled.scheduler.clock.valuation(evaluation.errors[place])
        ends = bool(evaluation.ends[place])
        named = requirement.text if counts[place] and not promise.plain else None
        found.append(ErrorResult(error, chance(on_time), ends, shortfall, named, promise.pooled and bool(named)))
    return tuple(found)


def show_failure(result: ErrorResult) -> str:
    text = f"its repair is on time with probability {show_chance(result.on_time)}"
    if result._pooled:
        text = f"it recurs where a share of {show_chance(result.on_time)} of the repairs is on time"
    text += f" for {result.requirement}" * (result.requirement is not None)
    if 0 < result._shortfall < _HARD_TO_SEE:
        text += f", which falls short by {result._shortfall:.1e}"
    return text if result.ends else f"{text}, and may never end"
