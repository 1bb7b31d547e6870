"""Has Storm follow a chain while a given amount of cost accrues. This runs in the child.

Storm bounds time but not cost. So it gets the jumps with the cost for their time: each rate is divided by its state's
cost rate. States that cost nothing are eliminated first, since Storm's method for an ma crawls if rates are far apart.

With the generator Q and the reward rates r, the values v grow by the integral of exp(Q s) (Q v + r) over the amount.
That is one query for a cumulative reward. Storm's `I=t` gave wrong values on these chains.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack, vstack

from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.numeric.poisson import poisson

_JUMPS_AT_ONCE = 30
"""Of the fastest state, in one query. Up to here Storm's Poisson weights are good to 1e-13, and later to 1e-8."""
_MOST_DENSE = 3_000
_FLOPS_PER_QUERY = 2e7
_LEAST_REWARD = 1e-9
_NEGLIGIBLE = 1e-20
_POSSIBLE = 1e-150
"""Stands for a chance that is positive and too small to compute."""


class CostChain:
    """Per node: its jumps, how many come per unit of cost (0 if it costs nothing), and what each earns, in columns.

    Nothing follows a `stopped` node. Values and distributions have a row per node and any number of columns.
    """

    def __init__(self, jumps: Any, speed: Numbers, stopped: Mask, earned: Numbers) -> None:
        free = (speed == 0) & ~stopped
        self.trapped = free & ~reaching(_only(free, jumps), ~free)
        """The nodes from which neither cost accrues nor a stop comes, ever."""
        self._settling, self._on_the_way = _eliminated(jumps, free & ~self.trapped, earned)
        self._waits = (speed > 0) & ~stopped
        moves = csr_array(diags_array(speed * self._waits) @ jumps)
        self._reward = (speed[:, None] * earned + moves @ self._on_the_way)[self._waits]
        rates = csr_array(moves @ self._settling)
        self._rates = csr_array(rates - diags_array(rates.diagonal()))
        self._rates.eliminate_zeros()
        self._exit_rate = self._rates.sum(axis=1)
        self._generator = csr_array(self._rates - diags_array(self._exit_rate))
        self._fastest = float(self._exit_rate.max(initial=0))

    def backward(self, values: Numbers, amount: float) -> Numbers:
        """The values before so much has accrued, from those after. They include what is earned meanwhile."""
        values = values.copy()
        waits = self._waits
        if amount and waits.any():
            if self._is_stiff(amount, values.shape[1]):
                staying, visits = self._by_squaring(amount)
                leaving = self._rates[waits] @ (values * ~waits[:, None])
                values[waits] = staying @ values[waits] + visits @ (leaving + self._reward)
            else:
                pieces = self._pieces(amount)
                for _ in range(pieces):
                    slope = (self._generator @ values)[waits] + self._reward
                    values[waits] += self._cumulative(slope, amount / pieces)
        return np.asarray(self._settling @ values + self._on_the_way)

    def forward(self, mass: Numbers, amount: float) -> Numbers:
        """The distributions after so much has accrued. Storm has no query for it, so check it against `backward`."""
        mass = self._settling.T @ mass
        waits = self._waits
        if not (amount and self._fastest):
            return np.asarray(mass)
        possible = mass > 0
        if self._is_stiff(amount, mass.shape[1]):
            staying, visits = self._by_squaring(amount)
            inside = mass[waits]
            mass += self._rates[waits].T @ (visits.T @ inside)
            mass[waits] = staying.T @ inside
        else:
            mass = self._by_uniformising(mass, amount)
        fresh = possible
        while (fresh := (self._rates.T @ fresh > 0) & ~possible).any():
            possible = possible | fresh
        return np.where(possible, np.maximum(mass, _POSSIBLE), 0)

    def _by_uniformising(self, mass: Numbers, amount: float) -> Numbers:
        held = mass.any(axis=1) | (self._rates.sum(axis=0) > 0)
        whole = csr_array(self._rates / self._fastest + diags_array(1 - self._exit_rate / self._fastest))
        step = csr_array(whole[held][:, held].T)
        now = mass[held]
        total = np.zeros_like(now)
        for weight in poisson(self._fastest * amount, _NEGLIGIBLE).exactly.tolist():
            total += weight * now
            now = step @ now
        mass[held] = total
        return mass

    def _pieces(self, amount: float) -> int:
        return max(math.ceil(self._fastest * amount / _JUMPS_AT_ONCE), 1)

    def _halvings(self, amount: float) -> int:
        return math.ceil(math.log2(max(self._fastest * amount, 1)))

    def _is_stiff(self, amount: float, columns: int) -> bool:
        size = int(self._waits.sum())
        queries = size + self._halvings(amount) * size**3 / _FLOPS_PER_QUERY
        return size <= _MOST_DENSE and queries < (self._pieces(amount) - 1) * columns

    def _by_squaring(self, amount: float) -> tuple[Numbers, Numbers]:
        """Among the nodes that wait, exp(Q t) and its integral: from Storm for a short t, which is then doubled."""
        waits = self._waits
        halvings = self._halvings(amount)
        identity = np.eye(int(waits.sum()))
        visits = self._cumulative(identity, amount / 2**halvings)
        staying = np.maximum(identity + visits @ self._generator[waits][:, waits], 0)
        leak = self._rates[waits] @ (1.0 * ~waits)
        for _ in range(halvings):
            # Rounding in a row's sum would double with each squaring.
            whole = (staying.sum(axis=1) + visits @ leak)[:, None]
            staying = np.where(staying > _POSSIBLE, staying / whole, 0)
            visits = visits / whole
            visits += staying @ visits
            staying = staying @ staying
        return staying, visits

    def _cumulative(self, rewards: Numbers, amount: float) -> Numbers:
        import stormpy

        query = stormpy.parse_property(f'R{{"asked"}}=? [ C<={_decimal(amount)} ]')
        totals = np.zeros_like(rewards)
        for column in np.flatnonzero(rewards.any(axis=0)).tolist():
            reward = np.append(rewards[:, column], 0)
            # Storm starts again with one more digit until every total has six, so none may be near 0.
            shift = _LEAST_REWARD * reward.max() - 2 * reward.min()
            asked = {"asked": stormpy.models.SparseRewardModel[float]((reward + shift).tolist())}
            parts = stormpy.models.SparseModelComponents[float](*self._for_storm, asked, rate_transitions=True)
            result = stormpy.model_checking(stormpy.models.SparseCtmc[float](parts), query)
            totals[:, column] = np.array(result.get_value_vector()[:-1]) - shift * amount
        return totals

    @cached_property
    def _for_storm(self) -> tuple[Any, Any]:
        """The rates and the labels of the nodes that wait, and of a last one that stands for all others."""
        rates = self._rates[self._waits]
        size = rates.shape[0]
        leak = csr_array((rates @ (1.0 * ~self._waits))[:, None])
        whole = vstack((hstack((rates[:, self._waits], leak)), csr_array((1, size + 1))))
        # Storm takes no state without a rate.
        loops = diags_array((whole.sum(axis=1) == 0) * (self._fastest or 1.0))
        return storm_matrix(whole + loops), storm_labels(size + 1, {"init": np.arange(size + 1) == 0})


def storm_matrix(matrix: Any) -> Any:
    import stormpy

    ordered = csr_array(matrix)
    ordered.eliminate_zeros()
    ordered.sum_duplicates()
    entries = ordered.tocoo()
    builder = stormpy.datastructures.SparseMatrixBuilder[float](*ordered.shape)
    builder.add_next_values(entries.row.tolist(), entries.col.tolist(), entries.data.tolist())
    return builder.build()


def storm_labels(size: int, labelled: dict[str, Mask]) -> Any:
    import stormpy

    labels = stormpy.models.StateLabeling(size)
    for name, holds in labelled.items():
        labels.add_label(name)
        labels.set_states(name, stormpy.datastructures.BitVector(size, np.flatnonzero(holds).tolist()))
    return labels


def reaching(jumps: Any, goal: Mask) -> Mask:
    """The nodes with a path to `goal`."""
    from scipy.sparse.csgraph import dijkstra

    if not goal.any():
        return goal
    return np.asarray(dijkstra(csr_array(jumps.T > 0), indices=np.flatnonzero(goal), min_only=True) < np.inf)


def _only(rows: Mask, matrix: Any) -> Any:
    return csr_array(diags_array(1.0 * rows) @ matrix)


def _eliminated(jumps: Any, free: Mask, earned: Numbers) -> tuple[Any, Numbers]:
    """Per node, where it first is at one that is not `free`, and what it earns until then. The steps are doubled."""
    steps = _only(free, jumps) + diags_array(1.0 * ~free)
    earned = earned * free[:, None]
    while (steps @ (1.0 * free)).max(initial=0) > _NEGLIGIBLE:
        earned = earned + steps @ earned
        steps = steps @ steps
        steps = diags_array(1 / steps.sum(axis=1)) @ steps
    return csr_array(steps @ diags_array(1.0 * ~free)), earned


def _decimal(amount: float) -> str:
    return np.format_float_positional(amount, trim="0")
