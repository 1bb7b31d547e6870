"""The best stationary flow in each component, by column generation on all components at once.

A *column* is the flow of a deterministic policy's closed class, per unit of time. A small linear program mixes the
columns found so far. Its duals put a toll on each requirement's excess, and the next is the best class under those.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import filled, number
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers, row_sums, starts
from prism_resilience.numeric.long_run import frequencies
from prism_resilience.numeric.mixtures import Mixture, best_mixture
from prism_resilience.progress import report
from prism_resilience.synthesis.per_error.gain import Estimate, Floor, Gains, best_gains
from prism_resilience.synthesis.per_error.mec import Components
from prism_resilience.synthesis.per_error.smdp import Policy, Problem, chain
from prism_resilience.synthesis.pooled.product import Product

MOST_COLUMNS = 500
"""Far more than a search takes."""
UNSETTLED = "floating point cannot settle the shares of repairs on time; --exact has no rounding"
_PROHIBITIVE = 10**150
"""A toll that no mixture pays if it can keep its limits."""


class Column(NamedTuple):
    choice: Ints
    """Of the product."""
    flow: Numbers
    excess: Numbers
    size: Numbers
    """Per requirement, the budget of the repairs that it counts. An excess is small or large next to this."""

    def total(self, amount: Numbers) -> Number:
        return (self.flow * amount[self.choice]).sum()


class Blend(NamedTuple):
    """A mixture of columns."""

    columns: list[Column]
    weight: Numbers

    def total(self, amount: Numbers) -> Number:
        return sum(weight * column.total(amount) for column, weight in self.parts())

    def parts(self) -> list[tuple[Column, Number]]:
        return [(column, weight) for column, weight in zip(self.columns, self.weight, strict=True) if weight > 0]

    def room(self, tie: Number) -> Ints:
        """Per requirement: 1 if it is met with room to spare, 0 if only just, and else -1."""
        excess = sum(weight * column.excess for column, weight in self.parts())
        near = tie * sum(weight * column.size for column, weight in self.parts())
        return np.asarray((excess < -near).astype(int) - (excess > 2 * near))


class Ground(NamedTuple):
    """End components of the product. `problem` has only choices that a closed class may take."""

    product: Product
    problem: Problem
    components: Components

    @property
    def size(self) -> int:
        return int(self.components.label.max()) + 1

    @property
    def label(self) -> Ints:
        """Per choice of `problem`, its node's component."""
        return self.components.label[self.product.owner[self.problem.choice]]

    @property
    def stays(self) -> Mask:
        """Per choice of the product."""
        stays = np.zeros(len(self.product.choice), bool)
        stays[self.problem.choice] = self.components.stays
        return stays

    def tolled(self, objective: Numbers, toll: Numbers) -> Problem:
        """The problem that earns `objective`, less a `toll` per component and requirement on the excess."""
        choice = self.problem.choice
        label = self.label
        payoff = objective[choice] - (toll[label].T * self.product.excess[:, choice]).sum(axis=0)
        return self.problem._replace(payoff=payoff * self.components.stays)

    def best_classes(
        self, problem: Problem, start: Estimate | None, floor: Floor | None = None
    ) -> tuple[list[Column], Gains]:
        """Per component, the column that is best in `problem`."""
        label = self.components.label
        gains = best_gains(problem, self.components, np.full(len(label), -1), start, floor)
        closed, often = frequencies(chain(problem, Policy(gains.choice, gains.plans), label >= 0)[0])
        node = np.flatnonzero((closed >= 0) & (label >= 0))
        node = node[np.argsort(label[node], kind="stable")]
        parts = np.split(node, starts(np.bincount(label[node]))[1:-1])
        return [column_of(self.product, problem.choice[gains.choice[part]], often[part]) for part in parts], gains

    def ties(self, problem: Problem, gains: Gains) -> Mask:
        """Per choice of the product, whether it stays in its component and loses nothing against `gains`."""
        _, start, target, probability = problem.mdp
        gain, (high, low), _ = gains.estimate
        node = self.product.owner[problem.choice]
        tolerance = problem.tolerance
        source = np.repeat(node, np.diff(start))
        step = probability * ((high[target] - high[source]) + (low[target] - low[source]))
        charge = gain[node] * problem.duration
        terms = abs(problem.payoff) + abs(charge) + row_sums(start, abs(step))
        # To keep a choice that loses is safe, since the budgets are still held to. To drop one that ties is not.
        noise = tolerance.improvement * (abs(problem.payoff).max() + row_sums(start, probability * abs(high[target])))
        loses = problem.payoff - charge + row_sums(start, step) < -10 * tolerance.tie * terms - noise
        ties = self.stays
        loses[gains.choice[gains.choice >= 0]] = False
        ties[problem.choice[loses]] = False
        return ties


def column_of(product: Product, choice: Ints, flow: Numbers) -> Column:
    flow = flow / (flow * product.problem.duration[choice]).sum()
    excess = (product.excess[:, choice] * flow).sum(axis=1)
    size = (product.ends[:, choice] * flow).sum(axis=1)
    size = size * abs(product.budget)
    return Column(choice, flow, np.where(abs(excess) <= product.problem.tolerance.tie * size, 0 * size, excess), size)


def scaled_excess(columns: list[Column]) -> tuple[Numbers, Numbers]:
    """Per column and requirement its excess, in multiples of a scale per requirement; and that scale."""
    excess = np.array([column.excess for column in columns])
    scale = np.array([column.size for column in columns]).max(axis=0)
    scale = np.where(scale > 0, scale, filled(1, 1, scale))
    return excess / scale, scale


def mix(product: Product, columns: list[Column], worth: Numbers) -> tuple[Blend, Numbers]:
    """The mixture of most worth within the budgets, and the tolls that its duals stand for."""
    excess, scale = scaled_excess(columns)
    tolerance = product.problem.tolerance
    high = filled(len(scale), _PROHIBITIVE, scale)

    def solved(excess: Numbers) -> Mixture:
        while True:
            mixture = best_mixture(worth, excess, 0 * high, high, tolerance)
            if tolerance.tie or (mixture.penalty < high).all() or high[0] > number(_PROHIBITIVE**8, exact=True):
                return mixture
            high[:] *= high

    mixture = solved(excess)
    if (mixture.penalty == high).any():
        # Where requirements leave no room together, rounding may leave them less than none.
        mixture = solved(excess - tolerance.tie * np.array([column.size for column in columns]) / scale)
    return Blend(columns.copy(), mixture.weight), mixture.penalty / scale


class Best(NamedTuple):
    blends: list[Blend]
    """Per component."""
    ties: Mask
    """Per choice of the product, whether it is as good as any under the last tolls."""
    short: Mask
    """Per component, whether every flow within the budgets stays below the floor."""


def best_flows(ground: Ground, known: list[Blend], objective: Numbers, floor: Floor | None = None) -> Best:
    """Maximise `objective` per unit of time, from a mixture within the budgets that is `known` for each component."""
    product = ground.product
    tolerance = ground.problem.tolerance
    label = ground.components.label
    blends = known.copy()
    columns = [blend.columns.copy() for blend in known]
    toll = filled(ground.size * len(product.budget), 0, objective).reshape(ground.size, -1)
    left = set(range(ground.size))
    short = np.zeros(ground.size, bool)
    start = None
    for rounds in range(1, MOST_COLUMNS):
        report(f"pooled round {rounds}: {len(left):,} components left")
        problem = ground.tolled(objective, toll)
        found, gains = ground.best_classes(problem, start, floor)
        start = gains.estimate
        short[label[gains.short]] = True
        for own in sorted(left):
            new = found[own]
            ceiling = new.total(objective) - toll[own] @ new.excess
            terms = new.total(abs(objective)) + toll[own] @ new.size
            is_new = not any(np.array_equal(new.choice, column.choice) for column in columns[own])
            columns[own] += [new] * is_new
            worth = np.array([column.total(objective) for column in columns[own]])
            blends[own], tolls = mix(product, columns[own], worth)
            if (blends[own].room(tolerance.tie) < 0).any():
                raise PrecisionError(UNSETTLED)
            is_near = ceiling - blends[own].weight @ worth <= tolerance.improvement * terms
            if short[own] or is_near or (rounds > 1 and not is_new):
                left.remove(own)
            else:
                toll[own] = tolls
        if not left:
            return Best(blends, ground.ties(problem, gains), short)
    raise PrecisionError(UNSETTLED)
