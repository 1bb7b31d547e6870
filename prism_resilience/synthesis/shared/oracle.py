"""The oracle of shared plans: for given Lagrange multipliers, one backward pass finds the best plan of every error."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.synthesis.shared.layout import ErrorClass, Layout, Requirements
from prism_resilience.synthesis.shared.passes import Choosing, Chosen, Figures, Passes, PlanGroup, budgets

__all__ = ["Candidates", "Oracle", "budgets"]


class Candidates(NamedTuple):
    """Plans for a class of errors, numbered group after group. The arrays have a row per error, and then a plan."""

    groups: list[PlanGroup]
    multipliers: Numbers
    """A row per plan, with one per requirement."""
    value: Numbers
    risk: Numbers
    """With an entry per requirement."""
    bounding: Figures | None
    """As in `Chosen`."""


@dataclass(frozen=True, eq=False)
class Oracle:
    """A plan's *value* is the expected sum of the `advantage` of its choices within range."""

    layout: Layout
    promised: Requirements
    """All requirements, which set the range."""
    usable: Mask
    choice: Ints
    """Per node, one under which repairs end. A plan keeps to it unless another is better by more than `margin`."""
    advantage: Numbers
    margin: float = 0.0
    records: bool = True
    """Whether the plans themselves are wanted, and not only their figures."""

    @property
    def uncounted(self) -> UncountedMdp:
        return self.layout.uncounted

    @property
    def region(self) -> Ints:
        return self.layout.regions(self.promised)

    def for_grid(self, requirement: Requirement, grid: Numbers) -> Chosen:
        """The best plans for one requirement. `grid` has a row per region, with a multiplier per plan."""
        return self._passes.for_grid(self._task, requirement, grid)

    def for_vectors(self, errors: ErrorClass, vectors: Numbers, *, safety_first: bool = False) -> Candidates:
        """The best plan for each row of multipliers. With `safety_first`, only their ratios count, and not the value.

        A requirement with threshold 1 goes before all else, whatever its multiplier.
        """
        groups, order, own, bounding = self._passes.for_vectors(self._task, *errors, vectors, safety_first)
        return Candidates(list(groups), vectors[order], *own, bounding)

    def values(self, errors: Ints, groups: list[PlanGroup]) -> Numbers:
        """Per given error and plan."""
        return np.hstack([self._passes.follow(plans, self.advantage)[errors] for plans in groups])

    def memoryless_risks(self, errors: ErrorClass) -> Numbers:
        """Per error of the class and requirement, the risk of taking each node's `choice` whatever is spent."""
        return self._passes.risks([self._passes.memoryless(self.choice)], *errors)[:, 0]

    @property
    def _passes(self) -> Passes[Any]:
        return self.layout.passes(self.promised)

    @property
    def _task(self) -> Choosing:
        return Choosing(self.usable, self.choice, self.advantage, self.margin, self.records)
