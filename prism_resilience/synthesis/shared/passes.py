"""What the masters ask of the passes over the spent cost. Those go over epochs, or over the cells of a real clock."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from prism_resilience.epochs.forward import Flows
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows
from prism_resilience.scheduler.real.plans import RealClockPlans
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.synthesis.viability import budget_of

Requirements = tuple[Requirement, ...]
StoredPlans = SharedPlans | RealClockPlans


class PlanGroup(Protocol):
    """Plans that one pass has made. Only passes of the same kind can read them."""

    @property
    def plans(self) -> int: ...

    @property
    def choice(self) -> Ints:
        """Per node, its choice with no cost counted."""


Group = TypeVar("Group", bound=PlanGroup)


class Choosing(NamedTuple):
    """As in `Oracle`."""

    usable: Mask
    choice: Ints
    advantage: Numbers
    margin: float
    records: bool


class Figures(NamedTuple):
    """A row per error, and then a multiplier or a row of them. A risk may have a further entry per requirement."""

    value: Numbers
    risk: Numbers


class Chosen(NamedTuple):
    """Plans for some multipliers."""

    groups: Sequence[PlanGroup]
    order: Ints
    """For the plans of one group after another, the places of their multipliers."""
    own: Figures
    bounding: Figures | None = None
    """If the plans are not quite the best, figures whose  value - multipliers * risks  no plan exceeds."""


class Lane(NamedTuple):
    """A plan: a lane of some plans at the nodes `among` those given, and elsewhere the late choice."""

    plans: PlanGroup
    lane: int
    among: Mask


class Passes(ABC, Generic[Group]):
    """Errors are given by their places in `UncountedMdp.errors`. A `draw` has a row of plans per node."""

    @abstractmethod
    def for_grid(self, task: Choosing, requirement: Requirement, grid: Numbers) -> Chosen:
        """For all errors, with the figures in the order of the multipliers. `grid` has a row of those per region."""

    @abstractmethod
    def for_vectors(
        self, task: Choosing, errors: Ints, requirements: Requirements, vectors: Numbers, safety_first: bool
    ) -> Chosen:
        """With the figures in the order of the plans."""

    @abstractmethod
    def memoryless(self, choice: Ints) -> Group: ...

    @abstractmethod
    def joined(self, groups: Sequence[Group], choice: Ints) -> Group:
        """Single plans from one oracle as one group, with another choice for when no cost is counted."""

    @abstractmethod
    def follow(self, plans: Group, reward: Numbers) -> Numbers:
        """Per error and plan, what a repair earns within range."""

    @abstractmethod
    def risks(self, groups: Sequence[Group], errors: Ints, requirements: Requirements) -> Numbers:
        """Per given error, plan and requirement."""

    @abstractmethod
    def flows(self, groups: Sequence[Group], inflow: Numbers) -> Flows:
        """`inflow` has a row per error, and a column for each plan of the groups in turn."""

    @abstractmethod
    def reached(self, plans: Group, draw: Rows, source: int, stop: int) -> Mask:
        """The nodes that a run from `source` meets until it is at `stop`."""

    @abstractmethod
    def closed_classes(self, plans: Group, draw: Rows, among: Mask) -> Ints:
        """Per node `among` those given, which no run leaves, its closed class or -1."""

    @abstractmethod
    def stored(self, choice: Ints, lanes: list[Lane], draw: Rows, coins: Rows | None) -> StoredPlans:
        """The scheduler with these plans. Here `draw` has a row per state, and `coins` one per node."""


def budgets(requirements: Requirements) -> Numbers:
    return np.array([budget_of(each, exact=False) for each in requirements])
