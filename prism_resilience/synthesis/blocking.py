"""Facts about a blocking error for the ways out: how likely it is, and which other errors fail as it does."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Number, Rows, take_rows
from prism_resilience.numeric.graph import mask, reachable, reaching
from prism_resilience.numeric.long_run import cut, frequencies, visits_from
from prism_resilience.synthesis.limits import Bottleneck, vacuous
from prism_resilience.synthesis.per_error.viability import largest_part
from prism_resilience.synthesis.viability import HALF, NO_LIMIT, LargestPart


class Likelihood(NamedTuple):
    """Under a scheduler that follows the obstacle's path where it can, and otherwise repairs as safely as it can."""

    recurs: bool
    value: Number
    """If the error recurs, its share of all repairs in the long run. Otherwise the chance that it occurs."""


class Advice(Protocol):
    """What a "no" asks of the search behind it."""

    @property
    def model(self) -> RepairModel: ...

    def can_keep(self, promise: Promise) -> bool: ...

    def failing_errors(self, promise: Promise, obstacle: Bottleneck) -> Ints: ...

    def likelihood(self, promise: Promise, obstacle: Bottleneck) -> Likelihood: ...


def likelihood(unfolding: Unfolding, promise: Promise, obstacle: Bottleneck) -> Likelihood:
    part = largest_part(unfolding, (replace(promise.requirements[obstacle.conflict[0]], threshold=HALF),))
    policy = np.where(part.ending >= 0, part.ending, unfolding.mdp.choice_start[:-1])
    policy[part.epochs.node] = part.epochs.choice[part.safest.policy]
    return likelihood_under(unfolding, policy, obstacle.nodes, obstacle.nodes[0], obstacle.nodes[-1])


def likelihood_under(unfolding: Unfolding, policy: Ints, path: Sequence[int], initial: int, error: int) -> Likelihood:
    """`policy` is first changed to follow the nodes of `path`."""
    mdp = unfolding.mdp
    for here, there in pairwise(path):
        first, last = mdp.branch_start[mdp.choice_start[here : here + 2]]
        ways = first + np.flatnonzero(mdp.target[first:last] == there)
        choices = np.searchsorted(mdp.branch_start, ways, "right") - 1
        policy[here] = policy[here] if policy[here] in choices else choices[0]
    moves = take_rows(Rows(*mdp[1:]), policy)
    start = mask(unfolding.nodes, np.array([initial]))
    goal = mask(unfolding.nodes, np.array([error]))
    met = reachable(moves.start, moves.column, start)
    label, often = frequencies(cut(moves, met, met).moves)
    if (own := label[goal[met]][0]) >= 0:
        repairs = often[(label == own) & mask(unfolding.nodes, unfolding.errors)[met]].sum()
        return Likelihood(True, often[goal[met]][0] / repairs)
    # The chain is left at the error, and wherever the error is out of reach.
    ahead = met & reaching(moves.start, moves.column, goal)
    halted = moves._replace(column=np.where(np.repeat(goal, np.diff(moves.start)), error, moves.column))
    system = cut(halted, ahead, ahead)
    system.leak[goal[ahead]] = 1 + 0 * system.leak[goal[ahead]]
    return Likelihood(False, visits_from(system, start[ahead])[goal[ahead]][0])


def failing_errors(model: RepairModel, largest: LargestPart, promise: Promise, obstacle: Bottleneck) -> Ints:
    """The model's states of the blocking error, and of those that cannot meet the conflicting requirements anyhow."""
    conflict = [promise.requirements[j] for j in obstacle.conflict]
    # With a mask of its own, threshold 1 fails at each error, and is not taken off the graph.
    masked = [replace(each, errors=model.error) if each.errors is None else each for each in conflict]
    # Unlike `slack`, the risk for a requirement that asks for nothing leaves no error undecided about the others.
    part = largest((vacuous(model), *masked))
    return np.union1d(part.unfolding.state[part.errors[part.risk == NO_LIMIT]], [obstacle.error])
