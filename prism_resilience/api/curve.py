"""What shorter lists of rules achieve."""

from collections.abc import Sequence
from dataclasses import dataclass

from prism_resilience.scheduler.controlled import CurvePoint


@dataclass(frozen=True)
class RuleList:
    """A resilient list of rules that was found, by its figures."""

    rules: int
    availability: float
    coins: int
    """How many of its rules toss one."""


def curve_of(steps: Sequence[CurvePoint]) -> tuple[RuleList, ...]:
    return tuple(RuleList(*step) for step in steps)


def loss_of(availability: float, optimum: float) -> float:
    """As a share of the optimum, which may be negative but is not 0."""
    return (optimum - availability) / abs(optimum)
