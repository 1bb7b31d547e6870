"""Column generation in one MEC. A column is a stationary flow, and the master's duals are the next multipliers.

Any policy gives a column, so most take a single round of the search. Only where that brings nothing does the search
close in, which then either finds a better column or lowers the upper bound. Only columns that are used get settled.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.elimination import Values
from prism_resilience.progress import report
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.pooled.master import (
    MOST_COLUMNS,
    Blend,
    Column,
    mix,
    new_column,
    overlap,
    safest,
    will_do,
)
from prism_resilience.synthesis.shared.bound import NodeValues, Staying
from prism_resilience.synthesis.shared.corrections import ROUGH, LumpedCorrection
from prism_resilience.synthesis.shared.gains import Aim, close_in
from prism_resilience.synthesis.shared.mec import Mecs
from prism_resilience.synthesis.shared.oracle import budgets
from prism_resilience.synthesis.shared.pooled.flows import FINEST, Flow, flow_of
from prism_resilience.synthesis.shared.pooled.lagrangian import lagrangians
from prism_resilience.synthesis.shared.pooled.part import counted, with_payoff
from prism_resilience.synthesis.shared.search import Search, first_search
from prism_resilience.synthesis.time_limit import NO_HURRY, NO_VERDICT, check_time

UNDECIDED = (
    "with shared plans, it could not be settled whether the shares of repairs on time can be met. "
    "Move a threshold a little, or use --engine per-error"
)
_PATIENCE = 4
"""The columns in a row that may bring nothing."""
_ROUGHEST = 1e-3
"""The most relative error that the frequencies of a column in use may have."""
_FREQUENCY_GOAL = 1e-4
"""For the solve that gives a new column its frequencies."""
_OPEN = 0.7
_MARGIN = 0.2
"""The shares of the gap that the master may leave open, and that keeping inside the budgets may cost."""
_HELD_NODES = 4_000_000
_FEWEST_HELD = 6
"""Beside those in use, so many nodes of all flows together are held, or so many flows."""
_SMALL = 10_000
"""With up to so many nodes, frequencies are cheap. They are then settled in full, and a threshold is met exactly."""


@dataclass(eq=False)
class Generation:
    mecs: Mecs
    goal: Goal = NO_HURRY
    flows: list[Flow] = field(default_factory=list)
    safe: list[Flow] = field(default_factory=list)
    """Those of a mixture within the budgets."""
    high: float = np.inf
    witness: Staying | None = None
    """Of `high`."""
    is_short: bool = False
    """Whether no flow within the budgets earns the floor."""
    search: Search | None = None
    ceiling: float = np.inf
    """What the latest round has shown that no flow exceeds. At a floor, that is per step with no repair running."""

    def __post_init__(self) -> None:
        self.counts = counted(self.mecs)
        self.budget = budgets(self.mecs.part.requirements)
        self.is_small = np.count_nonzero(self.mecs.members) <= _SMALL

    def columns(self, margin: float = 0.0) -> list[Column]:
        """One per flow. The budgets are cut by the share `margin`."""
        columns = []
        for place, flow in enumerate(self.flows):
            often = flow.often
            size = abs(self.budget) * (self.counts @ often)
            excess = ((flow.risk - self.budget[:, None]) * self.counts) @ often + margin * size
            columns.append(new_column(np.array([place]), np.ones(1), excess, size))
        return columns

    @property
    def payoffs(self) -> Numbers:
        return np.array([flow.payoff for flow in self.flows])

    def weighted(self, blend: Blend) -> list[tuple[Flow, float]]:
        """The flows that it uses."""
        weight = np.zeros(len(self.flows))
        for column, own in blend.parts():
            np.add.at(weight, column.choice, own * column.flow)
        return [(flow, float(own)) for flow, own in zip(self.flows, weight, strict=True) if own > 0]

    def settle(self, blend: Blend, accuracy: float) -> bool:
        """Says whether that changed a flow. One of little weight may be rougher."""
        accuracy = FINEST if self.is_small else accuracy
        parts = self.weighted(blend)
        whole = sum(weight * (self.counts @ flow.often) for flow, weight in parts)
        changed = False
        for flow, weight in parts:
            share = (weight * (self.counts @ flow.often) / np.maximum(whole, FLOATING.tiny)).max()
            changed |= flow.settle(min(accuracy / max(share, 1e-2), max(accuracy, _ROUGHEST)))
        return changed

    def is_connected(self, blend: Blend) -> bool:
        return overlap([np.flatnonzero(flow.support) for flow, _ in self.weighted(blend)])  # type: ignore[arg-type]

    def is_feasible(self, *, wants_room: bool = False) -> bool:
        """Whether a scheduler can stay in the MEC within the budgets. If so, it sets the `safe` flows.

        The search ignores the payoff. A gain below 0 then proves that every flow exceeds some budget.
        """
        rows = np.flatnonzero((self.budget != 0) & self.counts.any(axis=1))
        search = self.new_search(with_payoff(self.mecs, np.zeros(len(self.mecs.part.model.payoff))))
        search.scale = 1.0
        multipliers = np.zeros(len(self.budget))
        multipliers[rows] = 1 / abs(self.budget[rows])
        if not self.flows:
            self._add(search, multipliers)
        idle = 0
        for _ in range(MOST_COLUMNS):
            report(f"looking for shares on time that meet the thresholds: {len(self.flows)} policies")
            blend, multipliers = self._safest(rows)
            slack = blend.slack(FLOATING.tie)[rows].min(initial=1)
            if (slack >= 0 or idle > 1) and self.settle(blend, _room(blend, rows) / 30):
                continue
            if slack > 0 or (slack == 0 and self.is_connected(blend) and (idle >= _PATIENCE or not wants_room)):
                self.safe = [flow for flow, _ in self.weighted(blend)]
                return True
            if idle >= _PATIENCE:
                break
            check_time(self.goal, NO_VERDICT)
            search.scale = float(multipliers @ _size(blend)) or search.scale
            near = FLOATING.tie * search.scale
            known = -float(multipliers @ _excess(blend))
            if idle:
                self.set_multipliers(search, multipliers)
                self.close_in(search, partial(_until_sign_is_known, search, near))
                if slack < 0 and (search.high[0] < -near or search.is_short[0]):
                    return False
            new = self._add(search, multipliers, settled=idle > 1)
            if slack < 0 and self.ceiling < -near:
                return False
            gained = -float(multipliers @ new.excess) - known
            idle = 0 if gained > max(-known / 10, near) else idle + 1
        raise PrecisionError(UNDECIDED)

    def optimise(self, width: Callable[[float], float]) -> Blend:
        """A settled mixture within the budgets, and within `width` of `high` if the rounds get so far."""
        search = self.search = self.search or self._first_search()
        idle = 0
        latest = None
        estimate = np.inf
        for turn in range(MOST_COLUMNS):
            blend, multipliers = mix(self.columns(), self.payoffs)
            if not will_do(blend, self.payoffs, -np.inf):
                raise PrecisionError(UNDECIDED)
            low = float(blend.total(self.payoffs))
            allowed = width(min(self.high, search.scale))
            report(f"pooled round {turn + 1}: availability between {low:.9g} and {self.high:.9g}")
            is_over = idle >= _PATIENCE or self.is_short or (self.goal.is_overdue and self.witness)
            if self.high - low <= _OPEN * allowed or is_over:
                inside, margin = self._inside(blend, multipliers, _MARGIN * allowed)
                if not self.settle(inside, margin / 4):
                    return inside
                continue
            if idle > 1 and self.settle(blend, FINEST):
                continue
            self._drop_worst(blend, multipliers)
            # Where the latest multipliers may already close the gap, the values are nearest to being right.
            seems_closed = estimate - low <= _OPEN * allowed / 2 and idle < 2
            if idle or seems_closed:
                if not seems_closed:
                    self.set_multipliers(search, multipliers)
                self.close_in(search, partial(_until_decided, search, low, allowed))
                self._note_bound(search)
                self.is_short = bool(search.is_short[0])
                if self.high - low <= _OPEN * allowed:
                    continue
            latest = multipliers if idle or latest is None else _between(latest, multipliers)
            new = self._add(search, latest, settled=idle > 1)
            estimate = self.flows[-1].payoff - float(latest @ new.excess)
            gained = self.flows[-1].payoff - float(multipliers @ new.excess) - low
            idle = 0 if gained > allowed / 2 else idle + 1
        raise PrecisionError(UNDECIDED)

    def make_room(self) -> None:
        """Keep only the flows that are settled, which include all that are in use."""
        self.flows = [flow for flow in self.flows if flow.support is not None]
        if self.search:
            self.search.response = None

    def new_search(self, mecs: Mecs) -> Search:
        search = first_search(mecs)
        search.masters = ()
        if self.flows:
            search.frequency = self.flows[-1].frequency
            search.fills_in = self.flows[-1].fills_in
        return search

    def set_multipliers(self, search: Search, multipliers: Numbers) -> None:
        search.masters = lagrangians(self.mecs.part.requirements, self.counts, multipliers, self.budget.copy())
        search.is_short = np.zeros(1, bool)

    def close_in(self, search: Search, width: Callable[[float], float]) -> None:
        close_in(search, Aim(width, len(search.masters or ()), self.goal), doubted=bool(search.is_held[0]))
        search.leeway = 0.0

    def _first_search(self) -> Search:
        """With rough values for no requirement, which take no pass. Rounds from none give poor frequencies."""
        search = self.new_search(self.mecs)
        if self.mecs.is_whole:
            self.close_in(search, lambda _: ROUGH * search.scale)
            self._note_bound(search)
        return search

    def _add(self, search: Search, multipliers: Numbers, settled: bool = False) -> Column:
        """Make one round, and add the flow of its policy."""
        if not search.frequency.any():
            LumpedCorrection(search).find_frequency()
        self.set_multipliers(search, multipliers)
        residuals = search.improve()
        assert search.response
        flow = flow_of(search, self.mecs)
        self.flows.append(flow)
        if search is self.search:
            self._note_bound(search)
        self.ceiling = float(search.high[0])
        if search.is_held[0]:
            if max(residuals.unsettled, self.ceiling) < -1e-3 * search.fee[0]:
                self.ceiling = float(search.fee[0])
            flow.settle(FINEST)
            return self.columns()[-1]
        if search is self.search:
            flow.gain = float(search.gain[0])
            flow.earned = residuals.per_node.copy()
            flow.earned[search.uncounted.errors] += multipliers @ ((flow.risk - self.budget[:, None]) * self.counts)
            flow.earned[search.uncounted.errors] -= search.response.shortfall
        _Correction(search)(residuals, is_needed=True)
        flow.frequency = search.frequency
        flow.fills_in = search.fills_in
        if settled:
            flow.settle(FINEST)
        return self.columns()[-1]

    def _note_bound(self, search: Search) -> None:
        if search.high[0] < self.high:
            self.high = float(search.high[0])
            values = Values(search.values.high.copy(), search.values.low.copy())
            self.witness = Staying(search.gain.copy(), NodeValues(values, search.masters or ()))

    def _safest(self, rows: Ints) -> tuple[Blend, Numbers]:
        columns = self.columns()
        multipliers = np.zeros(len(self.budget))
        if not len(rows):
            return Blend(columns[-1:], np.ones(1)), multipliers
        blend, duals = safest(columns, rows)
        # Errors are charged about 1, however rare they are.
        multipliers[rows] = duals / (duals @ abs(self.budget[rows]))
        return blend, multipliers

    def _inside(self, best: Blend, multipliers: Numbers, loss: float) -> tuple[Blend, float]:
        """A mixture that keeps as far inside the budgets as this loss allows, and by what share of them."""
        least = best.total(self.payoffs) - loss
        margin = min(0.9 * loss / max(float(multipliers @ _size(best)), FLOATING.tiny), _ROUGHEST)
        while margin > FLOATING.tie and not self.is_small:
            blend = mix(self.columns(margin), self.payoffs)[0]
            if will_do(blend, self.payoffs, least):
                return blend, margin
            margin /= 4
        return best, 0.0

    def _drop_worst(self, blend: Blend, multipliers: Numbers) -> None:
        """Keep the flows that are in use, and of the others those that come nearest to it."""
        value = self.payoffs - np.array([column.excess for column in self.columns()]) @ multipliers
        needed = [*self.safe, *(flow for flow, _ in self.weighted(blend))]
        others = [self.flows[place] for place in np.argsort(-value) if self.flows[place] not in needed]
        dropped = others[max(_HELD_NODES // len(self.mecs.members), _FEWEST_HELD) :]
        self.flows = [flow for flow in self.flows if flow not in dropped]


class _Correction(LumpedCorrection):
    def find_frequency(self) -> None:
        self.search.frequency = self._solver().frequency(_FREQUENCY_GOAL)


def _between(latest: Numbers, duals: Numbers) -> Numbers:
    """The next multipliers go only halfway, since the duals swing and the values lag behind."""
    return np.asarray(np.where(latest * duals > 0, np.sqrt(latest * duals), (latest + duals) / 2))


def _until_decided(search: Search, low: float, allowed: float, high: float) -> float:
    """Any bracket will do that closes the gap to `low`, or that has a policy well above it."""
    return np.inf if high - low <= _OPEN * allowed or search.width <= (high - low) / 4 else allowed / 4


def _until_sign_is_known(search: Search, near: float, high: float) -> float:
    return np.inf if high < -near or search.width <= high / 2 else near / 4


def _excess(blend: Blend) -> Numbers:
    return np.asarray(sum(weight * column.excess for column, weight in blend.parts()))


def _size(blend: Blend) -> Numbers:
    return np.asarray(sum(weight * column.size for column, weight in blend.parts()))


def _room(blend: Blend, rows: Ints) -> float:
    """The least share of a budget that it leaves. One that no repair counts for is left whole."""
    size = _size(blend)[rows]
    return float(np.divide(-_excess(blend)[rows], size, out=np.ones(len(size)), where=size > 0).min(initial=1))
