"""Sorts the situations by the moves that the scheduler mixes there. Each such set becomes one command."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from prism_resilience.export.prism.decisions import SourceDecisions
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Ints, Rows, entries, owners
from prism_resilience.numeric.graph import group_by


class MoveMixture(NamedTuple):
    moves: tuple[int, ...]
    """The numbers of joint moves: one, several under a coin, or none for the loop of a deadlock.

    A coin that draws a plan has a move for each, which may be the same.
    """
    played: Ints
    """The situations in which it is played, in ascending order."""
    possible: Ints
    """Those that enable all its moves. Its command must tell `played` from the rest of them."""


def mixtures(decisions: SourceDecisions, joint: Ints, kind: str) -> list[MoveMixture]:
    """In the order of the source's commands. `joint` numbers the moves of the state space as the export joins them.

    The moves of a dtmc stay apart, since a checker mixes them itself.
    """
    space = decisions.space
    rows = decisions.stepping
    start, steps = entries(space.move_start[space.choice_start], decisions.state[rows])
    first, step = group_by(joint[space.move[steps]], len(joint))
    enabling = np.split(rows[owners(start)[step]], first[1:-1])
    has_moves = np.diff(start) > 0
    if kind == "dtmc":
        found = [MoveMixture((move,), own, own) for move, own in enumerate(enabling) if len(own)]
    else:
        found = [
            MoveMixture(moves, played, reduce(np.intersect1d, (enabling[move] for move in moves)))
            for moves, played in _played(decisions.table.decision, space, joint, rows[has_moves])
        ]
    found.sort(key=lambda mixture: mixture.moves)
    return found if has_moves.all() else [*found, MoveMixture((), rows[~has_moves], rows)]


def _played(decision: Rows, space: StateSpace, joint: Ints, states: Ints) -> Iterator[tuple[tuple[int, ...], Ints]]:
    """Each set of moves that is mixed in some of these situations of an mdp, and where."""
    choice_start = decision.start
    sides = np.diff(choice_start)[states]
    for count in np.unique(sides).tolist():
        own = states[sides == count]
        choice = decision.column[choice_start[own, None] + np.arange(count)]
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
