"""One backward pass over the epochs: the deterministic plan that maximises  value - multiplier * risk.

The value of a plan is the expected sum of the rewards of its choices. Risk is as in `synthesis.viability`.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Number, Numbers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine
from prism_resilience.numeric.linear import visits
from prism_resilience.numeric.total_reward import check_resolution, maximise, total, under


class Stages(NamedTuple):
    """Repair nodes, ordered so that no branch leads to a later stage. A stage is one node or a zero-cost cycle.

    A choice is repeated until it moves, so there are no self-loops. With the chance `leak` it leaves the block.
    """

    mdp: Mdp
    stage_start: Ints
    leak: Numbers
    risk: Numbers
    cycles: bool | None
    """True, or None if every stage is one node. Numba then leaves out the code for cycles, most of what it compiles."""


class Pass(NamedTuple):
    """Per node: a choice, or -1 if none is usable, and the value and risk from there on."""

    policy: Ints
    value: Numbers
    risk: Numbers


@kernel
@never_from_the_end
def backward_pass(
    stages: Stages, usable: Mask, reward: Numbers, multiplier: Number, start: Ints, tolerance: Tolerances
) -> Pass:
    """`reward` is per choice. `start` is a policy that leaves with probability 1.

    Of choices that tie within rounding, the safest is taken and then the first, so that all errors decide alike.
    """
    (choice_start, branch_start, target, probability), stage_start, _, risk, cycles = stages
    passed = Pass(start.copy(), np.zeros(len(start), reward.dtype), np.zeros(len(start), reward.dtype))
    policy, value_from, risk_from = passed
    zero = tolerance.zero
    tiny = tolerance.tiny
    for stage in range(len(stage_start) - 1):
        node = stage_start[stage]
        if cycles and stage_start[stage + 1] > node + 1:
            _pass_cycle(cycles, stages, stage, usable, reward, multiplier, passed, tolerance)
            continue
        best = -1
        most = zero
        best_value = zero
        best_risk = zero
        for choice in range(choice_start[node], choice_start[node + 1]):
            if usable[choice]:
                gained = reward[choice]
                risked = risk[choice]
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    gained += probability[k] * value_from[target[k]]
                    risked += probability[k] * risk_from[target[k]]
                score = gained - multiplier * risked
                if best >= 0:
                    doubt = tolerance.improvement * (abs(reward[choice]) + abs(gained) + multiplier * abs(risked))
                    if score <= most + doubt and (
                        score < most - doubt or risked >= best_risk - tolerance.residual * abs(best_risk)
                    ):
                        continue
                best = choice
                most = score
                best_value = gained
                best_risk = risked
        policy[node] = best
        value_from[node] = _kept(best_value, tiny)
        risk_from[node] = _kept(best_risk, tiny)
    return passed


@subroutine
def pass_along(stages: Stages, policy: Ints, reward: Numbers, multiplier: Number, tolerance: Tolerances) -> Pass:
    """The value and risk of a given policy."""
    taken = np.zeros(len(reward), np.bool_)
    for choice in policy:
        if choice >= 0:
            taken[choice] = True
    return backward_pass(stages, taken, reward, multiplier, policy, tolerance)


@subroutine
def with_risk(stages: Stages, risk: Numbers) -> Stages:
    return Stages(stages.mdp, stages.stage_start, stages.leak, risk, stages.cycles)


@subroutine
@never_from_the_end
def keep_safest(stages: Stages, usable: Mask, safest: Ints, least: Numbers, doubt: Number, floor: Number) -> None:
    """Clear `usable` for the choices that add to the `least` risk, by more than the share `doubt` of it and `floor`."""
    choice_start, branch_start, target, probability = stages.mdp
    risk = stages.risk
    for node in range(len(safest)):
        for choice in range(choice_start[node], choice_start[node + 1]):
            risked = risk[choice]
            for k in range(branch_start[choice], branch_start[choice + 1]):
                risked += probability[k] * least[target[k]]
            usable[choice] &= choice == safest[node] or risked <= least[node] + doubt * (abs(least[node]) + floor)


@subroutine
def _kept(value: Number, tiny: Number) -> Number:
    if 0 < abs(value) < tiny:
        return tiny if value > 0 else -tiny
    return value


@subroutine
def cycle(stages: Stages, stage: int) -> tuple[Mdp, Numbers]:
    """A stage as an MDP of its own, with nodes and choices counted from its first, and each choice's leak."""
    (choice_start, branch_start, target, probability), stage_start, leak, _, _ = stages
    first = stage_start[stage]
    last = stage_start[stage + 1]
    begin = choice_start[first]
    end = choice_start[last]
    room = branch_start[end] - branch_start[begin]
    choices = np.empty(last - first + 1, np.int64)
    branches = np.zeros(end - begin + 1, np.int64)
    inner = np.empty(room, np.int64)
    chance = np.empty(room, leak.dtype)
    leaves = leak[begin:end].copy()
    for node in range(first, last + 1):
        choices[node - first] = choice_start[node] - begin
    count = 0
    for choice in range(begin, end):
        for k in range(branch_start[choice], branch_start[choice + 1]):
            if target[k] >= first:
                inner[count] = target[k] - first
                chance[count] = probability[k]
                count += 1
            else:
                leaves[choice - begin] += probability[k]
        branches[choice - begin + 1] = count
    return Mdp(choices, branches, inner[:count], chance[:count]), leaves


@subroutine
def cycle_policy(stages: Stages, stage: int, policy: Ints) -> Ints:
    """`policy` in the numbering of `cycle`."""
    first = stages.stage_start[stage]
    own = policy[first : stages.stage_start[stage + 1]].copy()
    for i in range(len(own)):
        own[i] = max(own[i] - stages.mdp.choice_start[first], -1)
    return own


@subroutine
def visit_cycle(
    cycles: bool | None, stages: Stages, stage: int, policy: Ints, inflow: Numbers, seen: Numbers, tolerance: Tolerances
) -> None:
    """Put in `seen` how often `policy` visits each node of a stage that is entered by `inflow`."""
    if cycles is None:
        return
    first = stages.stage_start[stage]
    last = stages.stage_start[stage + 1]
    mdp, leak = cycle(stages, stage)
    own = visits(under(mdp, leak, cycle_policy(stages, stage, policy), tolerance), inflow[first:last], tolerance)
    for node in range(first, last):
        seen[node] = own[node - first]


@subroutine
def _pass_cycle(
    cycles: bool | None,
    stages: Stages,
    stage: int,
    usable: Mask,
    reward: Numbers,
    multiplier: Number,
    passed: Pass,
    tolerance: Tolerances,
) -> None:
    if cycles is None:
        return
    choice_start, branch_start, target, probability = stages.mdp
    mdp, leak = cycle(stages, stage)
    policy = cycle_policy(stages, stage, passed.policy)
    first = stages.stage_start[stage]
    begin = choice_start[first]
    end = choice_start[first + len(policy)]
    gained = reward[begin:end].copy()
    risked = stages.risk[begin:end].copy()
    score = np.empty(end - begin, reward.dtype)
    for i in range(end - begin):
        # Within the stage nothing is known yet, and these entries are still 0.
        for k in range(branch_start[begin + i], branch_start[begin + i + 1]):
            gained[i] += probability[k] * passed.value[target[k]]
            risked[i] += probability[k] * passed.risk[target[k]]
        score[i] = gained[i] - multiplier * risked[i]
    scores = maximise(mdp, leak, usable[begin:end], score, policy, tolerance).high
    free = np.empty(len(policy), np.bool_)
    for i in range(len(policy)):
        free[i] = policy[i] >= 0 and choice_start[first + i + 1] > choice_start[first + i] + 1
    check_resolution(mdp, leak, score, policy, scores, free, tolerance)
    values = total(mdp, leak, gained, policy, tolerance).high
    risks = total(mdp, leak, risked, policy, tolerance).high
    for i in range(len(policy)):
        passed.policy[first + i] = begin + policy[i] if policy[i] >= 0 else -1
        passed.value[first + i] = values[i]
        passed.risk[first + i] = risks[i]
