"""The time limit of a synthesis, and what is said when it runs out with no scheduler to return."""

import math
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from prism_resilience.child.calling import OutOfTime, current_deadline, time_limit
from prism_resilience.synthesis.goal import FULL_ACCURACY, Goal

NO_HURRY = Goal(FULL_ACCURACY, is_default=True)
"""The optimum itself, however long that takes."""
NO_VERDICT = "It is not yet known whether a resilient scheduler exists"
NO_SCHEDULER = "A resilient scheduler exists, but none has been found yet"


def until(deadline: float) -> AbstractContextManager[None]:
    """Every `Router` that is asked in the block keeps to the `deadline`, which is on the clock of `time.monotonic`."""
    return time_limit(deadline - time.monotonic()) if deadline < math.inf else nullcontext()


def is_overdue() -> bool:
    """Whether the deadline of `until` has passed."""
    return replace(NO_HURRY, deadline=current_deadline()).is_overdue


def out_of_time(known: str) -> OutOfTime:
    return OutOfTime(f"the time limit has run out. {known}. Raise --time-limit")


def check_time(goal: Goal, known: str) -> None:
    if goal.is_overdue:
        raise out_of_time(known)
