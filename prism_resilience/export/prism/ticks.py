"""The clock for a cost that accrues at a rate: it counts the ticks of the uniformised model, if the scheduler does.

Each jump is a tick. `rates` adds the idle ones, at whatever the jumps leave of the tick rate.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from prism_resilience.export.heading import prism_number
from prism_resilience.export.prism.clock import ExportedClock, Ticking
from prism_resilience.export.prism.cost_sum import CostSum
from prism_resilience.export.prism.repair import RepairFormulas
from prism_resilience.export.prism.scope import ZERO, ExportScope, all_of, as_written, counting_to, product, sum_of
from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import (
    FALSE,
    ONE,
    TRUE,
    Assignment,
    Binary,
    Conditional,
    Expression,
    Literal,
    Name,
    RewardItem,
    Variable,
)
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import LATE
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.controlled import Controlled


class TickCount(ExportedClock):
    """`spent` is the scheduler's own count in each row. `lumps` sums what actions cost beside the rate."""

    def __init__(
        self,
        controlled: Controlled,
        uniformised: UniformisedModel,
        spent: Ints,
        lumps: CostSum | None,
        repair: RepairFormulas,
        scope: ExportScope,
    ) -> None:
        self._uniformised = uniformised
        self._spent = spent
        self._lumps = lumps
        self._repair = repair
        self._scope = scope
        self._rate_items = [item for item in controlled.selection.cost if item.action is None]
        self._variable = Name(scope.fresh("repair_ticks"))
        self._too_many = int(controlled.bound / uniformised.model.cost_unit) // uniformised.base + 1
        self._is_read = False

    def readings(self, rows: Ints, after_jump: bool) -> Iterator[tuple[str, Array]]:
        if self._uniformised.blind:
            return
        if self._lumps:
            yield from self._lumps.readings(rows, after_jump)
        spent = self._spent[rows]
        ticks = np.where(spent == LATE, self._too_many, np.maximum(spent, 0) // self._uniformised.base)
        yield self._count(after_jump).name, ticks

    def late(self, after_jump: bool = False) -> Expression:
        return FALSE if self._uniformised.blind else Binary(">=", self._count(after_jump), Literal(self._too_many))

    def within(self, bound: Fraction) -> None:
        """The ticks only estimate the cost."""

    def on_time_path(self, bound: Fraction, suffix: str) -> str | None:
        """PRISM and Storm bound only the time, which tells the cost if that has one rate and no lumps."""
        timed = self._uniformised.timed
        rates = np.unique(timed.cost_rate[timed.repairing & (timed.rate > 0)]).tolist()
        if len(rates) > 1 or self._lumps:
            return None
        return f'F<=({prism_number(bound / as_written(rates[0]))}) "operational"'

    def variables(self) -> list[Variable]:
        ticks = [counting_to(self._variable, self._too_many)] if self._is_read else []
        return ticks + (self._lumps.variables() if self._lumps else [])

    def after(self, action: str | None, jump: bool) -> list[Assignment]:
        ticks = [Assignment(self._variable.name, self._count(jump))] if self._is_read else []
        return ticks + (self._lumps.after(action, jump) if self._lumps else [])

    def ticking(self) -> Ticking | None:
        if not self._is_read:
            return None
        assert self._uniformised.tick_rate is not None
        scope = self._scope
        scope.section("Ticks per unit of cost.")
        tick_rate = scope.constant(scope.fresh("tick_rate"), Literal(self._uniformised.tick_rate))
        return Ticking(self._runs(), product([tick_rate, self._cost_rate()]))

    def rewards(self) -> dict[str, Sequence[RewardItem]]:
        """In an ma, "cost" has the lumps at their mean rate too."""
        return {"cost_rate": self._rate_items} if self._lumps else {}

    def _count(self, after_jump: bool) -> Name:
        """The ticks so far. Too many stand for a late repair."""
        self._is_read = True
        self._scope.section("The ticks of a repair, which stop once it is late.", once=True)
        if after_jump:
            count_next = Binary("+", self._count(False), Conditional(self._runs(), ONE, ZERO))
            return self._scope.shared_formula("repair_count_next", count_next)
        count: Expression = self._variable
        if self._lumps:
            affordable = Binary("<", self._lumps.variable, Literal(self._uniformised.base))
            count = Conditional(affordable, count, Literal(self._too_many))
        return self._scope.shared_formula("repair_count", Conditional(self._repair.pending, count, ZERO))

    def _runs(self) -> Name:
        cost_rate = self._cost_rate()
        paying = TRUE if isinstance(cost_rate, Literal) else Binary(">", cost_rate, ZERO)
        counting = Binary("<", self._count(False), Literal(self._too_many))
        return self._scope.shared_formula("repair_ticking", all_of([self._repair.pending, paying, counting]))

    def _cost_rate(self) -> Expression:
        items = self._rate_items
        parts = (item.value if item.guard == TRUE else Conditional(item.guard, item.value, ZERO) for item in items)
        total = self._scope.carry(sum_of(parts))
        return total if isinstance(total, Literal) else self._scope.shared_formula("cost_rate", total)
