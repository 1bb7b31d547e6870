"""The Markov chain of a model under a scheduler, with all that each plan reaches written out."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, entries, owners, take_rows
from prism_resilience.numeric.graph import breadth_first, group_by, grown, integers, mask, shortest_path
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.conduct import NO_PLAN, Conduct, Situations, at_nodes
from prism_resilience.scheduler.decisions import Decisions, Tables, follow, tables


@dataclass(frozen=True, eq=False)
class Chain:
    """The reachable states of the chain, nearest to the initial ones first. One step is one step of the model.

    `mdp` keeps apart the choices that a coin mixes. A state at which the scheduler decides nothing has no choice.
    """

    unfolding: Unfolding
    mdp: Mdp
    choice: Ints
    """Per choice of `mdp`, the choice of the unfolding."""
    coin: Numbers
    """Per choice of `mdp`, the probability that the scheduler takes it."""
    drawn: Ints
    """Per choice of `mdp`, the plan that the same coin draws as a repair starts, or `NO_PLAN`."""
    node: Ints
    """Per state, the node of the unfolding. Where a repair starts it is (e, 0)."""
    error: Ints
    """Per state, the model's state of the error under repair. It is -1 where idle or late, and once a plan is drawn."""
    plan: Ints
    """Per state, the plan that was drawn among several, or `NO_PLAN`."""
    starts: Mask
    """Per state, whether a repair starts here."""
    initial: Ints

    def situations(self, states: Ints | slice = slice(None)) -> Situations:
        return at_nodes(self.unfolding, self.node[states], self.error[states], self.plan[states])

    def conduct(self) -> Conduct:
        decision = Rows(self.mdp.choice_start, self.unfolding.origin[self.choice], self.coin)
        return Conduct(self.situations(), self.starts, decision, self.drawn)

    def path_to(self, goal: int) -> list[int]:
        """The model's states along a shortest run to the chain's state `goal`."""
        return [int(state) for state in self.unfolding.state[self.node[self._run_to(goal)]]]

    def actions_to(self, goal: int) -> tuple[str, ...]:
        """The actions that the scheduler takes along that run."""
        choice_start, branch_start, target, _ = self.mdp
        space = self.unfolding.model.space
        start = branch_start[choice_start]
        steps = pairwise(self._run_to(goal))
        branches = [start[here] + (target[start[here] : start[here + 1]] == there).argmax() for here, there in steps]
        choice = self.unfolding.origin[self.choice[np.searchsorted(branch_start, branches, "right") - 1]]
        return tuple(space.action_names[action] for action in space.action[choice])

    def _run_to(self, goal: int) -> list[int]:
        graph = self.mdp.branch_start[self.mdp.choice_start], self.mdp.target
        return shortest_path(*graph, mask(len(self.node), self.initial), goal)


class _Written(NamedTuple):
    """The states of one plan after another, and then the hubs. A branch into the hub h has the target -1 - h."""

    node: Ints
    decision: Rows
    branch_start: Ints
    target: Ints
    plan_start: Ints
    """Per plan its first state. The last entry is the first hub."""
    opening: Ints
    """Per entry of the draws, the state (e, 0) of that plan."""


def chain_fits(decisions: Decisions, met: Mask, most: int) -> bool:
    """Whether the chain has at most so many states, without writing it out. `met` are the hubs that are reached."""
    unfolding = decisions.unfolding
    draws = decisions.draws
    hub = owners(draws.start)
    plans = len(decisions.own.start) - 1
    first, users = group_by(np.where(met[hub], draws.column, -1), plans)
    if (np.count_nonzero(np.diff(first)) + 1) * unfolding.nodes <= most:
        return True
    return int(met.sum()) + _count(tables(decisions), first, unfolding.root[hub[users]], most) <= most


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
    first_hub = int(plan_start[-1])
    np.subtract(first_hub - 1, target, out=target, where=target < 0)
    initial = first_hub + unfolding.initial
    kept = breadth_first(branch_start[decision.start], target, mask(len(node), initial))[0]
    number = np.full(len(node), -1)
    number[kept] = np.arange(len(kept))
    choice_start, taken = entries(decision.start, kept)
    first, branches = entries(branch_start, taken)
    choice = decision.column[taken]
    probability = unfolding.mdp.probability[entries(unfolding.mdp.branch_start, choice)[1]]

    node = node[kept]
    in_plan = kept < first_hub
    starts = ~in_plan & (node >= unfolding.hubs)
    error = np.where(starts, unfolding.state[node], -1)
    drawn = np.full(len(choice), NO_PLAN)
    plan = np.full(len(node), NO_PLAN)
    followed = np.searchsorted(plan_start, kept[in_plan], "right") - 1
    if decisions.draw is None:
        error[in_plan] = unfolding.state[followed]
    elif decisions.plans > 1:
        plan[in_plan] = followed + 1
        drawing = take_rows(draws._replace(value=opening), kept[starts] - first_hub)
        sides = np.diff(decision.start)[drawing.value]
        drawn[entries(choice_start, np.flatnonzero(starts))[1]] = np.repeat(drawing.column + 1, sides)
    mdp = Mdp(choice_start, first, number[target[branches]], probability)
    return Chain(unfolding, mdp, choice, decision.value[taken], drawn, node, error, plan, starts, number[initial])


@kernel
def _write_out(scheduler: Tables, draws: Rows, first_user: Ints, users: Ints, roots: Ints) -> _Written:
    """`users` lists the entries of `draws` by plan, and `roots` has the node (e, 0) for each entry.

    An error's hub acts as the first states of its plans do. They differ where a repair returns to (e, 0).
    """
    (choice_start, branch_start, target, _), _, root, shared, _ = scheduler
    hubs = len(root)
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
                    successor[branches] = -1 - there if there < hubs else offset + place[there]
                    branches += 1
                choices += 1
                first[choices] = branches
            node[states] = met[row]
            states += 1
            start[states] = choices
        plan_start[plan + 1] = states
        for here in met:
            place[here] = -1

    node = grown(node, states + hubs)
    start = grown(start, states + hubs + 1)
    for hub in range(hubs):
        is_error = root[hub] >= 0
        for entry in range(draws.start[hub] if is_error else 0, draws.start[hub + 1] if is_error else 1):
            begin = start[opening[entry]] if is_error else shared.start[hub]
            end = start[opening[entry] + 1] if is_error else shared.start[hub + 1]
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
        node[states] = root[hub] if is_error else hub
        states += 1
        start[states] = choices
    decided = Rows(start[: states + 1], choice[:choices], coin[:choices])
    return _Written(node[:states], decided, first[: choices + 1], successor[:branches], plan_start, opening)
