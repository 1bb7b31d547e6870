"""Where payoff counts."""

import warnings

import numpy as np

from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.language.program import Program
from prism_resilience.model.rewards import Earnings
from prism_resilience.model.selection import Selection
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Mask


def earning_states(program: Program, space: StateSpace, selection: Selection, operational: Mask) -> Mask:
    """The states whose payoff counts. Warns if the default drops a payoff that the model plainly means."""
    where = selection.selectors.payoff_in
    assumed = "payoff" in selection.assumed
    if where == "all" and assumed:
        _warn("The model has no payoff, so --payoff-in all counts all time as available. Name one with --payoff.")
    if where is None and not assumed and selection.payoff not in (selection.cost, selection.duration):
        _warn_of_dropped_payoff(program, space, selection, operational)
    return np.ones_like(operational) if where == "all" else operational


def _warn_of_dropped_payoff(program: Program, space: StateSpace, selection: Selection, operational: Mask) -> None:
    try:
        dropped = Earnings(program, space, selection.payoff, ~operational).payoffs()
    except InputError:
        # A payoff that has no value there is not meant to count there.
        return
    if not (dropped != 0).any():
        return
    everywhere = dropped + Earnings(program, space, selection.payoff, operational).payoffs()
    if (everywhere != everywhere[0]).any():
        choice = int((dropped != 0).argmax())
        state = space.describe(int(np.searchsorted(space.choice_start, choice, "right")) - 1)
        _warn(
            f"Payoff counts only in operational states, which drops the {float(dropped[choice]):.6g} in the state "
            f"({state}). To count it, give --payoff-in all; --payoff-in operational silences this."
        )


def _warn(message: str) -> None:
    warnings.warn(message, ResilienceWarning, stacklevel=2)
