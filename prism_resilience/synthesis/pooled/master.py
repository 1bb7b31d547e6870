"""The master of column generation: a small linear program that mixes stationary flows within the budgets.

It serves the engine on the unfolding, in either arithmetic, and shared plans.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.numeric.arithmetic import Tolerances, filled, number, tolerances
from prism_resilience.numeric.arrays import Ints, Number, Numbers
from prism_resilience.numeric.kernels import as_long_as, kernel
from prism_resilience.numeric.mixtures import Mixture, best_mixture, safest_mixture

MOST_COLUMNS = 500
"""Far more than a search takes."""
UNSETTLED = "floating point cannot settle the shares of repairs on time; --exact has no rounding"
_PROHIBITIVE = 10**150
"""A multiplier that no mixture pays if it can keep its limits."""
_SHRINKINGS = 30
"""A tour's share falls to a quarter each time."""


class Column(NamedTuple):
    choice: Ints
    """Of the product. With shared plans, these are whole flows."""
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

    def slack(self, tie: Number) -> Ints:
        """Per requirement: 1 if it is met with room to spare, 0 if only just, and else -1."""
        excess = sum(weight * column.excess for column, weight in self.parts())
        near = tie * sum(weight * column.size for column, weight in self.parts())
        return np.asarray((excess < -near).astype(int) - (excess > 2 * near))


def new_column(choice: Ints, flow: Numbers, excess: Numbers, size: Numbers) -> Column:
    """With an excess within rounding set to 0."""
    return Column(choice, flow, np.where(abs(excess) <= tolerances(size).tie * size, 0 * size, excess), size)


def scaled_excess(columns: list[Column]) -> tuple[Numbers, Numbers]:
    """Per column and requirement its excess, in multiples of a scale per requirement; and that scale."""
    excess = np.array([column.excess for column in columns])
    scale = np.array([column.size for column in columns]).max(axis=0)
    scale = np.where(scale > 0, scale, filled(1, 1, scale))
    return excess / scale, scale


def mix(columns: list[Column], value: Numbers) -> tuple[Blend, Numbers]:
    """The mixture of highest value within the budgets, and the multipliers that its duals stand for."""
    excess, scale = scaled_excess(columns)
    tolerance = tolerances(value)
    high = filled(len(scale), _PROHIBITIVE, scale)

    def solved(excess: Numbers) -> Mixture:
        while True:
            with as_long_as(_work(excess)):
                mixture = _best_mixture(value, excess.ravel(), 0 * high, high, tolerance)
            if tolerance.tie or (mixture.multiplier < high).all() or high[0] > number(_PROHIBITIVE**8, exact=True):
                return mixture
            high[:] *= high

    mixture = solved(excess)
    if (mixture.multiplier == high).any():
        # Where requirements leave no room together, rounding may leave them less than none.
        mixture = solved(excess - tolerance.tie * np.array([column.size for column in columns]) / scale)
    return Blend(columns.copy(), mixture.weight), mixture.multiplier / scale


def safest(columns: list[Column], rows: Ints) -> tuple[Blend, Numbers]:
    """The mixture whose largest excess over these requirements is least, and a multiplier for each of them."""
    excess, scale = scaled_excess(columns)
    excess = excess[:, rows]
    with as_long_as(_work(excess)):
        mixture = _safest_mixture(excess.flatten(), len(rows), tolerances(scale))
    return Blend(columns.copy(), mixture.weight), mixture.multiplier / scale[rows]


def overlap(supports: list[Ints]) -> bool:
    """Whether closed classes with these nodes make one, if their flows are summed."""
    joined, *rest = supports
    while rest:
        touching = [bool(np.isin(nodes, joined).any()) for nodes in rest]
        if not any(touching):
            return False
        joined = np.concatenate((joined, rest.pop(touching.index(True))))
    return True


def will_do(blend: Blend, payoff: Numbers, least: Number) -> bool:
    """Whether it is within the budgets, and earns at least so much."""
    return bool(blend.total(payoff) >= least and (blend.slack(tolerances(payoff).tie) >= 0).all())


def one_alone(columns: list[Column], payoff: Numbers, least: Number) -> Blend | None:
    """A column that will do, if any does."""
    blends = (Blend([column], filled(1, 1, payoff)) for column in columns)
    return next((blend for blend in blends if will_do(blend, payoff, least)), None)


def with_tour(columns: list[Column], tour: Column, payoff: Numbers, least: Number) -> Blend | None:
    """A mixture that will do, with as much as it can afford of a `tour` through all the columns."""
    share = tolerances(payoff).one
    for _ in range(_SHRINKINGS):
        share /= 4
        mixed = [_with(column, tour, share) for column in columns]
        blend = mix(mixed, np.array([column.total(payoff) for column in mixed]))[0]
        if will_do(blend, payoff, least):
            return blend
    return None


def unconnected() -> LimitError:
    return LimitError(
        "the pooled requirements can be met together only by mixing sets of states with nothing to spare for going "
        "between them, which no scheduler with finite memory does. Lower a threshold a little."
    )


def _work(excess: Numbers) -> int:
    """About that of the simplex method, which eliminates a whole tableau for each pivot."""
    count, limits = excess.shape
    return int(count * limits**3)


@kernel
def _best_mixture(value: Numbers, excess: Numbers, low: Numbers, high: Numbers, tolerance: Tolerances) -> Mixture:
    return best_mixture(value, excess.reshape(len(value), len(low)), low, high, tolerance)


@kernel
def _safest_mixture(excess: Numbers, limits: int, tolerance: Tolerances) -> Mixture:
    return safest_mixture(excess.reshape(len(excess) // limits, limits), tolerance)


def _with(column: Column, tour: Column, share: Number) -> Column:
    return Column(
        np.concatenate((column.choice, tour.choice)),
        np.concatenate(((1 - share) * column.flow, share * tour.flow)),
        (1 - share) * column.excess + share * tour.excess,
        (1 - share) * column.size + share * tour.size,
    )
