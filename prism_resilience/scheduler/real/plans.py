"""Plans that are step functions of the real spent cost: what has accrued, and the lumps that have been paid."""

from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.cells.grid import START, Edge
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import UniformisedModel, clockless
from prism_resilience.numeric.arrays import Ints, Rows, starts

__all__ = ["Edge", "RealClockPlans", "Switches", "memoryless_plans"]


class Switches(NamedTuple):
    """In the order of the first three. From that edge on, the state takes the option at `place` under that plan."""

    plan: Ints
    state: Ints
    edge: Ints
    place: Ints


@dataclass(frozen=True, eq=False)
class RealClockPlans:
    """States and choices are those of the chain of jumps.

    Before its first switch, and from the last edge on, a state in a repair takes its `late` option.
    """

    timed: TimedModel
    bound: Fraction
    option_start: Ints
    options: Rows
    """State s has the rows `option_start[s] : option_start[s + 1]`: choices of the model, and their probabilities."""
    idle: Ints
    late: Ints
    """Per state, the place among its options with no repair running and in a late repair, or -1 for no decision."""
    edges: tuple[Edge, ...]
    """Ascending from the spent cost 0. They may go on beyond the bound."""
    switches: Switches
    draw: Rows
    """Per state: at an error, the plans that its repair may follow and their probabilities. Plans count from 0."""

    @cached_property
    def uniformised(self) -> UniformisedModel:
        return clockless(self.timed)

    @property
    def model(self) -> RepairModel:
        return self.uniformised.model

    @property
    def plans(self) -> int:
        return int(max(self.draw.column.max(initial=0), self.switches.plan.max(initial=0))) + 1

    def edge_at(self, spent: Fraction) -> int:
        """The number of the last edge that a repair has passed when it has spent so much."""
        return bisect_right(self.edges, Edge(spent)) - 1

    def places(self, state: Ints, plan: Ints, edge: Ints) -> Ints:
        """In each case, the place among the state's options of the one that a repair takes from that edge on."""
        own = plan * len(self.late) + state
        if not len(self._keys):
            return np.asarray(self.late[state] + 0 * (own + edge))
        latest = np.searchsorted(self._keys, own * len(self.edges) + edge, "right") - 1
        has_switched = (latest >= 0) & (self._keys[latest] // len(self.edges) == own) & (edge < len(self.edges) - 1)
        return np.where(has_switched, self.switches.place[latest], self.late[state])

    @cached_property
    def _keys(self) -> Ints:
        plan, state, edge, _ = self.switches
        return np.asarray((plan * len(self.late) + state) * len(self.edges) + edge)


def memoryless_plans(timed: TimedModel, bound: Fraction, idle: Ints, late: Ints) -> RealClockPlans:
    """One plan with no switch. The options are the model's choices."""
    model = timed.jumps
    choices = len(model.cost)
    errors = int(model.error.sum())
    none = np.zeros(0, np.int64)
    return RealClockPlans(
        timed,
        bound,
        model.space.choice_start,
        Rows(np.arange(choices + 1), np.arange(choices), np.ones(choices)),
        idle,
        late,
        (START,),
        Switches(none, none, none, none),
        Rows(starts(model.error), np.zeros(errors, np.int64), np.ones(errors)),
    )
