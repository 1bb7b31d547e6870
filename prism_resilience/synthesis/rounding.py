"""What is said where floating point is too coarse for a threshold."""

import warnings

from prism_resilience.errors import PrecisionError, ResilienceWarning
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints


def check_thresholds(promise: Promise) -> None:
    margins = [min(each.threshold, 1 - each.threshold) for each in promise.requirements]
    if any(0 < margin < FLOATING.tiny / FLOATING.tie for margin in margins):
        mend = "; --exact takes any" * all(each.deadline is None for each in promise.requirements)
        raise PrecisionError(f"the threshold is too close to 0 or 1 for floating point{mend}")


def warn_of_tie(model: RepairModel, errors: Ints) -> None:
    """`errors` are states."""
    mend = "" if model.is_discretised else "; --exact settles it"
    for error in errors[:1].tolist():
        warnings.warn(
            f"a best chance of being on time at the error {model.space.describe(error)} equals the threshold within "
            f"rounding. It is taken to meet it, and the answer may jump there{mend}",
            ResilienceWarning,
            stacklevel=3,
        )
