"""What real-clock plans reach, and the closed classes in which their runs end up."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.epochs.cells.grid import Cells, Edge, cells_with
from prism_resilience.epochs.cells.plans import CellPlans
from prism_resilience.epochs.cells.reach import ReachedCells, RunGraph, classes, run_graph, search
from prism_resilience.epochs.cells.system import RepairSystem, repair_system, with_paying_marked
from prism_resilience.epochs.uncounted import UncountedMdp, uncounted_mdp
from prism_resilience.errors import InputError
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, starts, take_rows
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.scheduler.real.plans import RealClockPlans
from prism_resilience.scheduler.situations import FinitePath


@dataclass(frozen=True, eq=False)
class RealClockReach:
    """Its nodes and choices are those of the uncounted MDP whose choices are the scheduler's options."""

    stored: RealClockPlans

    @cached_property
    def uncounted(self) -> UncountedMdp:
        stored = self.stored
        model = with_paying_marked(stored.timed)
        # An average is accurate to a share of the largest payoff, so a penalty that is never paid must not count.
        offered = mask(len(model.cost), stored.options.column)
        return uncounted_mdp(replace(model, payoff=model.payoff * offered), stored.option_start, stored.options)

    @cached_property
    def system(self) -> RepairSystem:
        return repair_system(self.stored.timed, self.uncounted)

    @cached_property
    def choice(self) -> Ints:
        """Per node, its choice with no cost counted, or -1."""
        uncounted = self.uncounted
        place = np.where(uncounted.late, self.stored.late[uncounted.state], self.stored.idle[uncounted.state])
        place[uncounted.errors] = np.where(np.diff(self.draw.start)[uncounted.errors] > 0, 0, -1)
        return np.where(place >= 0, uncounted.choice_start[:-1] + place, -1)

    @cached_property
    def draw(self) -> Rows:
        """Per node."""
        uncounted = self.uncounted
        start, plan, chance = take_rows(self.stored.draw, uncounted.state[uncounted.errors])
        drawn = chance > 0
        node = uncounted.errors[owners(start)][drawn]
        return Rows(starts(np.bincount(node, minlength=uncounted.nodes)), plan[drawn], chance[drawn])

    @cached_property
    def plans(self) -> CellPlans:
        """On the cells that the plans themselves need."""
        return self.plans_for(())

    @property
    def cells(self) -> Cells:
        return self.plans.cells

    def plans_for(self, bounds: Iterable[Fraction]) -> CellPlans:
        """On cells that also have an edge at each of these bounds."""
        stored = self.stored
        system = self.system
        used = {stored.edges[k] for k in np.unique(stored.switches.edge).tolist()} | {stored.edges[-1]}
        cells = cells_with(used | {Edge(bound, above=True) for bound in bounds}, system.lumps, system.fastest)
        edge = np.array([bisect_right(stored.edges, each) - 1 for each in cells.edges[:-1]], np.int64)
        nodes = np.flatnonzero(self._switching)
        state = self.uncounted.state[nodes]
        pick = np.empty((cells.count, len(nodes), stored.plans), np.uint16)
        for plan in range(stored.plans):
            pick[:, :, plan] = np.maximum(stored.places(state[:, None], np.array(plan), edge), 0).T
        slot = np.where(self._switching, np.cumsum(self._switching) - 1, -1)
        choice = np.where(self._switching, np.maximum(self.choice, self.uncounted.choice_start[:-1]), self.choice)
        return CellPlans(cells, np.where(self._lost, -1, choice), slot, pick)

    @property
    def met(self) -> Mask:
        """Per node, whether a run gets there."""
        return self._reached.nodes

    def decisions(self) -> tuple[Ints, Ints, Ints]:
        """The plans, states and `cells` in which a repair may be, for the states in which no cost accrues."""
        free = np.flatnonzero(self.uncounted.late & ~self.system.paying)
        plan, place, cell = np.nonzero(self._reached.free.reshape(self.stored.plans, len(free), self.cells.count))
        return plan, self.uncounted.state[free[place]], cell

    @cached_property
    def label(self) -> Ints:
        """Per node, its closed class or -1."""
        return classes(self._graph, self.met)

    def run_to(self, error: int) -> FinitePath:
        uncounted = self.uncounted
        goal = int(uncounted.arrays.from_idle[error])
        choice, node = search(self._graph, uncounted.initial, goal).path[::-1].reshape(-1, 2).T
        states = uncounted.state[node]
        # Neither the start of a repair nor the passing of time is a step.
        moves = np.flatnonzero(np.diff(states))
        taken = np.where(choice[moves + 1] >= 0, choice[moves + 1], self.choice[node[moves]])
        option = self.stored.option_start[states[moves]] + taken - uncounted.choice_start[node[moves]]
        steps = zip(option.tolist(), states[moves + 1].tolist(), strict=True)
        choices = np.array([self._choice_to(*step) for step in steps], np.int64)
        return FinitePath([int(states[0]), *states[moves + 1].tolist()], choices)

    def _choice_to(self, option: int, state: int) -> int:
        """Of the choices that an option mixes, one that may lead to the state."""
        _, branch_start, target, _ = self.stored.model.space.mdp
        mixed = take_rows(self.stored.options, np.array([option])).column.tolist()
        return int(next(each for each in mixed if state in target[branch_start[each] : branch_start[each + 1]]))

    @cached_property
    def _graph(self) -> RunGraph:
        return run_graph(self.system, self.plans, self.choice, self.draw)

    @cached_property
    def _reached(self) -> ReachedCells:
        reached = search(self._graph, self.uncounted.initial)
        for node in np.flatnonzero(reached.nodes & (self.choice < 0))[:1]:
            state = self.stored.model.space.describe(int(self.uncounted.state[node]))
            raise InputError(f"the scheduler reaches the state {state} and decides nothing there")
        return reached

    @cached_property
    def _switching(self) -> Mask:
        """Per node, whether some plan departs from its late option."""
        stored = self.stored
        _, state, _, place = stored.switches
        departs = mask(len(stored.late), state[place != stored.late[state]])
        return np.asarray(departs[self.uncounted.state] & self.uncounted.late & ~self.system.paying)

    @cached_property
    def _lost(self) -> Mask:
        """The nodes from which a repair never ends, pays or reads the clock again. It might as well be late."""
        uncounted = self.uncounted
        taken = mask(uncounted.choices, self.choice[self.choice >= 0])
        start, _, lump = self.system.branches
        paid = owners(start)[lump >= 0]
        goes_on = ~uncounted.late | self.system.paying | self._switching
        goes_on[uncounted.owner(paid[taken[paid]])] = True
        return ~reaching(*uncounted.edges(taken), goes_on)
