"""Runs the scheduler of a continuous-time model: it is told the time, and works out the cost by its own clock."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from fractions import Fraction
from numbers import Real
from typing import Any, NamedTuple

from prism_resilience.errors import InputError
from prism_resilience.language.source import listing
from prism_resilience.model.timed.copies import NO_REPAIR
from prism_resilience.numerals import numeral
from prism_resilience.scheduler.controller.index import SavedIndex
from prism_resilience.scheduler.naming import Mix
from prism_resilience.scheduler.saved.clock import SavedClock
from prism_resilience.scheduler.saved.table import ERROR, OPERATIONAL
from prism_resilience.sources.names import identifier


class Count(NamedTuple):
    """The memory of a running repair."""

    error: int
    plan: int
    counted: Fraction
    lumps: int
    spent: float
    """The real cost."""


class Moment(NamedTuple):
    """A state since some time. The controller has chosen `action` there, or else time passes."""

    state: int
    time: float
    repair: Count | None
    action: str = ""
    held: tuple[str, ...] = ()
    ticks: tuple[float, ...] = ()
    """The idle ticks that are drawn ahead, or a real clock's next change. After the last, `next_held` holds."""
    next_held: tuple[str, ...] = ()

    @property
    def until(self) -> float:
        return self.ticks[-1] if self.ticks else math.inf


def written(moment: Moment) -> dict[str, Any]:
    """As plain data that JSON can hold."""
    repair = moment.repair and {**moment.repair._asdict(), "counted": numeral(moment.repair.counted)}
    return {**moment._asdict(), "repair": repair}


def recalled(data: Mapping[str, Any], index: SavedIndex) -> Moment:
    """The inverse of `written`. What is damaged raises KeyError, TypeError or ValueError."""
    moment = Moment(**data)
    states = range(len(index.table.kind))
    if repair := data["repair"]:
        error, plan, counted, lumps, spent = Count(**repair)
        repair = Count(states.index(error), int(plan), Fraction(counted), int(lumps), float(spent))
    state = states.index(moment.state)
    if moment.action not in ("", *index.costs(state)):
        raise ValueError(moment.action)
    held = tuple(moment.held)
    following = tuple(moment.next_held)
    ticks = tuple(map(float, moment.ticks))
    return Moment(state, float(moment.time), repair, moment.action, held, ticks, following)


class ContinuousController(ABC):
    """`draw` gives the plan for an error, and `toss` the side of a coin by what that has left of its random number."""

    def __init__(
        self,
        index: SavedIndex,
        clock: SavedClock,
        dice: random.Random,
        draw: Callable[[int], int],
        toss: Callable[[Mix], str],
    ) -> None:
        self._index = index
        self._table = index.table
        self._clock = clock
        self._dice = dice
        self._draw = draw
        self._toss_on = toss
        self._own = [name for name in self._table.header.variables if name not in clock.own_variables]

    def step(self, last: Moment | None, values: Mapping[str, int | bool], time: object, after: object) -> Moment:
        if isinstance(time, bool) or not isinstance(time, Real) or not math.isfinite(time):
            raise InputError(f"in continuous time, choose needs time=, a number in the model's unit, not {time!r}.")
        now = float(time)
        if last and now < last.time:
            raise InputError(f"the time {now:g} is before that of an earlier call, {last.time:g}.")
        if not hasattr(values, "keys") or any(name not in values for name in self._own):
            raise InputError(f"choose takes a mapping with the values of {listing(self._own)}.")
        while last and last.until <= now:
            last = self._waiting(last.state, last.until, self._waited(last, last.until), last.next_held)
        if last is None:
            return self._enter(values, now, None)
        if not self._clock.rates[last.state]:
            return self._enter(values, now, self._paid(last.repair, last.state, last.action))
        before = self._index.valuation(last.state)
        if after is None and all(values[name] == before[name] for name in self._own):
            return self._unchanged(last, now)
        return self._enter(values, now, self._jumped(last, now, after))

    def spent(self, moment: Moment) -> Fraction | None:
        """The real cost of the running repair as the moment began, with its action."""
        state, _, repair, action, *_ = moment
        repair = repair if self._clock.rates[state] else self._paid(repair, state, action)
        return None if repair is None else Fraction(repr(repair.spent))

    @abstractmethod
    def _paid(self, repair: Count | None, state: int, action: str) -> Count | None:
        """After an instant action."""

    @abstractmethod
    def _waiting(self, state: int, time: float, repair: Count | None, held: tuple[str, ...] | None) -> Moment:
        """Time begins to pass in this state. `held` is what was drawn ahead for this moment, if anything."""

    @abstractmethod
    def _waited(self, last: Moment, time: float) -> Count | None:
        """With the cost up to `time`."""

    def _unchanged(self, last: Moment, time: float) -> Moment:
        """It is told the same state again."""
        return last

    def _at_jump(self, last: Moment, time: float) -> Count | None:
        return self._waited(last, time)

    def _counted(self, repair: Count) -> Fraction:
        """The amount by which the table is read."""
        return repair.counted

    def _enter(self, values: Mapping[str, int | bool], time: float, repair: Count | None) -> Moment:
        state = self._find(values, NO_REPAIR)
        if state is not None and self._table.kind[state] == OPERATIONAL:
            repair = None
        elif repair or state is None:
            state = self._find(values, repair.lumps if repair else 0)
        if state is None:
            shown = ", ".join(f"{name}={str(values[name]).lower()}" for name in self._own)
            raise InputError(
                f"unknown state ({shown}): under this scheduler, {self._table.header.model} never gets there."
            )
        if repair is None and self._table.kind[state] == ERROR:
            repair = Count(state, self._draw(state), Fraction(0), 0, 0.0)
        if self._clock.rates[state]:
            return self._waiting(state, time, repair, None)
        return Moment(state, time, repair, self._toss_on(self._decision(state, repair)))

    def _jumped(self, last: Moment, time: float, after: object) -> Count | None:
        repair = self._at_jump(last, time)
        lumps = {action: due for action, due in self._due(last.state).items() if any(self._index.costs(due).values())}
        if repair and lumps and not isinstance(after, str):
            raise InputError(
                f"in the state before, {listing(map(repr, lumps))} would have cost something. Say with after= which "
                'action has happened, or "" if it has no name.'
            )
        if isinstance(after, str) and after and after not in lumps:
            # The clock has the actions in letters, digits and `_`.
            after = identifier(after)
        if isinstance(after, str) and after in lumps:
            taken = next(name for name in self._index.costs(lumps[after]) if name != self._clock.hold)
            return self._paid(repair, lumps[after], taken)
        return repair

    def _switches(self, state: int) -> dict[str, int]:
        """Of the states in which an action is due, those in which it may be held back."""
        return {action: due for action, due in self._due(state).items() if len(self._index.costs(due)) > 1}

    def _decision(self, state: int, repair: Count | None) -> Mix:
        offered = list(self._index.costs(state))
        if len(offered) == 1:
            return ((offered[0], Fraction(1)),)
        if repair is None:
            mix = self._index.idle(state)
        else:
            # A run that the model allows has a decision. One that has left it gets the nearest.
            where = state, repair.error, repair.plan, self._counted(repair)
            mix = self._index.in_repair(*where) or self._index.nearest(*where)
        if mix is None:
            raise InputError(
                f"the scheduler has no decision for the state ({self._table.describe(state)}): in the model, no run "
                "gets there like this. Was choose called at every change of state?"
            )
        return mix

    def _toss(self, mix: Mix) -> str:
        names, chances = zip(*mix, strict=True)
        return str(names[0] if len(mix) == 1 else self._dice.choices(names, list(map(float, chances)))[0])

    def _due(self, state: int) -> dict[str, int]:
        """The states in which an action is due, from one in which time passes."""
        values = self._index.valuation(state)
        found = {action: self._index.find(values | {name: True}) for action, name in self._clock.due.items()}
        return {action: due for action, due in found.items() if due is not None}

    def _find(self, values: Mapping[str, int | bool], lumps: int) -> int | None:
        own = dict.fromkeys(self._clock.due.values(), 0) | ({self._clock.lumps: lumps} if self._clock.lumps else {})
        return self._index.find({name: values[name] for name in self._own} | own)
