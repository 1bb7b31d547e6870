"""Writes out the Markov chain that decisions on an unfolding induce."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Rows, entries, owners, take_rows
from prism_resilience.numeric.graph import breadth_first, group_by, grown, integers, mask
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.situations import NO_PLAN
from prism_resilience.scheduler.unfolded.decisions import Decisions, Tables, follow, tables


class _Written(NamedTuple):
    """The states of one plan after another, and then the nodes. A branch into the node h has the target -1 - h."""

    node: Ints
    decision: Rows
    branch_start: Ints
    target: Ints
    plan_start: Ints
    """Per plan its first state. The last entry is the first uncounted node."""
    opening: Ints
    """Per entry of the draws, the state (e, 0) of that plan."""


def chain_fits(decisions: Decisions, met: Mask, most: int) -> bool:
    """Whether the chain has at most so many states, without writing it out. `met` are the nodes that are reached."""
    unfolding = decisions.unfolding
    draws = decisions.draws
    node = owners(draws.start)
    plans = len(decisions.own.start) - 1
    first, users = group_by(np.where(met[node], draws.column, -1), plans)
    if (np.count_nonzero(np.diff(first)) + 1) * unfolding.nodes <= most:
        return True
    return int(met.sum()) + _count(tables(decisions), first, unfolding.root[node[users]], most) <= most


@kernel
def _count(scheduler: Tables, first: Ints, roots: Ints, most: int) -> int:
    """The nodes that each plan meets from its `roots`, summed. Stops soon after `most`."""
    place = integers(len(scheduler.mdp.choice_start) - 1, -1)
    count = 0
    for plan in range(len(first) - 1):
        if first[plan] < first[plan + 1] and count <= most:
            for here in follow(scheduler, plan, roots[first[plan] : first[plan + 1]], place).node:
                place[here] = -1
                count += 1
    return count


def induce(decisions: Decisions) -> Chain:
    """Write out the chain. Unlike the scheduler and its evaluation, it takes memory for all plans at once."""
    unfolding = decisions.unfolding
    draws = decisions.draws
    users = group_by(draws.column, len(decisions.own.start) - 1)
    roots = unfolding.root[owners(draws.start)]
    node, decision, branch_start, target, plan_start, opening = _write_out(tables(decisions), draws, *users, roots)
    first_node = int(plan_start[-1])
    np.subtract(first_node - 1, target, out=target, where=target < 0)
    initial = first_node + unfolding.initial
    kept = breadth_first(branch_start[decision.start], target, mask(len(node), initial))[0]
    number = np.full(len(node), -1)
    number[kept] = np.arange(len(kept))
    choice_start, taken = entries(decision.start, kept)
    first, branches = entries(branch_start, taken)
    choice = decision.column[taken]
    probability = unfolding.mdp.probability[entries(unfolding.mdp.branch_start, choice)[1]]

    node = node[kept]
    in_plan = kept < first_node
    starts = ~in_plan & (node >= unfolding.uncounted)
    error = np.where(starts, unfolding.state[node], -1)
    drawn = np.full(len(choice), NO_PLAN)
    plan = np.full(len(node), NO_PLAN)
    followed = np.searchsorted(plan_start, kept[in_plan], "right") - 1
    if decisions.draw is None:
        error[in_plan] = unfolding.state[followed]
    elif decisions.plans > 1:
        plan[in_plan] = followed + 1
        drawing = take_rows(draws._replace(value=opening), kept[starts] - first_node)
        sides = np.diff(decision.start)[drawing.value]
        drawn[entries(choice_start, np.flatnonzero(starts))[1]] = np.repeat(drawing.column + 1, sides)
    mdp = Mdp(choice_start, first, number[target[branches]], probability)
    return Chain(unfolding, mdp, choice, decision.value[taken], drawn, node, error, plan, starts, number[initial])


@kernel
def _write_out(scheduler: Tables, draws: Rows, first_user: Ints, users: Ints, roots: Ints) -> _Written:
    """`users` lists the entries of `draws` by plan, and `roots` has the node (e, 0) for each entry.

    An error's uncounted node acts as the first states of its plans do. They differ where a repair returns to (e, 0).
    """
    (choice_start, branch_start, target, _), _, root, shared, _ = scheduler
    uncounted = len(root)
    plans = len(first_user) - 1
    place = integers(len(choice_start) - 1, -1)
    node = np.empty(1, np.int64)
    start = np.zeros(1, np.int64)
    first = np.zeros(1, np.int64)
    choice = np.empty(1, np.int64)
    coin = np.empty(1, shared.value.dtype)
    successor = np.empty(1, np.int64)
    plan_start = np.zeros(plans + 1, np.int64)
    opening = np.empty(len(users), np.int64)
    states = choices = branches = 0
    for plan in range(plans):
        own = users[first_user[plan] : first_user[plan + 1]]
        plan_start[plan + 1] = offset = states
        if not len(own):
            continue
        origins = np.empty(len(own), np.int64)
        for k in range(len(own)):
            origins[k] = roots[own[k]]
            opening[own[k]] = offset + k
        met, decision = follow(scheduler, plan, origins, place)
        node = grown(node, states + len(met))
        start = grown(start, states + len(met) + 1)
        most = choices + len(decision.column)
        choice = grown(choice, most)
        coin = grown(coin, most)
        first = grown(first, most + 1)
        for row in range(len(met)):
            for k in range(decision.start[row], decision.start[row + 1]):
                taken = choice[choices] = decision.column[k]
                coin[choices] = decision.value[k]
                successor = grown(successor, branches + branch_start[taken + 1] - branch_start[taken])
                for branch in range(branch_start[taken], branch_start[taken + 1]):
                    there = target[branch]
                    successor[branches] = -1 - there if there < uncounted else offset + place[there]
                    branches += 1
                choices += 1
                first[choices] = branches
            node[states] = met[row]
            states += 1
            start[states] = choices
        plan_start[plan + 1] = states
        for here in met:
            place[here] = -1

    node = grown(node, states + uncounted)
    start = grown(start, states + uncounted + 1)
    for uncounted_node in range(uncounted):
        is_error = root[uncounted_node] >= 0
        for entry in range(
            draws.start[uncounted_node] if is_error else 0, draws.start[uncounted_node + 1] if is_error else 1
        ):
            begin = start[opening[entry]] if is_error else shared.start[uncounted_node]
            end = start[opening[entry] + 1] if is_error else shared.start[uncounted_node + 1]
            most = choices + end - begin
            choice = grown(choice, most)
            coin = grown(coin, most)
            first = grown(first, most + 1)
            for k in range(begin, end):
                taken = choice[choices] = choice[k] if is_error else shared.column[k]
                coin[choices] = draws.value[entry] * coin[k] if is_error else shared.value[k]
                width = branch_start[taken + 1] - branch_start[taken]
                successor = grown(successor, branches + width)
                for j in range(width):
                    successor[branches] = successor[first[k] + j] if is_error else -1 - target[branch_start[taken] + j]
                    branches += 1
                choices += 1
                first[choices] = branches
        node[states] = root[uncounted_node] if is_error else uncounted_node
        states += 1
        start[states] = choices
    decided = Rows(start[: states + 1], choice[:choices], coin[:choices])
    return _Written(node[:states], decided, first[: choices + 1], successor[:branches], plan_start, opening)
