"""Quick figures for a policy on the shared nodes, and what each other choice would change. They only guide the search.

Such a policy does not ask which error is under repair, so one solve gives the risk of all errors. The long run is
replaced by a very long one, which restarts at the rate `RESTART`: several closed classes then need no care.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.frequencies import RESTART
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numeric.arithmetic import FLOATING, floats
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, entries, owners, starts
from prism_resilience.numeric.graph import closed_classes, mask, reachable, reaching
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.synthesis.per_error.viability import assess, largest_part
from prism_resilience.synthesis.viability import budget_of, exit_risk

_NEXT_TO_NOTHING = 1e-30
_ROUNDS = 20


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


def risk_budget(unfolding: Unfolding, requirement: Requirement, risk: Numbers, budget: float) -> RiskBudget:
    errors = unfolding.errors[requirement.applies(unfolding.state[unfolding.errors])]
    # A threshold of 1 leaves no budget to measure an excess by.
    return RiskBudget(risk, budget or _NEXT_TO_NOTHING, errors)


class Surrogate:
    """`share` is per choice, how much of the payoff and the duration of the model's choice it has.

    `usable` choices keep a run in the viable part, and `ending` is one per viable node by which repairs end.
    """

    def __init__(
        self,
        unfolding: Unfolding,
        share: Numbers,
        usable: Mask,
        ending: Ints,
        budgets: list[RiskBudget],
        pooled: bool,
    ) -> None:
        self.unfolding = unfolding
        mdp = unfolding.mdp
        self.branches = Rows(mdp.branch_start, mdp.target, floats(mdp.probability))
        self.usable = usable
        self.viable = ending >= 0
        self.payoff = share * floats(unfolding.model.payoff)[unfolding.origin]
        self.duration = share * floats(unfolding.model.durations)[unfolding.origin]
        self.restart = RESTART / self.duration.mean()
        self.work = 0
        """A measure of the time that all solves have taken, which is the same on every machine."""
        self.in_block = unfolding.spent >= 0
        self.budgets = budgets
        self.pooled = pooled
        self.safe = self._safest(np.where(self.viable, ending, mdp.choice_start[:-1]))
        """Per node, a choice by which repairs end, and which is safest for all the requirements together."""

    @classmethod
    def counting(cls, unfolding: Unfolding, promise: Promise) -> "Surrogate":
        """For a scheduler that counts the spent cost as the unfolding does. Its figures are then exact."""
        if promise.pooled:
            part = largest_part(unfolding, ())
            usable, ending = part.usable, part.ending
        else:
            viability = assess(unfolding, promise)
            usable, ending = viability.usable, viability.safe
        mdp = unfolding.mdp
        leaving = np.add.reduceat(floats(mdp.probability) * (mdp.target < unfolding.uncounted), mdp.branch_start[:-1])
        leaving *= unfolding.owner >= unfolding.uncounted
        every = np.arange(len(unfolding.origin))
        budgets = [
            risk_budget(unfolding, each, leaving * floats(exit_risk(unfolding, each, every)), budget_of(each, False))
            for each in promise.requirements
            if each.threshold < 1 or each.errors is not None or promise.pooled
        ]
        return cls(unfolding, (unfolding.origin >= 0) * 1.0, usable, ending, budgets, promise.pooled)

    def expected(self, values: Numbers) -> Numbers:
        """Per choice, the mean of the nodes' `values` after it."""
        start, target, probability = self.branches
        return np.add.reduceat(probability * values[target], start[:-1])

    def best_choices(self, values: Numbers) -> Ints:
        """Per node, a usable choice with the highest of `values`, if it has any."""
        first = self.unfolding.mdp.choice_start[:-1]
        values = np.where(self.usable, values, -np.inf)
        is_best = values == np.maximum.reduceat(values, first)[self.unfolding.owner]
        return np.minimum.reduceat(np.where(is_best, np.arange(len(values)), len(values)), first)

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

    def _safest(self, choice: Ints) -> Ints:
        """By policy iteration on the sum of the risks, each as a share of its budget."""
        among = self.viable & self.in_block
        risk = sum(
            (each.risk / max(abs(each.budget), FLOATING.check) for each in self.budgets), np.zeros(len(self.usable))
        )
        for _ in range(_ROUNDS if self.budgets else 0):
            ahead = self.subchain(self.moves(certain(choice)), among).totals(risk[choice]).high
            after = risk + self.expected(ahead)
            best = self.best_choices(-after)
            better = among & (after[best] < after[choice] - 1e-6 * abs(after[choice]))
            if not better.any():
                break
            choice = np.where(better, best, choice)
        return choice


class PolicyFigures:
    """What a policy achieves. Where it decides nothing, leaves the viable part or never ends a repair, it is at *fault*
    and a choice of `stand_in`, or else the safe one, is taken, so that there are figures all the same."""

    def __init__(self, surrogate: Surrogate, wanted: NodePolicy, stand_in: Ints) -> None:
        self.surrogate = surrogate
        unfolding = surrogate.unfolding
        choice, other, chance = wanted
        self.faulty: Mask = (choice < 0) | (other < 0) | ~surrogate.usable[choice] | ~surrogate.usable[other]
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
        self.excess = np.full((len(surrogate.budgets), unfolding.uncounted), -np.inf)
        """Per requirement and error that counts, by what share of the budget its risk is above that.

        If pooled, an error counts only in a closed class, and has the mean of that class.
        """
        blocks = surrogate.subchain(self.moves, self.met & surrogate.in_block)
        for row, (risk, budget, errors) in zip(self.excess, surrogate.budgets, strict=True):
            met = errors[self.met[errors]]
            row[met] = (blocks.totals(self.policy.taken(risk)).high[unfolding.root[met]] - budget) / abs(budget)
        if surrogate.pooled:
            self._pool()

    @property
    def sound(self) -> bool:
        """Whether no run meets a fault."""
        return not (self.faulty & self.met).any()

    @property
    def resilient(self) -> bool:
        return self.sound and not (self.excess > FLOATING.tie).any()

    @cached_property
    def availability(self) -> float:
        values = self._met_run.totals(self.policy.taken(self.surrogate.payoff)).high
        return float(values[self.surrogate.unfolding.initial].min() * self.surrogate.restart)

    @cached_property
    def gradient(self) -> "Gradient":
        surrogate = self.surrogate
        unfolding = surrogate.unfolding
        run = surrogate.run(self.policy, surrogate.viable, self.moves)
        advantage, value = self._advantage(run, surrogate.payoff)
        at_start = value[unfolding.initial]
        lowest = unfolding.initial[at_start <= at_start.min() + 1e-3 * abs(at_start.min())]
        frequency = run.visits(mask(len(value), lowest) * surrogate.restart / len(lowest))
        blocks = surrogate.subchain(self.moves, surrogate.viable & surrogate.in_block)
        risks = []
        pooled = []
        for risk, budget, errors in surrogate.budgets:
            ahead = blocks.totals(self.policy.taken(risk)).high
            risks.append(risk + surrogate.expected(ahead) - ahead[unfolding.owner])
            if surrogate.pooled:
                # A choice also changes which errors occur, and so which risks are averaged.
                at_errors = np.zeros(len(risk))
                at_errors[unfolding.mdp.choice_start[errors]] = ahead[unfolding.root[errors]] - budget
                pooled.append(self._advantage(run, at_errors)[0])
        return Gradient(surrogate, advantage, frequency, risks, pooled, blocks)

    @cached_property
    def _met_run(self) -> Subchain:
        return self.surrogate.run(self.policy, self.met, self.moves)

    def _advantage(self, run: Subchain, reward: Numbers) -> tuple[Numbers, Numbers]:
        """Per choice, the `reward` that is gained in the long run by taking it once. Then the nodes' values."""
        surrogate = self.surrogate
        start, target, probability = surrogate.branches
        owner = surrogate.unfolding.owner
        high, low = run.totals(self.policy.taken(reward))
        source = owner[owners(start)]
        steps = probability * ((high[target] - high[source]) + (low[target] - low[source]))
        return reward - surrogate.restart * surrogate.duration * high[owner] + np.add.reduceat(steps, start[:-1]), high

    def _pool(self) -> None:
        unfolding = self.surrogate.unfolding
        label = closed_classes(*self.moves[:2])[: unfolding.uncounted]
        visits = self._met_run.visits(mask(unfolding.nodes, unfolding.initial) * 1.0)
        for row in self.excess:
            row[label < 0] = -np.inf
            counted = np.flatnonzero(np.isfinite(row))
            which = np.unique(label[counted], return_inverse=True)[1]
            often = np.maximum(visits[counted], FLOATING.tiny)
            row[counted] = (np.bincount(which, often * row[counted]) / np.bincount(which, often))[which]


@dataclass(frozen=True)
class Gradient:
    surrogate: Surrogate
    advantage: Numbers
    """Per choice, the payoff that is gained by taking it once."""
    frequency: Numbers
    """Per node, its visits per unit of time."""
    risks: list[Numbers]
    """Per requirement and choice, the risk that is added to the running repair by taking it once."""
    pooled: list[Numbers]
    """If pooled: the same for the sum over all further repairs of their risk above the budget."""
    blocks: Subchain

    def slopes(self, taken: Ints, other: Ints) -> tuple[float, Numbers]:
        """Of the availability and of `PolicyFigures.excess`, in the chance of `other` choices for the `taken` ones."""
        unfolding = self.surrogate.unfolding
        node = unfolding.owner[taken]
        excess = np.zeros((len(self.risks), unfolding.uncounted))
        for j, (_, budget, errors) in enumerate(self.surrogate.budgets):
            if self.pooled:
                added = self.frequency[node] @ (self.pooled[j][other] - self.pooled[j][taken])
                excess[j, errors] = added / (self.frequency[errors].sum() + FLOATING.tiny) / abs(budget)
            else:
                change = np.zeros(unfolding.nodes)
                change[node] = self.risks[j][other] - self.risks[j][taken]
                excess[j, errors] = self.blocks.totals(change).high[unfolding.root[errors]] / abs(budget)
        return float(self.frequency[node] @ (self.advantage[other] - self.advantage[taken])), excess

    def added_risk(self, j: int, weight: Numbers, risk: Numbers | None = None) -> Numbers:
        """Per choice, what always taking it adds to the risks of requirement `j`, summed with a `weight` per error.

        `risk` stands in for `risks[j]`.
        """
        unfolding = self.surrogate.unfolding
        risk = self.risks[j] if risk is None else risk
        errors = self.surrogate.budgets[j].errors
        if self.pooled:
            rate = self.frequency[errors].sum() + FLOATING.tiny
            share = self.frequency[unfolding.owner] / rate * weight[errors].sum()
            return np.asarray(share * (self.pooled[j] + risk - self.risks[j]))
        inflow = np.zeros(unfolding.nodes)
        inflow[unfolding.root[errors]] = weight[errors]
        return np.asarray(self.blocks.visits(inflow)[unfolding.owner] * risk)
