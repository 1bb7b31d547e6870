"""Outages that never end: the step after which no repair is possible, how likely it is, and how soon it comes.

A state is *lost* if no operational state can be reached from it. Where no scheduler ends a repair with probability 1,
even the one that is most likely to end it reaches a lost state. The figures here are for that scheduler.
"""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.transitions import Transitions
from prism_resilience.model.unfolding import IDLE, Unfolding, unfold
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances, filled, floats
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, entries, owners, row_sums, starts, take_rows
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.graph import breadth_first, edges, mask, reachable, reaching, shortest_path
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.total_reward import maximise
from prism_resilience.progress import report

_PAST_ANY_BOUND = 2**61
_NO_LIMIT = 2**62
"""An unfolding that counts nothing is no larger than a few times the model."""


class Loss(NamedTuple):
    path: list[int]
    """States from the error to the nearest lost one."""
    chance: float
    """That the repair of this error never ends."""
    mean_time: float | None
    """From the start until some outage is permanent, if the scheduler puts that off as long as it can while no repair
    is pending. None if it may never come."""
    mean_outages: float | None
    """The outages in that time, with the last."""


def loss(model: RepairModel, error: int, source_states: int) -> Loss:
    """For an error whose repair cannot be made to end. The path has only the first `source_states`, the user's own."""
    report("Measuring how outages become permanent")
    unfolding = unfold(replace(model, cost=0 * model.cost), Fraction(0), _NO_LIMIT)
    mdp = unfolding.mdp._replace(probability=floats(unfolding.mdp.probability))
    idle = unfolding.spent == IDLE
    lost = ~reaching(*edges(mdp, np.ones(len(unfolding.origin), bool)), idle)
    chance, usable = _safest_repairs(mdp, idle, lost)
    root = unfolding.root[unfolding.errors[unfolding.state[unfolding.errors] == error][0]]
    graph = edges(mdp, usable & ~idle[unfolding.owner])
    source = mask(unfolding.nodes, np.array([root]))
    nearest_first = breadth_first(*graph, source)[0]
    is_shown = unfolding.state < source_states
    path = shortest_path(*graph, source, int(nearest_first[(lost & is_shown)[nearest_first]][0]))
    states = [int(unfolding.state[node]) for node in path if is_shown[node]]
    return Loss(states, float(chance[root]), *_until_lost(unfolding, mdp, usable, lost))


def single_repair(model: RepairModel, error: int) -> RepairModel:
    """From an error that is not lost until its repair ends. A lost state ends it too, at a cost past any bound."""
    space = model.space
    mdp = space.mdp
    owner = owners(mdp.choice_start)
    lost = ~reaching(*edges(mdp, np.ones(len(owner), bool)), model.operational)
    end = int(model.operational.argmax())
    ends = (lost | model.operational)[owner]
    choices = len(owner)
    rows = Rows(
        np.append(mdp.branch_start, mdp.branch_start[-1] + 1),
        np.append(mdp.target, end),
        np.append(mdp.probability, filled(1, 1, mdp.probability)),
    )
    branches = take_rows(rows, np.where(ends, choices, np.arange(choices)))
    return replace(
        model,
        space=replace(space, transitions=Transitions(Mdp(mdp.choice_start, *branches)), initial=np.array([error])),
        error=mask(space.states, np.array([error])),
        cost=np.where(lost[owner], _PAST_ANY_BOUND, model.cost),
    )


def _safest_repairs(mdp: Mdp, idle: Mask, lost: Mask) -> tuple[Numbers, Mask]:
    """Per node the least chance that the pending repair is lost, and the choices that are left if it is kept so."""
    repairing = ~idle & ~lost
    usable = ~repairing[owners(mdp.choice_start)]
    chance = lost.astype(float)
    if repairing.any():
        inner, leak, choice = _restricted(mdp, repairing, ~usable)
        losing = row_sums(mdp.branch_start, mdp.probability * lost[mdp.target])
        policy, value = _best_policy(inner, leak, -losing[choice])
        chance[repairing] = -value
        usable[choice[policy]] = True
    return chance, usable


def _until_lost(unfolding: Unfolding, mdp: Mdp, usable: Mask, lost: Mask) -> tuple[float | None, float | None]:
    """The longest mean time until a node is lost, from the worst initial one, and the mean number of outages in it."""
    initial = mask(unfolding.nodes, unfolding.initial)
    before = reachable(*edges(mdp, usable), initial) & ~lost
    inner, leak, choice = _restricted(mdp, before, usable)
    if (almost_surely(inner, leak == 0, leak == 0) >= 0).any():
        return None, None
    origin = unfolding.origin[choice]
    starts_repair = origin < 0
    policy, time = _best_policy(inner, leak, np.where(starts_repair, 0.0, floats(unfolding.model.durations)[origin]))
    outages = _totals(inner, leak, mask(len(leak), policy), starts_repair.astype(float), policy, FLOATING)
    start = np.flatnonzero(initial[before])
    worst = start[time[start].argmin()]
    return float(time[worst]), float(outages[worst])


def _restricted(mdp: Mdp, nodes: Mask, usable: Mask) -> tuple[Mdp, Numbers, Ints]:
    """The usable choices of `nodes` as an MDP of their own, their chances of leaving it, and their old numbers."""
    owner = owners(mdp.choice_start)
    choice = np.flatnonzero(usable & nodes[owner])
    start, branch = entries(mdp.branch_start, choice)
    target = mdp.target[branch]
    probability = mdp.probability[branch]
    stays = nodes[target]
    number = np.cumsum(nodes) - 1
    choice_start = starts(np.bincount(number[owner[choice]], minlength=int(nodes.sum())))
    branch_start = starts(np.bincount(owners(start)[stays], minlength=len(choice)))
    inner = Mdp(choice_start, branch_start, number[target[stays]], probability[stays])
    return inner, row_sums(start, probability * ~stays), choice


def _best_policy(mdp: Mdp, leak: Numbers, reward: Numbers) -> tuple[Ints, Numbers]:
    """The policy that earns most until it leaves, and what it earns from each node."""
    policy = almost_surely(mdp, np.ones(len(leak), bool), leak > 0)
    value = _totals(mdp, leak, np.ones(len(leak), bool), reward, policy, FLOATING)
    return policy, value


@kernel
def _totals(mdp: Mdp, leak: Numbers, usable: Mask, reward: Numbers, policy: Ints, tolerance: Tolerances) -> Numbers:
    """`maximise`, compiled. It improves `policy` in place."""
    return maximise(mdp, leak, usable, reward, policy, tolerance).high
