"""Puts labels and rewards on a state space, and checks what the paper assumes of them."""

import warnings

import numpy as np

from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.language.evaluation import States
from prism_resilience.language.program import Program
from prism_resilience.language.traversal import leftmost
from prism_resilience.model.defaults import ABSORBED
from prism_resilience.model.durations import step_durations
from prism_resilience.model.payoffs import earning_states
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.rewards import Earnings
from prism_resilience.model.selection import Selection
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Mask, entries, owners
from prism_resilience.numeric.graph import reachable, shortest_path

_PATH_ENDS = 10
"""How many states are shown at each end of a long path."""


def repair_model(program: Program, space: StateSpace, selection: Selection) -> RepairModel:
    """For discrete time. `model.timed` has the same for continuous time."""
    assert not program.continuous
    error, operational = labelled(program, space, selection)
    duration = None if selection.duration is None else step_durations(program, space, selection.duration)
    cost, cost_unit = Earnings(program, space, selection.cost, ~operational).costs()
    payoff = Earnings(
        program, space, selection.payoff, earning_states(program, space, selection, operational)
    ).payoffs()
    model = RepairModel(space, error, operational, cost, cost_unit, payoff, duration)
    warn_of_oddities(model)
    return model


def labelled(program: Program, space: StateSpace, selection: Selection) -> tuple[Mask, Mask]:
    """The error states and the operational ones."""
    states = States(program, space.values)
    error = states.evaluate(selection.error).copy()
    operational = states.evaluate(selection.operational).copy()
    if (both := error & operational).any():
        mend = "An error starts a repair and an operational state ends it, so make the two conditions exclusive."
        raise states.fault(
            int(both.argmax()), leftmost(selection.error).at, "a state is both an error and operational", mend
        )
    if nested_errors(selection, error, operational) == "refuse":
        _refuse_nested_errors(program, space, error, operational)
    return error, operational


def warn_of_oddities(model: RepairModel) -> None:
    if not model.error.any():
        _warn("No error state is reachable, so every scheduler is resilient. Check the labels.")
    if not model.operational.any():
        _warn("No operational state is reachable. Check the operational label.")
    if not (model.payoff != 0).any():
        _warn("The payoff is zero everywhere, so the availability is 0. By default it counts in operational states.")


def nested_errors(selection: Selection, error: Mask, operational: Mask) -> str:
    """`refuse` or `absorb`."""
    return selection.selectors.nested_errors or ("absorb" if (error != operational).all() else "refuse")


def assumptions(selection: Selection, model: RepairModel) -> dict[str, str]:
    """All that was assumed, in words, by the option that would say otherwise."""
    assumed = dict(selection.assumed)
    mdp = model.space.mdp
    if "error" not in assumed and selection.selectors.nested_errors is None:
        from_error = np.repeat(model.error, np.diff(mdp.branch_start[mdp.choice_start]))
        assumed |= {"nested_errors": ABSORBED} if (from_error & model.error[mdp.target]).any() else {}
    return assumed


def _warn(message: str) -> None:
    warnings.warn(message, ResilienceWarning, stacklevel=3)


def _refuse_nested_errors(program: Program, space: StateSpace, error: Mask, operational: Mask) -> None:
    # The graph of repairs: the edges that leave states which are not operational.
    all_edges = space.mdp.branch_start[space.choice_start]
    down = np.flatnonzero(~operational)
    start = np.concatenate(([0], np.cumsum(np.diff(all_edges) * ~operational)))
    target = space.mdp.target[entries(all_edges, down)[1]]
    source = owners(start)
    nested = reachable(start, target, error)[source] & error[target]
    if space.rate is not None:
        # A jump back into the same state is no event.
        nested &= (source != target) | (space.rate[space.choice_start[source]] == 0)
    if not nested.any():
        return
    edge = int(nested.argmax())
    path = [*shortest_path(start, target, error, int(source[edge])), int(target[edge])]
    shown = [*range(len(path))[:_PATH_ENDS], *range(len(path))[_PATH_ENDS:][-_PATH_ENDS:]]
    actions = ["".join(space.actions_along(path[k - 1 : k + 1] if k else [])) for k in shown]
    lines = [f"[{by}] " * bool(by) + f"({space.describe(path[k])})" for k, by in zip(shown, actions, strict=True)]
    lines[0] += "   the first error"
    lines[-1] += "   the next error"
    if len(path) > len(lines):
        lines.insert(_PATH_ENDS, f"... {len(path) - len(lines):,} more states")
    raise InputError(
        f"{program.source.name}: an error can occur during a repair, before any operational state:\n    "
        + "\n -> ".join(lines)
        + "\nWith --nested-errors absorb it counts as a step of the running repair. Or narrow the error label."
    )
