"""The MDP with repair."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arithmetic import filled, is_exact
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers


@dataclass(frozen=True, eq=False)
class RepairModel:
    """A state space with errors, operational states, costs and payoffs.

    No state is both. An error met during a repair is a step of that repair.
    """

    space: StateSpace
    error: Mask
    operational: Mask
    cost: Ints
    """Per choice, state and action cost together, in multiples of `cost_unit`. 0 in operational states."""
    cost_unit: Fraction
    payoff: Numbers
    """Per choice, state and action payoff together, of any sign. 0 where it does not count."""
    duration: Numbers | None = None
    """Per choice, the time that it takes, or None if each takes 1. No scheduler can stay where none passes."""
    size_advice: str | None = None
    """What drives the size, if this stands for a model in continuous time and so has costs that the user never gave."""

    @property
    def exact(self) -> bool:
        return is_exact(self.payoff)

    @property
    def is_discretised(self) -> bool:
        """Whether it stands for a model in which cost accrues at a rate. Exact arithmetic has no answer there."""
        return self.size_advice is not None

    @property
    def durations(self) -> Numbers:
        return filled(len(self.payoff), 1, self.payoff) if self.duration is None else self.duration

    @cached_property
    def largest_payoff(self) -> Number:
        """The size of the largest payoff per unit of time. One that takes no time is spread over the longest step."""
        if self.duration is None:
            return abs(self.payoff).max()
        return (abs(self.payoff) / np.where(self.duration > 0, self.duration, self.duration.max())).max()
