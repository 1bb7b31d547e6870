"""Quick figures for a policy on the shared nodes, and what each other choice would change. They only guide the search.

Such a policy does not ask which error is under repair, so one solve gives the risk of all errors. The long run is
replaced by a very long one, which restarts at the rate `RESTART`: several closed classes then need no care.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.frequencies import RESTART
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numeric.arithmetic import FLOATING, floats
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, entries, owners, starts
from prism_resilience.numeric.graph import mask, reachable, reaching
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.synthesis.per_error.viability import Viability
from prism_resilience.synthesis.viability import budget_of, exit_risk

_NEXT_TO_NOTHING = 1e-30


class NodePolicy(NamedTuple):
    """Per node a choice, and another that is taken with some chance instead."""

    choice: Ints
    other: Ints
    chance: Numbers

    def taken(self, values: Numbers) -> Numbers:
        """Per node, the mean of the choices' `values`."""
        return np.asarray(values[self.choice] + self.chance * (values[self.other] - values[self.choice]))


def certain(choice: Ints) -> NodePolicy:
    return NodePolicy(choice, choice, np.zeros(len(choice)))


class RiskBudget(NamedTuple):
    """A requirement: the total `risk`, which is per choice, is within `budget` from the root of each of `errors`."""

    risk: Numbers
    budget: float
    errors: Ints


class Surrogate:
    def __init__(self, viability: Viability) -> None:
        unfolding = viability.unfolding
        self.unfolding = unfolding
        mdp = unfolding.mdp
        origin = unfolding.origin
        self.branches = Rows(mdp.branch_start, mdp.target, floats(mdp.probability))
        self.usable = viability.usable
        self.viable = viability.safe >= 0
        self.safe = np.where(self.viable, viability.safe, mdp.choice_start[:-1])
        self.payoff = np.where(origin >= 0, floats(unfolding.model.payoff)[origin], 0)
        self.duration = np.where(origin >= 0, floats(unfolding.model.durations)[origin], 0)
        self.restart = RESTART / self.duration.mean()
        self.work = 0
        """A measure of the time that all solves have taken, which is the same on every machine."""
        self.in_block = unfolding.spent >= 0
        leaving = self.expected((~self.in_block).astype(float)) * self.in_block[unfolding.owner]
        self.budgets = [
            RiskBudget(
                leaving * floats(exit_risk(unfolding, each, np.arange(len(origin)))),
                # A threshold of 1 leaves no budget to measure an excess by.
                budget_of(each, False) or _NEXT_TO_NOTHING,
                unfolding.errors[each.applies(unfolding.state[unfolding.errors])],
            )
            for each in viability.promise.requirements
            if each.threshold < 1 or each.errors is not None
        ]

    def expected(self, values: Numbers) -> Numbers:
        """Per choice, the mean of the nodes' `values` after it."""
        start, target, probability = self.branches
        return np.add.reduceat(probability * values[target], start[:-1])

    def subchain(self, moves: Rows, among: Mask, leak: Numbers | None = None) -> Subchain:
        part = Subchain(moves, among, leak, lingering=leak is not None)
        self.work += part.work + len(moves.column)
        return part

    def run(self, policy: NodePolicy, among: Mask, moves: Rows | None = None) -> Subchain:
        """The policy's chain until it restarts."""
        return self.subchain(moves or self.moves(policy), among, self.restart * policy.taken(self.duration))

    def moves(self, policy: NodePolicy) -> Rows:
        start, target, probability = self.branches
        tosses = policy.chance > 0
        if not tosses.any():
            first, branches = entries(start, policy.choice)
            return Rows(first, target[branches], probability[branches])
        taken = np.column_stack((np.ones(len(tosses), bool), tosses))
        first, branches = entries(start, np.column_stack(policy[:2])[taken])
        weight = np.repeat(np.column_stack((1 - policy.chance, policy.chance))[taken], np.diff(first))
        return Rows(first[starts(1 + tosses)], target[branches], weight * probability[branches])


class PolicyFigures:
    """What a policy achieves. Where it decides nothing, leaves the viable part or never ends a repair, it is at *fault*
    and a choice of `stand_in`, or else the safe one, is taken, so that there are figures all the same."""

    def __init__(self, surrogate: Surrogate, wanted: NodePolicy, stand_in: Ints) -> None:
        self.surrogate = surrogate
        unfolding = surrogate.unfolding
        choice, other, chance = wanted
        self.faulty: Mask = (choice < 0) | ~surrogate.usable[choice] | ~surrogate.usable[other]
        self.policy = NodePolicy(np.where(self.faulty, stand_in, choice), other, chance * ~self.faulty)
        for _ in range(2):
            self.moves = surrogate.moves(self.policy)
            endless = surrogate.viable & ~reaching(*self.moves[:2], unfolding.spent == IDLE)
            if not endless.any():
                break
            self.faulty |= endless & ((choice != surrogate.safe) | (chance > 0))
            self.policy = NodePolicy(
                np.where(endless, surrogate.safe, self.policy.choice), other, chance * ~self.faulty
            )
        self.met = reachable(*self.moves[:2], mask(unfolding.nodes, unfolding.initial))
        self.excess = np.zeros((len(surrogate.budgets), unfolding.uncounted))
        """Per requirement and error that is met, by what share of the budget its risk is above that."""
        blocks = surrogate.subchain(self.moves, self.met & surrogate.in_block)
        for row, (risk, budget, errors) in zip(self.excess, surrogate.budgets, strict=True):
            met = errors[self.met[errors]]
            row[:] = -np.inf
            row[met] = (blocks.totals(self.policy.taken(risk)).high[unfolding.root[met]] - budget) / abs(budget)

    @property
    def resilient(self) -> bool:
        return not (self.faulty & self.met).any() and not (self.excess > FLOATING.tie).any()

    @cached_property
    def availability(self) -> float:
        values = self._run(self.met).totals(self.policy.taken(self.surrogate.payoff)).high
        return float(values[self.surrogate.unfolding.initial].min() * self.surrogate.restart)

    @cached_property
    def gradient(self) -> "Gradient":
        surrogate = self.surrogate
        run = self._run(self.surrogate.viable)
        initial = self.surrogate.unfolding.initial
        start, target, probability = surrogate.branches
        owner = surrogate.unfolding.owner
        high, low = run.totals(self.policy.taken(surrogate.payoff))
        source = owner[owners(start)]
        steps = probability * ((high[target] - high[source]) + (low[target] - low[source]))
        advantage = (
            surrogate.payoff - surrogate.restart * surrogate.duration * high[owner] + np.add.reduceat(steps, start[:-1])
        )
        lowest = initial[high[initial] <= high[initial].min() + 1e-3 * abs(high[initial].min())]
        frequency = run.visits(mask(len(high), lowest) * surrogate.restart / len(lowest))
        blocks = surrogate.subchain(self.moves, surrogate.viable & surrogate.in_block)
        risks = []
        for risk, _, _ in surrogate.budgets:
            ahead = blocks.totals(self.policy.taken(risk)).high
            risks.append(risk + surrogate.expected(ahead) - ahead[owner])
        return Gradient(advantage, frequency, risks, blocks.visits)

    def _run(self, among: Mask) -> Subchain:
        return self.surrogate.run(self.policy, among, self.moves)


@dataclass(frozen=True)
class Gradient:
    advantage: Numbers
    """Per choice, the payoff that is gained by taking it once."""
    frequency: Numbers
    """Per node, its visits per unit of time."""
    risks: list[Numbers]
    """Per requirement and choice, the risk that is added by taking it once."""
    visits: Callable[[Numbers], Numbers]
    """Within blocks, from an inflow per node."""
