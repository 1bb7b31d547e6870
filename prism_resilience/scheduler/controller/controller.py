"""Runs a scheduler in service: it is told each state, keeps the memory itself, and answers with an action."""

import math
import os
import random
import struct
from bisect import bisect_right
from collections.abc import Mapping
from fractions import Fraction
from itertools import accumulate
from numbers import Integral, Rational, Real
from typing import Any, NamedTuple, Self

from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath
from prism_resilience.language.source import listing
from prism_resilience.numerals import numeral, read_number
from prism_resilience.scheduler.controller.continuous import ContinuousController, Moment, recalled, written
from prism_resilience.scheduler.controller.index import SavedIndex, as_offered, unit_of
from prism_resilience.scheduler.controller.real import RealClockController
from prism_resilience.scheduler.controller.ticks import TickController
from prism_resilience.scheduler.naming import Coin, Side
from prism_resilience.scheduler.saved.reading import read_table
from prism_resilience.scheduler.saved.table import ERROR, OPERATIONAL, SavedScheduler

ROUNDING = 1e-9
"""A cost that is told as a float counts as a whole multiple of the model's unit if it is within this share of one."""
_DICE = struct.Struct(">625I")


class _Repair(NamedTuple):
    error: int
    plan: int
    spent: Fraction
    """Before the latest step."""
    adrift: bool
    """Whether it has been told a cost or an action, and may so have left the model."""


class _Step(NamedTuple):
    state: int
    action: str
    repair: _Repair | None


class Controller:
    """A scheduler to run. Call `choose` once for every step of the system, also where there is only one choice.

    Get one from `Controller.load` or from `Scheduler.controller`. Its coins follow from `seed`, if one is given.
    For a ctmc or ma, call `choose` with the `time` whenever the state changes, and at `until` if it does not.
    """

    def __init__(self, table: SavedScheduler, seed: int | None = None) -> None:
        if not isinstance(seed, Integral | None):
            raise InputError(f"the seed must be a whole number, not {seed!r}")
        self._table = table
        self._index = SavedIndex(table)
        self._dice = random.Random(seed if seed is None else int(seed))
        self._unspent: Fraction | None = None
        """What the coins of this step have left of its one random number."""
        self.reset()

    @classmethod
    def load(cls, path: AnyPath, seed: int | None = None) -> Self:
        """The controller in a `.json` or `.json.gz` file. It needs neither the model nor Storm."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"expected the path of a saved scheduler, not {type(path).__name__}")
        if str(path).lower().endswith(".toml"):
            raise InputError(
                f"{path}: rules need their model. Give it as model=, or save them first with verify --export FILE.json."
            )
        return cls(read_table(path), seed)

    def __repr__(self) -> str:
        spent = self.repair_spent
        running = "no repair running" if spent is None else f"in a repair that has cost {numeral(spent)}"
        return f"<Controller for {self._table.header.model}, {running}>"

    @property
    def repair_spent(self) -> Fraction | None:
        """What the running repair has cost, the action last chosen included, or None if no repair is running."""
        if self._moment and (continuous := self._continuous):
            return continuous.spent(self._moment)
        last = self._last
        return last.repair.spent + self._index.costs(last.state)[last.action] if last and last.repair else None

    @property
    def repair_late(self) -> bool:
        """Whether the running repair has cost more than the bound: of several, the largest."""
        return (self.repair_spent or 0) > (self._table.header.settings.bound or 0)

    @property
    def requirements(self) -> tuple[str, ...]:
        """Those that the scheduler is for, as `--require` takes them."""
        return tuple(each.text for each in self._table.header.settings.promise.requirements)

    @property
    def repair_plan(self) -> int | None:
        """The plan that the running repair has drawn, counted from 1, where errors share their plans."""
        last = self._moment or self._last
        return last.repair.plan + 1 if last and last.repair and self._table.schedule else None

    @property
    def held(self) -> frozenset[str]:
        """In a ctmc, the actions to hold back from the latest `choose` on."""
        return frozenset(self._moment.held if self._moment else ())

    @property
    def until(self) -> float:
        """The time at which `held` may change though the state does not. Call `choose` again then."""
        return self._moment.until if self._moment else math.inf

    def reset(self) -> None:
        """Forget the running repair, for a new run of the system."""
        self._last: _Step | None = None
        self._moment: Moment | None = None

    def choose(
        self,
        values: Mapping[str, int | bool],
        *,
        spent: float | Fraction | str | None = None,
        time: float | None = None,
        after: str | None = None,
    ) -> str:
        """The action to take in the state with these values of the model's variables. Further keys are ignored.

        It is `""` for a state whose only command is unnamed. Where actions do not tell a state's choices apart, it is
        a name like `go@pump.2`: the second command of the module `pump`. An error leaves the memory as it was.

        `spent` is what the running repair has really cost so far. It replaces the controller's own count.

        In continuous time it needs the `time`, and answers `""` where time passes. `after` names the action whose jump
        has just happened, which it needs to know only where one has a cost of its own.
        """
        if continuous := self._in_time(spent, time, after):
            self._moment = continuous.step(self._moment, values, time, after)
            return self._moment.action
        self._last = self._step(values, spent)
        return self._last.action

    def advise(
        self,
        values: Mapping[str, int | bool],
        *,
        spent: float | Fraction | str | None = None,
        time: float | None = None,
        after: str | None = None,
    ) -> str:
        """What `choose` would answer now. Neither the memory nor the coins move on."""
        dice = self._dice.getstate()
        try:
            if continuous := self._in_time(spent, time, after):
                return continuous.step(self._moment, values, time, after).action
            return self._step(values, spent).action
        finally:
            self._dice.setstate(dice)

    def override(self, action: str) -> None:
        """Say that this action was taken in place of the one that `choose` has just returned."""
        if (last := self._moment or self._last) is None:
            raise InputError("there is no action to override. Call choose for the state first.")
        state = last.state
        offered = self._index.costs(state)
        if not isinstance(action, str) or (action := as_offered(action, offered)) not in offered:
            raise InputError(
                f"the state ({self._table.describe(state)}) has no choice {action!r}. "
                f"Its choices are {listing(map(repr, offered))}."
            )
        if isinstance(last, Moment):
            self._moment = last._replace(action=action)
        elif len(offered) > 1 and action != last.action:
            self._last = _Step(state, action, last.repair and last.repair._replace(adrift=True))

    def memory(self) -> dict[str, Any]:
        """All that the controller remembers, with the state of its coins, as plain data that JSON can hold."""
        last = self._last
        valuation = self._index.valuation
        saved: dict[str, Any] = {"scheduler": self._signature, "state": None, "action": None, "repair": None}
        if last:
            saved |= {"state": valuation(last.state), "action": last.action}
        if last and last.repair:
            error, plan, spent, adrift = last.repair
            saved["repair"] = {"error": valuation(error), "plan": plan + 1, "spent": numeral(spent), "adrift": adrift}
        if self._moment:
            saved["moment"] = written(self._moment)
        return saved | {"coins": _DICE.pack(*self._dice.getstate()[1]).hex()}

    def restore(self, memory: Mapping[str, Any]) -> None:
        """Go on from where `memory` was called, on any controller for this model and bound."""
        dice = random.Random()
        try:
            if memory["scheduler"] != self._signature:
                raise InputError("this memory is from a controller for another model or bound.")
            dice.setstate((dice.VERSION, _DICE.unpack(bytes.fromhex(memory["coins"])), None))
            last = None if memory["state"] is None else self._remembered(memory)
            moment = recalled(memory["moment"], self._index) if "moment" in memory else None
        except (KeyError, TypeError, ValueError, struct.error):
            raise InputError("this is not what a controller's memory() returns, or it is damaged.") from None
        self._last = last
        self._moment = moment
        self._dice = dice

    @property
    def _continuous(self) -> ContinuousController | None:
        clock = self._table.header.clock
        self._unspent = None
        if clock is None:
            return None
        kind = RealClockController if clock.edges else TickController
        return kind(self._index, clock, self._dice, self._draw, self._toss)

    def _in_time(self, spent: object, time: object, after: object) -> ContinuousController | None:
        if self._table.header.clock is None and (time, after) != (None, None):
            raise InputError("time= and after= are for a ctmc or ma. This controller counts steps, or is told spent=.")
        if self._table.header.clock and spent is not None:
            raise InputError("in continuous time the controller is told time=, and works out the cost itself.")
        return self._continuous

    @property
    def _signature(self) -> str:
        digest = self._table.header.digest
        return f"{digest.states}-{digest.labels}-{digest.costs}-{numeral(self._table.header.bound)}"

    def _remembered(self, memory: Mapping[str, Any]) -> _Step:
        step = _Step(self._index.state(memory["state"]), memory["action"], None)
        repair = memory["repair"]
        if step.action not in self._index.costs(step.state):
            raise ValueError(step.action)
        if repair is None:
            return step
        error = self._index.state(repair["error"])
        plan = repair["plan"]
        spent = read_number(repair["spent"])
        plans = self._table.schedule.plans if self._table.schedule else 1
        if self._table.kind[error] != ERROR or plan not in range(1, plans + 1) or spent is None or spent < 0:
            raise ValueError(repair)
        return step._replace(repair=_Repair(error, int(plan) - 1, spent, bool(repair["adrift"])))

    def _step(self, values: Mapping[str, int | bool], spent: object) -> _Step:
        state = self._index.state(values)
        told = None if spent is None else self._told(spent)
        kind = self._table.kind[state]
        repair = None
        self._unspent = None
        if kind != OPERATIONAL and self._last and self._last.repair:
            repair = self._last.repair._replace(spent=self.repair_spent or Fraction(0))
        elif kind == ERROR:
            repair = _Repair(state, self._draw(state), Fraction(0), False)
        if repair and told is not None:
            repair = repair._replace(spent=told, adrift=True)
        offered = list(self._index.costs(state))
        return _Step(state, offered[0] if len(offered) == 1 else self._decide(state, repair), repair)

    def _told(self, spent: object) -> Fraction:
        if isinstance(spent, Rational) and not isinstance(spent, bool):
            amount: Fraction | None = Fraction(int(spent.numerator), int(spent.denominator))
        else:
            amount = read_number(str(spent) if isinstance(spent, Real) else spent)
        if amount is None or amount < 0:
            raise InputError(f"spent must be a number of at least 0, not {spent!r}.")
        whole = round(amount / (unit := unit_of(self._table))) * unit
        rounded = isinstance(spent, Real) and not isinstance(spent, Rational)
        return whole if rounded and abs(amount - whole) <= Fraction(ROUNDING) * whole else amount

    def _draw(self, error: int) -> int:
        schedule = self._table.schedule
        if schedule and error not in schedule.draws:
            raise InputError(
                f"the scheduler has no plan for the error ({self._table.describe(error)}): in the model, no repair "
                "starts there. Was choose called for every step?"
            )
        return self._toss(schedule.draws[error]) if schedule else 0

    def _decide(self, state: int, repair: _Repair | None) -> str:
        if repair is None:
            mix = self._index.idle(state)
            memory = "no repair running"
        else:
            error, plan, spent, adrift = repair
            mix = (self._index.nearest if adrift else self._index.in_repair)(state, error, plan, spent)
            late = spent > self._table.header.bound
            memory = "a late repair" if late else f"a repair that has cost {numeral(spent)}"
        if mix is None:
            raise InputError(
                f"the scheduler has no decision for the state ({self._table.describe(state)}) with {memory}: "
                "in the model, no run gets there. Was choose called for every step?"
            )
        return self._toss(mix)

    def _toss(self, coin: Coin[Side]) -> Side:
        if len(coin) == 1:
            return coin[0][0]
        limits = list(accumulate(chance for _, chance in coin))
        point = (Fraction(self._dice.random()) if self._unspent is None else self._unspent) * limits[-1]
        side = bisect_right(limits, point)
        self._unspent = 1 - (limits[side] - point) / coin[side][1]
        return coin[side][0]
