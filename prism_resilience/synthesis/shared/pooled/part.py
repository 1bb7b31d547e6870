"""Where a run may go and stay under a pooled promise, as far as the graph tells.

On the way, repairs only have to end. Where a run stays, a threshold of 1 holds at each error as if it were not pooled.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.numeric.graph import reaching
from prism_resilience.synthesis.shared import MOST_ERRORS_WITH_TIES
from prism_resilience.synthesis.shared.layout import ErrorClass, Layout, Requirements, applying, error_classes
from prism_resilience.synthesis.shared.mec import Floors, Mecs, decomposition_of
from prism_resilience.synthesis.shared.part import SharedPart, largest_part


@dataclass(frozen=True, eq=False)
class PooledPart(SharedPart):
    at_each_error: Requirements = ()
    """The requirements that single errors have to meet."""

    @property
    def promise(self) -> Promise:
        return Promise(self.requirements, pooled=True)

    @cached_property
    def classes(self) -> list[ErrorClass]:
        if not self.at_each_error:
            return []
        return error_classes(self.at_each_error, applying(self.at_each_error, self._states), self._places)


def ending_part(layout: Layout, requirements: Requirements) -> PooledPart:
    """The largest part in which every repair can end."""
    part = largest_part(layout, requirements)
    return PooledPart(requirements, part.usable, part.ending, layout)


def leading_to(part: PooledPart, goals: Mask) -> PooledPart:
    """The largest part from which these nodes can be reached with probability 1. They must make end components."""
    while part.holds:
        leads = reaching(*part.uncounted.edges(part.usable), goals)
        if leads[part.ending >= 0].all():
            break
        part = part.restricted(part.usable & part.uncounted.per_choice(leads))
    return part


def sure_mecs(whole: Mecs) -> list[Mecs]:
    """The MECs within these in which every threshold of 1 can be met."""
    part = whole.part
    sure = tuple(each for each in part.requirements if each.threshold == 1)
    if not sure:
        return [whole]
    decomposition = decomposition_of(PooledPart(part.requirements, part.usable, part.ending, part.layout, sure))
    if 0 < len(decomposition.tied) <= MOST_ERRORS_WITH_TIES:
        decomposition = decomposition.split()
    return decomposition.groups


def counted(mecs: Mecs) -> Mask:
    """Per requirement and error, whether it applies there and the error is in one of the MECs."""
    uncounted = mecs.part.uncounted
    states = uncounted.state[uncounted.errors]
    return np.array([each.applies(states) for each in mecs.part.requirements]) & mecs.members[uncounted.errors]


def has_counted(mecs: Mecs) -> Mask:
    """Per MEC, whether a requirement applies to one of its errors."""
    own = mecs.label[mecs.part.uncounted.errors[counted(mecs).any(axis=0)]]
    return np.bincount(own, minlength=mecs.count) > 0


def only(mecs: Mecs, kept: Mask) -> Mecs:
    """The MECs that are marked."""
    if kept.all():
        return mecs
    inside = kept[mecs.label] & (mecs.label >= 0)
    usable = mecs.part.usable & mecs.part.uncounted.per_choice(inside)
    part = replace(mecs.part, usable=usable, ending=np.where(inside, mecs.part.ending, -1))
    label = np.where(inside, np.cumsum(kept)[mecs.label] - 1, -1)
    return Mecs(part, label, mecs.members & inside, mecs.passed & inside)


def one_by_one(mecs: Mecs, among: Mask) -> Iterator[Mecs]:
    return (only(mecs, np.arange(len(among)) == own) for own in np.flatnonzero(among))


class _Repaid(Mecs):
    @cached_property
    def floors(self) -> Floors:
        return Floors(None, np.full(self.count, -1), np.zeros(self.count))


def with_payoff(mecs: Mecs, payoff: Numbers) -> Mecs:
    """With another payoff per choice of the model, which no repair earns. One that never ends thus earns 0."""
    layout = copy(mecs.part.layout)
    uncounted = layout.uncounted
    layout.uncounted = replace(uncounted, amounts=uncounted.amounts._replace(payoff=payoff))
    return _Repaid(replace(mecs.part, layout=layout), mecs.label, mecs.members, mecs.passed)
