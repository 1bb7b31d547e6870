"""The best stationary flow in each component, by column generation on all components at once.

A *column* is the flow of a deterministic policy's closed class, per unit of time. A small linear program mixes the
columns found so far. Its duals put a multiplier on each requirement's excess, and the next is the best class under
those.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, row_sums, starts
from prism_resilience.numeric.long_run import frequencies
from prism_resilience.progress import report
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.gain import Estimate, Floor, OptimalGains, best_gains
from prism_resilience.synthesis.per_error.mec import MecDecomposition
from prism_resilience.synthesis.per_error.smdp import Policy, Smdp, chain
from prism_resilience.synthesis.pooled.master import MOST_COLUMNS, UNSETTLED, Blend, Column, mix, new_column
from prism_resilience.synthesis.pooled.product import Product
from prism_resilience.synthesis.time_limit import NO_HURRY


class ProductMecs(NamedTuple):
    """End components of the product. `smdp` has only choices that a closed class may take."""

    product: Product
    smdp: Smdp
    decomposition: MecDecomposition

    @property
    def size(self) -> int:
        return int(self.decomposition.label.max()) + 1

    @property
    def label(self) -> Ints:
        """Per choice of `smdp`, its node's component."""
        return self.decomposition.label[self.product.owner[self.smdp.choice]]

    @property
    def stays(self) -> Mask:
        """Per choice of the product."""
        stays = np.zeros(len(self.product.choice), bool)
        stays[self.smdp.choice] = self.decomposition.stays
        return stays

    def lagrangian(self, objective: Numbers, multiplier: Numbers) -> Smdp:
        """The SMDP that earns `objective`, less a `multiplier` per component and requirement on the excess."""
        choice = self.smdp.choice
        label = self.label
        payoff = objective[choice] - (multiplier[label].T * self.product.excess[:, choice]).sum(axis=0)
        return self.smdp._replace(payoff=payoff * self.decomposition.stays)

    def best_classes(
        self, smdp: Smdp, start: Estimate | None, floor: Floor | None = None
    ) -> tuple[list[Column], OptimalGains]:
        """Per component, the column that is best in `smdp`."""
        label = self.decomposition.label
        gains = best_gains(smdp, self.decomposition, np.full(len(label), -1), start, floor)
        closed, often = frequencies(chain(smdp, Policy(gains.choice, gains.plans), label >= 0)[0])
        node = np.flatnonzero((closed >= 0) & (label >= 0))
        node = node[np.argsort(label[node], kind="stable")]
        parts = np.split(node, starts(np.bincount(label[node]))[1:-1])
        return [column_of(self.product, smdp.choice[gains.choice[part]], often[part]) for part in parts], gains

    def ties(self, smdp: Smdp, gains: OptimalGains) -> Mask:
        """Per choice of the product, whether it stays in its component and loses nothing against `gains`."""
        _, start, target, probability = smdp.mdp
        gain, (high, low), _ = gains.estimate
        node = self.product.owner[smdp.choice]
        tolerance = smdp.tolerance
        source = np.repeat(node, np.diff(start))
        step = probability * ((high[target] - high[source]) + (low[target] - low[source]))
        charge = gain[node] * smdp.duration
        terms = abs(smdp.payoff) + abs(charge) + row_sums(start, abs(step))
        # To keep a choice that loses is safe, since the budgets are still held to. To drop one that ties is not.
        noise = tolerance.improvement * (abs(smdp.payoff).max() + row_sums(start, probability * abs(high[target])))
        loses = smdp.payoff - charge + row_sums(start, step) < -10 * tolerance.tie * terms - noise
        ties = self.stays
        loses[gains.choice[gains.choice >= 0]] = False
        ties[smdp.choice[loses]] = False
        return ties


def column_of(product: Product, choice: Ints, flow: Numbers) -> Column:
    flow = flow / (flow * product.smdp.duration[choice]).sum()
    excess = (product.excess[:, choice] * flow).sum(axis=1)
    size = (product.ends[:, choice] * flow).sum(axis=1)
    size = size * abs(product.budget)
    return new_column(choice, flow, excess, size)


class BestFlows(NamedTuple):
    blends: list[Blend]
    """Per component."""
    ties: Mask
    """Per choice of the product, whether it is as good as any under the last multipliers."""
    short: Mask
    """Per component, whether every flow within the budgets stays below the floor."""
    ceiling: Numbers | None = None
    """Only if time ran out: per component, what no flow within the budgets exceeds. It may be infinite."""


def best_flows(
    mecs: ProductMecs, known: list[Blend], objective: Numbers, floor: Floor | None = None, goal: Goal = NO_HURRY
) -> BestFlows:
    """Maximise `objective` per unit of time, from a mixture within the budgets that is `known` for each component."""
    product = mecs.product
    tolerance = mecs.smdp.tolerance
    label = mecs.decomposition.label
    blends = known.copy()
    columns = [blend.columns.copy() for blend in known]
    multiplier = filled(mecs.size * len(product.budget), 0, objective).reshape(mecs.size, -1)
    left = set(range(mecs.size))
    short = np.zeros(mecs.size, bool)
    least_ceiling = np.full(mecs.size, np.inf)
    start = None
    for rounds in range(1, MOST_COLUMNS):
        report(f"pooled round {rounds}: {len(left):,} components left")
        smdp = mecs.lagrangian(objective, multiplier)
        found, gains = mecs.best_classes(smdp, start, floor)
        start = gains.estimate
        short[label[gains.short]] = True
        for own in sorted(left):
            new = found[own]
            ceiling = new.total(objective) - multiplier[own] @ new.excess
            least_ceiling[own] = np.inf if short[own] else min(least_ceiling[own], float(ceiling))
            terms = new.total(abs(objective)) + multiplier[own] @ new.size
            is_new = not any(np.array_equal(new.choice, column.choice) for column in columns[own])
            columns[own] += [new] * is_new
            value = np.array([column.total(objective) for column in columns[own]])
            blends[own], duals = mix(columns[own], value)
            if (blends[own].slack(tolerance.tie) < 0).any():
                raise PrecisionError(UNSETTLED)
            is_near = ceiling - blends[own].weight @ value <= tolerance.improvement * terms
            if short[own] or is_near or (rounds > 1 and not is_new):
                left.remove(own)
            else:
                multiplier[own] = duals
        if not left or goal.is_overdue:
            return BestFlows(blends, mecs.ties(smdp, gains), short, least_ceiling if left else None)
    raise PrecisionError(UNSETTLED)
