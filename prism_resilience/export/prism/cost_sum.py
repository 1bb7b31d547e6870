"""The clock that adds up the source's own cost expressions, step by step."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.export.heading import prism_number
from prism_resilience.export.prism.clock import ExportedClock
from prism_resilience.export.prism.counter import CostCounter
from prism_resilience.export.prism.moves import SourceMoves
from prism_resilience.export.prism.repair import RepairFormulas
from prism_resilience.export.prism.scope import ZERO, ExportScope, counting_to, sum_of
from prism_resilience.language.limits import LARGEST_INT
from prism_resilience.language.operations import Array
from prism_resilience.language.portable import Term
from prism_resilience.language.syntax import (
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
    Variable,
)
from prism_resilience.model.repair import RepairModel
from prism_resilience.numeric.arrays import Ints
from prism_resilience.storm.checking import on_time

_HALF = Literal(Fraction(1, 2))
_MOST_LISTED = 12


class CostSum(ExportedClock):
    """The variable `name` sums the `items`, which are the costs of `model`. `spent` has its value in each row."""

    def __init__(
        self,
        name: str,
        items: Sequence[RewardItem],
        model: RepairModel,
        counter: CostCounter,
        spent: Ints,
        moves: SourceMoves,
        repair: RepairFormulas,
        scope: ExportScope,
    ) -> None:
        self.variable = Name(name)
        self._model = model
        self._counter = counter
        self._spent = spent
        self._moves = moves
        self._repair = repair
        self._scope = scope
        self._items: dict[str | None, list[RewardItem]] = defaultdict(list)
        for item in items:
            self._items[item.action].append(item)
        self._after: dict[str | None, Name] = {}
        self._explain()
        self._unit = ONE if counter.unit == 1 else scope.constant(scope.fresh("cost_unit"), Literal(counter.unit))
        self._bound = scope.constant(scope.fresh("bound"), Literal(counter.allowed))
        costs = self._costs(None)
        self._state_cost: list[Expression] = [scope.formula(scope.fresh("state_cost"), sum_of(costs))] if costs else []

    def readings(self, rows: Ints, after_jump: bool) -> Iterator[tuple[str, Array]]:
        yield self.variable.name, self._spent[rows]

    def late(self, after_jump: bool = False) -> Expression:
        return self._late

    def within(self, bound: Fraction) -> Expression:
        allowed = self._counter.highest_within(bound)
        return Binary("<=", self.variable, self._limit(allowed))

    def on_time_path(self, bound: Fraction, suffix: str) -> str:
        return on_time(suffix)

    def variables(self) -> list[Variable]:
        return [counting_to(self.variable, self._counter.cap)]

    def after(self, action: str | None, jump: bool) -> list[Assignment]:
        if self._mean_cost is not None or action not in self._items:
            action = None
        if action not in self._after:
            wish = "spent_after" if action is None else f"spent_after_{action or 'step'}"
            self._scope.section(f"{self.variable.name} after a step.", once=True)
            total = Conditional(self._repair.pending, self._total(action, wish), ZERO)
            self._after[action] = self._scope.formula(self._scope.fresh(wish), total)
        return [Assignment(self.variable.name, self._after[action])]

    @cached_property
    def _late(self) -> Name:
        beyond = Binary(">", self.variable, self._limit(self._counter.cap - 1))
        return self._scope.formula(self._scope.memory.late, Binary("&", self._repair.pending, beyond))

    def _limit(self, count: int) -> Expression:
        """A saved scheduler counts up to its own bound, also when it is judged against a lower one."""
        return self._bound if count == self._counter.allowed else Literal(count)

    def _explain(self) -> None:
        name = self.variable.name
        totals = self._counter.totals
        unit = self._counter.unit
        in_units = "" if unit == 1 else f", in units of {prism_number(unit)}"
        if totals is None:
            self._scope.section(f"{name} adds up the costs of a repair{in_units}, and stops just past the bound.")
            return
        listed = ", ".join(map(str, totals[:_MOST_LISTED].tolist())) + ", ..." * (len(totals) > _MOST_LISTED)
        self._scope.section(
            f"{name} numbers, from 0, the totals that the costs of a repair reach{in_units}: {listed}.",
            "Any other total counts as the next of these, or as past the bound. The bound is given by its number.",
        )

    def _total(self, action: str | None, wish: str) -> Expression:
        """The count after a step of a repair."""
        scope = self._scope
        counter = self._counter
        costs = list(self._state_cost)
        if self._mean_cost is not None:
            costs.append(self._mean_cost)
        elif action is not None:
            costs += self._costs(action)
        if not costs:
            return self.variable
        units = sum_of(costs) if counter.unit == 1 else Binary("/", sum_of(costs), self._unit)
        if counter.totals is not None:
            return counter.looked_up(self.variable, scope.formula(scope.fresh(f"cost_for_{wish}"), units))
        if self._adds_ints:
            return self._in_range(sum_of([self.variable, *costs]))
        # The sum is a whole number but for rounding, so the half makes the floor safe.
        return Call("floor", (self._in_range(Binary("+", Binary("+", self.variable, _HALF), units)),))

    def _in_range(self, total: Expression) -> Expression:
        """PRISM checks the range in states that are never reached too, and there a cost may be negative."""
        total = Call("min", (total, Literal(self._counter.cap)))
        return total if all(term.natural for term in self._terms) else Call("max", (total, ZERO))

    def _costs(self, action: str | None) -> list[Expression]:
        costs = []
        for item in self._items.get(action, ()):
            value = self._scope.carry(item.value)
            if self._may_overflow and self._scope.printer.term(item.value).type == Type.INT:
                value = Binary("*", Literal(Fraction(1)), value)
            costs.append(value if item.guard == TRUE else Conditional(self._scope.carry(item.guard), value, ZERO))
        return costs

    @cached_property
    def _mean_cost(self) -> Expression | None:
        """Over the actions of the enabled moves, in a dtmc whose steps mix them."""
        if self._items.keys() <= {None} or not (moves := self._moves.averaged()):
            return None
        costs = sum_of(Conditional(guard, sum_of(self._costs(action)), ZERO) for guard, action in moves)
        enabled = sum_of(Conditional(guard, ONE, ZERO) for guard, _ in moves)
        return Binary("/", costs, Call("max", (ONE, enabled)))

    @cached_property
    def _terms(self) -> list[Term]:
        return [self._scope.printer.term(item.value) for own in self._items.values() for item in own]

    @property
    def _adds_ints(self) -> bool:
        if self._mean_cost is not None or self._counter.unit != 1 or self._may_overflow:
            return False
        return all(term.type == Type.INT for term in self._terms)

    @cached_property
    def _may_overflow(self) -> bool:
        """Whether costs must be added as doubles, as PRISM adds rewards. The mean of a dtmc sums over its moves."""
        model = self._model
        moves = int(np.diff(model.space.move_start).max(initial=1))
        return int(model.cost.max()) * model.cost_unit * moves + self._counter.cap > LARGEST_INT
