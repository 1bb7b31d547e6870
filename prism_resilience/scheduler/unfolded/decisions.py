"""A scheduler as arrays: a distribution over choices for each node of an unfolding."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Mdp, Numbers, Rows, starts
from prism_resilience.numeric.graph import grown
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import subroutine


@dataclass(frozen=True, eq=False)
class Decisions:
    """What to do at each node. Plans mostly agree, so each stores only where it departs from a shared table.

    In both tables the columns are choices of the unfolding, ascending within a row, and the values are positive
    probabilities that sum to 1 per node. Either may hold entries that no run meets.
    """

    unfolding: Unfolding
    shared: Rows
    """A row per node. It is empty where nothing is decided, and is not read at the idle node of an error."""
    own: Rows
    """A row per plan. During a repair that follows it, it overrides `shared` at the nodes whose choices it lists."""
    draw: Rows | None = None
    """A row per node: at an error, the plans among which a coin decides as its repair starts, in ascending order.

    The scheduler then remembers the plan. With None it remembers the error, whose plan has the number of its node.
    """

    @property
    def model(self) -> RepairModel:
        return self.unfolding.model

    @property
    def bound(self) -> Fraction:
        return self.unfolding.bound

    @property
    def plans(self) -> int:
        """How many plans the errors draw from, or 0 if each has its own."""
        return 0 if self.draw is None else len(self.own.start) - 1

    @cached_property
    def draws(self) -> Rows:
        """`draw`, also where each error has a plan of its own."""
        if self.draw is not None:
            return self.draw
        errors = self.unfolding.errors
        return Rows(starts(self.unfolding.root >= 0), errors, filled(len(errors), 1, self.shared.value))

    def as_one_plan(self) -> "Decisions":
        """With one plan for all errors if none departs from the shared table. Its chain is then written out once."""
        if len(self.own.column) or self.draw is not None:
            return self
        draw = self.draws._replace(column=np.zeros_like(self.draws.column))
        return Decisions(self.unfolding, self.shared, self.own._replace(start=np.zeros(2, np.int64)), draw)


class Tables(NamedTuple):
    """What a kernel needs to follow a scheduler."""

    mdp: Mdp
    owner: Ints
    root: Ints
    shared: Rows
    own: Rows


class PlanNodes(NamedTuple):
    """The nodes that repairs meet under one plan, those at which they start first, and the decision at each."""

    node: Ints
    decision: Rows


def tables(decisions: Decisions) -> Tables:
    unfolding = decisions.unfolding
    return Tables(unfolding.mdp, unfolding.owner, unfolding.root, decisions.shared, decisions.own)


@subroutine
@never_from_the_end
def follow(scheduler: Tables, plan: int, roots: Ints, place: Ints) -> PlanNodes:
    """Follow a plan from the distinct nodes `roots`.

    `place` has -1 for every node. Afterwards it has each node's position in the plan, until the caller resets those.
    """
    (_, branch_start, target, _), owner, root, shared, own = scheduler
    uncounted = len(root)
    first = own.start[plan]
    last = own.start[plan + 1]
    # Until it is met, a node with entries of its own holds -2 - (the first of them).
    for k in range(last - 1, first - 1, -1):
        place[owner[own.column[k]]] = -2 - k
    room = len(roots) + 64
    node = np.empty(room, np.int64)
    mark = np.empty(room, np.int64)
    start = np.zeros(room + 1, np.int64)
    choice: Ints = np.empty(64, np.int64)
    weight: Numbers = np.empty(64, own.value.dtype)
    for k in range(len(roots)):
        node[k] = roots[k]
        mark[k] = place[roots[k]]
        place[roots[k]] = k
    found = len(roots)
    done = 0
    count = 0
    while done < found:
        here = node[done]
        begin = shared.start[here]
        end = shared.start[here + 1]
        if mark[done] < -1:
            begin = end = -2 - mark[done]
            while end < last and owner[own.column[end]] == here:
                end += 1
        if count + end - begin > len(choice):
            choice = grown(choice, count + end - begin)
            weight = grown(weight, count + end - begin)
        for k in range(begin, end):
            taken = own.column[k] if mark[done] < -1 else shared.column[k]
            choice[count] = taken
            weight[count] = own.value[k] if mark[done] < -1 else shared.value[k]
            count += 1
            most = found + branch_start[taken + 1] - branch_start[taken]
            if most > len(node):
                node = grown(node, most)
                mark = grown(mark, most)
                start = grown(start, 2 * most + 1) if len(start) <= len(node) else start
            for branch in range(branch_start[taken], branch_start[taken + 1]):
                there = target[branch]
                if there >= uncounted and place[there] < 0:
                    node[found] = there
                    mark[found] = place[there]
                    place[there] = found
                    found += 1
        done += 1
        start[done] = count
    for k in range(first, last):
        place[owner[own.column[k]]] = max(place[owner[own.column[k]]], -1)
    return PlanNodes(node[:found], Rows(start[: found + 1], choice[:count], weight[:count]))


def judged_by(unfolding: Unfolding, bound: Fraction) -> Unfolding:
    """The same nodes, with a repair late once it is past `bound`, which is at most their own."""
    if bound == unfolding.bound:
        return unfolding
    model = unfolding.model
    so_far = unfolding.spent[unfolding.owner]
    overruns = (so_far >= 0) & (model.cost[unfolding.origin] > int(bound / model.cost_unit) - so_far)
    return replace(unfolding, overruns=overruns)
