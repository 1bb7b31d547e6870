"""The scheduler's memory in PRISM: a module that watches each step and adds up the source's own cost expressions.

A step writes the memory from the state that it leaves. So the memory still holds a finished repair in the operational
state that ends it, which is what the label "on_time" reads, and the next step clears it.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.export.heading import prism_number
from prism_resilience.export.prism.counter import counter_of
from prism_resilience.export.prism.scope import Scope, all_of
from prism_resilience.language.evaluation import initial_value
from prism_resilience.language.limits import LARGEST_INT
from prism_resilience.language.operations import Array
from prism_resilience.language.portable import Term
from prism_resilience.language.printing import show_variable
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
    RewardItem,
    Type,
    Unary,
    Variable,
)
from prism_resilience.language.traversal import balanced
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.selection import errors_meant
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.controlled import Controlled

_ZERO = Literal(0)
_HALF = Literal(Fraction(1, 2))
_MOST_LISTED = 12


class Monitor:
    """Defines the formulas of the memory in `scope`."""

    def __init__(self, controlled: Controlled, scope: Scope) -> None:
        memory = controlled.memory
        self._conduct = controlled.scheduler.concise_table
        self._memory = memory
        self._scope = scope
        self._counter = counter_of(controlled)
        self._items: dict[str | None, list[RewardItem]] = defaultdict(list)
        for item in controlled.selection.cost:
            self._items[item.action].append(item)
        self._spending: dict[str | None, tuple[Assignment, ...]] = {}
        self.begun = Name(scope.fresh("repair_begun"))

        scope.section("A repair is pending from an error until the next operational state.")
        error = scope.formula(scope.fresh("is_error"), scope.carry(controlled.selection.error))
        self.operational = scope.formula(scope.fresh("is_operational"), scope.carry(controlled.selection.operational))
        running = Binary("|", error, Binary("&", self.begun, Unary("!", self.operational)))
        self.pending = scope.formula(memory.pending, running)
        self._define_count()
        # A saved scheduler keeps counting up to its own bound when it is judged against a lower one.
        same = controlled.promise.bound == memory.bound
        beyond = Binary(">", self._spent, self._bound if same else Literal(self._counter.cap - 1))
        self.late = scope.formula(memory.late, Binary("&", self.pending, beyond))
        self.labels: dict[str, Expression] = {
            "error": Binary("&", error, Unary("!", self.begun)),
            "operational": self.operational,
            "on_time": all_of([self.operational, self.begun, Binary("<=", self._spent, self._bound)]),
            "late": self.late,
        }
        self._classes: dict[str, Expression] = {}
        """Per flag that says whether a pooled requirement applies to the repair, the condition that it keeps."""
        for j, requirement in enumerate(() if controlled.promise.plain else controlled.promise.requirements, 1):
            self._label_requirement(j, requirement, controlled.promise.pooled)

    def _label_requirement(self, j: int, requirement: Requirement, pooled: bool) -> None:
        scope = self._scope
        counter = self._counter
        starts = self.labels["error"]
        allowed = int(requirement.bound / counter.unit)
        allowed = allowed if counter.totals is None else int(np.searchsorted(counter.totals, allowed, "right")) - 1
        bound = scope.constant(scope.fresh(f"bound_{j}"), Literal(min(allowed, counter.allowed)))
        on_time: list[Expression] = [self.operational, self.begun, Binary("<=", self._spent, bound)]
        if requirement.condition is not None:
            condition = scope.carry(errors_meant(self._memory.program, requirement.condition))
            starts = Binary("&", starts, condition)
            if pooled:
                flag = scope.fresh(f"repair_counts_{j}")
                self._classes[flag] = Binary("&", self.pending, Conditional(self.begun, Name(flag), condition))
                on_time.append(Name(flag))
        self.labels |= {f"error_{j}": starts, f"on_time_{j}": all_of(on_time)}

    def counts(self, states: Ints) -> dict[str, Array]:
        """The variables that follow the repair, in situations that are not operational."""
        spent = self._conduct.at.spent[states]
        count = self._counter.of(self._memory.units(spent) * int(self._memory.unit / self._counter.unit))
        begun = (spent != IDLE) & ~self._conduct.starts[states]
        return {self._memory.spent: count, self.begun.name: begun}

    def identities(self, states: Ints) -> dict[str, Array]:
        """The variables that hold the error or the plan, in situations that are neither operational nor late."""
        memory = self._memory
        at = self._conduct.at.take(states)
        at = at._replace(error=np.where(self._conduct.starts[states], -1, at.error))
        return memory.values(at, [memory.plan] if memory.plans else memory.error.values())

    def spending(self, action: str | None) -> tuple[Assignment, ...]:
        """How a step with this action of the source counts its cost. None stands for the loop of a deadlock."""
        action = action if action in self._items else None
        if action not in self._spending:
            name = "spent_after" if action is None else f"spent_after_{action or 'step'}"
            self._spending[action] = self._spend(name, self._state_cost + self._costs(action) * (action is not None))
        return self._spending[action]

    def mean_spending(self, moves: Sequence[tuple[Expression, str]]) -> tuple[Assignment, ...]:
        """How a step of a dtmc counts the mean cost of its enabled moves, given each one's guard and action."""
        costs = [Conditional(guard, _sum(self._costs(action)), _ZERO) for guard, action in moves]
        enabled = _sum([Conditional(guard, ONE, _ZERO) for guard, _ in moves])
        mean = Binary("/", _sum(costs), Call("max", (ONE, enabled)))
        return self._spend("spent_after", [*self._state_cost, mean], whole=False)

    def has_action_costs(self) -> bool:
        return any(action is not None for action in self._items)

    def watching(self, kept: Iterable[Variable]) -> tuple[Assignment, ...]:
        """What every step does to the memory but count. `kept` are the variables to remember at the error."""
        self._scope.section("The error under repair, as far as the scheduler needs to know it.")
        assignments = [
            Assignment(self.begun.name, self.pending),
            *map(Assignment, self._classes, self._classes.values()),
        ]
        for variable in kept:
            name = self._memory.error[variable.name]
            now = self._scope.carry(Name(variable.name))
            held = Conditional(self.pending, Conditional(self.begun, Name(name), now), self._lowest(variable))
            assignments.append(Assignment(name, self._scope.formula(self._scope.fresh(f"{name}_after"), held)))
        return tuple(assignments)

    def counter_declarations(self) -> list[str]:
        return [show_variable(Variable(self._memory.spent, Type.INT, _ZERO, Literal(self._counter.cap)))]

    def plan_declarations(self) -> list[str]:
        memory = self._memory
        return [show_variable(Variable(memory.plan, Type.INT, _ZERO, Literal(memory.plans)))] * (memory.plans > 1)

    def planning(self, drawn: Expression | None, always: bool) -> tuple[Assignment, ...]:
        """How a step keeps the plan, or draws one as a repair starts. `always` says that it is taken only there."""
        if self._memory.plans < 2:
            return ()
        if drawn is None:
            return (Assignment(self._memory.plan, self._plan_kept),)
        value = drawn if always else Conditional(self.labels["error"], drawn, self._plan_kept)
        return (Assignment(self._memory.plan, value),)

    @cached_property
    def _plan_kept(self) -> Name:
        running = Binary("&", self.pending, Unary("!", self.late))
        return self._scope.formula(self._scope.fresh("plan_kept"), Conditional(running, Name(self._memory.plan), _ZERO))

    def watcher_declarations(self, kept: Iterable[Variable]) -> list[str]:
        printer = self._scope.printer
        names = self._memory.error
        copies = []
        for each in kept:
            # Only a variable that had no range of its own may now have values below the one that stands for none.
            start = None if self._memory.program.initial or not self._is_unbounded(each) else _ZERO
            copies.append(printer.variable(replace(each, name=names[each.name], initial=start)))
        return [*(f"{name} : bool;" for name in (self.begun.name, *self._classes)), *copies]

    def blank(self, kept: Iterable[Variable]) -> Expression:
        """That the memory is as it starts."""
        numbers = [self._memory.spent] + [self._memory.plan] * (self._memory.plans > 1)
        counters = [Binary("=", Name(name), _ZERO) for name in numbers]
        copies = [Binary("=", Name(self._memory.error[each.name]), self._lowest(each)) for each in kept]
        return all_of([Unary("!", self.begun), *(Unary("!", Name(flag)) for flag in self._classes), *counters, *copies])

    def _is_unbounded(self, variable: Variable) -> bool:
        variables = self._memory.program.variables
        return any(each.name == variable.name and each.type == Type.INT and not each.low for each in variables)

    def _lowest(self, variable: Variable) -> Expression:
        if variable.type == Type.BOOL:
            return FALSE
        if self._is_unbounded(variable):
            return _ZERO
        return self._scope.carry(Literal(initial_value(self._memory.program, replace(variable, initial=None))))

    def _define_count(self) -> None:
        scope = self._scope
        spent = self._memory.spent
        unit, allowed, _, totals, _ = self._counter
        in_units = f", in units of {prism_number(unit)}" * (unit != 1)
        if totals is None:
            scope.section(f"{spent} adds up the costs of a repair{in_units}, and stops just past the bound.")
        else:
            listed = ", ".join(map(str, totals[:_MOST_LISTED].tolist())) + ", ..." * (len(totals) > _MOST_LISTED)
            scope.section(
                f"{spent} numbers, from 0, the totals that the costs of a repair reach{in_units}: {listed}.",
                "Any other total counts as the next of these, or as past the bound. The bound is given by its number.",
            )
        self._spent: Expression = Name(spent)
        if unit != 1:
            self._unit_name = scope.constant(scope.fresh("cost_unit"), Literal(unit))
        self._bound = scope.constant(scope.fresh("bound"), Literal(allowed))
        costs = self._costs(None)
        self._state_cost: list[Expression] = [scope.formula(scope.fresh("state_cost"), _sum(costs))] if costs else []

    def _costs(self, action: str | None) -> list[Expression]:
        costs = []
        for item in self._items.get(action, ()):
            value = self._scope.carry(item.value)
            if self._may_overflow and self._scope.printer.term(item.value).type == Type.INT:
                value = Binary("*", Literal(Fraction(1)), value)
            costs.append(value if item.guard == TRUE else Conditional(self._scope.carry(item.guard), value, _ZERO))
        return costs

    def _spend(self, wish: str, costs: list[Expression], whole: bool = True) -> tuple[Assignment, ...]:
        scope = self._scope
        counter = self._counter
        terms = self._terms
        units = _sum(costs) if counter.unit == 1 else Binary("/", _sum(costs), self._unit_name)
        if counter.totals is not None:
            total = counter.looked_up(self._spent, scope.formula(scope.fresh(f"cost_for_{wish}"), units))
        else:
            ints = whole and counter.unit == 1 and not self._may_overflow and all(t.type == Type.INT for t in terms)
            # Otherwise the sum is a whole number but for rounding, so the half makes the floor safe.
            total = _sum([self._spent, *costs]) if ints else Binary("+", Binary("+", self._spent, _HALF), units)
            total = Call("min", (total, Literal(counter.cap)))
            # PRISM checks the range in states that are never reached too, and there a cost may be negative.
            total = total if all(term.natural for term in terms) else Call("max", (total, _ZERO))
            total = total if ints else Call("floor", (total,))
        after = scope.formula(scope.fresh(wish), Conditional(self.pending, total, _ZERO))
        return (Assignment(self._memory.spent, after),)

    @cached_property
    def _terms(self) -> list[Term]:
        return [self._scope.printer.term(item.value) for own in self._items.values() for item in own]

    @cached_property
    def _may_overflow(self) -> bool:
        """Whether costs must be added as doubles, as PRISM adds rewards. The mean of a dtmc sums over its moves."""
        model = self._memory.model
        moves = int(np.diff(model.space.move_start).max(initial=1))
        return int(model.cost.max()) * self._memory.unit * moves + self._counter.cap > LARGEST_INT


def _sum(terms: Sequence[Expression]) -> Expression:
    return balanced("+", terms or [_ZERO])
