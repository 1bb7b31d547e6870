"""Where a scheduler gets and what it does there, without the transitions. Rules and PRISM files are made from that."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, row_sums

NO_PLAN = 0
"""Users see plans numbered from 1."""


class Situations(NamedTuple):
    """States of the model, each with a value of the scheduler's memory. Where a repair starts, 0 is spent."""

    state: Ints
    spent: Ints
    """In multiples of the model's `cost_unit`, or `IDLE` or `LATE`."""
    error: Ints
    """The state of the error under repair, or -1 where that is not remembered."""
    plan: Ints
    """The plan that the repair has drawn, or `NO_PLAN`."""

    def take(self, rows: Ints | Mask | slice) -> "Situations":
        return Situations(*(column[rows] for column in self))


def situations(state: Ints, spent: Ints, error: Ints | None = None, plan: Ints | None = None) -> Situations:
    """What is left out is not remembered."""
    error = np.full(len(state), -1) if error is None else error
    return Situations(state, spent, error, np.full(len(state), NO_PLAN) if plan is None else plan)


def at_nodes(unfolding: Unfolding, node: Ints, error: Ints | None = None, plan: Ints | None = None) -> Situations:
    return situations(unfolding.state[node], unfolding.spent[node], error, plan)


@dataclass(frozen=True, eq=False)
class DecisionTable:
    """The situations that a scheduler reaches, and its decision in each."""

    at: Situations
    starts: Mask
    """Whether a repair starts here. It has no plan yet: one coin picks both that and the first choice."""
    decision: Rows
    """Choices of the model with their probabilities. Where a repair starts, a choice may come once for each plan."""
    drawn: Ints
    """Per entry of `decision`, the plan that is drawn with it, or `NO_PLAN`."""
    onward: bool = False
    """Whether a situation within the bound also stands for higher plans and spent costs, up to its state's next one."""

    def after_draws(self) -> tuple[Situations, Rows]:
        """The situations and decisions with each start of a repair taken apart by the plans that it may draw."""
        if not self.drawn.any():
            return self.at, self.decision
        row, start = self._by_plan()
        at = self.at.take(row)
        _, choice, coin = self.decision
        drawn = self.drawn[start[:-1]]
        at = at._replace(plan=np.where(drawn == NO_PLAN, at.plan, drawn), error=np.full(len(row), -1))
        return at, Rows(start, choice, coin / row_sums(start, coin)[owners(start)])

    def draws(self) -> tuple[Ints, Rows]:
        """The errors that draw a plan, and a row of plans with their probabilities for each."""
        row, start = self._by_plan()
        drawn = self.drawn[start[:-1]]
        chance = row_sums(start, self.decision.value)
        kept = drawn != NO_PLAN
        rows, first = np.unique(row[kept], return_index=True)
        return self.at.state[rows], Rows(np.append(first, kept.sum()), drawn[kept], chance[kept])

    def _by_plan(self) -> tuple[Ints, Ints]:
        """The runs of entries that have the same situation and the same drawn plan: their situations and offsets."""
        row = owners(self.decision.start)
        first = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(self.drawn, prepend=-1) != 0))
        return row[first], np.append(first, len(row))


class FinitePath(NamedTuple):
    """In the model."""

    states: list[int]
    choices: Ints
    """Those that the scheduler takes between them."""
