"""Runs a scheduler that counts ticks, or lumps alone. It is told the time, and draws the ticks itself.

Every jump that it sees is a tick. The idle ticks between them come at what the jumps leave of the tick rate, so they
are drawn for the time that has passed. Where actions are held back they are drawn ahead, up to the first change.
"""

from bisect import bisect_right
from fractions import Fraction

import numpy as np

from prism_resilience.scheduler.controller.continuous import ContinuousController, Count, Moment
from prism_resilience.scheduler.naming import Mix

_TICKS_AHEAD = 1000
"""The most that are drawn in one call."""


class TickController(ContinuousController):
    @property
    def _tick_rate(self) -> Fraction:
        return self._table.header.settings.tick_rate or Fraction(0)

    def _paid(self, repair: Count | None, state: int, action: str) -> Count | None:
        """After an instant action."""
        if repair is None:
            return None
        cost = self._index.costs(state)[action]
        clock = self._clock
        if not clock.lumps:
            return repair._replace(counted=repair.counted + cost, spent=repair.spent + float(cost))
        lumps = min(repair.lumps + int(cost * self._tick_rate * clock.base), clock.base)
        spent = repair.spent + float((lumps - repair.lumps) * clock.lump_unit)
        return repair._replace(counted=repair.counted + cost, lumps=lumps, spent=spent)

    def _waiting(self, state: int, time: float, repair: Count | None, held: tuple[str, ...] | None) -> Moment:
        switches = self._switches(state)

        def coins(count: Count | None) -> dict[str, Mix]:
            return {action: self._decision(due, self._ticked(count, state, 1)) for action, due in switches.items()}

        def tossed(mixes: dict[str, Mix]) -> tuple[str, ...]:
            return tuple(action for action, mix in mixes.items() if self._toss(mix) == self._clock.hold)

        mixes = coins(repair)
        count = repair
        ticks = list[float]()
        held = following = tossed(mixes) if held is None else held
        ticking = self._is_ticking(state, repair)
        rate = self._idle_rate(state, ticking, [switches[action] for action in held])
        while switches and rate and following == held and len(ticks) < _TICKS_AHEAD:
            if ticking != self._is_ticking(state, count) or not (
                ticking or any(len(mix) > 1 for mix in mixes.values())
            ):
                break
            ticks.append((ticks[-1] if ticks else time) + self._dice.expovariate(rate))
            count = self._ticked(count, state, 1)
            following = tossed(mixes := coins(count))
        return Moment(state, time, repair, "", held, tuple(ticks), following)

    def _waited(self, last: Moment, time: float) -> Count | None:
        """With the idle ticks and the cost up to `time`."""
        if last.repair is None:
            return None
        elapsed = time - last.time
        ticks = bisect_right(last.ticks, time)
        if not last.ticks and self._is_ticking(last.state, last.repair):
            mean = min(self._idle_rate(last.state, True, []) * elapsed, 1e18)
            ticks = int(np.random.default_rng(self._dice.getrandbits(64)).poisson(mean))
        spent = last.repair.spent + float(self._clock.cost_rates[last.state]) * elapsed
        return self._ticked(last.repair._replace(spent=spent), last.state, ticks)

    def _at_jump(self, last: Moment, time: float) -> Count | None:
        return self._ticked(self._waited(last, time), last.state, 1)

    def _ticked(self, repair: Count | None, state: int, ticks: int) -> Count | None:
        (cost,) = self._index.costs(state).values()
        return repair and repair._replace(counted=repair.counted + ticks * cost)

    def _is_ticking(self, state: int, repair: Count | None) -> bool:
        counts = repair is not None and repair.counted <= self._clock.counts_to
        return counts and bool(self._tick_rate and self._clock.cost_rates[state])

    def _idle_rate(self, state: int, ticking: bool, held: list[int]) -> float:
        rates = self._clock.rates
        spare = float(self._tick_rate) * self._clock.cost_rates[state] - rates[state] if ticking else 0
        return float(max(spare, 0) + rates[held].sum())
