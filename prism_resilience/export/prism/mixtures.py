"""Sorts the situations by the moves that the scheduler mixes there. Each such set becomes one command."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Ints, entries, owners
from prism_resilience.numeric.graph import group_by
from prism_resilience.scheduler.situations import DecisionTable


class Mixture(NamedTuple):
    moves: tuple[int, ...]
    """The numbers of joint moves: one, several under a coin, or none for the loop of a deadlock.

    A coin that draws a plan has a move for each, which may be the same.
    """
    played: Ints
    """The situations in which it is played, in ascending order."""
    possible: Ints
    """Those that enable all its moves. Its command must tell `played` from the rest of them."""


def mixtures(conduct: DecisionTable, space: StateSpace, joint: Ints, kind: str) -> list[Mixture]:
    """In the order of the source's commands. `joint` numbers the moves of the state space as the export joins them.

    The moves of a dtmc stay apart, since a checker mixes them itself.
    """
    size = len(conduct.starts)
    first_move = space.move_start[space.choice_start]
    start, steps = entries(first_move, conduct.at.state)
    first, step = group_by(joint[space.move[steps]], len(joint))
    enabling = np.split(owners(start)[step], first[1:-1])
    if kind == "dtmc":
        found = [Mixture((move,), states, states) for move, states in enumerate(enabling) if len(states)]
    else:
        found = [
            Mixture(moves, states, reduce(np.intersect1d, (enabling[move] for move in moves)))
            for moves, states in _played(conduct, space, joint, np.flatnonzero(np.diff(start)))
        ]
    found.sort(key=lambda mixture: mixture.moves)
    stuck = np.flatnonzero(np.diff(start) == 0)
    return [*found, Mixture((), stuck, np.arange(size))] if len(stuck) else found


def _played(
    conduct: DecisionTable, space: StateSpace, joint: Ints, states: Ints
) -> Iterator[tuple[tuple[int, ...], Ints]]:
    """Each set of moves that is mixed in some of these situations of an mdp, and where."""
    choice_start = conduct.decision.start
    sides = np.diff(choice_start)[states]
    for count in np.unique(sides).tolist():
        own = states[sides == count]
        choice = conduct.decision.column[choice_start[own, None] + np.arange(count)]
        moves = joint[space.move[space.move_start[choice]]]
        first, members = group_by(*classes(list(moves.T)))
        for group in np.split(members, first[1:-1]):
            yield tuple(moves[group[0]].tolist()), own[group]


def classes(columns: list[Ints]) -> tuple[Ints, int]:
    """A number for each row, the same where all columns agree, and how many numbers there are."""
    label = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        distinct, which = np.unique(column, return_inverse=True)
        label = np.unique(label * len(distinct) + which, return_inverse=True)[1]
    return label, int(label.max()) + 1


def determines(key: Ints, label: Ints) -> bool:
    """Whether rows with the same key have the same label."""
    order = np.argsort(key)
    return not ((np.diff(key[order]) == 0) & (np.diff(label[order]) != 0)).any()
