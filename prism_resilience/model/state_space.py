"""The reachable states of a model, with their choices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.language.evaluation import Valuation, describe_state
from prism_resilience.language.symbols import Symbols
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arrays import AnyInts, Ints, Mdp, Numbers, Rows


class Move(NamedTuple):
    """Commands that fire together, one per module, by their index in `Program.commands`."""

    action: str
    commands: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class StateSpace:
    """An MDP whose states are valuations. Every state has a choice, and a choice names each target once."""

    transitions: Transitions
    initial: Ints
    values: Mapping[str, NDArray[Any]]
    """Per variable, in the order of declaration, its integer or Boolean value in each state."""
    action: AnyInts
    """Per choice, an index into `action_names`."""
    action_names: tuple[str, ...]
    """An unnamed command has the name ""."""
    moves: tuple[Move, ...] = ()
    """Every move that some state enables, ordered by its commands. A state's choices come in this order."""
    move_start: AnyInts = field(default_factory=lambda: np.zeros(0, np.int64))
    move: AnyInts = field(default_factory=lambda: np.zeros(0, np.int64))
    """Choice c is made of the moves `move[move_start[c] : move_start[c + 1]]`, as indices into `moves`.

    That is one move in an mdp, all enabled ones with equal weight in a dtmc, and none for the loop of a deadlock.
    In continuous time a state has instant choices of one move each, or else one choice in which all its moves race.
    """
    rate: Numbers | None = None
    """In continuous time, per choice its exit rate, or 0 if it is instant. `mdp` has the chances of the jump."""
    jumps: Rows | None = None
    """In continuous time, per entry of `move` the target and rate of each branch. An instant move has none."""
    symbols: Symbols = field(default_factory=dict)
    shown_as: Mapping[str, str] = field(default_factory=dict)
    """For those of `action_names` that the model's file spells otherwise, its own name."""

    @property
    def shown_actions(self) -> tuple[str, ...]:
        """`action_names` as people read them."""
        return tuple(self.shown_as.get(name, name) for name in self.action_names)

    @property
    def mdp(self) -> Mdp:
        return self.transitions.plain()

    @property
    def choice_start(self) -> Ints:
        """That of `mdp`, in either form."""
        return self.transitions.choice_start

    @property
    def states(self) -> int:
        return len(self.choice_start) - 1

    def valuation(self, state: int) -> dict[str, int | bool]:
        valuation = Valuation({name: values[state].item() for name, values in self.values.items()})
        valuation.symbols = self.symbols
        return valuation

    def describe(self, state: int) -> str:
        """The state by its variables, as `s=2, phase=DOWN, up=true`."""
        return describe_state(self.valuation(state))

    def actions_along(self, path: Sequence[int]) -> tuple[str, ...]:
        """Per step of the path, the action that leads there. If several may, they are joined by `or`."""
        choice_start, branch_start, target, _ = self.mdp
        names = self.shown_actions

        def leading(here: int, there: int) -> dict[str, None]:
            own = range(choice_start[here], choice_start[here + 1])
            chosen = [k for k in own if there in target[branch_start[k] : branch_start[k + 1]]]
            return dict.fromkeys(names[action] for action in self.action[chosen])

        return tuple(" or ".join(filter(None, leading(*step))) for step in pairwise(path))
