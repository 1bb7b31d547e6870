"""Follows a chain of errors that each become unrepairable as the one before is dropped, without a pass per link."""

import numpy as np

from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Number, Numbers
from prism_resilience.numeric.graph import reverse, row_of
from prism_resilience.numeric.kernels import kernel


@kernel
def cascade(
    mdp: Mdp, usable: Mask, exit_risk: Numbers, risk: Numbers, root: Ints, limit: Number, tolerance: Tolerances
) -> None:
    """Clear `usable` for further choices that cannot be viable. It may stop early, but is never wrong.

    `risk` has a lower bound per repair node, which one step of value iteration raises wherever a choice is lost.
    `exit_risk` is what each choice risks if it reaches an SMDP node.
    """
    choice_start, branch_start, target, probability = mdp
    uncounted = len(root)
    owner = row_of(choice_start)
    effort = 4 * len(target)
    first, entering = reverse(branch_start, target, len(risk))
    waiting = np.zeros(len(risk), np.bool_)
    dropped = np.zeros(len(risk), np.bool_)
    stack = list(range(uncounted))
    while stack and effort > 0:
        node = stack.pop()
        waiting[node] = False
        alive = False
        least = tolerance.zero
        for choice in range(choice_start[node], choice_start[node + 1]):
            if usable[choice]:
                risked = tolerance.zero
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    risked += probability[k] * (risk[target[k]] if target[k] >= uncounted else exit_risk[choice])
                    effort -= 1
                least = min(least, risked) if alive else risked
                alive = True
        if node < uncounted and root[node] >= 0 and least > limit:
            alive = usable[choice_start[node]] = False
        if dropped[node] or (alive and (node < uncounted or least <= risk[node])):
            continue
        dropped[node] = not alive
        risk[node] = least
        for choice in entering[first[node] : first[node + 1]]:
            if usable[choice] and not waiting[owner[choice]]:
                waiting[owner[choice]] = True
                stack.append(owner[choice])
            usable[choice] &= alive
