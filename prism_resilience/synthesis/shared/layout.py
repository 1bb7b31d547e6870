"""A model as the passes over the spent cost read it, and its errors by the requirements that they have to meet."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import permutations
from typing import Any, ClassVar, NamedTuple

import numpy as np

from prism_resilience.epochs.uncounted import UncountedMdp, uncounted_mdp
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.synthesis.shared.passes import Passes, Requirements

__all__ = ["ErrorClass", "Layout", "Requirements", "applying", "error_classes"]


class Layout(ABC):
    """Each part is made when it is first needed."""

    loss_per_residual: ClassVar[float] = 1e-4
    """While the values still move, plans need not lose less than this share of the residuals."""

    def __init__(self, model: RepairModel) -> None:
        self.model = model

    @cached_property
    def uncounted(self) -> UncountedMdp:
        return uncounted_mdp(self.model)

    @abstractmethod
    def passes(self, promised: Requirements) -> Passes[Any]:
        """Over the range in which one of the requirements can still be met. Refuses one that is too large."""

    @abstractmethod
    def regions(self, requirements: Requirements) -> Ints:
        """Per node, its region. Repairs in different regions never meet within range."""

    @abstractmethod
    def size(self, requirements: Requirements) -> tuple[int, int]:
        """The nodes and the pairs of the range, and the transitions that leave them."""

    @abstractmethod
    def keep_only(self, requirements: Requirements) -> None:
        """Give up what was made for other bounds."""

    @abstractmethod
    def make_room(self) -> None:
        """A large one is given up until it is needed again. It will then be the same."""

    @abstractmethod
    def refine(self, factor: float) -> None:
        """Where plans fall short of the best ones, have later plans do so about this many times less."""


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
