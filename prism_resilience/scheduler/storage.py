"""The ways to store a scheduler. This is the only place that tells them apart."""

from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.numeric.arrays import Mask
from prism_resilience.scheduler.clock import Clock, ContinuousClock
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.real.plans import RealClockPlans
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.scheduler.unfolded.scheduler import UnfoldedScheduler

if TYPE_CHECKING:
    from prism_resilience.scheduler.real.scheduler import RealClockScheduler
    from prism_resilience.scheduler.shared.scheduler import SharedScheduler

Result = TypeVar("Result")
Stored: TypeAlias = Decisions | SharedPlans | RealClockPlans
"""What an engine or a file gives."""


def as_scheduler(
    stored: Stored | Scheduler,
    uniformised: UniformisedModel | None = None,
    judged_by: Fraction | None = None,
    met: Mask | None = None,
) -> Scheduler:
    """In continuous time, the decisions are for the model of `uniformised`.

    Its runs call a repair late past `judged_by`, by default its own bound. `met` is that of its evaluation, if known.
    """
    if isinstance(stored, Scheduler):
        return stored
    if isinstance(stored, RealClockPlans):
        from prism_resilience.scheduler.real.scheduler import RealClockScheduler

        return RealClockScheduler(stored)
    clock = ContinuousClock(uniformised) if uniformised else Clock(stored.model)
    if isinstance(stored, Decisions):
        return UnfoldedScheduler(stored, clock, met)
    from prism_resilience.scheduler.shared.scheduler import SharedScheduler

    return SharedScheduler(stored, clock, stored.bound if judged_by is None else judged_by)


def by_storage(
    scheduler: Scheduler,
    unfolded: Callable[[UnfoldedScheduler], Result],
    shared: Callable[["SharedScheduler"], Result],
    real_clock: Callable[["RealClockScheduler"], Result],
) -> Result:
    """For numerical work on the stored arrays themselves, which needs a method for each way to store them."""
    from prism_resilience.scheduler.real.scheduler import RealClockScheduler
    from prism_resilience.scheduler.shared.scheduler import SharedScheduler

    if isinstance(scheduler, UnfoldedScheduler):
        return unfolded(scheduler)
    if isinstance(scheduler, SharedScheduler):
        return shared(scheduler)
    assert isinstance(scheduler, RealClockScheduler)
    return real_clock(scheduler)
