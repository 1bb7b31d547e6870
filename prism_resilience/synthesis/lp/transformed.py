"""The paper's transformed MDP (its section 3.1), written out with a block of nodes (e, s, r) for each error e.

Unlike the paper, it keeps late nodes apart from idle ones, because a repair that is late must still end.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, entries, owners, starts
from prism_resilience.numeric.graph import edges, grown, integers, mask, reachable
from prism_resilience.numeric.kernels import kernel


@dataclass(frozen=True, eq=False)
class Transformed:
    """The reachable nodes come first, with the node (e, e, 0) in the place of the error e. One step is one step."""

    unfolding: Unfolding
    mdp: Mdp
    uncounted: int
    initial: Ints
    node: Ints
    """Per node, the node of the unfolding that it is a copy of."""
    block: Ints
    """Per node, the node (e, e, 0) of its block, and -1 where idle or late."""
    original: Ints
    """Per uncounted node, the uncounted node of the unfolding."""
    choice: Ints
    """Per choice, the choice of the unfolding."""
    finishes: Mask
    """Per branch, whether it leads to an uncounted node and not on within a block."""

    @property
    def nodes(self) -> int:
        return len(self.node)

    @cached_property
    def owner(self) -> Ints:
        """Per choice, its node."""
        return owners(self.mdp.choice_start)

    @cached_property
    def idle(self) -> Mask:
        return np.asarray(self.unfolding.spent[self.node] == IDLE)

    @cached_property
    def payoff(self) -> Numbers:
        return self.unfolding.model.payoff[self.unfolding.origin[self.choice]]

    @cached_property
    def duration(self) -> Numbers:
        return self.unfolding.model.durations[self.unfolding.origin[self.choice]]

    def per_node(self, values: Numbers) -> Numbers:
        """The sum of `values` over each node's choices."""
        return np.bincount(self.owner, values, self.nodes)

    def per_choice(self, values: Numbers) -> Numbers:
        """The expectation of `values`, given per branch, under each choice."""
        weighted = np.append(values * self.mdp.probability, filled(1, 0, self.mdp.probability))
        return np.add.reduceat(weighted, self.mdp.branch_start[:-1])


def transform(unfolding: Unfolding, usable: Mask) -> Transformed:
    """What the initial nodes reach by the `usable` choices of `unfolding`."""
    source = unfolding.mdp
    graph = edges(source, usable)
    uncounted_node = np.flatnonzero(reachable(*graph, mask(unfolding.nodes, unfolding.initial))[: unfolding.uncounted])
    number = np.full(unfolding.nodes, -1)
    number[uncounted_node] = np.arange(len(uncounted_node))
    first = np.where(unfolding.root[uncounted_node] >= 0, unfolding.root[uncounted_node], uncounted_node)
    node, block, target = _copy_blocks(*graph, unfolding.uncounted, first, number)

    kept = np.flatnonzero(usable)
    kept_start = starts(np.bincount(unfolding.owner[kept], minlength=unfolding.nodes))
    choice_start, place = entries(kept_start, node)
    branch_start, branch = entries(source.branch_start, kept[place])
    # The kernel lists the branches of each node, and then those of the other nodes, as the nodes are numbered.
    mdp = Mdp(choice_start, branch_start, target, source.probability[branch])
    finishes = source.target[branch] < unfolding.uncounted
    return Transformed(
        unfolding,
        mdp,
        len(uncounted_node),
        number[unfolding.initial],
        node,
        block,
        uncounted_node,
        kept[place],
        finishes,
    )


@kernel
def _copy_blocks(start: Ints, successor: Ints, uncounted: int, first: Ints, number: Ints) -> tuple[Ints, Ints, Ints]:
    """Per node, its original and its block, and per branch its target. `number` has the nodes' new numbers."""
    nodes = len(first)
    ahead = 0
    branches = 0
    for here in first:
        branches += start[here + 1] - start[here]
    node = first.copy()
    block = integers(nodes, -1)
    target = np.empty(branches, np.int64)
    copied_for = integers(len(number), -1)
    for entry in range(len(first)):
        if first[entry] >= uncounted:
            block[entry] = copied_for[first[entry]] = number[first[entry]] = entry
        current = entry
        waiting = nodes
        while current < nodes:
            here = node[current]
            count = start[here + 1] - start[here]
            if current == entry:
                slot = ahead
                ahead = ahead + count
            else:
                slot = branches
                branches = branches + count
            node = grown(node, nodes + count)
            block = grown(block, nodes + count)
            target = grown(target, branches)
            for k in range(count):
                there = successor[start[here] + k]
                if there >= uncounted and copied_for[there] != entry:
                    node[nodes] = there
                    block[nodes] = entry
                    number[there] = nodes
                    copied_for[there] = entry
                    nodes += 1
                target[slot + k] = number[there]
            current = waiting
            waiting = waiting + 1
    return node[:nodes].copy(), block[:nodes].copy(), target[:branches].copy()
