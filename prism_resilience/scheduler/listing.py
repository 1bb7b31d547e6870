"""What a scheduler stores, by states of the model, spent costs and mixes: what its file is made from."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Rows, take_rows
from prism_resilience.scheduler.naming import ChoiceNames, Mix


class DrawnPlans(NamedTuple):
    """The decisions of repairs that draw among several plans."""

    errors: Ints
    draw: Rows
    """A row for each of `errors`."""
    state: Ints
    spent: Ints
    runs: Rows
    """Per state and spent cost, in that order: plans, each with the mix that holds from there on, or -1 for none."""


class DecisionListing(NamedTuple):
    """The first four have an entry per decision. In a state with one choice, the mix is -1."""

    error: Ints
    """The state of the error whose plan this is part of, or -1 for any."""
    state: Ints
    spent: Ints
    mix: Ints
    mixes: list[Mix]
    drawn: DrawnPlans | None


def in_words(names: ChoiceNames, state: Ints, rows: Rows) -> tuple[Ints, list[Mix]]:
    """The decisions `rows` in these states, as places in a list of mixes, and that list."""
    is_open = np.flatnonzero(np.diff(names.space.choice_start)[state] > 1)
    mix = np.full(len(state), -1)
    mix[is_open], mixes = names.mixes(take_rows(rows, is_open))
    return mix, mixes
