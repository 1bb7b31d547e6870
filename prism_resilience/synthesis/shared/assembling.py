"""Puts the choices and plans that were found together, as a scheduler."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Rows, starts
from prism_resilience.synthesis.shared.master import Draws
from prism_resilience.synthesis.shared.part import SharedPart
from prism_resilience.synthesis.shared.passes import Lane, StoredPlans


class Followed(NamedTuple):
    """Draws, and the nodes for which their plans were made."""

    draws: Draws
    among: Mask


def assemble(
    part: SharedPart, choice: Ints, followed: Sequence[Followed] = (), coins: Rows | None = None
) -> StoredPlans:
    """The scheduler that takes each node's `choice`, except in the plans. An error that draws none acts as if late.

    A node that has a row of `coins` tosses among those choices instead.
    """
    uncounted = part.uncounted
    unplanned = choice[uncounted.errors] >= 0
    for draws, _ in followed:
        unplanned[draws.errors[draws.chance.any(axis=1)]] = False
    if unplanned.any() or not followed:
        followed = [*followed, without_memory(part, choice, np.flatnonzero(unplanned))]

    columns: list[Lane] = []
    errors = []
    plans = []
    chances = []
    for draws, among in followed:
        row, place = np.nonzero(draws.chance)
        errors.append(draws.errors[row])
        plans.append(len(columns) + draws.plan[row, place])
        chances.append(draws.chance[row, place])
        columns += [Lane(group, lane, among) for group in draws.groups for lane in range(group.plans)]
    used, plan = np.unique(np.concatenate(plans), return_inverse=True)
    state = uncounted.state[uncounted.errors[np.concatenate(errors)]]
    order = np.lexsort((plan, state))
    start = starts(np.bincount(state, minlength=part.model.space.states))
    draw = Rows(start, plan[order], np.concatenate(chances)[order])
    return part.passes.stored(choice, [columns[k] for k in used] or columns[-1:], draw, coins)


def without_memory(part: SharedPart, choice: Ints, errors: Ints) -> Followed:
    """The errors at these places take each node's `choice`, whatever is spent."""
    plans = part.passes.memoryless(choice)
    only = np.zeros((len(errors), 1), np.int64)
    return Followed(Draws(errors, [plans], only, np.ones(only.shape)), np.zeros(len(choice), bool))
