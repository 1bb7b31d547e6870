"""Which MECs to stay in, and how to reach them, where errors with no slack cannot go wherever a late repair can.

No MEC is collapsed, and each error's moves are mixtures whose exits are written out. Rounds solve the MDP of the moves
that are known, and ask the oracle for better ones. That is column generation, and it stops when there are none.
"""

from dataclasses import replace

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, starts
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.graph import mask
from prism_resilience.synthesis.shared.assembling import Followed
from prism_resilience.synthesis.shared.bound import NodeValues
from prism_resilience.synthesis.shared.exits import UNSEEN, best_response, exits_of
from prism_resilience.synthesis.shared.master import Response
from prism_resilience.synthesis.shared.mec import Decomposition
from prism_resilience.synthesis.shared.stopping import (
    MOST_ROUNDS,
    Moves,
    Way,
    proper_policy,
    solve_stopping,
    stopping_mdp,
)


class _KnownMixtures:
    """The mixtures that are known. Their numbers as choices follow those of the uncounted MDP."""

    def __init__(self, first: int) -> None:
        self.first = first
        self.response: list[Response] = []
        self.error: list[int] = []
        self.exits: list[Numbers] = []

    def add(self, response: Response, errors: Ints) -> None:
        for error in errors.tolist():
            self.response.append(response)
            self.error.append(error)
            self.exits.append(exits_of(response, error)[0])

    def moves(self, errors: Ints) -> Moves:
        """`errors` has the node of each place."""
        exits = np.array(self.exits)
        row, node = np.nonzero(exits)
        chance = exits[row, node] / exits.sum(axis=1)[row]
        branches = Rows(starts(np.bincount(row)), node.copy(), chance)
        return Moves(errors[self.error], branches, np.zeros(len(exits)), self.first + np.arange(len(exits)))

    def followed(self, choice: Ints, among: Mask) -> list[Followed]:
        """For those of these choices that are columns."""
        followed = []
        for column in choice[choice >= self.first] - self.first:
            response = self.response[column]
            only = mask(len(response.relaxed), np.array([self.error[column]]))
            followed += [Followed(draws.scaled(only), among) for draws in response.draws]
        return followed


def best_way_with_ties(decomposition: Decomposition, staying: Ints, earned: Numbers) -> Way | None:
    """As `best_way`, and with no loss."""
    viable = decomposition.viable
    uncounted = viable.uncounted
    label = decomposition.label
    is_viable = viable.ending >= 0
    node = np.where(is_viable, np.cumsum(is_viable) - 1, -1)
    unseen = UNSEEN * float(viable.model.largest_payoff)

    response = best_response(viable.first_masters(), viable.oracle(), 0.0)
    is_planned = response.planned[uncounted.errors]
    columns = _KnownMixtures(uncounted.choices)
    columns.add(response, np.flatnonzero(is_planned))
    members = np.flatnonzero(label >= 0)
    stops = Moves(members, None, earned[label[members]], np.full(len(members), -1))
    plain = np.flatnonzero(viable.usable & ~uncounted.per_choice(response.planned))
    steps = Moves(uncounted.owner(plain), uncounted.branches(plain), np.zeros(len(plain)), plain)

    picked = np.zeros(0, np.int64)
    for _ in range(MOST_ROUNDS):
        stopping = stopping_mdp(node, stops, steps, columns.moves(uncounted.errors))
        policy = proper_policy(stopping, picked)
        found = solve_stopping(stopping, policy, node[uncounted.initial], FLOATING)[0]
        values = Values(found.high[node] * is_viable, found.low[node] * is_viable)
        picked = stopping.choice[policy]

        oracle = replace(viable.oracle(), advantage=uncounted.advantage(values))
        response = best_response(response.masters, oracle, unseen)
        gained = response.relaxed - response.loss + values.high[uncounted.roots] - values.high[uncounted.errors]
        if len(better := np.flatnonzero(is_planned & (gained > 2 * unseen))):
            columns.add(response, better)
            continue

        taken = np.where(is_viable, picked[node], -1)
        stays = np.isin(label, label[members[taken[members] < 0]])
        choice = np.where(stays, staying, np.where(taken < uncounted.choices, taken, viable.ending))
        value = float(values.high[uncounted.initial].min())
        followed = columns.followed(taken[~stays], is_viable)
        return Way(choice, stays, followed, value, NodeValues(values, response.masters))
    return None
