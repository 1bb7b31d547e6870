"""Where real-clock plans get and what they do there, as tables.

In a situation, the spent cost is the number of a *cell*, which reaches from one edge to the next. The last is `LATE`.
"""

from bisect import bisect_left, bisect_right
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.epochs.cells.grid import START, Edge
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask, Rows, join_rows, owners, starts, take_rows
from prism_resilience.scheduler.listing import DecisionListing, DrawnPlans, in_words
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.real.reach import RealClockReach
from prism_resilience.scheduler.situations import NO_PLAN, DecisionTable, Situations, situations

MOST_UNITS = 2**61


def units_to_pass(edge: Edge, unit: Fraction) -> int:
    """The fewest units of lumps that pass the edge on their own."""
    whole, rest = divmod(edge.cost, unit)
    return min(whole + (edge.above or rest > 0), MOST_UNITS)


class CellTables:
    def __init__(self, reach: RealClockReach) -> None:
        self._reach = reach
        self._stored = stored = reach.stored
        used = {stored.edges[k] for k in np.unique(stored.switches.edge).tolist()}
        self.edges = tuple(sorted({START, *used, stored.edges[-1], Edge(stored.bound, above=True)}))
        """Those at which something changes, and the bound."""
        self.late_from = self.edges.index(Edge(stored.bound, above=True))
        self.stored_edge = np.array([bisect_right(stored.edges, each) - 1 for each in self.edges])
        """Per cell, the last of the plans' own edges that it has passed."""
        self._is_open = np.diff(stored.model.space.choice_start) > 1
        self._deciding = np.flatnonzero(self._is_open & stored.timed.repairing)

    @property
    def size(self) -> int:
        """At most so many situations of repairs have a choice."""
        return len(self._deciding) * len(self.edges) * self._stored.plans

    def places(self, at: Situations) -> Ints:
        """Per situation, the place among its state's options of the one that is taken, or -1."""
        stored = self._stored
        edge = self.stored_edge[np.where(at.spent >= 0, at.spent, -1)]
        in_repair = stored.places(at.state, np.maximum(at.plan - 1, 0), edge)
        return np.where(at.spent == IDLE, stored.idle[at.state], in_repair)

    def table(self, share: float = 1.0) -> DecisionTable:
        """Before the last cell it has only situations with a choice, and of those about `share`."""
        reached = self._reached
        if share < 1:
            dice = np.random.default_rng(0)
            reached = np.array([each & (dice.random(each.shape, np.float32) < share) for each in reached])
        plan, place, cell = np.nonzero(reached)
        return self._table_at(self._deciding[place], cell, plan)

    def changes(self) -> DecisionTable:
        """The table as `onward`: before the last cell, only where it changes with the cell or from plan to plan."""
        state, cell, runs = self._lineups(self._deciding[self._reached.any(axis=(0, 2))])
        pair = owners(runs.start)
        return replace(self._table_at(state[pair], cell[pair], runs.column), onward=True)

    def listed(self, names: ChoiceNames) -> DecisionListing:
        stored = self._stored
        model = stored.model
        of_option, mixes = in_words(names, owners(stored.option_start), stored.options)
        idle = np.flatnonzero((stored.idle >= 0) & ~model.error)
        late = np.flatnonzero((stored.late >= 0) & ~model.operational)
        state = np.append(idle, late)
        spent = np.repeat([IDLE, LATE], [len(idle), len(late)])
        mix = of_option[stored.option_start[state] + np.append(stored.idle[idle], stored.late[late])]

        changed, cell, runs = self._lineups(np.intersect1d(self._deciding, stored.switches.state))
        runs = runs._replace(value=of_option[stored.option_start[changed[owners(runs.start)]] + runs.value])
        errors = np.flatnonzero(np.diff(stored.draw.start))
        drawn = DrawnPlans(errors, take_rows(stored.draw, errors), changed, cell, runs)
        return DecisionListing(np.full(len(state), -1), state, spent, mix, mixes, drawn)

    def _lineups(self, states: Ints) -> tuple[Ints, Ints, Rows]:
        """These states with their first cell and each at which a plan may change, and a row for each such pair.

        That has plans, each with the place of the option that holds from it on.
        """
        stored = self._stored
        count = len(self.edges) - 1
        _, state, edge, _ = stored.switches
        since = np.searchsorted(self.stored_edge, np.append(edge, len(stored.edges) - 1))
        keys = [states * count, (state * count + since[:-1])[np.isin(state, states) & (since[:-1] < count)]]
        keys += [states * count + since[-1]] * bool(since[-1] < count)
        state, cell = np.divmod(np.unique(np.concatenate(keys)), count)
        picks = stored.places(state[:, None], np.arange(stored.plans), self.stored_edge[cell, None])
        decided = (picks >= 0).any(axis=1)
        picks = picks[decided]
        row, plan = np.nonzero((np.diff(picks, axis=1, prepend=-2) != 0) & (picks >= 0))
        return state[decided], cell[decided], Rows(starts(np.bincount(row)), plan, picks[row, plan])

    @cached_property
    def _reached(self) -> Mask:
        """Per plan, state of a repair with a choice, and cell before the last."""
        reach = self._reach
        count = len(self.edges) - 1
        # A cell of the passes may hold the bound, and so be two of these.
        first = np.array([bisect_right(self.edges, each) - 1 for each in reach.cells.edges])
        last = np.array([bisect_left(self.edges, each) - 1 for each in reach.cells.edges[1:]], np.int64)
        plan, state, cell = reach.decisions()
        kept = self._is_open[state]
        place = np.searchsorted(self._deciding, state[kept])
        reached = np.zeros((self._stored.plans, len(self._deciding), count), bool)
        for own in (first, last):
            reached[plan[kept], place, own[cell[kept]]] = True
        late = reach.uncounted.state[reach.met & reach.uncounted.late]
        reached[:, np.isin(self._deciding, late), first[-1] :] = True
        return reached

    def _table_at(self, state: Ints, cell: Ints, plan: Ints) -> DecisionTable:
        """That with no cost counted, and in these situations of repairs, whose plans count from 0."""
        stored = self._stored
        uncounted = self._reach.uncounted
        met = np.flatnonzero(self._reach.met)
        is_error = np.isin(met, uncounted.errors)
        errors = uncounted.state[met[is_error]]
        others = met[~is_error]
        numbered = int(stored.plans > 1)
        at = situations(
            np.append(uncounted.state[others], state),
            np.append(np.where(uncounted.late[others], LATE, IDLE), cell),
            plan=np.append(np.full(len(others), NO_PLAN), plan + 1),
        )
        decision = self._options_at(at)
        at = at._replace(plan=numbered * at.plan * (at.spent < self.late_from))

        draw = take_rows(stored.draw, errors)
        first = situations(errors[owners(draw.start)], 0 * draw.column, plan=draw.column + 1)
        start, choice, coin = self._options_at(first)
        opening = Rows(start[draw.start], choice, coin * draw.value[owners(start)])
        drawn = np.append(numbered * (draw.column + 1)[owners(start)], np.full(len(decision.column), NO_PLAN))
        at = Situations(*map(np.append, situations(errors, 0 * errors, errors), at))
        return DecisionTable(at, np.arange(len(at.state)) < len(errors), join_rows([opening, decision]), drawn)

    def _options_at(self, at: Situations) -> Rows:
        return take_rows(self._stored.options, self._stored.option_start[at.state] + self.places(at))
