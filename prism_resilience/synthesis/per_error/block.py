"""One error's block, copied out of the shared epochs into a workspace that the next error reuses."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.graph import breadth_first, edges, integers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.synthesis.per_error.backward import Stages, backward_pass, keep_safest, with_risk
from prism_resilience.synthesis.per_error.constraints import Constraints
from prism_resilience.synthesis.per_error.epochs import UnfoldedEpochs
from prism_resilience.synthesis.per_error.tiers import Block, examine
from prism_resilience.synthesis.viability import NO_LIMIT


class Workspace(NamedTuple):
    """Room for the largest possible block. Memory that no block touches is never used."""

    stages: Stages
    node: Ints
    choice: Ints
    place: Ints
    """Per node of the epochs, its number in the block; -1 between blocks."""
    path: Ints
    edge: Ints
    slot: Ints
    """Per SMDP node, its place among a plan's exits; -1 between plans."""


@subroutine
def workspace(epochs: UnfoldedEpochs) -> Workspace:
    (choice_start, branch_start, target, probability), _, leak, risk, cycles = epochs.stages
    mdp = Mdp(
        np.empty_like(choice_start), np.empty_like(branch_start), np.empty_like(target), np.empty_like(probability)
    )
    stages = Stages(mdp, np.empty_like(choice_start), np.empty_like(leak), np.empty_like(risk), cycles)
    node = np.empty_like(choice_start)
    path = np.empty_like(choice_start)
    edge = np.empty_like(choice_start)
    place = integers(len(choice_start), -1)
    slot = integers(len(epochs.root), -1)
    return Workspace(stages, node, np.empty_like(branch_start), place, path, edge, slot)


@subroutine
@never_from_the_end
def open_block(
    epochs: UnfoldedEpochs, constraints: Constraints, error: int, part: Ints, work: Workspace, tolerance: Tolerances
) -> Block:
    """The block of `error`, whose plans may only end at nodes with its own label in `part`, unless that is empty."""
    exit_start, uncounted_node, _ = epochs.exits
    count = constraints.start[error + 1] - constraints.start[error]
    own = constraints.requirement[constraints.start[error]] if count > 0 else 0
    choices = len(epochs.choice)
    first = own * len(epochs.node)
    shared = with_risk(epochs.stages, constraints.risk[own * choices : (own + 1) * choices])
    stages, node, choice, root = _copy(shared, epochs.stage, epochs.root[error], work)
    choice_start = stages.mdp.choice_start
    kind = stages.leak.dtype
    usable = np.ones(len(choice), np.bool_)
    confined = False
    for i in range(len(choice) if len(part) else 0):
        for k in range(exit_start[choice[i]], exit_start[choice[i] + 1]):
            if part[uncounted_node[k]] != part[error]:
                usable[i] = False
                confined = True
    safest = np.empty(len(node), np.int64)
    risk = np.empty(len(node), kind)
    if confined:
        exits = np.empty(len(choice), np.bool_)
        for i in range(len(choice)):
            exits[i] = stages.leak[i] > 0
        ending = almost_surely(stages.mdp, usable, exits)
        nothing = np.zeros(len(choice), kind)
        safest, _, risk = backward_pass(stages, usable, nothing, tolerance.one, ending, tolerance)
    else:
        shared_start = epochs.stages.mdp.choice_start
        policy = constraints.safest[first:]
        least = constraints.least[first:]
        for i in range(len(node)):
            safest[i] = choice_start[i] + policy[node[i]] - shared_start[node[i]]
            risk[i] = least[node[i]]

    budget = constraints.budget[own] if count == 1 else tolerance.one * NO_LIMIT
    slack = budget - risk[root] if safest[root] >= 0 else -tolerance.one * NO_LIMIT
    if abs(slack) <= tolerance.tie * abs(budget):
        slack = tolerance.zero
        keep_safest(stages, usable, safest, risk, tolerance.improvement, tolerance.zero)
    elif count > 1 and slack > 0 and constraints.tight[error]:
        whole = Block(stages, node, choice, root, usable, safest, budget, slack)
        slack = examine(constraints.tiered, whole, constraints, error, tolerance)
    block = Block(stages, node, choice, root, usable, safest, budget, slack)
    if stages.cycles and (confined or slack == 0):
        _drop_unreached(stages.cycles, block)
    return block


@subroutine
def reached(block: Block) -> Mask:
    """The nodes that the error reaches by usable choices."""
    met = np.zeros(len(block.node), np.bool_)
    met[block.root] = block.slack >= 0
    first, target = edges(block.stages.mdp, block.usable)
    for node in breadth_first(first, target, met)[0]:
        met[node] = True
    return met


@subroutine
def _drop_unreached(cycles: bool | None, block: Block) -> None:
    """A zero-cost cycle out of reach may earn more than the charge, and then a pass would find no best plan there."""
    if cycles is None:
        return
    met = reached(block)
    choice_start = block.stages.mdp.choice_start
    for node in range(len(met)):
        if not met[node]:
            block.safest[node] = -1
            for choice in range(choice_start[node], choice_start[node + 1]):
                block.usable[choice] = False


@subroutine
@never_from_the_end
def _copy(shared: Stages, stage_of: Ints, root: int, work: Workspace) -> tuple[Stages, Ints, Ints, int]:
    """Search depth first over the stages, and copy each one once all that it leads to is copied."""
    (choice_start, branch_start, target, probability), stage_start, leak, risk, cycles = shared
    ((own_choices, own_branches, own_target, own_chance), own_stages, own_leak, own_risk, _) = work.stages
    _, node, choice, place, path, edge, _ = work
    stages = nodes = choices = branches = depth = 0
    own_stages[0] = own_choices[0] = own_branches[0] = 0
    stage = stage_of[root]
    k = -1
    while True:
        first, last = (stage_start[stage], stage_start[stage + 1]) if cycles else (stage, stage + 1)
        least = choice_start[first]
        most = choice_start[last]
        begin = branch_start[least]
        end = branch_start[most]
        k = max(k, begin)
        while k < end and (place[target[k]] >= 0 or target[k] >= first):
            k += 1
        if k < end:
            path[depth] = stage
            edge[depth] = k + 1
            depth = depth + 1
            stage = stage_of[target[k]] if cycles else target[k]
            k = -1
            continue
        for here in range(first, last):
            place[here] = nodes
            node[nodes] = here
            own_choices[nodes + 1] = choices + choice_start[here + 1] - least
            nodes += 1
        for option in range(least, most):
            choice[choices] = option
            own_leak[choices] = leak[option]
            own_risk[choices] = risk[option]
            choices += 1
            own_branches[choices] = branches + branch_start[option + 1] - begin
        for k in range(begin, end):
            own_target[branches] = place[target[k]]
            own_chance[branches] = probability[k]
            branches += 1
        stages += 1
        own_stages[stages] = nodes
        if depth == 0:
            break
        depth -= 1
        stage = path[depth]
        k = edge[depth]
    own_root = place[root]
    for i in range(nodes):
        place[node[i]] = -1
    mdp = Mdp(own_choices[: nodes + 1], own_branches[: choices + 1], own_target[:branches], own_chance[:branches])
    copied = Stages(mdp, own_stages[: stages + 1], own_leak[:choices], own_risk[:choices], cycles)
    return copied, node[:nodes], choice[:choices], own_root
