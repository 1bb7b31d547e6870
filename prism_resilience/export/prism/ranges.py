"""Keeps an export proper in the states that are never reached.

PRISM's default engine checks each command in every valuation of the variables, and refuses the model if an update can
leave its range there or the probabilities are no distribution, or the rates sum to 0. Nothing here changes a step
that can be taken.
"""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_resilience.language.evaluation import initial_value, value_of
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Assignment, Binary, Call, Command, Expression, Literal, Type, Variable
from prism_resilience.language.traversal import balanced, names_behind
from prism_resilience.model.intervals import Interval, truth_bounds
from prism_resilience.model.state_space import StateSpace

_WIDE = 10_000
"""A range with more values than this ends at the highest that is reached, since PRISM goes through them all."""
_MOST_BOXES = 50_000
_SLACK = Fraction(1, 10**4)
"""More than a reachable state's probabilities can be off."""


class Ranges:
    """Takes and gives expressions in the source's own names."""

    def __init__(self, program: Program, space: StateSpace) -> None:
        self._program = program
        self.variables = {
            each.name: self._narrowed(each, space) for each in program.variables if each.name in space.values
        }
        """As the export declares them."""
        self._ends = {
            name: (int(value_of(each.low, program)), int(value_of(each.high, program)))
            if each.low and each.high
            else (0, 1)
            for name, each in self.variables.items()
        }
        self._known: dict[int, tuple[Command, Command]] = {}

    def proper(self, command: Command) -> Command:
        """The command, with its updates held in range and its guard false where its probabilities are amiss."""
        if isinstance(command.guard, Call) and command.guard.table:
            # Wherever it is asked, a listed model's command does what it does in one of its states.
            return command
        if id(command) not in self._known:
            guard = command.guard
            for condition in self._distribution(command):
                if self._fails(condition, command.guard, surely=True):
                    guard = Binary("&", guard, condition)
            updates = tuple(
                replace(update, assignments=tuple(self._held(each, command.guard) for each in update.assignments))
                for update in command.updates
            )
            self._known[id(command)] = command, replace(command, guard=guard, updates=updates)
        return self._known[id(command)][1]

    def _narrowed(self, variable: Variable, space: StateSpace) -> Variable:
        if variable.type != Type.INT:
            return variable
        reached = space.values[variable.name]
        if variable.low and variable.high:
            low, high = (int(value_of(end, self._program)) for end in (variable.low, variable.high))
            most = max(int(reached.max()), low + 1)
            # PRISM refuses a range of one value.
            return (
                replace(variable, high=Literal(most))
                if high == low or (high - low > _WIDE and most < high)
                else variable
            )
        low = min(int(reached.min()), 0)
        high = max(int(reached.max()), 1)
        start = None if self._program.initial else Literal(initial_value(self._program, variable))
        return replace(variable, low=Literal(low), high=Literal(high), initial=start)

    def _distribution(self, command: Command) -> list[Expression]:
        chances = [update.probability for update in command.updates]
        varying = [chance for chance in chances if self._read(chance)]
        conditions: list[Expression] = [Binary(">", chance, Literal(-_SLACK)) for chance in varying]
        if varying and not self._program.continuous:
            total = balanced("+", chances)
            conditions += [Binary(">", total, Literal(1 - _SLACK)), Binary("<", total, Literal(1 + _SLACK))]
        elif varying and self._program.kind == "ctmc":
            conditions.append(Binary(">", balanced("+", chances), Literal(0)))
        return conditions

    def _held(self, assignment: Assignment, guard: Expression) -> Assignment:
        variable = self.variables[assignment.variable]
        value = assignment.value
        low, high = self._ends[variable.name]
        held = value
        if not (variable.low and variable.high) or (isinstance(value, Literal) and low <= value.value <= high):
            return assignment
        for function, operator, end in (("max", ">=", variable.low), ("min", "<=", variable.high)):
            if self._fails(Binary(operator, value, end), guard, surely=False):
                held = Call(function, (held, end))
        return replace(assignment, value=held)

    def _fails(self, condition: Expression, guard: Expression, surely: bool) -> bool:
        """Whether the condition fails, surely or possibly, in some valuation that may satisfy the guard."""
        boxes = self._boxes(self._read(condition), self._read(guard))
        holds = truth_bounds(condition, self._program, boxes)[surely]
        return not holds.all() and bool((truth_bounds(guard, self._program, boxes)[1] & ~holds).any())

    def _read(self, expression: Expression) -> set[str]:
        return names_behind(expression, self._program.formulas) & self._ends.keys()

    def _boxes(self, first: set[str], then: set[str]) -> dict[str, Interval]:
        """They cover all valuations. As many variables as will fit, the `first` ones first, take single values."""
        boxes: dict[str, Interval] = {}
        sizes: dict[str, int] = {}
        for name in [*sorted(first), *sorted(then - first)]:
            low, high = self._ends[name]
            boxes[name] = np.array([low]), np.array([high])
            room = (_MOST_BOXES if name in first else _MOST_BOXES // 50) // math.prod(sizes.values())
            if 1 < high - low + 1 <= room:
                sizes[name] = high - low + 1
        for name, offsets in zip(sizes, np.indices(tuple(sizes.values())), strict=True):
            boxes[name] = (offsets.ravel() + self._ends[name][0],) * 2
        return boxes
