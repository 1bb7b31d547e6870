"""Turns two deterministic plans, one too risky and one safe enough, into a plan that meets the threshold exactly.

Both are best at the same multiplier on risk, so any blend of their choices is too. Going forwards from the error, the
safe plan's choices are taken until enough risk is saved, and the risky plan's from there on. That takes one coin in
all, unless the change falls inside a zero-cost cycle, whose nodes are mixed by their visits.
"""

import numpy as np

from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Number, Numbers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.synthesis.per_error.backward import Pass, pass_along, visit_cycle
from prism_resilience.synthesis.per_error.tiers import Block


@subroutine
@never_from_the_end
def complete(block: Block, risky: Pass, safe: Ints, reward: Numbers, multiplier: Number, tolerance: Tolerances) -> Pass:
    """The risky plan on the nodes that it meets. Elsewhere the safe plan, which alone is known to be best there."""
    _, branch_start, target, _ = block.stages.mdp
    own = risky.policy
    met = np.zeros(len(safe), np.bool_)
    queue = np.empty(len(safe), np.int64)
    policy = safe.copy()
    met[block.root] = True
    queue[0] = block.root
    done = 0
    found = 1
    while done < found:
        choice = policy[queue[done]] = own[queue[done]]
        done += 1
        for k in range(branch_start[choice], branch_start[choice + 1]):
            if not met[target[k]]:
                met[target[k]] = True
                queue[found] = target[k]
                found += 1
    for node in range(len(safe)):
        if policy[node] != own[node]:
            return pass_along(block.stages, policy, reward, multiplier, tolerance)
    return risky


@subroutine
@never_from_the_end
def blend(block: Block, risky: Pass, safe: Ints, budget: Number, tolerance: Tolerances) -> Numbers:
    """Per choice, how often the blend takes it. If `risky` is within the budget after all, it is kept whole."""
    stages = block.stages
    tiny = tolerance.tiny
    near = tolerance.tie * abs(budget)
    (choice_start, branch_start, target, probability), stage_start, _, risk, cycles = stages
    policy, _, risk_from = risky
    excess = risky.risk[block.root] - budget
    rounding = tolerance.residual * abs(excess)
    inflow = np.zeros(len(safe), risk.dtype)
    uses = np.zeros(len(risk), risk.dtype)
    usual = np.zeros(len(safe), risk.dtype)
    other = np.zeros(len(safe), risk.dtype)
    inflow[block.root] = tolerance.one
    for stage in range(len(stage_start) - 2, -1, -1):
        first = stage_start[stage]
        last = stage_start[stage + 1]
        if cycles and last > first + 1:
            visit_cycle(cycles, stages, stage, policy, inflow, usual, tolerance)
            if excess > near:
                visit_cycle(cycles, stages, stage, safe, inflow, other, tolerance)
        elif inflow[first] > 0:
            usual[first] = other[first] = max(inflow[first], tiny)
        else:
            continue
        share = saved = tolerance.zero
        kept = tolerance.one
        if excess > near:
            for node in range(first, last):
                if other[node] > 0 and safe[node] != policy[node]:
                    risked = risk[safe[node]]
                    for k in range(branch_start[safe[node]], branch_start[safe[node] + 1]):
                        risked += probability[k] * risk_from[target[k]]
                    saved += other[node] * (risk_from[node] - risked)
            left = excess - saved
            if rounding > near and left < rounding / tolerance.tie:
                # A budget of 1e-12 is lost in the difference of two risks near 1, so what is left is summed afresh.
                left = _risk_with_safe_stage(block, risk_from, safe, uses, inflow, other, first, last) - budget
                rounding = tolerance.residual * abs(left)
            if left < -near:
                share = excess / saved
                kept = -left / saved
                excess = tolerance.zero
            else:
                share = tolerance.one
                kept = tolerance.zero
                excess = left
        for node in range(first, last):
            if policy[node] >= 0:
                uses[policy[node]] += kept * usual[node]
                uses[safe[node]] += share * other[node]
        for choice in range(choice_start[first], choice_start[last]):
            if uses[choice] > 0:
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    inflow[target[k]] += uses[choice] * probability[k]
    return uses


@subroutine
@never_from_the_end
def _risk_with_safe_stage(
    block: Block, risk_from: Numbers, safe: Ints, uses: Numbers, inflow: Numbers, visits: Numbers, first: int, last: int
) -> Number:
    """The whole risk if the nodes from `first` to `last` take the safe choices, and the risky plan follows them."""
    choice_start, branch_start, target, probability = block.stages.mdp
    risk = block.stages.risk
    total = 0 * risk[0]
    for choice in range(choice_start[last], len(risk)):
        total += uses[choice] * risk[choice]
    for node in range(first, last):
        if visits[node] > 0:
            total += visits[node] * risk[safe[node]]
            for k in range(branch_start[safe[node]], branch_start[safe[node] + 1]):
                if target[k] < first:
                    total += visits[node] * probability[k] * risk_from[target[k]]
    for node in range(first):
        total += inflow[node] * risk_from[node]
    return total
