"""How long steps take. An availability per unit of time needs every run to let time pass."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import RewardItem
from prism_resilience.model.rewards import Earnings
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Mask, Numbers, owners
from prism_resilience.numeric.graph import edges, mask, shortest_path, strong_components

_SHOWN = 12
"""How many steps of a cycle are shown."""


def step_durations(program: Program, space: StateSpace, items: Sequence[RewardItem]) -> Numbers:
    """Per choice. Unlike cost and payoff, they count in every state."""
    duration = Earnings(program, space, items, np.ones(space.states, bool)).amounts("duration")
    mend = "Give one of these steps a positive duration. A deadlock has no action, so only a state's duration counts."
    refuse_timeless_cycles(program.source.name, space, np.asarray(duration == 0), mend)
    return duration


def refuse_timeless_cycles(name: str, space: StateSpace, instant: Mask, mend: str) -> None:
    """Fail, and show a cycle, if a scheduler can keep to the `instant` choices for ever."""
    staying = _staying(space, instant)
    if not staying.any():
        return
    mdp = space.mdp
    owner = owners(space.choice_start)
    first = int(staying.argmax())
    after = int(mdp.target[mdp.branch_start[first]])
    cycle = [
        int(owner[first]),
        *shortest_path(*edges(mdp, staying), mask(space.states, np.array([after])), int(owner[first])),
    ]
    lines = []
    for state, following in pairwise(cycle[: _SHOWN + 1]):
        choice = next(
            choice
            for choice in range(*mdp.choice_start[state : state + 2])
            if staying[choice] and following in mdp.target[slice(*mdp.branch_start[choice : choice + 2])]
        )
        is_deadlock = space.move_start[choice] == space.move_start[choice + 1]
        how = "a deadlock, which loops" if is_deadlock else f"[{space.shown_actions[space.action[choice]]}]"
        lines.append(f"({space.describe(state)})   {how}")
    lines += [f"... {len(cycle) - 1 - _SHOWN:,} more states"] * (len(cycle) - 1 > _SHOWN)
    raise InputError(
        f"{name}: a scheduler can stay for ever where no time passes, as on this cycle:\n    "
        + "\n -> ".join([*lines, f"({space.describe(cycle[0])})"])
        + f"\n{mend}"
    )


def _staying(space: StateSpace, instant: Mask) -> Mask:
    """The instant choices that belong to an end component of such choices."""
    mdp = space.mdp
    staying = instant.copy()
    if not staying.any():
        return staying
    choice = owners(mdp.branch_start)
    source = owners(mdp.choice_start)[choice]
    while True:
        component = strong_components(*edges(mdp, staying))[0]
        leaving = staying[choice] & (component[source] != component[mdp.target])
        if not leaving.any():
            return staying
        staying[choice[leaving]] = False
