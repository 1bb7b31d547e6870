"""The repair nodes of an unfolding, which all blocks share, arranged for passes."""

from typing import NamedTuple

import numpy as np

from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, owners
from prism_resilience.numeric.graph import edges, group_by, integers, strong_components
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine
from prism_resilience.synthesis.per_error.backward import Stages
from prism_resilience.synthesis.viability import exit_risk


class UnfoldedEpochs(NamedTuple):
    stages: Stages
    exits: Rows
    """Per choice, the chance of each SMDP node."""
    steps: Numbers
    """Per choice, the mean number of steps until it moves."""
    duration: Numbers
    """Per choice, the mean time until it moves."""
    payoff: Numbers
    """Per choice, what it earns until it moves. Empty if no repair earns anything."""
    choice: Ints
    """Per choice, that of the unfolding."""
    node: Ints
    """Per node, that of the unfolding."""
    stage: Ints
    root: Ints
    """Per SMDP node, the node at which its repair starts, or -1."""


def arrange(unfolding: Unfolding, usable: Mask, requirement: Requirement) -> UnfoldedEpochs:
    """The repair nodes that have a usable choice, with the risks of `requirement`."""
    mdp = unfolding.mdp
    uncounted = unfolding.uncounted
    repairs = usable.copy()
    repairs[: mdp.choice_start[uncounted]] = False
    stage_start, node = _stages(mdp, repairs)
    number = np.full(unfolding.nodes, -1)
    number[node] = np.arange(len(node))
    inner, exits, leak, steps, choice = _gather(mdp, repairs, node, number)
    risk = leak * exit_risk(unfolding, requirement, choice)
    model = unfolding.model
    earns = (model.payoff[~model.operational[owners(model.space.choice_start)]] != 0).any()
    root = np.where(usable[mdp.choice_start[:uncounted]] & (unfolding.root >= 0), number[unfolding.root], -1)
    cycles = len(stage_start) <= len(node) or None
    stage = owners(stage_start) if cycles else stage_start[:-1]
    return UnfoldedEpochs(
        Stages(inner, stage_start, leak, risk, cycles),
        exits,
        steps,
        steps if model.duration is None else steps * model.duration[unfolding.origin[choice]],
        steps * model.payoff[unfolding.origin[choice]] if earns else steps[:0],
        choice,
        node,
        stage,
        root,
    )


def _stages(mdp: Mdp, usable: Mask) -> tuple[Ints, Ints]:
    """Rows of the nodes that have a usable choice, so that no branch leads to a later row."""
    label, count = strong_components(*edges(mdp, usable))
    label[~np.logical_or.reduceat(usable, mdp.choice_start[:-1])] = -1
    first, node = group_by(label, count)
    return np.append(first[:-1][first[:-1] < first[1:]], len(node)), node


@kernel
def _gather(mdp: Mdp, usable: Mask, order: Ints, number: Ints) -> tuple[Mdp, Rows, Numbers, Numbers, Ints]:
    """The usable choices of the nodes in `order`, given that they move: inner branches, exits, leak, steps, origin."""
    choice_start, branch_start, target, probability = mdp
    kind = probability.dtype
    room = len(usable)
    first = np.zeros(len(order) + 1, np.int64)
    origin = np.empty(room, np.int64)
    inner = Rows(np.zeros(room + 1, np.int64), np.empty(len(target), np.int64), np.empty(len(target), kind))
    outer = Rows(np.zeros(room + 1, np.int64), np.empty(len(target), np.int64), np.empty(len(target), kind))
    leak = np.empty(room, kind)
    steps = np.empty(room, kind)
    count = inside = outside = 0
    for i in range(len(order)):
        for choice in range(choice_start[order[i]], choice_start[order[i] + 1]):
            if not usable[choice]:
                continue
            moving = leaving = probability[0] - probability[0]
            for k in range(branch_start[choice], branch_start[choice + 1]):
                if target[k] != order[i]:
                    moving += probability[k]
            for k in range(branch_start[choice], branch_start[choice + 1]):
                if number[target[k]] < 0:
                    outer.column[outside] = target[k]
                    outer.value[outside] = probability[k] / moving
                    leaving += probability[k]
                    outside += 1
                elif target[k] != order[i]:
                    inner.column[inside] = number[target[k]]
                    inner.value[inside] = probability[k] / moving
                    inside += 1
            origin[count] = choice
            leak[count] = leaving / moving
            steps[count] = 1 / moving
            count += 1
            inner.start[count] = inside
            outer.start[count] = outside
        first[i + 1] = count
    return (
        Mdp(first, inner.start[: count + 1], inner.column[:inside], inner.value[:inside]),
        Rows(outer.start[: count + 1], outer.column[:outside], outer.value[:outside]),
        leak[:count],
        steps[:count],
        origin[:count],
    )


@kernel
@never_from_the_end
def restricted(epochs: UnfoldedEpochs, met: Mask, kept: Mask, errors: Ints) -> UnfoldedEpochs:
    """The epochs of some `errors`, with only the nodes that are `met` and the choices that are `kept` at them.

    Their `choice` and `node` are those of `epochs`.
    """
    (choice_start, branch_start, target, probability), _, leak, risk, cycles = epochs.stages
    exit_start, uncounted_node, chance = epochs.exits
    number = np.empty(len(met), np.int64)
    kind = leak.dtype
    node = np.empty(len(met), np.int64)
    choice = np.empty(len(kept) + 1, np.int64)
    first = np.empty(len(met) + 1, np.int64)
    stage_start = np.empty(len(met) + 1, np.int64)
    stage = np.empty(len(met), np.int64)
    nodes = 0
    stages = 0
    choices = 0
    inside = 0
    outside = 0
    for here in range(len(met)):
        if met[here]:
            if nodes == 0 or epochs.stage[here] != epochs.stage[node[nodes - 1]]:
                stage_start[stages] = nodes
                stages += 1
            number[here] = nodes
            node[nodes] = here
            first[nodes] = choices
            stage[nodes] = stages - 1
            nodes += 1
            for own in range(choice_start[here], choice_start[here + 1]):
                choice[choices] = own
                choices += kept[own]
                inside += kept[own] * (branch_start[own + 1] - branch_start[own])
                outside += kept[own] * (exit_start[own + 1] - exit_start[own])
    first[nodes] = choices
    stage_start[stages] = nodes
    choice = choice[:choices]
    inner = Rows(np.zeros(choices + 1, np.int64), np.empty(inside, np.int64), np.empty(inside, kind))
    outer = Rows(np.zeros(choices + 1, np.int64), np.empty(outside, np.int64), np.empty(outside, kind))
    inside = outside = 0
    for i in range(choices):
        for k in range(branch_start[choice[i]], branch_start[choice[i] + 1]):
            inner.column[inside] = number[target[k]]
            inner.value[inside] = probability[k]
            inside += 1
        for k in range(exit_start[choice[i]], exit_start[choice[i] + 1]):
            outer.column[outside] = uncounted_node[k]
            outer.value[outside] = chance[k]
            outside += 1
        inner.start[i + 1] = inside
        outer.start[i + 1] = outside
    root = integers(len(epochs.root), -1)
    for error in errors:
        root[error] = number[epochs.root[error]]
    mdp = Mdp(first[: nodes + 1], inner.start, inner.column, inner.value)
    fewer = Stages(mdp, stage_start[: stages + 1], _at(leak, choice), _at(risk, choice), cycles)
    steps = _at(epochs.steps, choice)
    duration = _at(epochs.duration, choice)
    payoff = _at(epochs.payoff, choice if len(epochs.payoff) else choice[:0])
    return UnfoldedEpochs(fewer, outer, steps, duration, payoff, choice, node[:nodes], stage[:nodes], root)


@kernel
@never_from_the_end
def restated(fewer: UnfoldedEpochs, policy: Ints) -> Ints:
    """A policy for the epochs that were `restricted`, in the choices that are left. Where its own is not, it has -1."""
    choice_start = fewer.stages.mdp.choice_start
    own = integers(len(fewer.node), -1)
    for node in range(len(own)):
        for choice in range(choice_start[node], choice_start[node + 1]):
            own[node] = choice if fewer.choice[choice] == policy[fewer.node[node]] else own[node]
    return own


@subroutine
@never_from_the_end
def _at(values: Numbers, places: Ints) -> Numbers:
    taken = np.empty(len(places), values.dtype)
    for i in range(len(places)):
        taken[i] = values[places[i]]
    return taken
