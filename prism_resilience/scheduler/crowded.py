"""Puts a scheduler's file on a model as shared plans, where the unfolding of that model would be large."""

from fractions import Fraction

from prism_resilience.errors import PrecisionError
from prism_resilience.loading import Model
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.selection import Selection
from prism_resilience.model.unfoldings import Unfoldings
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation.shared import evaluate_shared
from prism_resilience.scheduler.files import SchedulerFile
from prism_resilience.scheduler.rules.reading import Rules
from prism_resilience.scheduler.rules.sharing import share_rules
from prism_resilience.scheduler.saved.binding import bind_shared
from prism_resilience.scheduler.timed import twin_of

FEW_UNFOLDED = 5_000_000
"""Up to so many unfolded states, over all blocks, evaluating one block after another takes about a second."""


def control_shared(
    file: SchedulerFile, model: Model, selection: Selection, promise: Promise, repair: RepairModel, limit: int
) -> Controlled | None:
    """As `SchedulerFile.control`. None if the unfolding is small, or is needed all the same."""
    bound = file.counting_to(promise.reach(repair.cost_unit))
    content = file.content
    if (twin := twin_of(model)) and twin.blind:
        # Tables know only the cost that is counted.
        return None
    if repair.exact or promise.pooled or not _is_crowded(repair, bound, min(limit, FEW_UNFOLDED)):
        return None
    if isinstance(content, Rules):
        plans = share_rules(content, model.program, repair, bound, limit)
    else:
        plans = bind_shared(content, file.name, model.program, selection.selectors, repair, bound, limit)
    if plans is None:
        return None
    try:
        return Controlled(model, selection, promise, plans, evaluate_shared(plans, promise, limit))
    except PrecisionError:
        return None


def _is_crowded(repair: RepairModel, bound: Fraction, most: int) -> bool:
    states = repair.space.states
    if (int(repair.error.sum()) * (int(bound / repair.cost_unit) + 1) + 2) * states <= most:
        return False
    return not Unfoldings(repair, most).is_within(bound, most)
