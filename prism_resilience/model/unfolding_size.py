"""How large a model's blocks are and how much they overlap, from a sample of them and with no unfolding."""

import heapq
from typing import NamedTuple

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import SAMPLE
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.graph import integers
from prism_resilience.numeric.kernels import as_long_as, kernel

SMALL = 100_000
"""Up to this many unfolded states, it does not matter how they overlap."""
_MOST_PAIRS = 5_000_000
"""In the whole sample, which then takes under a second."""


class SizeEstimate(NamedTuple):
    """With few errors no block is looked into, and `unfolded` and `transitions` are 0."""

    unfolded: float
    """The states of all blocks together, on the low side."""
    pairs: int
    """The pairs of a state in repair and a spent cost that there can be, and at least 1."""
    transitions: float
    """Those that the unfolding stores, rather on the high side."""


def estimate_size(model: RepairModel, allowance: int, limit: int) -> SizeEstimate:
    """`allowance` is the bound in cost units. A block is followed only until it shows that `limit` is passed."""
    mdp = model.space.mdp
    down = ~model.operational
    # A repair starts only at an error that is initial, or follows a state in which none need be running.
    entering = np.repeat(~model.error, np.diff(mdp.branch_start[mdp.choice_start]))
    starts = np.zeros(len(down), bool)
    starts[mdp.target[entering]] = starts[model.space.initial] = True
    errors = np.flatnonzero(starts & model.error)
    pairs = int(down.sum()) * (allowance + 1)
    if len(errors) <= SAMPLE or len(errors) * pairs <= SMALL or allowance >= 2**62:
        return SizeEstimate(0, max(pairs, 1), 0)
    count = min(max(len(errors) // 10, 3), SAMPLE)
    sample = errors[np.linspace(0, len(errors) - 1, count).astype(int)]
    most = min(4 * limit // len(errors) + 1, _MOST_PAIRS // count, pairs)
    with as_long_as(most):
        sizes = np.sort(_block_sizes(mdp[:3], model.cost, down, sample, allowance, most))
    unfolded = float(sizes[: -1 - count // SAMPLE].sum()) * len(errors) / count
    branches = np.diff(mdp.branch_start[mdp.choice_start])[down].mean()
    return SizeEstimate(unfolded, pairs, len(mdp.target) + min(sizes.mean() * len(errors), pairs) * branches)


@kernel
def _block_sizes(
    source: tuple[Ints, Ints, Ints], cost: Ints, down: Mask, errors: Ints, allowance: int, most: int
) -> Ints:
    """The pairs that each error's repair can meet, up to about `most`."""
    choice_start, branch_start, target = source
    sizes = np.zeros(len(errors), np.int64)
    for i in range(len(errors)):
        # Pairs come off the heap by cost, so each state need only remember the last that it was met or sent with.
        met = integers(len(down), -1)
        sent = integers(len(down), -1)
        heap = [(allowance - allowance, errors[i])]
        while heap and sizes[i] < most:
            spent, state = heapq.heappop(heap)
            if met[state] == spent:
                continue
            met[state] = spent
            sizes[i] = sizes[i] + 1
            for choice in range(choice_start[state], choice_start[state + 1]):
                after = spent + cost[choice]
                for k in range(branch_start[choice], branch_start[choice + 1] if after <= allowance else 0):
                    if down[target[k]] and sent[target[k]] != after:
                        sent[target[k]] = after
                        heapq.heappush(heap, (after, target[k]))
    return sizes
