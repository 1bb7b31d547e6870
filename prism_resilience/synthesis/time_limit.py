"""What is said when the time limit runs out and there is no scheduler to return."""

from prism_resilience.child.calling import OutOfTime
from prism_resilience.synthesis.goal import FULL_ACCURACY, Goal

NO_HURRY = Goal(FULL_ACCURACY, is_default=True)
"""The optimum itself, however long that takes."""
NO_VERDICT = "It is not yet known whether a resilient scheduler exists"
NO_SCHEDULER = "A resilient scheduler exists, but none has been found yet"


def out_of_time(known: str) -> OutOfTime:
    return OutOfTime(f"the time limit has run out. {known}. Raise --time-limit")


def check_time(goal: Goal, known: str) -> None:
    if goal.is_overdue:
        raise out_of_time(known)
