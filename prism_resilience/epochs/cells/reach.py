"""What plans reach: a search over the uncounted nodes, and over the triples of a plan, a node and a cell.

Where cost accrues, a repair may stay until any later cell and beyond the range. So of a paying node only the earliest
cell has to be remembered.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.epochs.cells.plans import CellPlans
from prism_resilience.epochs.cells.system import NodeBranches, RepairSystem
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, starts
from prism_resilience.numeric.graph import closed_classes, grown, integers, mask
from prism_resilience.numeric.kernels import as_long_as, kernel, subroutine

NO_GOAL = -1
_WALKED = 50
"""The steps for which a repair is followed to find one node that it can reach."""


class RunGraph(NamedTuple):
    link_start: Ints
    link: Ints
    """Per node, its successors with no cost counted."""
    draw_start: Ints
    draw: Ints
    """Per node, the plans that it may draw."""
    root: Ints
    """Per node of an error, its late node."""
    branches: NodeBranches
    shift: Ints
    is_wide: Mask
    """Per cell, whether it is more than a point."""
    choice_start: Ints
    choice: Ints
    slot: Ints
    pick: NDArray[np.uint16]
    slots: int
    plans: int
    idle: int
    place: Ints
    """Per late node, its number among the paying ones or else among the free ones."""
    paying: Mask


class ReachedCells(NamedTuple):
    nodes: Mask
    free: Mask
    """Per plan, free node and cell."""
    path: Ints
    """From the goal back to a source, the nodes. Each is followed by the choice that led there, or -1."""


def run_graph(system: RepairSystem, plans: CellPlans, usual: Ints, draw: Rows) -> RunGraph:
    """`usual` is each node's choice with no cost counted, and `draw` has a row per node."""
    uncounted = system.uncounted
    # An error that draws no plan goes on as a late repair.
    taken = mask(uncounted.choices, usual[(usual >= 0) & (np.diff(draw.start) == 0)])
    root = np.full(uncounted.nodes, -1)
    root[uncounted.errors] = np.where(usual[uncounted.errors] >= 0, uncounted.roots, -1)
    paying = system.paying
    place = np.where(paying, np.cumsum(paying), np.cumsum(~paying & uncounted.late)) - 1
    return RunGraph(
        *uncounted.edges(taken),
        draw.start,
        draw.column,
        root,
        system.branches,
        plans.cells.shifts(system.lumps),
        plans.cells.width > 0,
        uncounted.choice_start,
        plans.choice,
        plans.slot,
        plans.pick.reshape(-1),
        plans.pick.shape[1],
        plans.plans,
        uncounted.arrays.idle,
        place,
        paying,
    )


def search(graph: RunGraph, sources: Ints, goal: int = NO_GOAL) -> ReachedCells:
    """With a `goal` node it goes breadth first, and stops there."""
    paying = int(graph.paying.sum())
    free = len(graph.paying) - graph.idle - paying
    with as_long_as(len(graph.branches.node) * len(graph.is_wide) * graph.plans // 100):
        return _search(graph, sources, goal, paying, free)


def classes(graph: RunGraph, among: Mask) -> Ints:
    """Per node `among` those given, which no run leaves, its closed class or -1.

    A graph with some of the true edges has closed classes too, and each true class holds one. Mostly there is one.
    """
    nodes = len(among)
    errors, exits = _some_exits(graph, among)
    source = np.concatenate((owners(graph.link_start), errors))
    target = np.concatenate((graph.link, exits))[np.argsort(source, kind="stable")]
    partial = closed_classes(starts(np.bincount(source, minlength=nodes)), target)
    candidates = np.flatnonzero(among & (partial >= 0))
    candidates = candidates[np.unique(partial[candidates], return_index=True)[1]]
    closures = [np.flatnonzero(search(graph, np.array([each])).nodes) for each in candidates]
    size = np.full(nodes, nodes)
    size[candidates] = [len(each) for each in closures]
    label = np.full(nodes, -1)
    count = 0
    for candidate, closure in zip(candidates, closures, strict=True):
        # It recurs unless it reaches one that reaches less.
        if label[candidate] < 0 and size[closure].min() == len(closure):
            label[closure] = count
            count += 1
    return label


def _some_exits(graph: RunGraph, among: Mask) -> tuple[Ints, Ints]:
    """Errors, each with one node that its repair can reach. It is followed until that ends or cost accrues."""
    start, target, lump = graph.branches
    cells = len(graph.is_wide)
    errors = np.flatnonzero(among & (graph.root >= 0) & (np.diff(graph.draw_start) > 0))
    node = graph.root[errors]
    plan = graph.draw[graph.draw_start[errors]]
    cell = np.zeros(len(errors), np.int64)
    has_exit = (np.arange(len(among)) < graph.idle) | graph.paying | (graph.choice < 0)
    for step in range(_WALKED):
        walking = np.flatnonzero(~has_exit[node] & (cell < cells))
        if not len(walking):
            break
        here = node[walking]
        choice = graph.choice[here]
        picks = graph.slot[here] >= 0
        at = (cell[walking] * graph.slots + graph.slot[here]) * graph.plans + plan[walking]
        choice[picks] = graph.choice_start[here[picks]] + graph.pick[at[picks]]
        branch = start[choice] + step % (start[choice + 1] - start[choice])
        node[walking] = target[branch]
        cell[walking] += np.append(graph.shift, 0)[lump[branch]]
    found = has_exit[node] | (cell >= cells)
    return errors[found], node[found]


@kernel
def _search(graph: RunGraph, sources: Ints, goal: int, paying: int, free: int) -> ReachedCells:
    """An entry of `items` is a node, a plan or -1 if no cost is counted, a cell, its parent and the choice there."""
    cells = len(graph.is_wide)
    branch_start, target, lump = graph.branches
    met = np.zeros(len(graph.root), np.bool_)
    seen = np.zeros(graph.plans * free * cells, np.bool_)
    earliest = integers(graph.plans * paying, cells)
    expanded = integers(graph.plans * paying, cells)
    items = np.empty(5, np.int64)
    count = 0
    done = 0
    # What the present item leads to: nodes, plans, cells and choices.
    ahead = integers(4 * len(sources), -1)
    found = len(sources)
    for i in range(found):
        ahead[4 * i] = sources[i]
    parent = -1
    while True:
        items = grown(items, 5 * (count + found))
        for i in range(found):
            node = ahead[4 * i]
            plan = ahead[4 * i + 1]
            cell = ahead[4 * i + 2]
            if plan < 0 or cell >= cells or node < graph.idle or graph.choice[node] < 0:
                plan = -1
                is_new = not met[node]
                met[node] = True
            elif graph.paying[node]:
                at = plan * paying + graph.place[node]
                is_new = cell < earliest[at]
                earliest[at] = min(earliest[at], cell)
            else:
                at = (plan * free + graph.place[node]) * cells + cell
                is_new = not seen[at]
                seen[at] = True
            if is_new:
                items[5 * count] = node
                items[5 * count + 1] = plan
                items[5 * count + 2] = cell
                items[5 * count + 3] = parent
                items[5 * count + 4] = ahead[4 * i + 3]
                count += 1
        if count == done:
            return ReachedCells(met, seen, items[:0])
        if goal == NO_GOAL:
            count -= 1
            parent = count
        else:
            parent = done
            done += 1
        node = items[5 * parent]
        plan = items[5 * parent + 1]
        cell = items[5 * parent + 2]
        if node == goal and plan < 0:
            return ReachedCells(met, seen, _path(items, parent))

        found = 0
        if plan < 0:
            ahead = grown(ahead, 4 * (graph.link_start[node + 1] - graph.link_start[node] + graph.plans))
            for k in range(graph.link_start[node], graph.link_start[node + 1]):
                found = _put(ahead, found, graph.link[k], -1, 0, -1)
            for k in range(graph.draw_start[node], graph.draw_start[node + (graph.root[node] >= 0)]):
                found = _put(ahead, found, graph.root[node], graph.draw[k], 0, -1)
            continue
        choice = graph.choice[node]
        if graph.slot[node] >= 0:
            choice = graph.choice_start[node] + np.int64(
                graph.pick[(cell * graph.slots + graph.slot[node]) * graph.plans + plan]
            )
        until = cell + 1
        if graph.paying[node]:
            until = expanded[plan * paying + graph.place[node]]
            expanded[plan * paying + graph.place[node]] = min(until, cell)
        ahead = grown(ahead, 4 * (max(until - cell, 0) * (branch_start[choice + 1] - branch_start[choice]) + 1))
        for k in range(branch_start[choice], branch_start[choice + 1]):
            shift = graph.shift[lump[k]] if lump[k] >= 0 else 0
            for later in range(cell, until):
                if graph.is_wide[later] or not graph.paying[node]:
                    found = _put(ahead, found, target[k], plan, later + shift, choice)
                    if graph.paying[target[k]] or target[k] < graph.idle:
                        break
        if graph.paying[node]:
            found = _put(ahead, found, node, -1, 0, -1)


@subroutine
def _put(ahead: Ints, found: int, node: int, plan: int, cell: int, choice: int) -> int:
    ahead[4 * found] = node
    ahead[4 * found + 1] = plan
    ahead[4 * found + 2] = cell
    ahead[4 * found + 3] = choice
    return found + 1


@subroutine
def _path(items: Ints, last: int) -> Ints:
    path = np.empty(2, np.int64)
    count = 0
    while last >= 0:
        path = grown(path, count + 2)
        path[count] = items[5 * last]
        path[count + 1] = items[5 * last + 4]
        count += 2
        last = items[5 * last + 3]
    return path[:count]
