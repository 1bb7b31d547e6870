"""What the scheduler does, as conditions on the source's instant moves and as factors on its rates."""

from typing import NamedTuple

import numpy as np

from prism_resilience.export.prism.scope import Scope
from prism_resilience.export.timed.recall import ZERO, Recall, literal
from prism_resilience.language.syntax import ONE, TRUE, Binary, Expression, Literal
from prism_resilience.model.state_space import Move
from prism_resilience.model.timed.twin import Twin
from prism_resilience.numeric.arrays import owners, row_sums, take_rows


class Side(NamedTuple):
    """A move of the source, with the factor that the scheduler puts on it."""

    move: Move
    factor: Expression


def instant_steps(twin: Twin, recall: Recall, scope: Scope) -> list[tuple[Expression, list[Side]]]:
    """Each move that never competes, and each way in which the scheduler decides, with its condition."""
    space = twin.timed.source
    state = recall.at.state
    assert space.rate is not None
    first = space.choice_start
    instant = np.flatnonzero(space.rate == 0)
    move = np.full(len(space.rate), -1)
    move[instant] = space.move[space.move_start[instant]]
    competing = np.unique(move[np.diff(first)[owners(first)] > 1])
    rows = np.flatnonzero(twin.state[state] < space.states)
    met = move[first[twin.origin[state[rows]]]]
    steps: list[tuple[Expression, list[Side]]] = [
        (TRUE, [Side(space.moves[each], ONE)]) for each in np.setdiff1d(met, [-1, *competing]).tolist()
    ]
    if not len(rows := rows[np.isin(met, competing)]):
        return steps

    start, choice, coin = take_rows(recall.decision, rows)
    at = state[rows][owners(start)]
    taken = move[first[twin.origin[at]] + choice - twin.model.space.choice_start[at]]
    label = taken[start[:-1]]
    mixes: dict[tuple[tuple[int, Literal], ...], int] = {((each, ONE),): each for each in range(len(space.moves))}
    for row in np.flatnonzero(np.diff(start) > 1).tolist():
        mix = tuple((int(taken[k]), literal(coin[k])) for k in range(start[row], start[row + 1]))
        label[row] = mixes.setdefault(mix, len(mixes))
    used, label = np.unique(label, return_inverse=True)
    every = list(mixes)
    ways = [[Side(space.moves[each], chance) for each, chance in every[index]] for index in used.tolist()]
    if len(ways) == 1:
        return [*steps, (TRUE, ways[0])]
    decided = recall.decide(rows, label, list(map(Literal, range(len(ways)))))
    scope.section("What the scheduler does where it has a choice.")
    decision = scope.formula(scope.fresh("decision"), decided)
    return steps + [(Binary("=", decision, Literal(number)), sides) for number, sides in enumerate(ways)]


def let_through(action: str, twin: Twin, recall: Recall, scope: Scope) -> Expression:
    """The share of a controlled action's rate that is not held back."""
    space = twin.model.space
    state = recall.at.state
    if action not in twin.timed.due or not len(rows := np.flatnonzero(space.values[twin.timed.due[action]][state])):
        return ONE
    start, choice, coin = take_rows(recall.decision, rows)
    takes = choice == space.choice_start[state[rows][owners(start)]]
    shares, label = np.unique(row_sums(start, coin * takes), return_inverse=True)
    share = recall.decide(rows, label, list(map(literal, shares.tolist())), jumped=True)
    if share in (ZERO, ONE):
        return share
    scope.section(f"The share of the rate of [{action}] that the scheduler lets through.")
    return scope.formula(scope.fresh(f"{action}_on"), share)
