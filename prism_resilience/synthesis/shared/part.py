"""Viability with shared plans: the least risks of all errors of a class come from the same few passes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from prism_resilience.epochs.links import ending_policy
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, row_sums
from prism_resilience.numeric.graph import mask, reachable
from prism_resilience.synthesis.shared.grid import first_grid
from prism_resilience.synthesis.shared.layout import ErrorClass, Layout, Requirements, applying, error_classes
from prism_resilience.synthesis.shared.master import Master
from prism_resilience.synthesis.shared.oracle import Oracle, budgets
from prism_resilience.synthesis.shared.passes import Passes
from prism_resilience.synthesis.shared.pool import first_pool
from prism_resilience.synthesis.shared.slack import Safest, least_risks, safest
from prism_resilience.synthesis.viability import NO_LIMIT, Part, slack_of


@dataclass(frozen=True, eq=False)
class SharedPart(Part):
    """Its nodes and choices are those of the uncounted MDP."""

    layout: Layout

    @property
    def uncounted(self) -> UncountedMdp:
        return self.layout.uncounted

    @property
    def unfolding(self) -> Unfolding:
        return self.uncounted.unfolding

    @property
    def model(self) -> RepairModel:
        return self.layout.model

    @property
    def initial(self) -> Ints:
        return self.uncounted.initial

    @property
    def choice_start(self) -> Ints:
        return self.uncounted.choice_start

    @property
    def errors(self) -> Ints:
        return self.uncounted.errors[self._places]

    @property
    def passes(self) -> Passes[Any]:
        return self.layout.passes(self.requirements)

    @property
    def promise(self) -> Promise:
        return Promise(self.requirements)

    @property
    def size(self) -> tuple[int, int]:
        """The states and transitions that a pass goes over."""
        return self.layout.size(self.requirements)

    @cached_property
    def classes(self) -> list[ErrorClass]:
        return error_classes(self.requirements, applying(self.requirements, self._states), self._places)

    @cached_property
    def safest(self) -> list[Safest]:
        """Per class. Where one pass finds the plans again, they are not kept."""
        return [safest(self._risk_oracle(each.requirements), each) for each in self.classes]

    @cached_property
    def slack(self) -> Ints:
        slack = np.ones(len(self.uncounted.errors), np.int64)
        for found in self.safest:
            slack[found.draws.errors] = found.slack
        return slack[self._places]

    @cached_property
    def risk(self) -> Numbers:
        first, *others = self.requirements
        risk = np.full(len(self.uncounted.errors), 0.0 if self.counts_misses else -1.0)
        applies = np.column_stack((first.applies(self._states), applying(others, self._states)))
        for errors in error_classes(self.requirements, applies, self._places):
            oracle = self._risk_oracle(errors.requirements)
            if errors.requirements[0] is not first:
                risk[errors.errors[self._cannot_meet(errors)]] = NO_LIMIT
            elif len(errors.requirements) > 1:
                risk[errors.errors] = least_risks(oracle, errors)
            else:
                risk[errors.errors] = safest(oracle, errors).risk[:, 0, 0]
        return risk[self._places]

    def restricted(self, usable: Mask) -> Self:
        return self.with_repairs_ending(usable).reached_from(mask(self.uncounted.nodes, self.initial))

    def with_repairs_ending(self, usable: Mask) -> Self:
        """The largest part within these choices, wherever runs start. It overwrites them."""
        return replace(self, usable=usable, ending=ending_policy(self.uncounted.arrays, usable))

    def reached_from(self, sources: Mask) -> Self:
        if self.usable.all():
            return self
        met = reachable(*self.uncounted.edges(self.usable), sources)
        return replace(self, usable=self.usable & self.uncounted.per_choice(met), ending=np.where(met, self.ending, -1))

    @property
    def loops(self) -> Ints:
        """The choices by which a repair stays at its node for sure. They never end it, so none of them is `usable`."""
        uncounted = self.uncounted
        barred = np.flatnonzero(~self.usable & uncounted.per_choice((self.ending >= 0) & uncounted.late))
        first, target, _ = uncounted.branches(barred)
        leaves = target != uncounted.owner(barred)[owners(first)]
        return np.asarray(barred[row_sums(first, leaves * 1.0) == 0])

    def oracle(self, choice: Ints | None = None, advantage: Numbers | None = None) -> Oracle:
        """For plans within this part. By default they are judged by their risks alone."""
        choice = self.ending if choice is None else choice
        advantage = np.zeros(len(self.usable)) if advantage is None else advantage
        return Oracle(self.layout, self.requirements, self.usable, choice, advantage)

    def first_masters(self, among: Mask | None = None) -> tuple[Master, ...]:
        """For the errors of this part, or for those `among` all errors."""
        masters: list[Master] = []
        for errors, safe in zip(self.classes, self.safest, strict=True):
            errors = errors if among is None else errors._replace(errors=errors.errors[among[errors.errors]])
            if len(errors.errors) and len(errors.requirements) > 1:
                masters.append(first_pool(errors, safe))
            elif len(errors.errors):
                masters.append(first_grid(errors, int(self.layout.regions(self.requirements).max()) + 1))
        return tuple(masters)

    def safest_with_plans(self) -> list[Safest]:
        """Per class."""
        return [
            found if len(errors.requirements) > 1 else safest(self.oracle(), errors)
            for errors, found in zip(self.classes, self.safest, strict=True)
        ]

    def needs_plan(self, choice: Ints) -> Mask:
        """Per error, whether it is in this part and misses a requirement if each node always takes its `choice`."""
        misses = np.zeros(len(self.uncounted.errors), bool)
        for errors in self.classes:
            slack = slack_of(self.oracle(choice).memoryless_risks(errors), budgets(errors.requirements))
            misses[errors.errors] = (slack < 0).any(axis=1)
        return misses

    @cached_property
    def _places(self) -> Ints:
        """Those of its errors in `UncountedMdp.errors`."""
        return np.flatnonzero(self.ending[self.uncounted.errors] >= 0)

    @property
    def _states(self) -> Ints:
        return self.uncounted.state[self.errors]

    def _risk_oracle(self, requirements: Requirements) -> Oracle:
        if len(requirements) > 1:
            return self.oracle()
        return replace(self.oracle(), promised=requirements, records=False)

    def _cannot_meet(self, errors: ErrorClass) -> Mask:
        """Per error of the class. A search stops at the first that fail, so it is repeated on the others."""
        fails = np.zeros(len(errors.errors), bool)
        while not fails.all():
            rest = np.flatnonzero(~fails)
            own = errors._replace(errors=errors.errors[rest])
            slack = safest(self._risk_oracle(own.requirements), own).slack
            fails[rest] = slack < 0
            if len(own.requirements) == 1 or (slack >= 0).all():
                break
        return fails


def largest_part(layout: Layout, requirements: Requirements) -> SharedPart:
    """The largest part in which every repair can end. Refuses a range that is past the layout's limit."""
    layout.keep_only(requirements)
    layout.passes(requirements)
    everything = np.ones(layout.uncounted.choices, bool)
    return SharedPart(requirements, everything, layout.uncounted.errors[:0], layout).restricted(everything)
