"""The scheduler's memory in PRISM, and the labels that read it.

A step writes the memory from the state that it leaves. So the memory still holds a finished repair in the operational
state that ends it, which is what the label "on_time" reads, and the next step clears it.
"""

from collections.abc import Iterator

import numpy as np

from prism_resilience.export.heading import suffixes
from prism_resilience.export.prism.clock import ExportedClock
from prism_resilience.export.prism.cost_sum import CostSum
from prism_resilience.export.prism.counter import CostCounter, counter_of
from prism_resilience.export.prism.decisions import SourceDecisions
from prism_resilience.export.prism.moves import SourceMoves
from prism_resilience.export.prism.plans import ErrorCopies, PlanDrawnFirst, PlanMemory, PlanNumber
from prism_resilience.export.prism.repair import RepairFormulas, define_repair
from prism_resilience.export.prism.scope import ExportScope, all_of
from prism_resilience.export.prism.ticks import TickCount
from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import FALSE, Assignment, Binary, Conditional, Expression, Name, Type, Variable
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.selection import errors_meant
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.controlled import Controlled

_LUMPS = "repair_lumps"


class Monitor:
    def __init__(
        self,
        controlled: Controlled,
        decisions: SourceDecisions,
        repair: RepairFormulas,
        clock: ExportedClock,
        plans: PlanMemory,
        scope: ExportScope,
    ) -> None:
        self.repair = repair
        self.clock = clock
        self.plans = plans
        self._decisions = decisions
        self._scope = scope
        self._flags: dict[str, Expression] = {repair.begun.name: repair.pending}
        """The Boolean variables, with what every step writes to them."""
        promise = controlled.promise
        self.labels: dict[str, Expression] = {"error": repair.starts, "operational": repair.operational}
        if within := clock.within(promise.bound):
            self.labels["on_time"] = all_of([repair.operational, repair.begun, within])
            self.labels["late"] = clock.late()
        for requirement, suffix in zip(promise.requirements, suffixes(promise), strict=True):
            if suffix:
                self._label(requirement, suffix, promise.pooled)

    def readings(self, rows: Ints, after_jump: bool) -> Iterator[tuple[str, Array]]:
        """As `ExportedClock.readings`, and first whether a repair is running. The rows are not operational."""
        table = self._decisions.table
        pending = table.at.spent[rows] != IDLE
        if self._decisions.draws is None:
            # The step that draws differs from a later one out of the same state.
            yield self.repair.begun.name, pending & ~table.starts[rows]
        else:
            yield self.repair.pending.name, pending
        yield from self.clock.readings(rows, after_jump)

    def variables(self) -> list[Variable]:
        """Each has the initial value that it keeps with no repair running."""
        flags = [Variable(name, Type.BOOL, initial=FALSE) for name in self._flags]
        return [*flags, *self.clock.variables(), *self.plans.variables()]

    def after(self, action: str | None, jump: bool, drawn: Expression | None) -> list[Assignment]:
        """What a step writes, to each of `variables` in turn."""
        flags = [Assignment(name, value) for name, value in self._flags.items()]
        return [*flags, *self.clock.after(action, jump), *self.plans.after(drawn)]

    def _label(self, requirement: Requirement, suffix: str, pooled: bool) -> None:
        scope = self._scope
        repair = self.repair
        condition = None
        if requirement.condition is not None:
            condition = scope.carry(errors_meant(scope.memory.program, requirement.condition))
        self.labels[f"error{suffix}"] = Binary("&", repair.starts, condition) if condition else repair.starts
        if (within := self.clock.within(requirement.bound)) is None:
            return
        on_time = [repair.operational, repair.begun, within]
        if condition and pooled:
            # A share is a ratio of two frequencies, so the end of a repair must tell whether its error counted.
            counts = Name(scope.fresh(f"repair_counts{suffix}"))
            self._flags[counts.name] = Binary("&", repair.pending, Conditional(repair.begun, counts, condition))
            on_time.append(counts)
        self.labels[f"on_time{suffix}"] = all_of(on_time)


def discrete_monitor(
    controlled: Controlled, decisions: SourceDecisions, moves: SourceMoves, scope: ExportScope
) -> Monitor:
    memory = controlled.memory
    repair = define_repair(controlled, scope, "repair_begun")
    counter = counter_of(controlled)
    counts = counter.of(decisions.table.at.spent, memory)
    clock = CostSum(memory.spent, controlled.selection.cost, controlled.repair, counter, counts, moves, repair, scope)
    plans: PlanMemory
    if memory.plans:
        plans = PlanNumber(memory.plan, memory.plans, decisions, clock, repair, scope)
    else:
        plans = ErrorCopies(decisions, moves, repair, scope)
    return Monitor(controlled, decisions, repair, clock, plans, scope)


def continuous_monitor(
    controlled: Controlled,
    uniformised: UniformisedModel,
    decisions: SourceDecisions,
    moves: SourceMoves,
    scope: ExportScope,
) -> Monitor:
    assert decisions.draws is not None
    timed = uniformised.timed
    at = decisions.table.at
    repair = define_repair(controlled, scope, "repair_running")

    def lumps(counter: CostCounter, counts: Ints) -> CostSum:
        items = [item for item in controlled.selection.cost if item.action is not None]
        return CostSum(scope.fresh(_LUMPS), items, timed.jumps, counter, counts, moves, repair, scope)

    clock: ExportedClock
    if not timed.accrues:
        counter = counter_of(controlled)
        clock = lumps(counter, counter.of(at.spent, controlled.memory))
    elif not timed.has_lumps:
        clock = TickCount(controlled, uniformised, at.spent, None, repair, scope)
    else:
        unit = timed.jumps.cost_unit
        cap = uniformised.base if uniformised.lumps else int(controlled.promise.bound / unit) + 1
        counter = CostCounter(unit, cap - 1, cap)
        paid = (
            uniformised.model.space.values[uniformised.lumps][at.state]
            if uniformised.lumps
            else np.zeros_like(at.state)
        )
        clock = TickCount(controlled, uniformised, at.spent, lumps(counter, np.maximum(paid, 0)), repair, scope)
    plans = PlanDrawnFirst(scope.fresh("repair_drawn"), decisions.draws, decisions, clock, repair, scope)
    return Monitor(controlled, decisions, repair, clock, plans, scope)


def lumps_variable(controlled: Controlled) -> str:
    """The name under which the export counts lumps."""
    return ExportScope(controlled.memory).fresh(_LUMPS)
