"""Runs a scheduler with a real clock. The spent cost is kept exactly, from the times as they are written."""

import math
from bisect import bisect_right
from fractions import Fraction

from prism_resilience.epochs.cells.grid import Edge
from prism_resilience.scheduler.controller.continuous import ContinuousController, Count, Moment
from prism_resilience.scheduler.naming import Mix, as_printed


class RealClockController(ContinuousController):
    def _counted(self, repair: Count) -> Fraction:
        return Fraction(self._cell(Edge(repair.counted)))

    def _paid(self, repair: Count | None, state: int, action: str) -> Count | None:
        return repair and _with_more(repair, self._index.costs(state)[action])

    def _waited(self, last: Moment, time: float) -> Count | None:
        elapsed = as_printed(time) - as_printed(last.time)
        return last.repair and _with_more(last.repair, self._cost_rate(last.state) * elapsed)

    def _unchanged(self, last: Moment, time: float) -> Moment:
        return self._waiting(last.state, time, self._waited(last, time), None)

    def _waiting(self, state: int, time: float, repair: Count | None, held: tuple[str, ...] | None) -> Moment:
        """A coin is tossed ahead, for the next time that its action is due, and again after that."""
        switches = self._switches(state)
        accruing = self._cost_rate(state) if repair else Fraction(0)
        ahead = repair
        until = math.inf
        if repair and accruing:
            cell = self._cell(Edge(repair.counted, above=True))
            ahead = self._inside(repair, cell)
            if edge := self._next_change(list(switches.values()), repair, cell):
                until = _not_before(as_printed(time) + (edge.cost - repair.counted) / accruing)
        mixes = {action: self._decision(due, ahead) for action, due in switches.items()}
        held = tuple(action for action, mix in mixes.items() if self._toss(mix) == self._clock.hold)
        if again := sum(self._clock.rates[switches[action]] for action in held if len(mixes[action]) > 1):
            until = min(until, math.nextafter(time + self._dice.expovariate(again), math.inf))
        return Moment(state, time, repair, "", held, (until,) * (until < math.inf))

    def _next_change(self, states: list[int], repair: Count, cell: int) -> Edge | None:
        """The first edge after this cell at which one of the states decides otherwise."""
        schedule = self._table.schedule
        assert schedule is not None
        start, amount, _ = schedule.changes
        last = len(self._clock.edges) - 1
        cells = {self._table.amounts[k] for state in states for k in amount[start[state] : start[state + 1]].tolist()}

        def decisions(cell: int) -> list[Mix | None]:
            return [self._index.in_repair(state, repair.error, repair.plan, Fraction(cell)) for state in states]

        now = decisions(cell)
        later = (each for each in sorted({*map(math.ceil, cells), last}) if each > cell)
        return next((self._clock.edges[each] for each in later if decisions(each) != now), None)

    def _inside(self, repair: Count, cell: int) -> Count:
        """As if it had spent an amount within this cell, which is more than a point."""
        start, *end = (edge.cost for edge in self._clock.edges[cell : cell + 2])
        return repair._replace(counted=(start + end[0]) / 2 if end else start + 1)

    def _cell(self, spent: Edge) -> int:
        return bisect_right(self._clock.edges, spent) - 1

    def _cost_rate(self, state: int) -> Fraction:
        return as_printed(float(self._clock.cost_rates[state]))


def _with_more(repair: Count, cost: Fraction) -> Count:
    return repair._replace(counted=repair.counted + cost, spent=float(repair.counted + cost))


def _not_before(time: Fraction) -> float:
    try:
        rounded = float(time)
    except OverflowError:
        return math.inf
    return rounded if as_printed(rounded) >= time else math.nextafter(rounded, math.inf)
