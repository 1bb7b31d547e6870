"""The ordinary MDP on which a pooled promise is kept.

No error has a constraint of its own, so a repair need not remember its error, only which requirements apply to it: its
*class*. The nodes are the uncounted nodes, and for each class the repair nodes that its errors reach.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, entries, owners, row_sums, starts, take_rows
from prism_resilience.numeric.graph import edges, mask, reachable
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.per_error.smdp import Smdp, plain_smdp
from prism_resilience.synthesis.per_error.viability import UnfoldedPart, largest_part
from prism_resilience.synthesis.viability import HALF, budget_of, exit_risk


@dataclass(frozen=True, eq=False)
class Product:
    """The uncounted nodes come first, with their numbers in the unfolding. The start of a repair takes no time."""

    unfolding: Unfolding
    promise: Promise
    smdp: Smdp
    node: Ints
    """Per node, that of the unfolding."""
    kind: Ints
    """Per node, the class of its repair, and -1 where idle or late."""
    choice: Ints
    """Per choice, that of the unfolding."""
    ends: Numbers
    """Per requirement and choice, the chance that it settles a repair to which the requirement applies."""

    @cached_property
    def owner(self) -> Ints:
        return owners(self.smdp.mdp.choice_start)

    @cached_property
    def budget(self) -> Numbers:
        exact = self.unfolding.model.exact
        return np.array([budget_of(each, exact) for each in self.promise.requirements], self.ends.dtype)

    @cached_property
    def excess(self) -> Numbers:
        """Per requirement and choice, its risk beyond the budget. In the long run that must add up to 0 or less."""
        risk = np.array([exit_risk(self.unfolding, each, self.choice) for each in self.promise.requirements])
        return np.asarray(self.ends * (risk - self.budget[:, None]))

    def within(self, allowed: Mask) -> Smdp:
        """The SMDP with only these choices. Its `choice` leads back to them."""
        whole = self.smdp
        choice = np.flatnonzero(allowed)
        mdp = Mdp(np.searchsorted(choice, whole.mdp.choice_start), *take_rows(Rows(*whole.mdp[1:]), choice))
        return whole._replace(mdp=mdp, choice=choice, payoff=whole.payoff[choice], duration=whole.duration[choice])

    def decisions(self, coin: Numbers) -> Decisions:
        """The scheduler that takes each choice with the chance `coin`. It has a plan for each class."""
        unfolding = self.unfolding
        taken = np.flatnonzero(coin > 0)
        taken = taken[unfolding.origin[self.choice[taken]] >= 0]
        choice = self.choice[taken]
        kind = self.kind[self.owner[taken]]
        classes = int(self.kind.max()) + 1
        node = unfolding.owner[choice]
        first = np.full(unfolding.nodes, classes)
        np.minimum.at(first, node, kind)
        usual = np.flatnonzero(kind == first[node])
        usual = usual[np.argsort(choice[usual])]
        shared = Rows(starts(np.bincount(node[usual], minlength=unfolding.nodes)), choice[usual], coin[taken[usual]])
        sure = mask(len(unfolding.origin), shared.column[shared.value == 1])
        alone = np.bincount(self.owner[taken])[self.owner[taken]] == 1
        other = (kind != first[node]) & ~(sure[choice] & alone & (np.diff(shared.start)[node] == 1))
        if not other.any():
            return Decisions(unfolding, shared, Rows(np.zeros(unfolding.uncounted + 1, np.int64), choice[:0], coin[:0]))
        own = Rows(starts(np.bincount(kind[other], minlength=classes)), choice[other], coin[taken[other]])
        plan = np.maximum(self.kind[unfolding.errors], 0)
        return Decisions(unfolding, shared, own, Rows(starts(unfolding.root >= 0), plan, filled(len(plan), 1, coin)))


def ending_part(unfolding: Unfolding, promise: Promise) -> UnfoldedPart:
    """Where every repair can end. No threshold bars a choice, since errors on the way do not count."""
    return largest_part(unfolding, (replace(promise.requirements[0], threshold=HALF),))


def product_of(part: UnfoldedPart, promise: Promise) -> Product:
    unfolding = part.unfolding
    uncounted = part.unfolding.uncounted
    model = part.unfolding.model
    errors = unfolding.errors[part.ending[unfolding.errors] >= 0]
    applies = np.array([each.applies(unfolding.state[errors]) for each in promise.requirements])
    classes, own = np.unique(applies, axis=1, return_inverse=True)
    own = own.reshape(-1)
    count = classes.shape[1]
    inner = edges(unfolding.mdp, part.usable & (unfolding.owner >= uncounted))
    met = [reachable(*inner, mask(unfolding.nodes, unfolding.root[errors[own == each]])) for each in range(count)]
    repairs = [uncounted + np.flatnonzero(each[uncounted:]) for each in met]
    node = np.concatenate([np.arange(uncounted), *repairs])
    kind = np.repeat(np.arange(-1, count), [uncounted, *map(len, repairs)])
    key = (kind + 1) * unfolding.nodes + node
    kind[errors] = own

    usable = np.flatnonzero(part.usable)
    choice_start, place = entries(np.searchsorted(usable, unfolding.mdp.choice_start), node)
    choice = usable[place]
    of_choice = kind[owners(choice_start)]
    branch_start, target, probability = take_rows(Rows(*unfolding.mdp[1:]), choice)
    leaves = target < uncounted
    wanted = (np.repeat(of_choice, np.diff(branch_start)) + 1) * unfolding.nodes + target
    mdp = Mdp(choice_start, branch_start, np.where(leaves, target, np.searchsorted(key, wanted)), probability)
    origin = unfolding.origin[choice]
    payoff, duration = (each[origin] * (origin >= 0) for each in (model.payoff, model.durations))
    smdp = plain_smdp(mdp, payoff, duration, (unfolding.spent[node] != IDLE) | (kind >= 0))
    counted = np.column_stack((classes, np.zeros(len(classes), bool)))[:, of_choice]
    return Product(unfolding, promise, smdp, node, kind, choice, counted * row_sums(branch_start, probability * leaves))
