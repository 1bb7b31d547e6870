"""A scheduler's decisions in the terms of the source, which are all that an export can speak of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from prism_resilience.model.state_space import StateSpace
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.situations import NO_PLAN, DecisionTable


class PlanDraws(NamedTuple):
    errors: Ints
    """States of the source."""
    plans: Rows
    """Per error, the plans that its repair may follow and their probabilities."""


@dataclass(frozen=True, eq=False)
class SourceDecisions:
    """A *row* is a situation of `table`."""

    space: StateSpace
    """The source's."""
    table: DecisionTable
    """Its choices are those of `space`. Its states are the scheduler's, which in continuous time has further ones."""
    state: Ints
    """Per row, the state of `space`."""
    operational: Mask
    """Per row."""
    stepping: Ints
    """The rows in which the source takes a step: all in discrete time, and the instant ones in continuous time."""
    due: Mapping[str, Ints] = field(default_factory=dict)
    """Per action, the rows in which it has won a race. The state's first choice then takes it, and any other holds."""
    draws: PlanDraws | None = None
    """The plans, if they are drawn before the first step of a repair. Otherwise that step's own coin draws them."""


def in_discrete_time(controlled: Controlled) -> SourceDecisions:
    table = controlled.scheduler.concise_table
    model = controlled.repair
    state = table.at.state
    return SourceDecisions(model.space, table, state, model.operational[state], np.arange(len(state)))


def in_continuous_time(controlled: Controlled, uniformised: UniformisedModel) -> SourceDecisions:
    """The rates out of an error depend on the plan, so that is drawn first. An error's own plan gets a number too."""
    space = uniformised.timed.source
    assert space.rate is not None
    own = uniformised.model.space
    table = controlled.scheduler.decision_table
    at, decision = table.after_draws()
    errors, plans = table.draws()
    if (remembered := at.error >= 0).any():
        errors = np.unique(at.error[remembered])
        numbers = np.arange(len(errors) + 1)
        plans = Rows(numbers, numbers[1:], np.ones(len(errors)))
        at = at._replace(plan=np.where(remembered, np.searchsorted(errors, at.error) + 1, NO_PLAN))

    state = uniformised.origin[at.state]
    first_choice = space.choice_start[state]
    shift = first_choice - own.choice_start[at.state]
    decision = decision._replace(column=decision.column + shift[owners(decision.start)])
    drawn = np.full(len(decision.column), NO_PLAN)
    is_due = uniformised.state[at.state] >= space.states
    return SourceDecisions(
        space,
        DecisionTable(at, np.zeros(len(state), bool), decision, drawn),
        state,
        uniformised.model.operational[at.state],
        stepping=np.flatnonzero(~is_due & (space.rate[first_choice] == 0)),
        due={action: np.flatnonzero(own.values[name][at.state]) for action, name in uniformised.timed.due.items()},
        draws=PlanDraws(uniformised.origin[errors], plans),
    )
