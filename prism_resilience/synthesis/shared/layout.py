"""A model as the passes over the spent cost read it, and its errors by the requirements that they have to meet."""

from collections.abc import Sequence
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.ranges import EpochRanges, hopeful, regions
from prism_resilience.epochs.repairs import MdpArrays, read, room_for_branches
from prism_resilience.epochs.uncounted import UncountedMdp, uncounted_mdp
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.transitions import LARGE
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.memory import release_memory

Requirements = tuple[Requirement, ...]


class Layout:
    """Each part is made when it is first needed. `limit` is on the pairs of a state and a spent cost."""

    def __init__(self, model: RepairModel, limit: int) -> None:
        self.model = model
        self._limit = limit
        self._ranges: dict[int, EpochRanges] = {}
        self._regions: dict[int, Ints] = {}

    @cached_property
    def uncounted(self) -> UncountedMdp:
        return uncounted_mdp(self.model)

    def ranges(self, requirements: Requirements) -> EpochRanges:
        """The pairs from which a repair can still be on time for one of the requirements."""
        last = self._last(requirements)
        if last not in self._ranges:
            self._ranges[last] = hopeful(self.uncounted, last, self._limit)
        return self._ranges[last]

    def regions(self, requirements: Requirements) -> Ints:
        """Per node, its region. Repairs in different regions never meet within range."""
        last = self._last(requirements)
        if last not in self._regions:
            self._regions[last] = regions(self.uncounted, self.ranges(requirements))
        return self._regions[last]

    def size(self, requirements: Requirements) -> tuple[int, int]:
        """The nodes and the pairs of the range, and the transitions that leave them."""
        ranges = self.ranges(requirements)
        times = 1 + ranges.last - ranges.first
        return int(times.sum()), int(times @ _branches(self.uncounted.arrays))

    def keep_only(self, requirements: Requirements) -> None:
        """Give up what was made for other bounds."""
        wanted = {self._last((each,)) for each in requirements}
        self._ranges = {last: each for last, each in self._ranges.items() if last in wanted}
        self._regions = {last: each for last, each in self._regions.items() if last in wanted}

    def make_room(self) -> None:
        """A large one is given up until it is needed again. It will then be the same."""
        if self.model.space.transitions.count >= LARGE:
            vars(self).pop("uncounted", None)
            self.keep_only(())
            release_memory(LARGE)

    def _last(self, requirements: Requirements) -> int:
        return max(each.last(self.model.cost_unit) for each in requirements)


class ErrorClass(NamedTuple):
    """Errors that have the same requirements."""

    errors: Ints
    """Their places in `UncountedMdp.errors`, ascending."""
    requirements: Requirements


def error_classes(requirements: Requirements, applies: Mask, among: Ints) -> list[ErrorClass]:
    """`applies` has a row for each error `among` those given. Errors with no requirement are in no class."""
    if len(requirements) == 1:
        return [ErrorClass(among[applies[:, 0]], requirements)] if applies.any() else []
    kind = np.zeros(len(among), np.int64)
    for column in applies.T:
        kind = np.unique(2 * kind + column, return_inverse=True)[1]
    classes = []
    for own, first in enumerate(np.unique(kind, return_index=True)[1]):
        if applies[first].any():
            needed = tuple(requirements[j] for j in np.flatnonzero(applies[first]))
            classes.append(ErrorClass(among[kind == own], needed))
    return classes


def applying(requirements: Sequence[Requirement], states: Ints) -> Mask:
    """Per given state and requirement, whether it applies there and no other implies it."""
    applies = np.zeros((len(states), len(requirements)), bool)
    for j, requirement in enumerate(requirements):
        applies[:, j] = requirement.applies(states)
    for (i, strict), (j, loose) in permutations(enumerate(requirements), 2):
        is_hard = strict.deadline is None and loose.deadline is None
        if is_hard and strict.bound <= loose.bound and strict.threshold >= loose.threshold:
            applies[:, j] &= ~applies[:, i]
    return applies


@kernel
def _branches(arrays: MdpArrays) -> Ints:
    """Per node, those of all its choices."""
    count = np.zeros(len(arrays.state), np.int64)
    room = room_for_branches(arrays)
    for node in range(len(count)):
        for choice in range(arrays.choice_start[node], arrays.choice_start[node + 1]):
            count[node] += read(arrays, node, choice, room)
    return count
