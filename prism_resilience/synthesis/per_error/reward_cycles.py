"""Repairs that earn by never ending.

A *reward cycle* is an end component of late nodes, or of repair nodes and zero-cost choices. No resilient scheduler
stays in one, but it may stay as long as it likes. So a reward cycle's best rate is a floor under what its component can
come near to, and if no scheduler attains that floor, none may be optimal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numeric.arithmetic import filled, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Number, Numbers, Rows, starts, take_rows
from prism_resilience.numeric.bisection import first_true
from prism_resilience.numeric.graph import closed_classes, edges, integers, mask, shortest_path, strong_components
from prism_resilience.numeric.kernels import kernel
from prism_resilience.synthesis.per_error.block import open_block, reached, workspace
from prism_resilience.synthesis.per_error.gain import Floor, best_gains
from prism_resilience.synthesis.per_error.mec import MecDecomposition, find_mecs
from prism_resilience.synthesis.per_error.smdp import Smdp, plain_smdp

_SHOWN = 12
"""How many steps of a reward cycle a message shows."""


class RewardCycles(NamedTuple):
    """They are numbered by their rates, the lowest first."""

    unfolding: Unfolding
    label: Ints
    """Per node of the unfolding, its reward cycle, or -1."""
    rate: Numbers
    """Per reward cycle, the most that it earns per time."""
    choice: Ints
    """The choices of the unfolding that earn that, one per node."""


def find_reward_cycles(unfolding: Unfolding, viable: Mask) -> RewardCycles | None:
    """Those among the `viable` nodes, or None if none can earn more than every scheduler does."""
    model = unfolding.model
    mdp = unfolding.mdp
    operational = np.repeat(model.operational, np.diff(model.space.choice_start))
    if not ((model.payoff < 0).any() or (model.payoff[~operational] > 0).any()):
        return None
    kept = (viable & (unfolding.spent != IDLE))[unfolding.owner]
    first = mdp.branch_start[:-1]
    part = strong_components(*edges(mdp, kept))[0]
    kept &= np.logical_and.reduceat(
        part[mdp.target] == np.repeat(part[unfolding.owner], np.diff(mdp.branch_start)), first
    )
    choice = np.flatnonzero(kept)
    if not len(choice):
        return None
    branch_start, target, probability = take_rows(Rows(*mdp[1:]), choice)
    node, number = np.unique(np.concatenate((unfolding.owner[choice], target)), return_inverse=True)
    inner = Mdp(
        starts(np.bincount(number[: len(choice)], minlength=len(node))),
        branch_start,
        number[len(choice) :],
        probability,
    )
    origin = unfolding.origin[choice]
    smdp = plain_smdp(inner, model.payoff[origin], model.durations[origin], np.zeros(len(node), bool))
    mecs = find_mecs(smdp)
    inside = mecs.label >= 0
    if not inside.any():
        return None
    gains = best_gains(smdp, mecs, np.full(len(node), -1), None)
    rate = filled(mecs.label.max() + 1, 0, model.payoff)
    rate[mecs.label[inside]] = gains.estimate.gain[inside]
    order = np.argsort(rate, kind="stable")
    label = np.full(unfolding.nodes, -1)
    label[node[inside]] = np.argsort(order)[mecs.label[inside]]
    return RewardCycles(unfolding, label, rate[order], choice[gains.choice[inside]])


def floor_of(smdp: Smdp, mecs: MecDecomposition, cycles: RewardCycles) -> tuple[Floor | None, Ints]:
    """The floor, if any component has one, and per SMDP node the best reward cycle in its component, or -1."""
    cycle = cycles.label[: len(smdp.late)].copy()
    inside = mecs.label >= 0
    if (cycles.label[smdp.epochs.node] >= 0).any():
        errors = np.flatnonzero(inside & (smdp.epochs.root >= 0))
        cycle[errors] = _best_in_reach(smdp, mecs.label, cycles.label[smdp.epochs.node], errors)
    return spread(mecs.label, cycle, cycles)


def spread(label: Ints, cycle: Ints, cycles: RewardCycles) -> tuple[Floor | None, Ints]:
    """As `floor_of`, from each SMDP node's component and the best reward cycle that it reaches on its own."""
    best = np.full(label.max() + 2, -1)
    np.maximum.at(best, label[label >= 0], cycle[label >= 0])
    exists = best[label] >= 0
    return Floor(exists, cycles.rate[best[label]] * exists) if exists.any() else None, best[label]


@kernel
def _best_in_reach(smdp: Smdp, part: Ints, cycle: Ints, errors: Ints) -> Ints:
    work = workspace(smdp.epochs)
    best = integers(len(errors), -1)
    for i in range(len(errors)):
        block = open_block(smdp.epochs, smdp.constraints, errors[i], part, work, smdp.tolerance)
        met = reached(block)
        for node in range(len(met)):
            if met[node]:
                best[i] = max(best[i], cycle[block.node[node]])
    return best


def refuse_if_unattained(
    cycles: RewardCycles, cycle: Ints, attained: Number, approached: Callable[[Mask], Number]
) -> None:
    """Fail if reward cycles raise the availability above what is `attained`.

    `cycle` has, per SMDP node whose component falls short of its floor, that floor's cycle. `approached` gives the
    availability if some of those SMDP nodes earned their floor.
    """
    model = cycles.unfolding.model
    enough = attained + tolerances(model.payoff).tie * model.largest_payoff
    if (best := approached(cycle >= 0)) <= enough:
        return
    # Find a reward cycle that matters: the first with which the availability rises.
    candidates = np.unique(cycle[cycle >= 0])

    def matters(place: int) -> bool:
        return bool(approached((cycle >= 0) & (cycle <= candidates[place])) > enough)

    raise unattained(cycles, int(candidates[first_true(matters, -1, len(candidates) - 1)]), best)


def unattained(cycles: RewardCycles, cycle: int, best: Number) -> InputError:
    """The error that shows a reward cycle by which the availability comes near to `best`."""
    unfolding = cycles.unfolding
    space = cycles.unfolding.model.space
    own = cycles.choice[cycles.label[unfolding.owner[cycles.choice]] == cycle]
    start, target = edges(unfolding.mdp, mask(len(unfolding.origin), own))
    node = unfolding.owner[own]
    first = int(node[closed_classes(start, target)[node] >= 0][0])
    path = shortest_path(start, target, mask(unfolding.nodes, target[start[first] : start[first + 1]]), first)
    steps = own[np.searchsorted(node, [first, *path[:-1]])]
    lines = [
        f"({space.describe(int(unfolding.state[unfolding.owner[step]]))})"
        f"   [{space.action_names[space.action[unfolding.origin[step]]]}]"
        for step in steps[:_SHOWN]
    ]
    lines += [f"... {len(steps) - _SHOWN:,} more steps"] * (len(steps) > _SHOWN)
    lines.append(f"({space.describe(int(unfolding.state[first]))})")
    return InputError(
        f"no scheduler is optimal: ever longer repairs do ever better, and bring the availability ever nearer to "
        f"{float(best):.9g}. A repair earns {float(cycles.rate[cycle]):.9g} per "
        f"{'step' if unfolding.model.duration is None else 'unit of time'} in this cycle, and may stay as long as it "
        "likes:\n    " + "\n -> ".join(lines) + "\nLower the payoff there or take the choice away. If the cycle has a "
        "cost, a requirement with threshold 1 also ends it."
    )
