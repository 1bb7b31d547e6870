"""The scheduler's memory as users see it, in rules, explanations and exports.

    repair_pending   a repair is running: true from the error itself until just before the next operational state
    repair_late      the running repair has cost more than the bound
    repair_spent     what it has cost before this step, in the model's own units. 0 at the error and with no repair
                     running. Counting stops once it is late, at the first multiple of the unit of cost past the bound.
                     A real clock goes on
    error_x          for each variable x, its value at the error under repair. With no repair running, or a late one,
                     it is the lowest value of x (false, or 0 if x has no range)
    repair_plan      in place of those, where errors share their plans: the one that the repair has drawn, from 1.
                     It is 0 with no repair running, or a late one

A name that the model uses itself gets underscores at its end until it is free.
"""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_resilience.epochs.cells.grid import Edge
from prism_resilience.language.evaluation import value_of
from prism_resilience.language.limits import LARGEST_INT
from prism_resilience.language.printing import show
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Literal, Type
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arithmetic import numbers
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.situations import NO_PLAN, Situations


@dataclass(frozen=True, eq=False)
class Memory:
    """The names of the memory for one model, and their values."""

    program: Program
    model: RepairModel
    bound: Fraction
    plans: int
    """How many plans the errors draw from, or 0 if it is the error that is remembered. With 1, neither is."""
    pending: str
    late: str
    spent: str
    plan: str
    error: Mapping[str, str]
    """Per variable of the model, the name of its value at the error under repair."""
    edges: tuple[Edge, ...] = ()
    """With a real clock, where the cells of the spent cost begin. Each cell then counts as a unit."""

    @property
    def unit(self) -> Fraction:
        return self.model.cost_unit

    @property
    def overrun(self) -> int:
        """The least number of units that is more than the bound, or the last cell."""
        return len(self.edges) - 1 if self.edges else int(self.bound / self.unit) + 1

    @property
    def types(self) -> dict[str, Type]:
        """The spent cost is an int where costs are whole numbers, and a double otherwise."""
        whole = not self.edges and self.unit.denominator == 1 and self.overrun * self.unit <= LARGEST_INT
        own = {self.pending: Type.BOOL, self.late: Type.BOOL, self.spent: Type.INT if whole else Type.DOUBLE}
        if self.plans:
            return own | ({self.plan: Type.INT} if self.plans > 1 else {})
        return own | {name: self.program.types[variable] for variable, name in self.error.items()}

    def units(self, spent: Ints) -> Ints:
        """The spent cost of some situations as it is counted, in multiples of `unit`."""
        return np.where(spent == LATE, self.overrun, np.maximum(spent, 0))

    def values(self, at: Situations, names: Iterable[str] | None = None) -> dict[str, NDArray[Any]]:
        """The memory, or the part of it in `names`, as `evaluate` takes it."""
        wanted = set(self.types if names is None else names)
        values = {self.pending: at.spent != IDLE, self.late: at.spent == LATE}
        if self.edges:
            values[self.late] = self.units(at.spent) >= bisect_left(self.edges, Edge(self.bound, above=True))
        if self.spent in wanted:
            values[self.spent] = self._amounts(self.units(at.spent))
        values[self.plan] = at.plan
        for variable in self.program.variables:
            if self.error[variable.name] in wanted:
                column = self.model.space.values[variable.name]
                lowest = column.dtype.type(value_of(variable.low, self.program) if variable.low else 0)
                values[self.error[variable.name]] = np.where(at.error >= 0, column[at.error], lowest)
        return {name: column for name, column in values.items() if name in wanted}

    def describe(self, at: Situations, row: int = 0) -> str:
        """One of the situations, by its state and what matters of the memory there, as `s=2, repair_spent=1`."""
        space = self.model.space
        state, spent, error, plan = (int(column[row]) for column in at)
        parts = [space.describe(state)]
        if self.edges and spent != IDLE:
            parts += self._within(self.overrun if spent == LATE else spent) or [f"{self.pending}=true"]
        elif spent == LATE:
            parts.append(f"{self.late}=true")
        elif spent != IDLE:
            parts.append(f"{self.spent}={float(spent * self.unit):.15g}")
        if plan != NO_PLAN:
            parts.append(f"{self.plan}={plan}")
        elif error >= 0 and not self.plans:
            parts += [f"{self.error[name]}={str(value).lower()}" for name, value in space.valuation(error).items()]
        return ", ".join(parts)

    def comparison(self, relation: str, units: int) -> str:
        """As a rule says that the counted cost is `=`, `!=`, `<=` or `>=` so many units."""
        if not self.edges:
            amount = units * self.unit
            return (
                f"{self.spent}{relation}{show(Literal(int(amount) if self.types[self.spent] == Type.INT else amount))}"
            )
        terms = " & ".join(self._within(units, lower=relation != "<=", upper=relation != ">=")) or "true"
        return f"!({terms})" if relation == "!=" else terms

    def _within(self, cell: int, lower: bool = True, upper: bool = True) -> list[str]:
        start, end = (*self.edges[cell : cell + 2], None)[:2]
        assert start is not None
        if lower and upper and end and end.cost == start.cost:
            return [f"{self.spent}={_as_text(start.cost)}"]
        terms = [f"{self.spent}{'>' if start.above else '>='}{_as_text(start.cost)}"] * (lower and cell > 0)
        return [*terms, f"{self.spent}{'<=' if end.above else '<'}{_as_text(end.cost)}"] if end and upper else terms

    def _amounts(self, units: Ints) -> NDArray[Any]:
        if self.edges:
            # All costs in a cell decide alike, so its middle stands for them.
            costs = [each.cost for each in self.edges]
            return np.array([float((start + end) / 2) for start, end in pairwise([*costs, 2 * costs[-1] + 1])])[units]
        if self.types[self.spent] == Type.INT:
            return units * int(self.unit)
        # Each total is rounded once, so that three tenths equal the 0.3 that a user writes.
        distinct, which = np.unique(units, return_inverse=True)
        return numbers((count * self.unit for count in distinct.tolist()), self.program.exact)[which]


def _as_text(amount: Fraction) -> str:
    return show(Literal(int(amount) if amount.denominator == 1 and amount <= LARGEST_INT else amount))


def memory_of(
    program: Program, model: RepairModel, bound: Fraction, plans: int = 0, edges: tuple[Edge, ...] = ()
) -> Memory:
    taken = set(program.types)

    def free(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    pending, late, spent = map(free, ("repair_pending", "repair_late", "repair_spent"))
    error = {variable.name: free(f"error_{variable.name}") for variable in program.variables}
    return Memory(program, model, bound, plans, pending, late, spent, free("repair_plan"), error, edges)
