"""The semi-Markov decision process on the SMDP nodes, in which a whole repair is one move, and policies for it."""

from typing import NamedTuple

import numpy as np

from prism_resilience.model.unfolding import LATE
from prism_resilience.numeric.arithmetic import Tolerances, filled, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, join_rows, take_rows
from prism_resilience.numeric.graph import mask
from prism_resilience.synthesis.per_error.backward import Stages
from prism_resilience.synthesis.per_error.constraints import Constraints
from prism_resilience.synthesis.per_error.epochs import UnfoldedEpochs
from prism_resilience.synthesis.per_error.viability import Viability
from prism_resilience.synthesis.viability import NO_LIMIT


class Smdp(NamedTuple):
    """An idle or late node moves by one of its viable choices. An error has none: its moves are its plans."""

    mdp: Mdp
    choice: Ints
    """Per choice, that of the unfolding."""
    payoff: Numbers
    duration: Numbers
    late: Mask
    epochs: UnfoldedEpochs
    constraints: Constraints
    tolerance: Tolerances


class ErrorPlans(NamedTuple):
    """A plan for each of some errors."""

    error: Ints
    exits: Rows
    """The chance of each SMDP node at which the repair ends or overruns."""
    duration: Numbers
    payoff: Numbers
    picks: Rows
    """The choices of the epochs and their probabilities, at the nodes where the plan departs from the usual choice."""


class Policy(NamedTuple):
    choice: Ints
    """Per SMDP node, a choice of the SMDP; -1 for an error and where nothing is viable."""
    plans: ErrorPlans


def pose(viability: Viability) -> Smdp:
    unfolding = viability.unfolding
    part = viability.part
    mdp = unfolding.mdp
    uncounted = unfolding.uncounted
    own = slice(mdp.choice_start[uncounted])
    choice = np.flatnonzero(part.usable[own] & (unfolding.origin[own] >= 0))
    choice_start = np.searchsorted(choice, mdp.choice_start[: uncounted + 1])
    return Smdp(
        Mdp(choice_start, *take_rows(Rows(*mdp[1:]), choice)),
        choice,
        unfolding.model.payoff[unfolding.origin[choice]],
        unfolding.model.durations[unfolding.origin[choice]],
        unfolding.spent[:uncounted] == LATE,
        part.epochs,
        part.constraints._replace(tight=mask(uncounted, viability.tied)),
        tolerances(mdp.probability),
    )


def plain_smdp(mdp: Mdp, payoff: Numbers, duration: Numbers, late: Mask) -> Smdp:
    """An ordinary mean-payoff problem, in which every node is an SMDP node and none is an error."""
    uncounted = len(late)
    first = np.zeros(1, np.int64)
    none = np.zeros(0, np.int64)
    nothing = payoff[:0]
    stages = Stages(Mdp(first, first, none, nothing), first, nothing, nothing, None)
    exits = Rows(first, none, nothing)
    epochs = UnfoldedEpochs(stages, exits, nothing, nothing, nothing, none, none, none, np.full(uncounted, -1))
    no_rows = np.zeros(uncounted + 1, np.int64)
    never = np.zeros(uncounted, bool)
    constraints = Constraints(filled(1, NO_LIMIT, payoff), nothing, none, nothing, no_rows, none, never, None)
    return Smdp(mdp, np.arange(len(payoff)), payoff, duration, late, epochs, constraints, tolerances(payoff))


def safest_plan(smdp: Smdp) -> Ints:
    """Per node of the epochs, the choice of least risk for the first requirement."""
    return smdp.constraints.safest[: len(smdp.epochs.node)]


def merge(*parts: ErrorPlans) -> ErrorPlans:
    """The plans of all parts. Of two for one error the later holds."""
    error = np.concatenate([part.error for part in parts])
    last = len(error) - 1 - np.unique(error[::-1], return_index=True)[1]
    holds = np.split(mask(len(error), last), np.cumsum([len(part.error) for part in parts[:-1]]))
    kept = [part if own.all() else _select(part, np.flatnonzero(own)) for part, own in zip(parts, holds, strict=True)]
    errors, exits, duration, payoff, picks = zip(*kept, strict=True)
    return ErrorPlans(
        np.concatenate(errors), join_rows(exits), np.concatenate(duration), np.concatenate(payoff), join_rows(picks)
    )


def _select(plans: ErrorPlans, rows: Ints) -> ErrorPlans:
    error, exits, duration, payoff, picks = plans
    return ErrorPlans(error[rows], take_rows(exits, rows), duration[rows], payoff[rows], take_rows(picks, rows))


def chain(smdp: Smdp, policy: Policy, among: Mask) -> tuple[Rows, Numbers, Numbers]:
    """Each node's successors, mean duration and payoff. A node that is not `among` those wanted stays where it is."""
    plans = policy.plans
    like = smdp.payoff
    plain = np.flatnonzero(among & (policy.choice >= 0))
    resting = np.flatnonzero(~among)
    rest = Rows(np.arange(len(resting) + 1), resting, filled(len(resting), 1, like))
    moves = join_rows([take_rows(Rows(*smdp.mdp[1:]), policy.choice[plain]), plans.exits, rest])
    row = np.empty(len(among), np.int64)
    row[np.concatenate((plain, plans.error, resting))] = np.arange(len(moves.start) - 1)
    duration = filled(len(among), 1, like)
    payoff = filled(len(among), 0, like)
    duration[plain] = smdp.duration[policy.choice[plain]]
    payoff[plain] = smdp.payoff[policy.choice[plain]]
    duration[plans.error] = plans.duration
    payoff[plans.error] = plans.payoff
    return take_rows(moves, row), duration, payoff
