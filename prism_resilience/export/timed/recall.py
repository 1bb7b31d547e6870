"""The scheduler's memory as variables of an export, and what it decides as formulas. Only what it reads is kept.

A step writes the memory from the state that it leaves, so the variables linger for one state after a repair. Decisions
read formulas that blank them there.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.export.prism.conditions import tree_of
from prism_resilience.export.prism.scope import Scope, all_of
from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import (
    FALSE,
    ONE,
    TRUE,
    Assignment,
    Binary,
    Call,
    Conditional,
    Expression,
    Literal,
    Name,
    Type,
    Unary,
    Update,
    Variable,
)
from prism_resilience.model.timed.twin import Twin
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Ints, Number, Numbers
from prism_resilience.scheduler.controlled import Controlled

ZERO = Literal(0)


class Recall:
    """`at` has the situations that the scheduler reaches, and `decision` what it does in each."""

    def __init__(self, controlled: Controlled, twin: Twin, scope: Scope, paying: Expression) -> None:
        self._twin = twin
        self._scope = scope
        self._paying = paying
        self.at, self.decision = controlled.scheduler.decision_table.after_draws()
        self._errors, self._draws = controlled.scheduler.decision_table.draws()
        self._origin = twin.origin
        selection = controlled.selection
        allowance = int(controlled.bound / twin.model.cost_unit)
        self._too_many = allowance // twin.base + 1
        self._too_much = twin.base if twin.tick_rate else allowance + 1
        self.reads_ticks = self.reads_plan = False
        self.running, self.ticks, self.lumps, self.plan = (
            Name(scope.fresh(f"repair_{name}")) for name in ("running", "ticks", "lumps", "drawn")
        )
        scope.section("A repair starts at an error if none is running, and is pending until an operational state.")
        self.operational = scope.formula(scope.fresh("is_operational"), scope.carry(selection.operational))
        error = scope.formula(scope.fresh("is_error"), scope.carry(selection.error))
        self.starts = scope.formula(scope.fresh("repair_starts"), all_of([error, Unary("!", self.running)]))
        pending = all_of([Unary("!", self.operational), Binary("|", self.running, error)])
        self.pending = scope.formula(controlled.memory.pending, pending)
        self._formulas: dict[str, Name] = {}

    @property
    def tosses(self) -> bool:
        """Whether a coin picks the plan, which takes an instant step."""
        return self.reads_plan and bool((np.diff(self._draws.start) > 1).any())

    @property
    def ticking(self) -> Expression:
        """Whether the clock runs."""
        counting = Binary("<", self._count(False), Literal(self._too_many))
        return self._formula("repair_ticking", all_of([self.pending, self._paying, counting]))

    def decide(self, rows: Ints, label: Ints, results: Sequence[Expression], *, jumped: bool = False) -> Expression:
        """An expression that is `results[label[i]]` in the situation `rows[i]`.

        With `jumped` those are situations in which an action is due, and the expression is for the state that waits.
        """
        at = self.at.take(rows)
        twin = self._twin
        features = self._variables(at.state)
        late = at.spent == LATE
        spent = np.maximum(at.spent, 0)
        if not _determine(features, label):
            features[self.pending.name] = at.spent != IDLE
        if twin.timed.has_lumps and not _determine(features, label):
            paid = (
                twin.model.space.values[twin.lumps][at.state] if twin.lumps else np.where(late, self._too_much, spent)
            )
            features[self._formula("repair_paid", Conditional(self.pending, self.lumps, ZERO)).name] = np.maximum(
                paid, 0
            )
        if twin.tick_rate and not _determine(features, label):
            self.reads_ticks = True
            features[self._count(jumped).name] = np.where(late, self._too_many, spent // twin.base)
        if not _determine(features, label):
            self.reads_plan = True
            own = np.where(at.error >= 0, np.searchsorted(self._remembered, at.error) + 1, 0)
            features[self._followed(jumped).name] = at.plan + own
        return tree_of(features, label, results, self._scope)

    def variables(self) -> list[Variable]:
        tops = [(self.ticks, self._too_many)] * self.reads_ticks
        tops += [(self.lumps, self._too_much)] * self._twin.timed.has_lumps
        tops += [(self.plan, len(self._remembered) or int(self._draws.column.max(initial=0)))] * self.reads_plan
        counters = (Variable(name.name, Type.INT, ZERO, Literal(top), ZERO) for name, top in tops)
        return [Variable(self.running.name, Type.BOOL, initial=FALSE), *counters]

    def after(self, timed: bool, lump: Expression | None) -> tuple[Assignment, ...]:
        """What a step writes. `lump` is its cost, in the unit of lumps."""
        new: dict[Name, Expression] = {self.running: self.pending}
        if self.reads_ticks:
            new[self.ticks] = self._count(timed)
        if self._twin.timed.has_lumps:
            total = self.lumps if lump is None else _clamped(Binary("+", self.lumps, lump), self._too_much)
            new[self.lumps] = Conditional(self.pending, total, ZERO)
        if self.reads_plan:
            new[self.plan] = self._followed(False)
        return tuple(Assignment(name.name, value) for name, value in new.items())

    def toss(self) -> list[Update]:
        """The branches of the step that draws a plan."""
        start, plan, chance = self._draws
        updates = []
        for side in range(int(np.diff(start).max())):
            entry = np.minimum(start[:-1] + side, start[1:] - 1)
            weight = self._by_error("repair_chance", side, chance[entry] * (start[:-1] + side < start[1:]))
            drawn = Assignment(self.plan.name, self._by_error("repair_draw", side, plan[entry]))
            updates.append(Update(weight, (Assignment(self.running.name, TRUE), drawn)))
        return updates

    @cached_property
    def _first_plan(self) -> Name:
        errors = self._remembered
        plans = (errors, np.arange(1, len(errors) + 1)) if len(errors) else (self._errors, self._draws.column)
        return self._formula("repair_first_plan", self._of_errors(*plans))

    @cached_property
    def _remembered(self) -> Ints:
        """The errors, if each has a plan of its own."""
        return np.unique(self.at.error[self.at.error >= 0])

    def _variables(self, state: Ints) -> dict[str, Array]:
        values = self._twin.timed.source.values
        name = self._scope.printer.name
        return {name(variable): column[self._origin[state]] for variable, column in values.items()}

    def _count(self, jumped: bool) -> Name:
        """The ticks so far or, with `jumped`, once the next jump has come. Too many stand for a late repair."""
        if jumped:
            return self._formula(
                "repair_count_next", Binary("+", self._count(False), Conditional(self.ticking, ONE, ZERO))
            )
        count: Expression = self.ticks
        if self._twin.lumps:
            count = Conditional(Binary("<", self.lumps, Literal(self._too_much)), count, Literal(self._too_many))
        return self._formula("repair_count", Conditional(self.pending, count, ZERO))

    def _followed(self, jumped: bool) -> Name:
        """The plan, which a late repair forgets."""
        plan = self.plan if self.tosses else Conditional(self.starts, self._first_plan, self.plan)
        in_time: Expression
        if self._twin.tick_rate:
            self.reads_ticks = True
            in_time = Binary("<", self._count(jumped), Literal(self._too_many))
        else:
            in_time = Binary("<", self.lumps, Literal(self._too_much)) if self._twin.timed.has_lumps else TRUE
        return self._formula(
            "repair_follows" + "_next" * jumped, Conditional(all_of([self.pending, in_time]), plan, ZERO)
        )

    def _by_error(self, name: str, side: int, values: Numbers) -> Expression:
        return self._formula(f"{name}_{side + 1}", self._of_errors(self._errors, values))

    def _of_errors(self, errors: Ints, values: Numbers) -> Expression:
        distinct, label = np.unique(values, return_inverse=True)
        return tree_of(self._variables(errors), label, list(map(literal, distinct.tolist())), self._scope)

    def _formula(self, name: str, value: Expression) -> Name:
        if name not in self._formulas:
            self._formulas[name] = self._scope.formula(self._scope.fresh(name), value)
        return self._formulas[name]


def literal(value: Number) -> Literal:
    exact = Fraction(repr(float(value))) if isinstance(value, float) else fraction(value)
    return Literal(int(exact) if exact.denominator == 1 else exact)


def _clamped(value: Expression, top: int) -> Expression:
    """PRISM wants an update in range also in states that are never reached, where a cost may be negative."""
    return Call("max", (ZERO, Call("min", (value, Literal(top)))))


def _determine(features: dict[str, Array], label: Ints) -> bool:
    order = np.lexsort(list(features.values()))
    alike = np.logical_and.reduce([column[order[1:]] == column[order[:-1]] for column in features.values()])
    return not (alike & (np.diff(label[order]) != 0)).any()
