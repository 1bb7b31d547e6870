"""A scheduler's file of either kind, saved or written as rules, and how it is put on a model."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath
from prism_resilience.language.program import Program
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.selection import Selectors
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import UniformisedModel, tick_rate_from
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numerals import numeral
from prism_resilience.scheduler.controlled import StatedRule
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.memory import memory_of
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.scheduler.rules.applying import apply_rules
from prism_resilience.scheduler.rules.reading import Rules, WrittenRule, read_rules
from prism_resilience.scheduler.rules.real_clock import clock_rules
from prism_resilience.scheduler.rules.sharing import share_rules
from prism_resilience.scheduler.saved.binding import bind, bind_real, bind_shared, check_program, check_rates
from prism_resilience.scheduler.saved.reading import read_table
from prism_resilience.scheduler.saved.real_clock import with_real_clock
from prism_resilience.scheduler.saved.settings import Settings, runbook_in
from prism_resilience.scheduler.saved.stream import looks_like_json
from prism_resilience.scheduler.saved.table import SavedScheduler
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.unfolded.decisions import Decisions

_CHAINS_AND_MODELS = (".prism", ".pm", ".nm", ".props", ".drn", ".umb", ".dot")
SUGGESTED_TICKS = 1000
"""In a bound."""


class SchedulerFile(ABC):
    name: str
    settings: Settings
    is_saved: bool
    """Whether it is a saved scheduler, which counts against its own bound. Rules count against any."""

    @abstractmethod
    def check(self, program: Program) -> None:
        """Refuse a model that is plainly another one, before it is built."""

    @abstractmethod
    def counting_to(self, bound: Fraction) -> Fraction:
        """How far the spent cost must be counted to run this scheduler and judge it by `bound`."""

    @abstractmethod
    def on_unfolding(self, program: Program, selectors: Selectors, unfolding: Unfolding) -> Decisions:
        """`unfolding` is for the bound that `counting_to` gives."""

    @abstractmethod
    def on_states(
        self, program: Program, selectors: Selectors, model: RepairModel, bound: Fraction, limit: int
    ) -> SharedPlans | None:
        """With no unfolding, and counting up to `bound`. None if errors have plans of their own."""

    @abstractmethod
    def runbook(self) -> tuple[tuple[StatedRule, ...], int | None]:
        """Its rules, and the `max_rules` that they were searched for."""

    @abstractmethod
    def needs_real_clock(self, timed: TimedModel) -> bool:
        """Where cost accrues: whether it is for a real clock, and neither counts ticks nor can do without any."""

    @abstractmethod
    def on_real_clock(
        self, timed: TimedModel, selectors: Selectors, bound: Fraction, ticking: Callable[[], Scheduler]
    ) -> RealClockScheduler:
        """To be judged by `bound`. If the file has a tick rate, `ticking` gives its scheduler with that."""

    @abstractmethod
    def clock_bound(self, timed: TimedModel, bound: Fraction) -> Fraction:
        """Where cost accrues: the highest real bound that its clock must serve, if it is to be judged by `bound`."""

    @abstractmethod
    def check_clock(self, uniformised: UniformisedModel) -> None:
        """Refuse a file that says other rates or costs than the model has."""


class SavedFile(SchedulerFile):
    is_saved = True

    def __init__(self, name: str, table: SavedScheduler) -> None:
        self.name = name
        self.settings = table.header.settings
        self._table = table

    def check(self, program: Program) -> None:
        check_program(self._table.header, self.name, program)

    def counting_to(self, bound: Fraction) -> Fraction:
        return max(bound, self._table.header.bound)

    def on_unfolding(self, program: Program, selectors: Selectors, unfolding: Unfolding) -> Decisions:
        return bind(self._table, self.name, program, selectors, unfolding)

    def on_states(
        self, program: Program, selectors: Selectors, model: RepairModel, bound: Fraction, limit: int
    ) -> SharedPlans | None:
        return bind_shared(self._table, self.name, program, selectors, model, bound, limit)

    def runbook(self) -> tuple[tuple[StatedRule, ...], int | None]:
        return runbook_in(self.settings)

    def needs_real_clock(self, timed: TimedModel) -> bool:
        clock = self._table.header.clock
        return bool(clock and clock.edges)

    def on_real_clock(
        self, timed: TimedModel, selectors: Selectors, bound: Fraction, ticking: Callable[[], Scheduler]
    ) -> RealClockScheduler:
        if self.settings.tick_rate:
            return with_real_clock(ticking(), self.settings.bound or bound)
        return bind_real(self._table, self.name, timed, selectors)

    def clock_bound(self, timed: TimedModel, bound: Fraction) -> Fraction:
        if self.needs_real_clock(timed):
            raise InputError(
                f"{self.name}: the scheduler reads a real clock. For ticks, synthesize it with --clock ticks."
            )
        own = self.settings.bound or Fraction(0)
        if timed.has_lumps and bound // timed.jumps.cost_unit > own // timed.jumps.cost_unit:
            raise InputError(
                f"{self.name}: the scheduler adds up lumps only to its own bound, {numeral(own)}, so with costs that "
                "also accrue it cannot be judged by a higher one. Export it as rules (.toml), and give those."
            )
        return max(bound, own)

    def check_clock(self, uniformised: UniformisedModel) -> None:
        check_rates(self._table, self.name, uniformised)


class RuleFile(SchedulerFile):
    is_saved = False

    def __init__(self, rules: Rules) -> None:
        self.name = rules.source.name
        self.settings = rules.settings
        self._rules = rules

    def check(self, program: Program) -> None:
        if self.settings.tick_rate and not program.continuous:
            raise InputError(f"{self.name}: tick_rate is for a ctmc or ma. A {program.kind} counts its cost exactly.")

    def counting_to(self, bound: Fraction) -> Fraction:
        settings = self.settings
        return max(bound, settings.bound or bound) if settings.require and settings.threshold is None else bound

    def on_unfolding(self, program: Program, selectors: Selectors, unfolding: Unfolding) -> Decisions:
        return apply_rules(self._rules, program, unfolding)

    def on_states(
        self, program: Program, selectors: Selectors, model: RepairModel, bound: Fraction, limit: int
    ) -> SharedPlans | None:
        return share_rules(self._rules, program, model, bound, limit)

    def runbook(self) -> tuple[tuple[StatedRule, ...], int | None]:
        stated = tuple(StatedRule(rule.when, rule.mix, rule.says) for rule in self._rules.rules)
        return () if self._rules.draws else stated, None

    def needs_real_clock(self, timed: TimedModel) -> bool:
        return not self.settings.tick_rate and (timed.has_lumps or self._reading_clock(timed) is not None)

    def on_real_clock(
        self, timed: TimedModel, selectors: Selectors, bound: Fraction, ticking: Callable[[], Scheduler]
    ) -> RealClockScheduler:
        return clock_rules(self._rules, timed, self.counting_to(bound))

    def clock_bound(self, timed: TimedModel, bound: Fraction) -> Fraction:
        """Rules that read ticks must say their rate."""
        if not self.settings.tick_rate and (rule := self._reading_clock(timed)):
            suggested = numeral(tick_rate_from(timed, SUGGESTED_TICKS / float(bound or 1)))
            raise InputError(
                f"{rule.at}: this rule reads the clock, and with --clock ticks a scheduler tells the cost by counting "
                f"random ticks.\nSay how many come per unit of cost, above the first rule:  tick_rate = {suggested}"
            )
        return bound

    def _reading_clock(self, timed: TimedModel) -> WrittenRule | None:
        memory = memory_of(timed.program, timed.jumps, Fraction(0))
        word = re.compile(rf"\b({memory.spent}|{memory.late})\b")
        return next((rule for rule in self._rules.rules if word.search(rule.when)), None)

    def check_clock(self, uniformised: UniformisedModel) -> None:
        """Rules say none."""


def read_scheduler(path: AnyPath) -> SchedulerFile:
    """The extension tells the kind, or else the content does."""
    suffix = Path(path).suffix.lower()
    if suffix in _CHAINS_AND_MODELS:
        raise InputError(
            f"{path}: a {suffix} file is not a scheduler. Give one that is saved as .json or .json.gz, or rules "
            "in .toml. The model comes first, then the scheduler."
        )
    saved = suffix in (".json", ".gz") or looks_like_json(path)
    return SavedFile(str(path), read_table(path)) if saved else RuleFile(read_rules(path))
