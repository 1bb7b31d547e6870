"""Lagrange multipliers for which the checker's pass gives a low enough bound."""

from collections.abc import Callable, Iterable

import numpy as np

from prism_resilience.certificate import check
from prism_resilience.certificate.instance import Instance, for_checker, for_solvers
from prism_resilience.certificate.potentials import as_mdp, best_totals, only, sharp
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import filled, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers, Rows, row_sums, take_rows
from prism_resilience.numeric.graph import edges, mask, reachable
from prism_resilience.numeric.mixtures import best_mixture
from prism_resilience.numeric.total_reward import total
from prism_resilience.synthesis.viability import budget_of, exit_risk

PROHIBITIVE = 10**40
"""In multiples of the largest payoff. It is far below what the checker charges for leaving a part."""
MOST_PLANES = 200


class CuttingPlanes:
    """Kelley's method for the least, over multipliers up to `high`, of the greatest  value - multipliers * excess."""

    def __init__(self, high: Numbers) -> None:
        self.multipliers = 0 * high
        self._high = high
        self._values = high[:0]
        self._excess = high[None][:0]

    def is_least(self, value: Number, excess: Numbers) -> bool:
        """Takes the plan that is best at `multipliers`. If that tells anything new, they move on."""
        terms = abs(value) + self.multipliers @ abs(excess)
        known = self._values - self._excess @ self.multipliers
        if len(known) and value - self.multipliers @ excess - known.max() <= tolerances(excess).residual * terms:
            return True
        self._values = np.append(self._values, np.array([value], excess.dtype))
        self._excess = np.vstack((self._excess, excess))
        self.multipliers = best_mixture(
            self._values, self._excess, 0 * self._high, self._high, sharp(excess)
        ).multiplier
        return False


def best_of(
    candidates: Iterable[Numbers], errors: Ints, bound: Callable[[Ints, Numbers], Numbers], *, enough: bool
) -> tuple[Numbers, Numbers]:
    """Per error, the candidate with the least bound, and that bound. With `enough`, the first at 0 or less will do."""
    first, *others = candidates
    best = first.copy()
    least = bound(errors, best)
    for each in others:
        tried = np.flatnonzero((each != best).any(axis=1) & ~((least <= 0) & enough))
        found = bound(errors[tried], each[tried])
        better = found < least[tried]
        best[tried[better]] = each[tried[better]]
        least[tried[better]] = found[better]
    return best, least


def for_error(
    instance: Instance, unfolding: Unfolding, usable: Mask, error: int, exits: Numbers, reward: Numbers, high: Number
) -> Numbers:
    """The best multipliers for one error, on its block. The arguments are as the checker has them.

    `exits` is per node, and minus infinity where a repair may not end. `reward` is per choice.
    """
    whole = unfolding.mdp
    uncounted = unfolding.uncounted
    exits = exits[instance.node]
    barred = np.append(exits == -np.inf, np.zeros(unfolding.nodes - uncounted, bool))
    usable = (
        usable & (unfolding.owner >= uncounted) & ~np.logical_or.reduceat(barred[whole.target], whole.branch_start[:-1])
    )
    root = unfolding.root[np.flatnonzero(instance.node == error)]
    inside = reachable(*edges(whole, usable), mask(unfolding.nodes, root))
    inside[:uncounted] = False
    place = np.cumsum(inside) - 1
    choice = np.flatnonzero(usable & inside[unfolding.owner])
    rows = take_rows(Rows(*whole[1:]), choice)
    leaves = rows.column < uncounted
    mdp = as_mdp(
        int(inside.sum()), place[unfolding.owner[choice]], only(rows._replace(column=place[rows.column]), ~leaves)
    )[0]
    leak = row_sums(rows.start, rows.value * leaves)
    after = for_solvers(np.where(leaves, exits[np.where(leaves, rows.column, 0)], 0))
    earned = row_sums(rows.start, rows.value * after) + for_solvers(reward[instance.place[unfolding.origin[choice]]])
    applies = instance.model.applies[error]
    requirements = [each for each, own in zip(instance.promise.requirements, applies, strict=True) if own]
    excess = np.array(
        [leak * (exit_risk(unfolding, each, choice) - budget_of(each, instance.exact)) for each in requirements]
    )
    planes = CuttingPlanes(filled(len(requirements), 1, leak) * high)
    for _ in range(MOST_PLANES if requirements and len(choice) else 0):
        policy = best_totals(mdp, leak, earned - planes.multipliers @ excess)[1]
        value, *over = (total(mdp, leak, each, policy, sharp(leak)).high[place[root[0]]] for each in (earned, *excess))
        if planes.is_least(value, np.array(over, leak.dtype)):
            break
    found = np.zeros(len(applies), leak.dtype)
    found[applies] = for_checker(planes.multipliers)
    return found


def listed(errors: Ints, multipliers: Numbers) -> check.Json:
    kept = (multipliers != 0).any(axis=1)
    return {"errors": errors[kept].tolist(), "multipliers": multipliers[kept].ravel().tolist()}
