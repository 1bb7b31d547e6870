"""The passes for a spent cost that is a sum of whole units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from prism_resilience.epochs import reach
from prism_resilience.epochs.choosing import SAFEST, Best, Multipliers, best_plans
from prism_resilience.epochs.following import follow
from prism_resilience.epochs.forward import Flows, flows
from prism_resilience.epochs.plans import Plans, memoryless
from prism_resilience.epochs.ranges import EpochRanges, hopeful, regions
from prism_resilience.epochs.repairs import MdpArrays, read, room_for_branches
from prism_resilience.epochs.rows import Ends
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.transitions import LARGE
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.memory import release_memory
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.synthesis.shared.compacting import EpochLane, compact
from prism_resilience.synthesis.shared.layout import Layout
from prism_resilience.synthesis.shared.passes import Choosing, Chosen, Figures, Lane, Passes, Requirements, budgets
from prism_resilience.synthesis.viability import counts_misses

_PROHIBITIVE = 1e100
"""The multiplier of a requirement with threshold 1, as a multiple of all others together."""


class EpochLayout(Layout):
    """`limit` is on the pairs of a state and a spent cost."""

    def __init__(self, model: RepairModel, limit: int) -> None:
        super().__init__(model)
        self._limit = limit
        self._ranges: dict[int, EpochRanges] = {}
        self._regions: dict[int, Ints] = {}

    def passes(self, promised: Requirements) -> "EpochPasses":
        return EpochPasses(self, promised, self.ranges(promised))

    def ranges(self, requirements: Requirements) -> EpochRanges:
        """The pairs from which a repair can still be on time for one of the requirements."""
        last = self._last(requirements)
        if last not in self._ranges:
            self._ranges[last] = hopeful(self.uncounted, last, self._limit)
        return self._ranges[last]

    def regions(self, requirements: Requirements) -> Ints:
        last = self._last(requirements)
        if last not in self._regions:
            self._regions[last] = regions(self.uncounted, self.ranges(requirements))
        return self._regions[last]

    def size(self, requirements: Requirements) -> tuple[int, int]:
        ranges = self.ranges(requirements)
        times = 1 + ranges.last - ranges.first
        return int(times.sum()), int(times @ _branches(self.uncounted.arrays))

    def keep_only(self, requirements: Requirements) -> None:
        wanted = {self._last((each,)) for each in requirements}
        self._ranges = {last: each for last, each in self._ranges.items() if last in wanted}
        self._regions = {last: each for last, each in self._regions.items() if last in wanted}

    def make_room(self) -> None:
        if self.model.space.transitions.count >= LARGE:
            vars(self).pop("uncounted", None)
            self.keep_only(())
            release_memory(LARGE)

    def refine(self, factor: float) -> None:
        """Its plans are the best."""

    def _last(self, requirements: Requirements) -> int:
        return max(each.last(self.model.cost_unit) for each in requirements)


@dataclass(frozen=True, eq=False)
class EpochPasses(Passes[Plans]):
    layout: EpochLayout
    promised: Requirements
    ranges: EpochRanges

    @property
    def uncounted(self) -> UncountedMdp:
        return self.layout.uncounted

    def for_grid(self, task: Choosing, requirement: Requirement, grid: Numbers) -> Chosen:
        ends = self._ends(requirement, self.ranges)
        risk = np.tile(ends.ending[:, None], grid.shape[1])
        region = self.layout.regions(self.promised) if len(grid) > 1 else np.zeros(self.uncounted.nodes, np.int64)
        best = self._best(task, Multipliers(grid, region, risk, ends.overrun))
        return Chosen(best.groups, best.order, Figures(best.value, best.risk))

    def for_vectors(
        self, task: Choosing, errors: Ints, requirements: Requirements, vectors: Numbers, safety_first: bool
    ) -> Chosen:
        weights = vectors.copy()
        is_sure = budgets(requirements) == 0
        weights[:, is_sure] = _PROHIBITIVE * np.maximum(weights.sum(axis=1, keepdims=True), 1)
        size = weights.sum(axis=1)
        weights[size == 0] = 1
        weights /= weights.sum(axis=1, keepdims=True)
        late = np.column_stack([each.chances(self.ranges.totals, self.layout.model)[0] for each in requirements])
        size = np.full(len(size), SAFEST) if safety_first else size
        everywhere = np.zeros(self.uncounted.nodes, np.int64)
        best = self._best(task._replace(records=True), Multipliers(size[None], everywhere, late @ weights.T, 1.0))
        order = best.order
        value = best.value[errors][:, order]
        return Chosen(best.groups, order, Figures(value, self.risks(best.groups, errors, requirements)))

    def memoryless(self, choice: Ints) -> Plans:
        return memoryless(self.ranges, choice)

    def joined(self, groups: Sequence[Plans], choice: Ints) -> Plans:
        pick = np.column_stack([each.pick for each in groups]).ravel()
        return groups[0]._replace(pick=pick, plans=len(groups), choice=choice)

    def follow(self, plans: Plans, reward: Numbers) -> Numbers:
        return follow(self.uncounted, self.ranges, plans, reward)

    def risks(self, groups: Sequence[Plans], errors: Ints, requirements: Requirements) -> Numbers:
        nothing = np.zeros(self.uncounted.choices)
        risk = np.empty((len(errors), sum(plans.plans for plans in groups), len(requirements)))
        for j, requirement in enumerate(requirements):
            ranges = self.layout.ranges((requirement,))
            ends = self._ends(requirement, ranges)
            # A lower bound has the same epochs, but for the last ones.
            shortened = [plans._replace(epoch=plans.epoch[: len(ranges.totals)]) for plans in groups]
            risk[:, :, j] = np.hstack(
                [follow(self.uncounted, ranges, plans, nothing, ends)[errors] for plans in shortened]
            )
        return risk

    def flows(self, groups: Sequence[Plans], inflow: Numbers) -> Flows:
        return flows(self.uncounted, self.ranges, groups, inflow)

    def reached(self, plans: Plans, draw: Rows, source: int, stop: int) -> Mask:
        choice = plans.choice.copy()
        choice[stop] = -1
        run = reach.run_of(self.uncounted, self.ranges, plans._replace(choice=choice), draw)
        return reach.reached(run, np.array([source])).nodes

    def closed_classes(self, plans: Plans, draw: Rows, among: Mask) -> Ints:
        return reach.classes(reach.run_of(self.uncounted, self.ranges, plans, draw), among, np.zeros(0, np.int64))

    def stored(self, choice: Ints, lanes: list[Lane], draw: Rows, coins: Rows | None) -> SharedPlans:
        bound = Promise(self.promised).reach(self.layout.model.cost_unit)
        columns = [EpochLane(cast(Plans, plans), lane, among) for plans, lane, among in lanes]
        return compact(self.uncounted, self.ranges, bound, choice, columns, draw, coins)

    def _best(self, task: Choosing, multipliers: Multipliers) -> Best:
        usable, choice, advantage, margin, records = task
        return best_plans(self.uncounted, self.ranges, advantage, usable, choice, multipliers, margin, records)

    def _ends(self, requirement: Requirement, ranges: EpochRanges) -> Ends:
        late, on_time = requirement.chances(ranges.totals, self.layout.model)
        overrun = float(counts_misses(requirement))
        return Ends(late if overrun else -on_time, np.full(self.uncounted.nodes, overrun), overrun)


@kernel
def _branches(arrays: MdpArrays) -> Ints:
    """Per node, those of all its choices."""
    count = np.zeros(len(arrays.state), np.int64)
    room = room_for_branches(arrays)
    for node in range(len(count)):
        for choice in range(arrays.choice_start[node], arrays.choice_start[node + 1]):
            count[node] += read(arrays, node, choice, room)
    return count
