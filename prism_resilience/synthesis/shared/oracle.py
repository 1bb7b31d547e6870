"""The oracle of shared plans: for given Lagrange multipliers, one backward pass finds the best plan of every error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.choosing import SAFEST, Best, Multipliers, best_plans
from prism_resilience.epochs.following import follow
from prism_resilience.epochs.plans import Plans, memoryless
from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.rows import Ends
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.synthesis.shared.layout import ErrorClass, Layout, Requirements
from prism_resilience.synthesis.viability import budget_of, counts_misses

_PROHIBITIVE = 1e100
"""The multiplier of a requirement with threshold 1, as a multiple of all others together."""


class Candidates(NamedTuple):
    """Plans for a class of errors, numbered group after group. The arrays have a row per error, and then a plan."""

    groups: list[Plans]
    multipliers: Numbers
    """A row per plan, with one per requirement."""
    value: Numbers
    risk: Numbers
    """With an entry per requirement."""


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
    def ranges(self) -> EpochRanges:
        return self.layout.ranges(self.promised)

    @property
    def region(self) -> Ints:
        return self.layout.regions(self.promised)

    def for_grid(self, requirement: Requirement, grid: Numbers) -> Best:
        """The best plans for one requirement. `grid` has a row per region, with a multiplier per plan."""
        ends = self._ends(requirement, self.ranges)
        risk = np.tile(ends.ending[:, None], grid.shape[1])
        region = self.region if len(grid) > 1 else np.zeros(self.uncounted.nodes, np.int64)
        return self._best(Multipliers(grid, region, risk, ends.overrun), self.records)

    def for_vectors(self, errors: ErrorClass, vectors: Numbers, *, safety_first: bool = False) -> Candidates:
        """The best plan for each row of multipliers. With `safety_first`, only their ratios count, and not the value.

        A requirement with threshold 1 goes before all else, whatever its multiplier.
        """
        weights = vectors.copy()
        is_sure = budgets(errors.requirements) == 0
        weights[:, is_sure] = _PROHIBITIVE * np.maximum(weights.sum(axis=1, keepdims=True), 1)
        size = weights.sum(axis=1)
        weights[size == 0] = 1
        weights /= weights.sum(axis=1, keepdims=True)
        late = np.column_stack([each.chances(self.ranges.totals, self.layout.model)[0] for each in errors.requirements])
        size = np.full(len(size), SAFEST) if safety_first else size
        everywhere = np.zeros(self.uncounted.nodes, np.int64)
        best = self._best(Multipliers(size[None], everywhere, late @ weights.T, 1.0), record=True)
        order = best.order
        value = best.value[errors.errors][:, order]
        return Candidates(best.groups, vectors[order], value, self.risks(errors, best.groups))

    def values(self, errors: Ints, groups: list[Plans]) -> Numbers:
        """Per given error and plan."""
        return np.hstack([follow(self.uncounted, self.ranges, plans, self.advantage)[errors] for plans in groups])

    def risks(self, errors: ErrorClass, groups: list[Plans]) -> Numbers:
        """Per error of the class, plan and requirement."""
        nothing = np.zeros(self.uncounted.choices)
        risk = np.empty((len(errors.errors), sum(plans.plans for plans in groups), len(errors.requirements)))
        for j, requirement in enumerate(errors.requirements):
            ranges = self.layout.ranges((requirement,))
            ends = self._ends(requirement, ranges)
            # A lower bound has the same epochs, but for the last ones.
            shortened = [plans._replace(epoch=plans.epoch[: len(ranges.totals)]) for plans in groups]
            risk[:, :, j] = np.hstack(
                [follow(self.uncounted, ranges, plans, nothing, ends)[errors.errors] for plans in shortened]
            )
        return risk

    def memoryless_risks(self, errors: ErrorClass) -> Numbers:
        """Per error of the class and requirement, the risk of taking each node's `choice` whatever is spent."""
        return self.risks(errors, [memoryless(self.ranges, self.choice)])[:, 0]

    def _best(self, multipliers: Multipliers, record: bool) -> Best:
        return best_plans(
            self.uncounted, self.ranges, self.advantage, self.usable, self.choice, multipliers, self.margin, record
        )

    def _ends(self, requirement: Requirement, ranges: EpochRanges) -> Ends:
        late, on_time = requirement.chances(ranges.totals, self.layout.model)
        overrun = float(counts_misses(requirement))
        return Ends(late if overrun else -on_time, np.full(self.uncounted.nodes, overrun), overrun)


def budgets(requirements: Requirements) -> Numbers:
    return np.array([budget_of(each, exact=False) for each in requirements])
