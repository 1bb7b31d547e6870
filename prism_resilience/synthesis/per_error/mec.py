"""Resilient end components: the maximal sets of SMDP nodes that a resilient scheduler can stay in and move all over.

Sets are split into strongly connected ones, as for maximal end components. A choice counts if all its targets are in
its set. An error counts if it has a plan whose exits all are, and its edges are the exits of all such plans.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Number, Rows, join_rows, owners, starts, take_rows
from prism_resilience.numeric.graph import edges, grown, integers, mask, reverse
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import batches, in_parallel, kernel, subroutine
from prism_resilience.synthesis.mec import decompose
from prism_resilience.synthesis.per_error.block import Workspace, open_block, reached, workspace
from prism_resilience.synthesis.per_error.smdp import Smdp


class MecDecomposition(NamedTuple):
    label: Ints
    """Per SMDP node, its component, or -1."""
    graph: Mdp
    """The SMDP's choices, and for each error one choice with a branch to each exit of any of its plans."""
    choice: Ints
    """Per choice of `graph`, that of the SMDP, or -1 for an error."""
    inner: Mdp
    """`graph`, with an error's branch turned into a self-loop where no plan that stays in the component takes it."""
    stays: Mask
    """Per choice of `inner`, whether it stays in a component."""
    tied: Mask
    """Per SMDP node, whether it is an error whose least risk, within some set, equalled the budget."""
    block_size: Ints
    """Per SMDP node, the number of nodes in its block."""


def find_mecs(smdp: Smdp) -> MecDecomposition:
    tied = smdp.constraints.tight.copy()
    # Within a smaller set, any error may lose its slack.
    smdp = smdp._replace(constraints=smdp.constraints._replace(tight=np.ones(len(tied), bool)))
    graph, choice, block_size = _graph(smdp, tied)
    inner = graph._replace(target=graph.target.copy())
    stays = np.ones(len(choice), bool)
    label = decompose(_Remaining(smdp, inner, stays, tied))
    stays &= np.repeat(label >= 0, np.diff(graph.choice_start))
    return MecDecomposition(label, graph, choice, inner, stays, tied, block_size)


class _Remaining(NamedTuple):
    """A `SubMdp`, whose arrays change in place."""

    smdp: Smdp
    graph: Mdp
    stays: Mask
    tied: Mask

    def edges(self) -> tuple[Ints, Ints]:
        return edges(self.graph, self.stays)

    def confine(self, label: Ints) -> bool:
        graph = self.graph
        source = np.repeat(label, np.diff(graph.branch_start[graph.choice_start]))
        crossing = np.repeat(self.stays, np.diff(graph.branch_start)) & (source != label[graph.target])
        if not crossing.any():
            return False
        _split(self.smdp, graph, self.stays, label, self.tied)
        return True

    def idle(self) -> Mask:
        late = self.smdp.late
        return mask(len(late), owners(self.graph.choice_start)[self.stays]) & ~late


def _graph(smdp: Smdp, tied: Mask) -> tuple[Mdp, Ints, Ints]:
    mdp = smdp.mdp
    epochs = smdp.epochs
    is_error = smdp.epochs.root >= 0
    errors = np.flatnonzero(is_error)
    block_size = np.zeros(len(is_error), np.int64)
    inner = epochs.stages.mdp
    first = inner.branch_start[inner.choice_start]
    exit_start = epochs.exits.start[inner.choice_start]
    parts = in_parallel(
        lambda batch: _all_exits(first, inner.target, exit_start, epochs.exits.column, epochs.root, batch, block_size),
        batches(errors, inner.probability),
    )
    exits = [Rows(start, node, np.repeat(1 / np.diff(start), np.diff(start))) for start, node in parts]
    rows = join_rows([Rows(mdp.branch_start, mdp.target, floats(mdp.probability)), *exits])
    order = np.argsort(np.concatenate((owners(mdp.choice_start), errors)), kind="stable")
    graph = Mdp(starts(np.diff(mdp.choice_start) + is_error), *take_rows(rows, order))
    if tied.any():
        _keep_safest_exits(smdp, graph, np.flatnonzero(tied))
    return graph, np.where(order < len(smdp.choice), order, -1), block_size


@kernel
@never_from_the_end
def _all_exits(
    start: Ints, target: Ints, exit_start: Ints, uncounted_node: Ints, root: Ints, errors: Ints, size: Ints
) -> tuple[Ints, Ints]:
    """Rows that list the SMDP nodes at which each error's block can be left. Notes the blocks' sizes in `size`."""
    seen = integers(len(start), -1)
    listed = integers(len(root), -1)
    queue = np.empty(len(start), np.int64)
    first = np.zeros(len(errors) + 1, np.int64)
    found = np.empty(1, np.int64)
    count = 0
    for i in range(len(errors)):
        found = grown(found, count + len(root))
        queue[0] = root[errors[i]]
        seen[root[errors[i]]] = i
        done = 0
        nodes = 1
        while done < nodes:
            node = queue[done]
            done += 1
            for k in range(start[node], start[node + 1]):
                if seen[target[k]] != i:
                    seen[target[k]] = i
                    queue[nodes] = target[k]
                    nodes += 1
            for k in range(exit_start[node], exit_start[node + 1]):
                if listed[uncounted_node[k]] != i:
                    listed[uncounted_node[k]] = i
                    found[count] = uncounted_node[k]
                    count += 1
        first[i + 1] = count
        size[errors[i]] = nodes
    return first, found[:count]


@kernel
def _keep_safest_exits(smdp: Smdp, graph: Mdp, errors: Ints) -> None:
    work = workspace(smdp.epochs)
    anywhere = errors[:0]
    for error in errors:
        _narrow(smdp, graph, error, anywhere, work)


@subroutine
def _narrow(smdp: Smdp, graph: Mdp, error: int, part: Ints, work: Workspace) -> Number:
    """Turn into self-loops the branches of `error` that no plan within its part takes. Returns its slack there."""
    block = open_block(smdp.epochs, smdp.constraints, error, part, work, smdp.tolerance)
    start, uncounted_node, _ = smdp.epochs.exits
    choice_start = block.stages.mdp.choice_start
    taken = work.slot
    origin = block.choice
    usable = block.usable
    met = reached(block)
    for node in range(len(met)):
        for choice in range(choice_start[node], choice_start[node + met[node]]):
            for k in range(start[origin[choice]], start[origin[choice] + usable[choice]]):
                taken[uncounted_node[k]] = error
    own = graph.choice_start[error]
    target = graph.target
    for k in range(graph.branch_start[own], graph.branch_start[own + 1]):
        there = target[k]
        target[k] = there if taken[there] == error else error
        taken[there] = -1
    return block.slack


@kernel
def _split(smdp: Smdp, graph: Mdp, stays: Mask, label: Ints, tied: Mask) -> None:
    """Drop the choices and exits that leave their set.

    Where that leaves a node able to reach only a few others, they are split off at once. Otherwise a chain of small
    components would come apart one link per pass.
    """
    choice_start, branch_start, target, _ = graph
    uncounted = len(label)
    work = workspace(smdp.epochs)
    is_error = smdp.epochs.root
    start = np.empty(uncounted + 1, np.int64)
    size = np.zeros(2 * uncounted, np.int64)
    seen = integers(uncounted, -1)
    few = np.empty(uncounted, np.int64)
    for node in range(uncounted + 1):
        start[node] = branch_start[choice_start[node]]
    first, source = reverse(start, target, uncounted)
    # Errors are costly to look at, so they wait until no other SMDP node does.
    waiting = np.ones(uncounted, np.bool_)
    plain = [uncounted][:0]
    errors = [uncounted][:0]
    for node in range(uncounted):
        size[label[node]] += 1
        (errors if is_error[node] >= 0 else plain).append(node)
    labels = uncounted
    patience = len(target)
    searches = 0
    while plain or errors:
        node = plain.pop() if plain else errors.pop()
        waiting[node] = False
        own = label[node]
        lost = False
        for choice in range(choice_start[node], choice_start[node + 1]):
            for k in range(branch_start[choice], branch_start[choice + 1]):
                if stays[choice] and label[target[k]] != own:
                    stays[choice] = False
                    lost = True
        if not lost:
            continue
        if is_error[node] >= 0 and size[own] > 1:
            slack = _narrow(smdp, graph, node, label, work)
            stays[choice_start[node]] = slack >= 0
            tied[node] = tied[node] or slack == 0
        searches += 1
        most = min(size[own] - 1, 2 * int(np.sqrt(uncounted)) if patience > 0 else 1)
        count, effort = _closure(graph, stays, label, node, most, seen, searches, few)
        if count > most:
            patience -= effort
            continue
        size[own] = size[own] - count
        size[labels] = count
        for member in few[:count]:
            label[member] = labels
        labels += 1
        for member in few[:count]:
            for before in source[first[member] : first[member + 1]]:
                if not waiting[before] and label[before] == own:
                    waiting[before] = True
                    (errors if is_error[before] >= 0 else plain).append(before)


@subroutine
def _closure(
    graph: Mdp, stays: Mask, label: Ints, node: int, most: int, seen: Ints, mark: int, found: Ints
) -> tuple[int, int]:
    """Put in `found` what `node` reaches in its set, stopping past `most`. Returns the count and the branches read."""
    choice_start, branch_start, target, _ = graph
    found[0] = node
    seen[node] = mark
    count = 1
    done = 0
    effort = 0
    while done < count <= most:
        for choice in range(choice_start[found[done]], choice_start[found[done] + 1]):
            if stays[choice]:
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    effort += 1
                    if seen[target[k]] != mark and label[target[k]] == label[node]:
                        seen[target[k]] = mark
                        found[count] = target[k]
                        count += 1
        done += 1
    return count, effort
