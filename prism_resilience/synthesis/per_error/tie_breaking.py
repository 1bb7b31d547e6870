"""The simplest among equally good schedulers: no memory, no coin, and the choice that other states take.

With the gain g and the bias h of the optimum, a choice *ties* if it keeps g, and if no other has a higher

    advantage = payoff - g duration + E[h(next node)] - h(this node).

Any policy of such choices that gets to the components is optimal if it is resilient. So where the requirement is slack
one table serves all errors, and where it binds the ties at idle and late nodes are still free.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arithmetic import filled, floats
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, entries, owners, row_sums, starts
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.graph import edges, mask, reachable, reaching
from prism_resilience.numeric.memory import release_memory
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.per_error.backward import Pass, Stages, backward_pass
from prism_resilience.synthesis.per_error.smdp import Policy, Smdp, chain
from prism_resilience.synthesis.per_error.viability import Viability

_TRIES = 4
"""At a table without memory. Each after the first moves away from the choices that made repairs late."""
_ONE_TRY_FROM = 1_000_000
"""With so many transitions, further tries would take as long as the optimum did."""


class Potential(NamedTuple):
    """Per SMDP node."""

    gain: Numbers
    bias: Values
    """It means something only at those that `stay`."""
    stay: Mask
    """Whether the optimum stays in the SMDP node's component for ever."""


def simplest(
    viability: Viability, smdp: Smdp, optimum: Decisions, potential: Potential, binds: bool
) -> Decisions | None:
    """A simpler scheduler that should be as good, or None. The self-check has the last word."""
    return _Ties(viability, smdp, optimum, potential).simplest(binds)


def binds(viability: Viability, smdp: Smdp, policy: Policy, multiplier: Numbers) -> bool:
    """Whether the policy reaches an error that tosses a coin, at a multiplier on risk that is more than rounding."""
    unfolding = viability.unfolding
    plans = policy.plans
    model = viability.unfolding.model
    stake = (multiplier.reshape(unfolding.uncounted, -1) * abs(smdp.constraints.budget)).sum(axis=1)
    tossing = plans.error[row_sums(plans.picks.start, 1 * (plans.picks.value != 1)) > 0]
    tossing = tossing[stake[tossing] > smdp.tolerance.check * model.largest_payoff * model.durations.max()]
    if not len(tossing):
        return False
    moves = chain(smdp, policy, (policy.choice >= 0) | mask(unfolding.uncounted, plans.error))[0]
    return bool(reachable(moves.start, moves.column, mask(unfolding.uncounted, unfolding.initial))[tossing].any())


class _Ties:
    def __init__(self, viability: Viability, smdp: Smdp, optimum: Decisions, potential: Potential) -> None:
        self._viability = viability
        self._smdp = smdp
        self._optimum = optimum
        self._potential = potential
        self._unfolding = viability.unfolding
        self._epochs = smdp.epochs
        self._tolerance = smdp.tolerance
        self._taken = np.full(self._unfolding.nodes, -1)
        self._taken[np.diff(optimum.shared.start) > 0] = optimum.shared.column
        errors = viability.part.errors
        self._taken[errors] = self._unfolding.mdp.choice_start[errors]
        self._staying = mask(self._unfolding.nodes, np.flatnonzero(potential.stay))

    def simplest(self, binding: bool) -> Decisions | None:
        unfolding = self._unfolding
        gain, bias, stay = self._potential
        taken = self._taken[: self._unfolding.uncounted]
        at_nodes = self._viability.usable & mask(len(unfolding.origin), taken[taken >= 0])
        choice = self._smdp.choice[stay[owners(self._smdp.mdp.choice_start)]]
        at_nodes[choice] |= self._best(choice, gain, bias, self._staying)
        free = at_nodes.sum() > (taken >= 0).sum()
        if not binding and (free or len(self._optimum.own.column) or not stay[taken >= 0].all()):
            tied, start = self._in_repairs(at_nodes)
            release_memory(unfolding.nodes)
            if (table := self._table(tied, start)) is not None:
                return self._decisions(table, shared_by_all=True)
        if not free:
            return None
        # Late nodes go with the plans, which take the first of equal choices.
        table = self._taken.copy()
        rank = self._popularity(at_nodes) * (unfolding.spent == IDLE)[unfolding.owner]
        table[: unfolding.uncounted] = self._preferred(at_nodes, rank)[: unfolding.uncounted]
        return None if (table == self._taken).all() else self._decisions(table, shared_by_all=False)

    def _best(self, choice: Ints, gain: Numbers, bias: Values, inside: Mask | None = None) -> Mask:
        """Which of these choices, in ascending order, tie for the highest advantage at their node and stay `inside`."""
        unfolding = self._unfolding
        high, low = bias
        tolerance = self._tolerance
        node = np.searchsorted(unfolding.mdp.choice_start, choice, "right") - 1
        origin = unfolding.origin[choice]
        start, branch = entries(unfolding.mdp.branch_start, choice)
        target = unfolding.mdp.target[branch]
        source = node[owners(start)]
        steps = unfolding.mdp.probability[branch] * ((high[target] - high[source]) + (low[target] - low[source]))
        own = unfolding.model.payoff[origin] - gain[node] * unfolding.model.durations[origin]
        advantage = own + row_sums(start, steps)
        terms = abs(own) + row_sums(start, abs(steps))
        allowed = np.ones(len(choice), bool) if inside is None else row_sums(start, 1 * ~inside[target]) == 0
        limit = tolerance.tie * unfolding.model.largest_payoff * unfolding.model.durations.max()
        advantage[~allowed] -= 4 * terms.max(initial=0)
        return np.asarray(allowed & _near_highest(node, advantage, np.minimum(tolerance.tie * terms, limit)))

    def _in_repairs(self, at_nodes: Mask) -> tuple[Mask, Ints]:
        """All tied choices if being late were free, and a policy of them for the epochs under which repairs end."""
        unfolding = self._unfolding
        epochs = self._epochs
        gain, bias, stay = self._potential
        uncounted = unfolding.uncounted
        stages = epochs.stages
        like = epochs.steps
        tied = at_nodes.copy()
        place = np.argsort(epochs.choice, kind="stable")
        start = self._smdp.constraints.safest[: len(epochs.node)]
        usable = np.ones(len(place), bool)
        level = filled(unfolding.nodes, 0, like) + gain.max()
        lasting = np.ones(unfolding.nodes, bool)
        if (gain[self._taken[:uncounted] >= 0] != gain.max()).any():
            passed = self._pass(stages, usable, self._exits(gain), 0, start)
            level[:uncounted] = gain
            level[epochs.node] = passed.value
            start = passed.policy
            usable = self._near_best(self._exits(gain), passed.value)
            late = self._smdp.choice[
                ((unfolding.spent[:uncounted] == LATE) & ~stay)[unfolding.owner[self._smdp.choice]]
            ]
            first, branch = entries(unfolding.mdp.branch_start, late)
            kept = row_sums(first, unfolding.mdp.probability[branch] * gain[unfolding.mdp.target[branch]])
            tied[late] |= _near_highest(unfolding.owner[late], kept, self._tolerance.improvement * abs(kept))
        else:
            tied |= self._viability.usable & ((unfolding.spent == LATE) & ~self._staying)[unfolding.owner]
        tied[epochs.choice] = usable
        if not stay[unfolding.errors].all():
            lasting = reachable(*edges(unfolding.mdp, tied), self._staying)
        value = np.where(stay, bias.high + bias.low, 0 * gain)
        reward = self._exits(value) - level[unfolding.owner[epochs.choice]] * epochs.duration
        passed = self._pass(stages, usable, reward + epochs.payoff if len(epochs.payoff) else reward, 0, start)
        values = filled(unfolding.nodes, 0, like)
        values[:uncounted] = value
        values[epochs.node] = passed.value
        choice = epochs.choice[place][(usable & lasting[unfolding.owner[epochs.choice]])[place]]
        tied[choice] = self._best(choice, level, Values(values, 0 * values))
        tied[epochs.choice[passed.policy]] = True
        return tied, passed.policy

    def _table(self, tied: Mask, start: Ints) -> Ints | None:
        """A resilient policy of tied choices, without memory if one is found."""
        unfolding = self._unfolding
        epochs = self._epochs
        constraints = self._smdp.constraints
        tied = tied & reachable(*edges(unfolding.mdp, tied), mask(unfolding.nodes, unfolding.initial))[unfolding.owner]
        origin = unfolding.origin
        choices = len(unfolding.model.payoff)
        met = row_sums(unfolding.mdp.choice_start, 1 * tied) > 0
        broken = np.bincount(origin[~tied & met[unfolding.owner] & (origin >= 0)], minlength=choices) > 0
        rank = self._popularity(tied) - 2.0 * broken[origin]
        risks = constraints.risk.reshape(len(constraints.budget), -1)
        for left in reversed(range(_TRIES if len(unfolding.mdp.target) < _ONE_TRY_FROM else 1)):
            table = self._arriving(self._preferred(tied, rank), start)
            if not len(failing := self._failing(table)):
                return table
            if tied.sum() == met.sum():
                return None
            if left:
                rank = rank / 4 - 4.0 * broken[origin] - self._regret(table, failing, risks)[origin]
        del rank, table
        pooled = (risks / (abs(constraints.budget) + self._tolerance.tiny + (constraints.budget == 0))[:, None]).sum(
            axis=0
        )
        usable = (tied | ~met[unfolding.owner])[epochs.choice]
        stages = epochs.stages._replace(risk=pooled)
        least = self._pass(stages, usable, 0 * pooled, 1, start)
        tied[epochs.choice] = usable & self._near_best(-pooled, -least.risk)
        table = self._arriving(self._preferred(tied, self._popularity(tied)), least.policy)
        return None if len(self._failing(table)) else table

    def _popularity(self, tied: Mask) -> Numbers:
        """Per choice, a rank from 0 to 1: the share of the nodes with a choice at which its action ties."""
        unfolding = self._unfolding
        space = self._unfolding.model.space
        action = space.action[unfolding.origin]
        is_open = np.diff(unfolding.mdp.choice_start) > 1
        count = np.bincount(action[tied & is_open[unfolding.owner]], minlength=len(space.action_names))
        return np.asarray(count[action] / max(count.max(), 1))

    def _preferred(self, tied: Mask, rank: Numbers) -> Ints:
        """Per node, the first of the tied choices of the highest rank, or the optimum's if none ties."""
        first = self._unfolding.mdp.choice_start[:-1]
        owner = self._unfolding.owner
        rank = np.where(tied, rank, -np.inf)
        best = np.flatnonzero(tied & (rank == np.maximum.reduceat(rank, first)[owner]))[::-1]
        table = self._taken.copy()
        table[owner[best]] = best
        return table

    def _arriving(self, table: Ints, start: Ints) -> Ints:
        """The table, but for the nodes from which it would never end a repair or never get to a component."""
        unfolding = self._unfolding
        sure = self._taken.copy()
        sure[self._epochs.node] = self._epochs.choice[start]
        for goal in (unfolding.spent == IDLE, self._staying):
            table = np.where(reaching(*self._graph(table), goal), table, sure)
        return table

    def _graph(self, table: Ints) -> tuple[Ints, Ints]:
        return edges(self._unfolding.mdp, mask(len(self._unfolding.origin), table[table >= 0]))

    def _failing(self, table: Ints) -> Ints:
        """The errors that the table reaches and repairs too late."""
        unfolding = self._unfolding
        epochs = self._epochs
        constraints = self._smdp.constraints
        met = reachable(*self._graph(table), mask(unfolding.nodes, unfolding.initial))[: unfolding.uncounted]
        error = owners(constraints.start)
        failing = np.zeros(unfolding.uncounted, bool)
        for j, risk in enumerate(constraints.risk.reshape(len(constraints.budget), -1)):
            held = error[(constraints.requirement == j) & met[error]]
            budget = constraints.budget[j]
            ahead = self._along(table, risk)[epochs.root[held]]
            failing[held] |= ahead > budget + self._tolerance.tie * abs(budget)
        return np.flatnonzero(failing)

    def _along(self, table: Ints, risk: Numbers) -> Numbers:
        """Per node of the epochs, the risk from there on."""
        taken = mask(len(self._unfolding.origin), table[table >= 0])[self._epochs.choice]
        return self._pass(self._epochs.stages._replace(risk=risk), taken, 0 * risk, 1, np.flatnonzero(taken)).risk

    def _regret(self, table: Ints, failing: Ints, risks: Numbers) -> Numbers:
        """Per choice of the model, from -1 to 1: the risk that it adds to the failing errors if its state takes it."""
        unfolding = self._unfolding
        epochs = self._epochs
        choice_start, branch_start, target, probability = epochs.stages.mdp
        taken = np.flatnonzero(mask(len(unfolding.origin), table[table >= 0])[epochs.choice])
        first, branch = entries(branch_start, taken)
        moves = Rows(first, target[branch], floats(probability[branch]))
        leak = floats(epochs.stages.leak[taken])
        seen = Subchain(moves, np.ones(len(taken), bool), leak).visits(1.0 * mask(len(taken), epochs.root[failing]))
        risk = risks.sum(axis=0)
        node = owners(choice_start)
        ahead = self._along(table, risk)
        added = seen[node] * floats(risk + row_sums(branch_start, probability * ahead[target]) - ahead[node])
        regret = np.bincount(unfolding.origin[epochs.choice], added, len(unfolding.model.payoff))
        return np.asarray(np.round(regret / max(abs(regret).max(), 1e-300), 9))

    def _near_best(self, own: Numbers, ahead: Numbers) -> Mask:
        """Per choice of the epochs, whether its `own` part and what lies `ahead` add up to the most at its node."""
        choice_start, branch_start, target, probability = self._epochs.stages.mdp
        total = own + row_sums(branch_start, probability * ahead[target])
        best = ahead[owners(choice_start)]
        return np.asarray(total >= best - self._tolerance.improvement * abs(best))

    def _exits(self, values: Numbers) -> Numbers:
        start, node, chance = self._epochs.exits
        return row_sums(start, chance * values[node])

    def _pass(self, stages: Stages, usable: Mask, reward: Numbers, multiplier: int, start: Ints) -> Pass:
        return backward_pass(stages, usable, reward, multiplier * self._tolerance.one, start, self._tolerance)

    def _decisions(self, table: Ints, shared_by_all: bool) -> Decisions:
        unfolding = self._unfolding
        own = self._optimum.own
        decided = (table >= 0) & ~mask(unfolding.nodes, unfolding.errors)
        shared = Rows(starts(decided), table[decided], filled(int(decided.sum()), 1, own.value))
        none = Rows(0 * own.start, own.column[:0], own.value[:0])
        return Decisions(unfolding, shared, none if shared_by_all else own)


def _near_highest(node: Ints, value: Numbers, doubt: Numbers) -> Mask:
    """Per entry, whether it is within the `doubt` of the highest for its node. Those of one node are in a row."""
    if not len(node):
        return np.zeros(0, bool)
    opens = np.diff(node, prepend=-1) != 0
    first = np.flatnonzero(opens)
    run = np.cumsum(opens) - 1
    return np.asarray(value >= (np.maximum.reduceat(value, first) - np.maximum.reduceat(doubt, first))[run])
