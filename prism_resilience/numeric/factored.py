"""An MDP in which the branches that all choices of a state have in common are stored once.

Whatever the controller does, the same components may fail. In a model of many components those are most branches.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.numeric.arrays import Ints, Mdp, Numbers, ShortInts
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine


class Factored(NamedTuple):
    """Choice c of state s has its own branches, as in `Mdp`, and the common `common_start[s] : common_start[s + 1]`.

    No common branch is a self-loop.
    """

    choice_start: Ints
    branch_start: Ints
    common_start: Ints
    target: ShortInts
    probability: Numbers


def factored(mdp: Mdp) -> Factored:
    """In floating point."""
    if len(mdp.branch_start) > np.iinfo(np.int32).max // 2:
        raise LimitError(f"the model has {len(mdp.branch_start) - 1:,} choices, and errors can share plans up to 2^30")
    # An array that a kernel hands back as it was given would keep all arguments alive.
    return _factored(mdp)._replace(choice_start=mdp.choice_start)


@subroutine
@never_from_the_end
def span_of(matrix: Factored, state: int, choice: int) -> tuple[int, int, int, int]:
    """For one loop over all branches of a choice:

    for j in range(begin, end):
        k = j if j < split else j + gap
    """
    split = matrix.branch_start[choice + 1]
    common = matrix.common_start[state]
    return matrix.branch_start[choice], split, common - split, split + matrix.common_start[state + 1] - common


@kernel
@never_from_the_end
def expanded(matrix: Factored) -> Mdp:
    """The MDP that was factored, entry for entry."""
    choice_start, own_start, common_start, own_target, own_probability = matrix
    branch_start = np.zeros(len(own_start), np.int64)
    for state in range(len(choice_start) - 1):
        for choice in range(choice_start[state], choice_start[state + 1]):
            begin, _, _, end = span_of(matrix, state, choice)
            branch_start[choice + 1] = branch_start[choice] + end - begin
    count = branch_start[len(branch_start) - 1]
    target = np.empty(count, np.int64)
    probability = np.empty(count)
    for state in range(len(choice_start) - 1):
        for choice in range(choice_start[state], choice_start[state + 1]):
            own = own_start[choice]
            common = common_start[state]
            for k in range(branch_start[choice], branch_start[choice + 1]):
                if common == common_start[state + 1] or (
                    own < own_start[choice + 1] and own_target[own] < own_target[common]
                ):
                    target[k] = own_target[own]
                    probability[k] = own_probability[own]
                    own = own + 1
                else:
                    target[k] = own_target[common]
                    probability[k] = own_probability[common]
                    common = common + 1
    return Mdp(choice_start, branch_start, target, probability)


@kernel
@never_from_the_end
def _factored(mdp: Mdp) -> Factored:
    choice_start, branch_start, target, probability = mdp
    states = len(choice_start) - 1
    is_common = np.zeros(len(target), np.bool_)
    common_start = np.zeros(states + 1, np.int64)
    owned = len(target)
    alike = np.zeros(states, np.int64)
    chance = np.zeros(states)
    for state in range(states):
        first = choice_start[state]
        last = choice_start[state + 1]
        count = 0
        if last > first + 1 and _ascends(mdp, state):
            for k in range(branch_start[first], branch_start[first + 1]):
                chance[target[k]] = probability[k]
            for k in range(branch_start[first], branch_start[last]):
                alike[target[k]] += probability[k] == chance[target[k]] and target[k] != state
            for k in range(branch_start[first], branch_start[last]):
                is_common[k] = alike[target[k]] == last - first
                count += is_common[k]
            for k in range(branch_start[first], branch_start[last]):
                alike[target[k]] = 0
        common_start[state + 1] = common_start[state] + count // max(last - first, 1)
        owned = owned - count
    for state in range(states + 1):
        common_start[state] += owned
    own_start = np.zeros(len(branch_start), np.int64)
    size = common_start[states]
    owned = 0
    own_target = np.empty(size, np.int32)
    own_probability = np.empty(size)
    for state in range(states):
        for choice in range(choice_start[state], choice_start[state + 1]):
            common = common_start[state]
            for k in range(branch_start[choice], branch_start[choice + 1]):
                place = common if is_common[k] else owned
                own_target[place] = target[k]
                own_probability[place] = probability[k]
                common = common + is_common[k]
                owned = owned + 1 - is_common[k]
            own_start[choice + 1] = owned
    return Factored(choice_start, own_start, common_start, own_target, own_probability)


@subroutine
@never_from_the_end
def _ascends(mdp: Mdp, state: int) -> bool:
    """Whether each choice lists its targets in order, so that own and common ones can be merged again."""
    for choice in range(mdp.choice_start[state], mdp.choice_start[state + 1]):
        for k in range(mdp.branch_start[choice] + 1, mdp.branch_start[choice + 1]):
            if mdp.target[k] <= mdp.target[k - 1]:
                return False
    return True
