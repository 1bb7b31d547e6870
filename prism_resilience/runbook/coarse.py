"""A small model that stands in for one too large to search: the rare values at the ends of each variable are merged.

A merged state moves as its members do on average, weighted by how often the optimum meets them, and has the values
at the ends that are left. States are merged only if they agree in their labels, requirements, choices and costs.
A choice's payoff includes its change of the full model's relative values, so that merging hides no lasting harm.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.state_space import StateSpace
from prism_resilience.model.timed.model import merged_rows
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mdp, Numbers, entries, owners

_SWEEPS = 1000
_UNSEEN = 1e-3
"""The weight that all states share evenly, so that those which the optimum hardly meets count too."""


def coarsened(
    model: RepairModel, promise: Promise, names: Ints, often: Numbers, availability: float, most: int
) -> tuple[RepairModel, Promise] | None:
    """With at most `most` states, if that can be. The optimum has `availability`, and meets each state so `often`."""
    space = model.space
    weight = often / (often.sum() or 1) + _UNSEEN / space.states
    owner = owners(space.choice_start)
    place = np.arange(len(owner)) - space.choice_start[owner]
    offers = np.add.reduceat(_scrambled(_numbered([place, names, model.cost])), space.choice_start[:-1])
    conditions = [each.errors for each in promise.requirements if each.errors is not None]
    kind = _numbered([offers, model.error, model.operational, *conditions])
    columns = _clipped(kind, [column.astype(np.int64) for column in space.values.values()], weight, most)
    if columns is None:
        return None

    merged = _numbered([kind, *columns])
    leader = np.unique(merged, return_index=True)[1]
    pairs = zip(space.values.items(), columns, strict=True)
    choice_start, own = entries(space.choice_start, leader)
    choice = choice_start[merged[owner]] + place
    share = (weight / np.bincount(merged, weight)[merged])[owner]
    mdp = space.mdp
    source = owners(mdp.branch_start)
    rows = merged_rows(choice[source], merged[mdp.target], share[source] * floats(mdp.probability), len(own))
    move_start, move = entries(space.move_start, own)
    small = StateSpace(
        Transitions(Mdp(choice_start, *rows)),
        np.unique(merged[space.initial]),
        {name: column[leader].astype(whole.dtype) for (name, whole), column in pairs},
        space.action[own],
        space.action_names,
        space.moves,
        move_start,
        space.move[move],
    )
    payoff = np.bincount(choice, share * _shaped(model, availability))
    duration = np.bincount(choice, share * floats(model.durations))
    placed = (
        each if each.errors is None else replace(each, errors=each.errors[leader]) for each in promise.requirements
    )
    return (
        RepairModel(
            small, model.error[leader], model.operational[leader], model.cost[own], model.cost_unit, payoff, duration
        ),
        replace(promise, requirements=tuple(placed)),
    )


def _shaped(model: RepairModel, availability: float) -> Numbers:
    """Per choice, the payoff plus the change of a state's value. Whatever the values, no long-run average changes."""
    from scipy.sparse import csr_array

    choice_start, branch_start, target, probability = model.space.mdp
    moves = csr_array((floats(probability), target, branch_start), (len(branch_start) - 1, model.space.states))
    excess = floats(model.payoff) - availability * floats(model.durations)
    value = np.zeros(model.space.states)
    for _ in range(_SWEEPS):
        value += 0.9 * (np.maximum.reduceat(excess + moves @ value, choice_start[:-1]) - value)
    return np.asarray(floats(model.payoff) + moves @ value - value[owners(choice_start)])


def _clipped(kind: Ints, columns: list[Ints], weight: Numbers, most: int) -> list[Ints] | None:
    """The variables in ranges that leave at most `most` states. Each step gives up the end with the least weight."""
    columns = list(columns)
    while _numbered([kind, *columns]).max() >= most:
        ends = [(lost, k, limits) for k, column in enumerate(columns) for lost, limits in _narrowings(column, weight)]
        if not ends:
            return None
        _, k, limits = min(ends)
        columns[k] = columns[k].clip(*limits)
    return columns


def _narrowings(column: Ints, weight: Numbers) -> Iterator[tuple[float, tuple[int, int]]]:
    """The weight beyond a range that is a step narrower, and that range."""
    low = int(column.min())
    high = int(column.max())
    if low < high:
        step = 1 + (high - low) // 16
        yield weight[column < low + step].sum(), (low + step, high)
        yield weight[column > high - step].sum(), (low, high - step)


def _numbered(columns: list[NDArray[Any]]) -> Ints:
    """Per row, a number from 0 on that only equal rows share."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        is_small = column.min() >= 0 and column.max() < len(column)
        rank = column.astype(np.int64) if is_small else np.unique(column, return_inverse=True)[1]
        if number.max() >= 2**62 // len(column):
            number = np.unique(number, return_inverse=True)[1]
        number = number * (rank.max() + 1) + rank
    return np.unique(number, return_inverse=True)[1]


def _scrambled(numbers: Ints) -> Ints:
    """Random codes for them, whose sums differ wherever the summands do."""
    return np.asarray(np.random.default_rng(0).integers(2**62, size=numbers.max() + 1)[numbers])
