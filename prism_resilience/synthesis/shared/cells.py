"""The passes for a real clock. Plans are constant on cells, which are split wherever that loses most."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from fractions import Fraction
from typing import cast

import numpy as np

from prism_resilience.epochs.cells import reach
from prism_resilience.epochs.cells.backward import REWARD_ONLY, RepairRewards, best_plans, follow
from prism_resilience.epochs.cells.forward import flows
from prism_resilience.epochs.cells.grid import START, Cells, Edge, cells_with, cuts, rest_for
from prism_resilience.epochs.cells.plans import CellPlans, memoryless
from prism_resilience.epochs.cells.system import RepairSystem
from prism_resilience.epochs.choosing import SAFEST
from prism_resilience.epochs.forward import Flows
from prism_resilience.errors import LimitError
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, starts
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.kernels import in_parallel
from prism_resilience.scheduler.real.plans import RealClockPlans, Switches
from prism_resilience.synthesis.shared.compacting import with_coins
from prism_resilience.synthesis.shared.layout import Layout
from prism_resilience.synthesis.shared.passes import Choosing, Chosen, Figures, Lane, Passes, Requirements, budgets
from prism_resilience.synthesis.viability import counts_misses

_FIRST_CELLS = 6
"""To a bound."""
_MOST_ADDED = 20_000
"""The cells that splitting may add."""
_MOST_PIECES = 4
_ROUGHER = 300
"""Times the usual Poisson weight is left out of a pass whose risks no mixture is made from."""
_SPREAD = 0.05
"""The share of the regret that is put down to a cell's neighbours, and to all cells. Switches move between passes."""


class Resolution:
    """The cells for some bounds, and how much the latest plans have lost in each. `limit` is on rows times cells."""

    def __init__(self, timed: TimedModel, system: RepairSystem, bounds: Sequence[Fraction], limit: int) -> None:
        self.timed = timed
        self.system = system
        self.bound = max(bounds)
        edges = [Edge(bound, above=True) for bound in bounds]
        if timed.has_lumps or not system.paying[system.uncounted.roots].all():
            # Decisions before any cost has accrued come with a positive chance, and so get cells of their own.
            edges.append(START._replace(above=True))
        self.cells = cells_with(edges, system.lumps, system.fastest)
        if system.rows * self.cells.count > limit:
            raise LimitError(
                f"cut by spent cost, the repairs have {system.rows * self.cells.count:,} states, and the limit is "
                f"{limit:,}. Raise it with --max-unfolded"
            )
        self._most = min(self.cells.count + _MOST_ADDED, limit // system.rows)
        self._regret = np.zeros(self.cells.count)
        if timed.has_choices:
            ends = [float(min(each for each in bounds if each >= edge.cost)) for edge in self.cells.edges[1:]]
            self._split(np.ceil(_FIRST_CELLS * self.cells.width / np.maximum(ends, FLOATING.tiny)).astype(int))

    def note(self, regret: Numbers) -> None:
        """`regret` is per cell and plan. Each plan has the same say, and later passes have more."""
        shares = regret / np.maximum(regret.sum(axis=0), FLOATING.tiny)
        self._regret = self._regret * 0.9 ** regret.shape[1] + shares.sum(axis=1)

    def refine(self, factor: float) -> bool:
        """Cut the regret by about this factor. Says whether there was room for more cells."""
        width = self.cells.width
        cubes = width**3 / max((width**3).sum(), FLOATING.tiny)
        if not cubes.any():
            return False
        regret = self._regret / max(self._regret.sum(), FLOATING.tiny)
        beside = np.maximum(np.append(regret[1:], 0), np.append(0, regret[:-1]))
        regret = (regret + _SPREAD * (beside + cubes)) * (width > 0)
        phase = np.arange(len(width)) % self._period
        # A cell that is cut in n loses about 1/n^2 as much. The fewest cuts go by the cube root.
        root = np.cbrt(np.bincount(phase, regret))
        pieces = np.clip(np.rint(root * math.sqrt(factor * root.sum() / regret.sum())), 1, _MOST_PIECES).astype(int)
        pieces[root.argmax()] = max(pieces[root.argmax()], 2)
        return self._split(pieces[phase])

    @property
    def _period(self) -> int:
        return self.cells.before(Edge(self.cells.unit)) if self.cells.unit else max(self.cells.count, 1)

    def _split(self, pieces: Ints) -> bool:
        cells = self.cells
        period = self._period
        if np.maximum(pieces[np.arange(cells.count) % period], 1).sum() > self._most:
            return False
        edges = list(cells.edges)
        for cell in np.flatnonzero(pieces[:period] > 1).tolist():
            edges += cuts(cells.edges[cell].cost, cells.edges[cell + 1].cost, int(pieces[cell]))
        self.cells = cells_with(edges, self.system.lumps, self.system.fastest)
        self._regret = np.zeros(self.cells.count)
        return True


class View(Enum):
    """What the figures of the oracle are about."""

    BOTH = auto()
    """The plans, with a bound on all others beside them."""
    PLANS = auto()
    """The plans, as if none were better. What can be had then can really be had."""
    BOUND = auto()
    """The schedulers that are told the number of steps in each cell. What they cannot have, none can."""


class CellLayout(Layout):
    """For requirements whose bounds are among those of the resolution."""

    # Passes over fine cells are dear, and cells are never merged again.
    loss_per_residual = 3e-3

    def __init__(self, resolution: Resolution, view: View) -> None:
        super().__init__(resolution.system.uncounted.model)
        self.uncounted = resolution.system.uncounted
        self._resolution = resolution
        self._view = view

    def passes(self, promised: Requirements) -> "CellPasses":
        return CellPasses(self._resolution, self._view, rest_for(each.threshold for each in promised))

    def regions(self, requirements: Requirements) -> Ints:
        return np.zeros(self.uncounted.nodes, np.int64)

    def size(self, requirements: Requirements) -> tuple[int, int]:
        uncounted = self.uncounted
        cells = self._resolution.cells.count
        nodes = uncounted.nodes + cells * int(uncounted.late.sum())
        return nodes, len(uncounted.arrays.matrix.target) + (cells + 1) * len(self._resolution.system.arrays.target)

    def keep_only(self, requirements: Requirements) -> None:
        """It holds nothing per bound."""

    def make_room(self) -> None:
        """It is no larger than the model."""

    def refine(self, factor: float) -> None:
        self._resolution.refine(factor)


@dataclass(frozen=True, eq=False)
class CellPasses(Passes[CellPlans]):
    """New plans are on the present cells. Older ones keep theirs."""

    resolution: Resolution
    view: View
    rest: float

    @property
    def system(self) -> RepairSystem:
        return self.resolution.system

    def for_grid(self, task: Choosing, requirement: Requirement, grid: Numbers) -> Chosen:
        groups, order, own, bounding = self._best(task, slice(None), (requirement,), grid.T)
        place = np.argsort(order)

        def along_grid(figures: Figures) -> Figures:
            return Figures(figures.value[:, place], figures.risk[:, place, 0])

        return Chosen(groups, order, along_grid(own), bounding and along_grid(bounding))

    def for_vectors(
        self, task: Choosing, errors: Ints, requirements: Requirements, vectors: Numbers, safety_first: bool
    ) -> Chosen:
        multipliers = np.where(vectors.any(axis=1, keepdims=True) | (not safety_first), vectors, 1.0)
        multipliers[:, budgets(requirements) == 0] = SAFEST
        return self._best(task, errors, requirements, multipliers)

    def memoryless(self, choice: Ints) -> CellPlans:
        return memoryless(self.resolution.cells, choice)

    def joined(self, groups: Sequence[CellPlans], choice: Ints) -> CellPlans:
        return replace(groups[0], pick=np.concatenate([each.pick for each in groups], axis=2), choice=choice)

    def follow(self, plans: CellPlans, reward: Numbers) -> Numbers:
        return follow(self.system, plans, reward, [REWARD_ONLY], self.rest)[:, :, 0]

    def risks(self, groups: Sequence[CellPlans], errors: Ints, requirements: Requirements) -> Numbers:
        found = [follow(self.system, plans, None, _risks(plans.cells, requirements), self.rest) for plans in groups]
        return np.concatenate([each[errors] for each in found], axis=1)

    def flows(self, groups: Sequence[CellPlans], inflow: Numbers) -> Flows:
        return flows(self.system, groups, inflow, self.rest)

    def reached(self, plans: CellPlans, draw: Rows, source: int, stop: int) -> Mask:
        choice = plans.choice.copy()
        choice[stop] = -1
        return reach.search(reach.run_graph(self.system, plans, choice, draw), np.array([source])).nodes

    def closed_classes(self, plans: CellPlans, draw: Rows, among: Mask) -> Ints:
        return reach.classes(reach.run_graph(self.system, plans, plans.choice, draw), among)

    def stored(self, choice: Ints, lanes: list[Lane], draw: Rows, coins: Rows | None) -> RealClockPlans:
        uncounted = self.system.uncounted
        space = uncounted.model.space
        tosses = np.diff(coins.start) > 0 if coins else np.zeros(len(choice), bool)
        groups = [cast(CellPlans, lane.plans) for lane in lanes]
        edges = sorted({edge for cells in {each.cells for each in groups} for edge in cells.edges})
        found = [self._switches(lane, np.where(tosses, -1, choice), choice >= 0, edges) for lane in lanes]
        plan = np.repeat(np.arange(len(lanes)), [len(each[0]) for each in found])
        node, edge, taken = np.concatenate(found, axis=1)
        used, edge = np.unique(np.append(edge, [0, len(edges) - 1]), return_inverse=True)

        decides = np.flatnonzero((choice >= 0) & ~mask(uncounted.nodes, uncounted.errors))
        offered = mask(len(space.action), uncounted.arrays.option[np.append(taken, choice[decides])].astype(np.int64))
        before = starts(offered)
        option_start = before[space.choice_start]
        options = Rows(np.arange(before[-1] + 1), np.flatnonzero(offered), np.ones(before[-1]))

        def place_of(node: Ints, choice: Ints) -> Ints:
            return np.asarray(
                before[uncounted.arrays.option[choice]] - before[space.choice_start[uncounted.state[node]]]
            )

        place = np.full(uncounted.nodes, -1)
        place[decides] = place_of(decides, choice[decides])
        if coins and tosses.any():
            option_start, options, place[tosses] = with_coins(uncounted, option_start, options, coins)
        idle, late = np.full((2, space.states), -1)
        idle[uncounted.state[~uncounted.late]] = place[~uncounted.late]
        late[uncounted.state[uncounted.late]] = place[uncounted.late]
        switches = Switches(plan, uncounted.state[node], edge[:-2], place_of(node, taken))
        own_edges = tuple(edges[k] for k in used.tolist())
        resolution = self.resolution
        return RealClockPlans(
            resolution.timed, resolution.bound, option_start, options, idle, late, own_edges, switches, draw
        )

    def _switches(self, lane: Lane, late: Ints, decides: Mask, edges: list[Edge]) -> Ints:
        """Three rows: the nodes, the places among `edges` at which their choices change, and the new choices."""
        uncounted = self.system.uncounted
        plans = cast(CellPlans, lane.plans)
        differs = (plans.slot >= 0) | (plans.choice != late)
        nodes = np.flatnonzero(lane.among & decides & uncounted.late & (plans.choice >= 0) & differs)
        taken = np.repeat(plans.choice[nodes, None], plans.cells.count, axis=1)
        slot = plans.slot[nodes]
        first = uncounted.choice_start[nodes[slot >= 0], None]
        taken[slot >= 0] = first + plans.pick[:, slot[slot >= 0], lane.lane].T
        row, cell = np.nonzero(np.diff(taken, prepend=late[nodes, None]))
        edge = np.array([bisect_left(edges, each) for each in plans.cells.edges])
        return np.array([nodes[row], edge[cell], taken[row, cell]])

    def _best(self, task: Choosing, errors: Ints | slice, requirements: Requirements, multipliers: Numbers) -> Chosen:
        system = self.system
        cells = self.resolution.cells
        usable, choice, advantage, margin, _ = task
        columns = [REWARD_ONLY, *_risks(cells, requirements)]
        weight = np.column_stack((np.ones(len(multipliers)), -multipliers))
        is_only_a_bound = self.view != View.BOUND and self.resolution.timed.has_choices
        rest = self.rest * (_ROUGHER if is_only_a_bound else 1)
        found = best_plans(system, cells, advantage, columns, usable, choice, weight, margin, rest)
        self.resolution.note(np.hstack([each.regret for each in found]))
        groups = [each.plans for each in found]

        def figures(parts: list[Numbers]) -> Figures:
            sums = np.concatenate([part[errors] for part in parts], axis=1)
            return Figures(sums[:, :, 0], sums[:, :, 1:])

        order = np.concatenate([np.arange(first, len(weight), len(groups)) for first in range(len(groups))])
        bounding = figures([each.sums for each in found])
        if not is_only_a_bound:
            return Chosen(groups, order, bounding)
        own = figures(in_parallel(lambda plans: follow(system, plans, advantage, columns, self.rest), groups))
        return Chosen(groups, order, own, bounding if self.view == View.BOTH else None)


def _risks(cells: Cells, requirements: Requirements) -> list[RepairRewards]:
    return [
        RepairRewards(cells.within(each.bound), 0.0, 1.0, 1.0, 1.0)
        if counts_misses(each)
        else RepairRewards(cells.within(each.bound), -1.0, 0.0, 0.0, 0.0)
        for each in requirements
    ]
