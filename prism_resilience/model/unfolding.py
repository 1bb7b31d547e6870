"""The model with the scheduler's memory: whether a repair is pending, and what it has cost.

    idle(s)   no repair is pending. If s is an error, a repair starts: the one choice leads to (s, 0) and is no step
    late(s)   a repair is pending and has overrun the bound
    (s, r)    a repair is pending and has spent r, which is within the bound

Idle and late nodes are the *nodes*. The paper's node (e, s, r) is (s, r) in the *block* of the error e: the nodes
that (e, 0) reaches before it meets an uncounted node. Blocks overlap, and what they share is stored once.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.errors import LimitError, OutOfMemoryError
from prism_resilience.model.repair import RepairModel
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Number, owners, starts
from prism_resilience.numeric.graph import integers, mask, reachable
from prism_resilience.numeric.kernels import COMPILE_FROM, PATIENT_UP_TO, WAIT_FROM, cores, in_parallel, kernel

IDLE = -1
LATE = -2

MAX_UNFOLDED = 200_000_000
"""The default limit on unfolded states, over all blocks. They cost time."""
STATES_PER_SHARED_TRANSITION = 5
"""Transitions between shared nodes cost memory, so each counts as this many states against the limit."""
SAMPLE = 24
_AMPLE = MAX_UNFOLDED // STATES_PER_SHARED_TRANSITION
"""Room that is not used costs nothing, and too little costs another try."""


@dataclass(frozen=True, eq=False)
class Unfolding:
    """An MDP over idle, late and (s, r) nodes, in that order. A node has its state's choices, in their order."""

    model: RepairModel
    bound: Fraction
    mdp: Mdp
    state: Ints
    spent: Ints
    """Per node, r in multiples of the model's `cost_unit`, or `IDLE` or `LATE`."""
    origin: Ints
    """Per choice, the model's choice, or -1 for the start of a repair."""
    overruns: Mask
    """Per choice, whether it takes a repair past the bound."""
    uncounted: int
    initial: Ints
    errors: Ints
    """The idle nodes of errors, in ascending order."""

    @property
    def nodes(self) -> int:
        return len(self.state)

    @cached_property
    def owner(self) -> Ints:
        """Per choice, its node."""
        return owners(self.mdp.choice_start)

    @cached_property
    def root(self) -> Ints:
        """Per uncounted node, the node (e, 0) if it is the error e, and -1 otherwise."""
        root = np.full(self.uncounted, -1)
        root[self.errors] = self.mdp.target[self.mdp.branch_start[self.mdp.choice_start[self.errors]]]
        return root

    def find(self, state: Ints, spent: Ints) -> Ints:
        """The nodes with these states and spent costs (or `IDLE` or `LATE`), and -1 where there is none."""
        totals, epoch = np.unique(np.concatenate((self.spent, spent)), return_inverse=True)
        key = np.concatenate((self.state, state)) * len(totals) + epoch
        known = key[: self.nodes]
        wanted = key[self.nodes :]
        order = np.argsort(known)
        node = order[np.minimum(np.searchsorted(known, wanted, sorter=order), self.nodes - 1)]
        return np.where(known[node] == wanted, node, -1)


def unfold(model: RepairModel, bound: Fraction, limit: int = MAX_UNFOLDED) -> Unfolding:
    """Unfold `model` by the cost totals that occur, up to `bound`."""
    source = model.space.mdp
    allowance = int(bound / model.cost_unit)
    if allowance >= 2**62:
        raise LimitError(f"the bound {bound} is more than 2^62 times the unit of cost, {model.cost_unit}")
    idle, late = _nodes(model)
    uncounted = len(idle) + len(late)
    errors = np.flatnonzero(model.error[idle])
    costs, level = np.unique(model.cost, return_inverse=True)

    # Room grows in steps, so that a small unfolding has small arrays, which need no compiled code.
    most = max(limit // STATES_PER_SHARED_TRANSITION, COMPILE_FROM)
    room = COMPILE_FROM - 100
    room = min(most, room if len(source.target) < PATIENT_UP_TO else 16 * len(source.target))
    while True:
        state, spent, target = (np.empty(room + uncounted, np.int64) for _ in range(3))
        state[:uncounted] = np.concatenate((idle, late))
        spent[:uncounted] = np.repeat([IDLE, LATE], [len(idle), len(late)])
        nodes, branches = _spread(
            source[:3], model.operational, costs, level, allowance, uncounted, errors, state, spent, target
        )
        if nodes >= 0:
            break
        if room == most:
            raise _too_large(model, bound, f"{most:,} transitions between pairs of a state and a spent cost", limit)
        room = min(most, 14 * room if room < WAIT_FROM else max(14 * room, _AMPLE))
    for array, length in ((state, nodes), (spent, nodes), (target, branches)):
        array.resize(length, refcheck=False)
    choice_start = starts(np.where(mask(nodes, errors), 1, np.diff(source.choice_start)[state]))
    one = filled(1, 1, source.probability)[0]
    count = int(choice_start[-1])
    branch_start = np.zeros(count + 1, np.int64)
    origin = np.empty(count, np.int64)
    overruns = np.zeros(count, bool)
    mdp = Mdp(choice_start, branch_start, target, np.empty(branches, source.probability.dtype))
    _fill(source, model.cost, model.error, allowance, one, state, spent, mdp, origin, overruns)
    initial = np.searchsorted(idle, model.space.initial)
    return Unfolding(model, bound, mdp, state, spent, origin, overruns, uncounted, initial, errors)


def count_states(unfolding: Unfolding, limit: int = MAX_UNFOLDED) -> tuple[int, int]:
    """The states and transitions that the unfolded MDP has when each error has a block of its own."""
    start = unfolding.mdp.branch_start[unfolding.mdp.choice_start]
    target = unfolding.mdp.target
    met = reachable(start, target, mask(unfolding.nodes, unfolding.initial))[: unfolding.uncounted]
    plain = np.flatnonzero(met & (unfolding.root < 0))
    roots = unfolding.root[unfolding.errors]
    parts = cores() if len(target) >= COMPILE_FROM else 1
    if len(roots) > 10 * SAMPLE and len(roots) * unfolding.nodes > limit:
        # Counting up to the limit takes a while. Leaving out the largest blocks of a sample makes the guess a low one.
        sample = roots[:: len(roots) // SAMPLE, None]
        sizes = sorted(_count_blocks(start, target, unfolding.uncounted, root.copy(), limit)[0] for root in sample)
        if sum(sizes[:-2]) * len(roots) / len(sizes) > limit:
            raise _too_large(unfolding.model, unfolding.bound, f"{limit:,} states", limit)
    counts = in_parallel(
        lambda part: _count_blocks(start, target, unfolding.uncounted, roots[part::parts].copy(), limit), range(parts)
    )
    states = len(plain) + sum(int(nodes) for nodes, _ in counts)
    if states > limit:
        raise _too_large(unfolding.model, unfolding.bound, f"{limit:,} states", limit)
    return states, int(np.diff(start)[plain].sum() + sum(branches for _, branches in counts))


def _too_large(model: RepairModel, bound: Fraction, what: str, limit: int) -> LimitError:
    return LimitError(
        f"unfolded by spent cost, the model has more than {what}.\n{what_drives_size(model, bound)}, "
        f"or raise the limit with --max-unfolded (now {limit:,})"
    )


def out_of_memory(advice: str) -> OutOfMemoryError:
    """`advice` is as from `what_drives_size`."""
    return OutOfMemoryError(f"out of memory. {advice}, or use a machine with more memory")


def what_drives_size(model: RepairModel, bound: Fraction) -> str:
    """The factors of the unfolding's size, and then how to cut the largest, as a sentence that can be continued."""
    if model.size_advice:
        return model.size_advice
    states = int((~model.operational).sum())
    units = int(bound / model.cost_unit)
    factors = (
        f"A repair can be in {states:,} states, of which {int(model.error.sum()):,} are errors, and the bound "
        f"{numeral(bound)} is {units:,} times the unit of cost, {numeral(model.cost_unit)}."
    )
    costs = model.cost[model.cost > 0]
    if states > units or not len(costs):
        return f"{factors} Use a smaller model or a lower bound"
    least = int(costs.min())
    shown = numeral(least * model.cost_unit)
    if least > 1:
        return f"{factors} Round the costs to multiples of the least one, {shown}, lower the bound"
    return f"{factors} Lower the bound, raise the least cost from {shown} or make it 0"


def _nodes(model: RepairModel) -> tuple[Ints, Ints]:
    """The states met with no repair pending, and those met with one."""
    source = model.space.mdp
    idle, late = _met(source[:3], model.error, model.operational, model.space.initial).reshape(2, -1)
    return np.flatnonzero(idle), np.flatnonzero(late)


@kernel
def _met(source: tuple[Ints, Ints, Ints], error: Mask, operational: Mask, initial: Ints) -> Mask:
    """For each state whether it is met with no repair pending, and then for each whether with one."""
    choice_start, branch_start, target = source
    size = len(error)
    met = np.zeros(2 * size, np.bool_)
    stack = np.empty(2 * size, np.int64)
    held = len(initial)
    for k in range(held):
        stack[k] = initial[k]
        met[initial[k]] = True
    while held:
        held -= 1
        state = stack[held] % size
        pending = stack[held] >= size or error[state]
        for k in range(branch_start[choice_start[state]], branch_start[choice_start[state + 1]]):
            there = target[k] + size if pending and not operational[target[k]] else target[k]
            if not met[there]:
                met[there] = True
                stack[held] = there
                held += 1
    return met


@kernel
def _spread(
    source: tuple[Ints, Ints, Ints],
    operational: Mask,
    costs: Ints,
    level: Ints,
    allowance: int,
    uncounted: int,
    errors: Ints,
    state: Ints,
    spent: Ints,
    target: Ints,
) -> tuple[int, int]:
    """Append the nodes (s, r) to the uncounted nodes in `state` and `spent`, epoch by epoch, and fill in `target`.

    Returns the numbers of nodes and branches, or -1 if there is no room. A branch into an epoch holds its target state
    and waits in the queue of its cost until that epoch's turn. Epochs come in order, so each queue stays sorted.
    """
    choice_start, branch_start, source_target = source
    size = len(operational)
    room = len(target) - uncounted
    idle = integers(size, -1)
    late = integers(size, -1)
    latest = integers(size, -1)
    for node in range(uncounted):
        (idle if spent[node] == IDLE else late)[state[node]] = node
    head = integers(len(costs), -1)
    tail = integers(len(costs), -1)
    following = np.empty(room, np.int64)
    arrival = np.empty(room, np.int64)
    if len(errors) > room:
        return -1, -1
    nodes = uncounted
    branches = 0
    expanded = 0
    for node in errors:
        state[nodes] = state[node]
        spent[nodes] = 0
        latest[state[node]] = nodes
        nodes += 1
    while expanded < nodes:
        for node in range(expanded, nodes):
            here = state[node]
            so_far = spent[node]
            if branches + branch_start[choice_start[here + 1]] - branch_start[choice_start[here]] > room:
                return -1, -1
            if so_far == IDLE and latest[here] >= 0:
                target[branches] = latest[here]
                branches += 1
                continue
            for choice in range(choice_start[here], choice_start[here + 1]):
                queue = level[choice]
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    there = source_target[k]
                    if so_far == IDLE or operational[there]:
                        target[branches] = idle[there]
                    elif so_far == LATE or costs[queue] > allowance - so_far:
                        target[branches] = late[there]
                    else:
                        target[branches] = there
                        arrival[branches] = so_far + costs[queue]
                        following[branches] = -1
                        if head[queue] < 0:
                            head[queue] = branches
                        else:
                            following[tail[queue]] = branches
                        tail[queue] = branches
                    branches += 1
        expanded = nodes
        while expanded == nodes:
            epoch = allowance + 1
            for first in head:
                if first >= 0:
                    epoch = min(epoch, arrival[first])
            if epoch > allowance:
                break
            for queue in range(len(costs)):
                while head[queue] >= 0 and arrival[head[queue]] == epoch:
                    there = target[head[queue]]
                    if latest[there] < 0 or spent[latest[there]] != epoch:
                        if nodes == len(state):
                            return -1, -1
                        state[nodes] = there
                        spent[nodes] = epoch
                        latest[there] = nodes
                        nodes += 1
                    target[head[queue]] = latest[there]
                    head[queue] = following[head[queue]]
    return nodes, branches


@kernel
def _fill(
    source: Mdp,
    cost: Ints,
    error: Mask,
    allowance: int,
    one: Number,
    state: Ints,
    spent: Ints,
    mdp: Mdp,
    origin: Ints,
    overruns: Mask,
) -> None:
    """Give each node its state's choices with their probabilities, and an idle error its one sure choice."""
    choice_start, branch_start, _, probability = source
    _, own_start, _, own_probability = mdp
    choices = branches = 0
    for node in range(len(state)):
        if spent[node] == IDLE and error[state[node]]:
            origin[choices] = -1
            own_probability[branches] = one
            own_start[choices + 1] = branches + 1
            choices = choices + 1
            branches = branches + 1
            continue
        for choice in range(choice_start[state[node]], choice_start[state[node] + 1]):
            for k in range(branch_start[choice], branch_start[choice + 1]):
                own_probability[branches] = probability[k]
                branches += 1
            origin[choices] = choice
            own_start[choices + 1] = branches
            overruns[choices] = spent[node] >= 0 and cost[choice] > allowance - spent[node]
            choices += 1


@kernel
def _count_blocks(start: Ints, target: Ints, uncounted: int, roots: Ints, limit: int) -> tuple[int, int]:
    """The nodes and branches of the blocks of `roots`, summed. Stops soon after `limit` nodes."""
    seen_from = integers(len(start) - 1, -1)
    queue = np.empty(len(start) - 1, np.int64)
    nodes = branches = 0
    for root in roots:
        queue[0] = seen_from[root] = root
        done = 0
        found = 1
        while done < found and nodes <= limit:
            node = queue[done]
            done = done + 1
            nodes = nodes + 1
            branches += start[node + 1] - start[node]
            for k in range(start[node], start[node + 1]):
                if target[k] >= uncounted and seen_from[target[k]] != root:
                    seen_from[target[k]] = root
                    queue[found] = target[k]
                    found += 1
    return nodes, branches
