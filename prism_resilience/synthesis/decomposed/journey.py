"""Getting there: which components to stay in, and how to reach them.

Each component is collapsed to one *site*, which may stop and earn its gain, or take any move of any of its hubs.
Every other hub is a site of its own. The greatest expected reward is found for one strongly connected *region* of
sites at a time, last regions first: solve the MDP of the plans known so far, look for better plans, and repeat.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, entries
from prism_resilience.numeric.graph import group_by, integers, mask, strong_components
from prism_resilience.numeric.kernels import kernel, subroutine
from prism_resilience.numeric.total_reward import PATIENCE, check_resolution, has_risen, maximise
from prism_resilience.synthesis.block import workspace
from prism_resilience.synthesis.decomposed.components import Components
from prism_resilience.synthesis.decomposed.moves import free_market, steer
from prism_resilience.synthesis.decomposed.planning import Market, Plan, best_plan, no_plan, pack
from prism_resilience.synthesis.decomposed.problem import Plans, Policy, Problem, merge


class _Map(NamedTuple):
    """Sites are numbered so that each region is a run of them, and no move leads to a later region."""

    region_start: Ints
    member_start: Ints
    member: Ints
    site: Ints
    """Per hub."""
    stops: Mask
    gain: Numbers
    roams: Mask
    """Per hub, whether some move leaves its site."""


class _Menu(NamedTuple):
    """A region as an MDP. Each choice is a move of `hub`: a choice of the problem, or -1 for a plan or to stop."""

    mdp: Mdp
    leak: Numbers
    reward: Numbers
    hub: Ints
    choice: Ints


def best_journey(
    problem: Problem, components: Components, policy: Policy, usual: Ints, gain: Numbers
) -> tuple[Policy, Numbers]:
    """The optimal policy and each hub's availability, from one that is optimal in components and safe outside."""
    inside = components.label >= 0
    if (gain[inside] == gain[inside][0]).all():
        return policy, np.full(len(gain), gain[inside][0], gain.dtype)
    # With no negative reward for stopping, a total can be trusted relative to its own size.
    shift = min(gain[inside].min(), 0)
    atlas = _draw(components, gain - shift)
    market = free_market(problem, usual)._replace(forced=False, charge=0 * gain)
    value, mover, choice, plans = _travel(problem, atlas, market, policy)
    leaving = mover >= 0
    policy = steer(problem, components, policy, usual, mask(len(gain), mover[leaving]))
    policy.choice[mover[leaving]] = choice[leaving]
    return Policy(policy.choice, merge(policy.plans, plans)), value[atlas.site] + shift


def _draw(components: Components, gain: Numbers) -> _Map:
    label = components.label
    graph = components.graph
    start = graph.branch_start[graph.choice_start]
    alone = (label < 0) & (np.diff(start) > 0)
    site = np.where(alone, label.max() + np.cumsum(alone), label)
    member_start, member = group_by(site, site.max() + 1)
    first, branches = entries(start, member)
    region, regions = strong_components(first[member_start], site[graph.target[branches]])
    region_start, order = group_by(region, regions)
    site = np.where(site >= 0, np.argsort(order)[site], -1)
    member_start, member = group_by(site, len(order))
    source = np.repeat(np.arange(len(site)), np.diff(start))
    roams = mask(len(site), source[site[source] != site[graph.target]])
    someone = member[member_start[:-1]]
    return _Map(region_start, member_start, member, site, label[someone] >= 0, gain[someone], roams)


@kernel
def _travel(problem: Problem, atlas: _Map, market: Market, policy: Policy) -> tuple[Numbers, Ints, Ints, Plans]:
    """Per site: its value, the hub that moves (-1 to stop) and that hub's choice. Then the new plans in use."""
    region_start, member_start, member, site, stops, gain, roams = atlas
    tolerance = problem.tolerance
    work = workspace(problem.layers)
    high, low = market.values
    value = np.zeros(len(gain), gain.dtype)
    mover = integers(len(gain), -1)
    choice = integers(len(gain), -1)
    known, index, replaced = _unpack(problem, policy.plans)
    taken = known[:0]
    plans_differ = len(problem.layers.choice) > len(problem.layers.node)
    for region in range(len(region_start) - 1):
        first = region_start[region]
        last = region_start[region + 1]
        hubs = member[member_start[first] : member_start[last]]
        menu = _menu(problem, atlas, first, last, value, known, index)
        picked = menu.mdp.choice_start[:-1].copy()
        for i in range(last - first):
            hub = member[member_start[first + i]]
            if not stops[first + i] and policy.choice[hub] >= 0:
                picked[i] += policy.choice[hub] - problem.mdp.choice_start[hub]
        idle = 0
        before = value[first:last].copy()
        while True:
            values = maximise(menu.mdp, menu.leak, np.ones(len(menu.leak), np.bool_), menu.reward, picked, tolerance)
            idle = 0 if has_risen(before, values.high, tolerance) else idle + 1
            before = values.high
            found = False
            for hub in hubs:
                high[hub] = values.high[site[hub] - first]
                low[hub] = values.low[site[hub] - first]
            for hub in hubs:
                if index[hub] >= 0 and roams[hub] and idle < PATIENCE:
                    plan = best_plan(problem, market, hub, work)[0]
                    if plan.error >= 0:
                        known[index[hub]] = plan
                        replaced[index[hub]] = True
                        found = True
            if not found:
                break
            menu = _menu(problem, atlas, first, last, value, known, index)
        free = np.empty(last - first, np.bool_)
        for i in range(last - first):
            hub = menu.hub[picked[i]]
            free[i] = menu.mdp.choice_start[i + 1] > menu.mdp.choice_start[i] + 1 or (plans_differ and index[hub] >= 0)
            value[first + i] = before[i]
            mover[first + i] = hub
            choice[first + i] = menu.choice[picked[i]]
            if hub >= 0 and index[hub] >= 0 and replaced[index[hub]]:
                taken.append(known[index[hub]])
        check_resolution(menu.mdp, menu.leak, menu.reward, picked, before, free, tolerance)
        for hub in hubs:
            # Earlier regions get these values rounded, so a plan must gain more than that by coming here.
            high[hub] = high[hub] - tolerance.improvement * high[hub]
            low[hub] = 0
    return value, mover, choice, pack(problem, taken)


@subroutine
def _unpack(problem: Problem, plans: Plans) -> tuple[list[Plan], Ints, Mask]:
    """The plans as a list, each hub's place in it, and a mark per plan for when it is replaced."""
    error, exits, duration, payoff, picks = plans
    known = [no_plan(problem)][:0]
    index = integers(len(problem.late), -1)
    for i in range(len(error)):
        first = exits.start[i]
        last = exits.start[i + 1]
        index[error[i]] = i
        hub = exits.column[first:last]
        chance = exits.value[first:last]
        known.append(Plan(error[i], hub, chance, duration[i], payoff[i], picks.column[:0], payoff[:0]))
    return known, index, np.zeros(len(error), np.bool_)


@subroutine
def _menu(
    problem: Problem, atlas: _Map, first: int, last: int, value: Numbers, known: list[Plan], index: Ints
) -> _Menu:
    """The MDP of the sites from `first` to `last`. A move into a region that is solved earns the value there."""
    _, member_start, member, site, stops, gain, roams = atlas
    choice_start, branch_start, target, probability = problem.mdp
    choices = last - first
    branches = 0
    for hub in member[member_start[first] : member_start[last]]:
        choices += choice_start[hub + 1] - choice_start[hub] + 1
        branches += branch_start[choice_start[hub + 1]] - branch_start[choice_start[hub]]
        branches += len(known[index[hub]].hub) if index[hub] >= 0 else 0
    own_choices = np.zeros(last - first + 1, np.int64)
    own_branches = np.zeros(choices + 1, np.int64)
    own_target = np.empty(branches, np.int64)
    own_chance = np.empty(branches, gain.dtype)
    leak = np.zeros(choices, gain.dtype)
    reward = np.zeros(choices, gain.dtype)
    mover = integers(choices, -1)
    choice = integers(choices, -1)
    choices = branches = 0
    for here in range(first, last):
        if stops[here]:
            leak[choices] = problem.tolerance.one
            reward[choices] = gain[here]
            own_branches[choices + 1] = branches
            choices += 1
        for hub in member[member_start[here] : member_start[here + 1]]:
            if not roams[hub]:
                continue
            for option in range(choice_start[hub], choice_start[hub + 1] + (index[hub] >= 0)):
                if index[hub] >= 0:
                    ends = known[index[hub]].hub
                    chances = known[index[hub]].chance
                else:
                    begin = branch_start[option]
                    end = branch_start[option + 1]
                    ends = target[begin:end]
                    chances = probability[begin:end]
                    choice[choices] = option
                for k in range(len(ends)):
                    if site[ends[k]] < first:
                        leak[choices] += chances[k]
                        reward[choices] += chances[k] * value[site[ends[k]]]
                    elif site[ends[k]] != here:
                        own_target[branches] = site[ends[k]] - first
                        own_chance[branches] = chances[k]
                        branches += 1
                mover[choices] = hub
                own_branches[choices + 1] = branches
                choices += 1
        own_choices[here - first + 1] = choices
    mdp = Mdp(own_choices, own_branches[: choices + 1], own_target[:branches], own_chance[:branches])
    return _Menu(mdp, leak[:choices], reward[:choices], mover, choice)
