"""Copies of the states of a repair, which remember a number from 0 to `width - 1`. A repair starts with 0."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.state_space import StateSpace
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Rows, entries, owners, take_rows
from prism_resilience.numeric.graph import mask, reachable

NO_REPAIR = -1
_STATES_PER_COPY = 20
"""A copy takes memory and not only time, so it counts as this many unfolded states against the limit."""


class Copies:
    """The model's own states come first. They remember `NO_REPAIR`, but an error is its own copy for 0."""

    def __init__(self, model: RepairModel, repairing: Mask, width: int, limit: int) -> None:
        self._model = model
        self._repairing = repairing
        self._width = width
        inside = np.flatnonzero(repairing)
        size = model.space.states
        copies = len(inside) * width
        if copies * _STATES_PER_COPY > limit:
            mend = model.size_advice or "Lower the bound, round the costs of actions to fewer values"
            raise LimitError(
                f"the repairs would need {copies:,} states with memory. That counts as {copies * _STATES_PER_COPY:,} "
                f"unfolded states, and the limit is {limit:,}.\n{mend}, or raise the limit with --max-unfolded"
            )
        self._first = size + (np.cumsum(repairing) - 1) * width
        self.state = np.concatenate((np.arange(size), np.repeat(inside, width)))
        self.memory = np.concatenate((np.where(model.error, 0, NO_REPAIR), np.tile(np.arange(width), len(inside))))
        self._choice_start, self.choice = entries(model.space.choice_start, self.state)
        """Per choice of a copy, the model's."""
        self.owner = owners(self._choice_start)

    def number(self, state: Ints, memory: Ints) -> Ints:
        own = (memory == NO_REPAIR) | ~self._repairing[state] | ((memory == 0) & self._model.error[state])
        return np.where(own, state, self._first[state] + memory)

    def branches(self, after: Ints) -> Rows:
        """Per choice the model's branches, into the copies that remember `after`."""
        start, target, chance = take_rows(Rows(*self._model.space.mdp[1:]), self.choice)
        return Rows(start, self.number(target, np.repeat(after, np.diff(start))), chance)

    def model(self, branches: Rows, cost: Ints, unit: Fraction, idle: Mask, variable: str) -> tuple[RepairModel, Ints]:
        """The copies that are reached, and the model's state of each. `idle` choices take no time and earn nothing."""
        source = self._model
        space = self._model.space
        met = reachable(branches.start[self._choice_start], branches.column, mask(len(self.state), space.initial))
        kept = np.flatnonzero(met)
        number = np.cumsum(met) - 1
        choice_start, own = entries(self._choice_start, kept)
        start, target, chance = take_rows(branches, own)
        state = self.state[kept]
        choice = self.choice[own]
        move_start, move = entries(space.move_start, choice)
        copied = StateSpace(
            Transitions(Mdp(choice_start, start, number[target], chance)),
            number[space.initial],
            {**{name: column[state] for name, column in space.values.items()}, variable: self.memory[kept]},
            space.action[choice],
            space.action_names,
            space.moves,
            move_start,
            space.move[move],
        )
        return replace(
            source,
            space=copied,
            error=source.error[state] & (kept < space.states),
            operational=source.operational[state],
            cost=cost[own],
            cost_unit=unit,
            payoff=source.payoff[choice] * ~idle[own],
            duration=source.durations[choice] * ~idle[own],
        ), state
