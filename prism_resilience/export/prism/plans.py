"""How an export remembers the plan that a repair follows: by its error, or by the number that was drawn."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from prism_resilience.export.prism.clock import ExportedClock
from prism_resilience.export.prism.decisions import PlanDraws, SourceDecisions
from prism_resilience.export.prism.moves import SourceMoves
from prism_resilience.export.prism.repair import RepairFormulas
from prism_resilience.export.prism.scope import ZERO, ExportScope, counting_to, number_literal
from prism_resilience.export.prism.trees import tree_of, variables_in
from prism_resilience.language.evaluation import value_of
from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import (
    FALSE,
    Assignment,
    Binary,
    Conditional,
    Expression,
    Literal,
    Name,
    Type,
    Unary,
    Variable,
)
from prism_resilience.numeric.arrays import Ints, Numbers


class PlanMemory(ABC):
    """All but `readings` is asked only after the last reading, so that what no decision needs can be left out."""

    @abstractmethod
    def readings(self, rows: Ints) -> dict[str, Array]:
        """The names that tell the plan, with their values in rows that are neither operational nor late."""

    @abstractmethod
    def variables(self) -> list[Variable]: ...

    @abstractmethod
    def after(self, drawn: Expression | None) -> list[Assignment]:
        """What a step writes. `drawn` is the plan that it draws if a repair starts with it."""

    def draw_step(self) -> list[tuple[Expression, Expression]]:
        """The probability and the plan of each branch, if drawing takes a step of its own."""
        return []


class ErrorCopies(PlanMemory):
    """Each error has a plan of its own, and the step out of it copies the model's variables."""

    def __init__(
        self, decisions: SourceDecisions, moves: SourceMoves, repair: RepairFormulas, scope: ExportScope
    ) -> None:
        self._table = decisions.table
        self._moves = moves
        self._repair = repair
        self._scope = scope
        self._names = scope.memory.error

    def readings(self, rows: Ints) -> dict[str, Array]:
        at = self._table.at.take(rows)
        at = at._replace(error=np.where(self._table.starts[rows], -1, at.error))
        return self._scope.memory.values(at, self._names.values())

    def variables(self) -> list[Variable]:
        return [self._copy(each) for each in self._kept()]

    def after(self, drawn: Expression | None) -> list[Assignment]:
        scope = self._scope
        scope.section("The error under repair, as far as the scheduler needs to know it.", once=True)
        assignments = []
        for variable in self._kept():
            name = self._names[variable.name]
            error = Conditional(self._repair.begun, Name(name), scope.carry(Name(variable.name)))
            held = Conditional(self._repair.pending, error, self._blank(variable))
            assignments.append(Assignment(name, scope.shared_formula(f"{name}_after", held)))
        return assignments

    def _kept(self) -> list[Variable]:
        return [each for each in self._moves.ranges.variables.values() if self._names[each.name] in self._scope.tested]

    def _copy(self, variable: Variable) -> Variable:
        low, high = (end and self._scope.carry(end) for end in (variable.low, variable.high))
        return Variable(self._names[variable.name], variable.type, low, high, self._blank(variable))

    def _blank(self, variable: Variable) -> Expression:
        """The value that stands for no error: the lowest, or 0 for a variable that has no range in the source."""
        if variable.type == Type.BOOL:
            return FALSE
        program = self._moves.program
        low = next(each.low for each in program.variables if each.name == variable.name)
        return self._scope.carry(Literal(value_of(low, program))) if low else ZERO


class PlanNumber(PlanMemory):
    """The variable `name` holds the plan from 1, and 0 with no repair running or a late one.

    The step out of the error draws it, with the same coin that picks that step's move.
    """

    def __init__(
        self,
        name: str,
        count: int,
        decisions: SourceDecisions,
        clock: ExportedClock,
        repair: RepairFormulas,
        scope: ExportScope,
    ) -> None:
        self._variable = Name(name)
        self._count = count
        self._decisions = decisions
        self._clock = clock
        self._repair = repair
        self._scope = scope

    def readings(self, rows: Ints) -> dict[str, Array]:
        return {self._variable.name: self._decisions.table.at.plan[rows]}

    def variables(self) -> list[Variable]:
        return [counting_to(self._variable, self._count)] if self._count > 1 else []

    def after(self, drawn: Expression | None) -> list[Assignment]:
        if self._count < 2:
            return []
        repair = self._repair
        on_time = Binary("&", repair.pending, Unary("!", self._clock.late()))
        self._scope.section("A late repair forgets its plan.", once=True)
        kept = self._scope.shared_formula("plan_kept", Conditional(on_time, self._variable, ZERO))
        return [Assignment(self._variable.name, kept if drawn is None else Conditional(repair.starts, drawn, kept))]


class PlanDrawnFirst(PlanMemory):
    """The rates out of an error depend on its plan, so that is settled before. A coin takes an instant step for it."""

    def __init__(
        self,
        name: str,
        draws: PlanDraws,
        decisions: SourceDecisions,
        clock: ExportedClock,
        repair: RepairFormulas,
        scope: ExportScope,
    ) -> None:
        self._number = PlanNumber(name, int(draws.plans.column.max(initial=0)), decisions, clock, repair, scope)
        self._variable = Name(name)
        self._draws = draws
        self._decisions = decisions
        self._repair = repair
        self._scope = scope
        self._sides = int(np.diff(draws.plans.start).max(initial=1))
        self._is_read = False

    def readings(self, rows: Ints) -> dict[str, Array]:
        self._is_read = True
        followed = self._variable
        if self._sides == 1:
            plan = Conditional(self._repair.starts, self._only_plan, self._variable)
            followed = self._scope.shared_formula("repair_follows", plan)
        return {followed.name: self._decisions.table.at.plan[rows]}

    def variables(self) -> list[Variable]:
        return self._number.variables() if self._is_read else []

    def after(self, drawn: Expression | None) -> list[Assignment]:
        if not self._is_read:
            return []
        return self._number.after(self._only_plan if self._sides == 1 else drawn)

    def draw_step(self) -> list[tuple[Expression, Expression]]:
        if not self._is_read or self._sides == 1:
            return []
        self._scope.section("The plans that each error may draw, and their probabilities.")
        start, plan, chance = self._draws.plans
        branches = []
        for side in range(self._sides):
            # An error with fewer plans repeats its last one, with probability 0.
            exists = start[:-1] + side < start[1:]
            entry = np.minimum(start[:-1] + side, start[1:] - 1)
            probability = self._by_error(f"repair_chance_{side + 1}", chance[entry] * exists)
            branches.append((probability, self._by_error(f"repair_draw_{side + 1}", plan[entry])))
        return branches

    @cached_property
    def _only_plan(self) -> Expression:
        self._scope.section("The plan of each error.")
        return self._by_error("repair_first_plan", self._draws.plans.column)

    def _by_error(self, name: str, values: Numbers) -> Expression:
        scope = self._scope
        distinct, label = np.unique(values, return_inverse=True)
        features = variables_in(self._decisions.space, self._draws.errors, scope)
        tree = tree_of(features, label, list(map(number_literal, distinct.tolist())), scope)
        return scope.formula(scope.fresh(name), tree)
