"""The repair of one error, written out. That takes passes of its own, so it is kept for errors with no slack."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers, owners, row_sums
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.graph import mask
from prism_resilience.synthesis.shared.master import Master, Response, respond
from prism_resilience.synthesis.shared.oracle import Oracle
from prism_resilience.synthesis.shared.part import SharedPart

UNSEEN = FLOATING.improvement / 10
"""The share of the largest value below which a pass does not show that one plan is better than another."""
_MOST_REFINEMENTS = 100


class RepairReach(NamedTuple):
    """Per node."""

    exits: Mask
    """Whether a repair can end there, or go on from there as a late one."""
    passed: Mask
    """Whether it can be in the node's state while the spent cost still matters."""


def best_response(masters: tuple[Master, ...], oracle: Oracle, allowed: float) -> Response:
    """With new multipliers until the losses sum to at most `allowed`, or no more are found."""
    weight = np.ones(len(oracle.uncounted.errors))
    response = respond(masters, oracle)
    for _ in range(_MOST_REFINEMENTS):
        masters = response.refined(weight, allowed, drops=False)
        if sum(each.plans for each in masters) <= response.plans:
            break
        response = respond(masters, oracle)
    return response


def exits_of(response: Response, error: int) -> tuple[Numbers, Mask]:
    """Per node, the chance that the mixture of the error at this place leaves the range there, and what it passes."""
    uncounted = response.layout.uncounted
    uses, overflow = response.flows(mask(len(uncounted.errors), np.array([error])) * 1.0, rough=False)
    taken = np.flatnonzero(uses)
    first, target, probability = uncounted.branches(taken)
    arriving = np.bincount(target, uses[taken][owners(first)] * probability, uncounted.nodes)
    return np.where(uncounted.late, overflow, arriving), mask(uncounted.nodes, uncounted.owner(taken))


def reach_of(part: SharedPart, error: int) -> RepairReach:
    """What any resilient plan of the error at this place can reach, found by rewarding plans for what is new."""
    uncounted = part.uncounted
    masters = part.first_masters(mask(len(uncounted.errors), np.array([error])))
    _, branch_start, target, probability = uncounted.unfolding.mdp
    known = RepairReach(np.zeros(uncounted.nodes, bool), np.zeros(uncounted.nodes, bool))
    while True:
        ends_anew = row_sums(branch_start, probability * ~(known.exits | uncounted.late)[target])
        turns_late_anew = uncounted.advantage(Values((uncounted.late & ~known.exits) * 1.0, np.zeros(uncounted.nodes)))
        found = []
        for reward in (ends_anew + uncounted.per_choice(~known.passed), turns_late_anew):
            oracle = replace(part.oracle(), advantage=reward)
            chance, passed = exits_of(best_response(masters, oracle, UNSEEN), error)
            found.append(RepairReach(chance > 0, passed))
        reach = RepairReach(*np.logical_or.reduce([known, *found]))
        if np.array_equal(reach, known):
            return known
        known = reach
