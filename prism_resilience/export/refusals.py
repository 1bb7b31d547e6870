"""What rules an export out before any solving: the parts of the model that no scheduler can avoid."""

import numpy as np

from prism_resilience.export.dot import MAX_DRAWN, too_many_to_draw
from prism_resilience.export.prism.joining import joints
from prism_resilience.export.prism.moves import check_branches
from prism_resilience.export.prism.scope import portable
from prism_resilience.language.portable import Portable
from prism_resilience.loading import BuiltModel
from prism_resilience.model.selection import Selection
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Mask, entries, owners
from prism_resilience.numeric.graph import edges, mask, reachable


def check_dot(model: BuiltModel, selection: Selection) -> None:
    if model.space.states > MAX_DRAWN:
        states = int(_unavoidable(model.space, selection)[0].sum())
        if states > MAX_DRAWN:
            raise too_many_to_draw(f"at least {states:,}")


def check_prism(model: BuiltModel, selection: Selection) -> None:
    space = model.space
    every, joint_of = joints(model.program, space)
    steps = entries(space.move_start, np.flatnonzero(_unavoidable(space, selection)[1]))[1]
    written = [every[joint] for joint in np.unique(joint_of[space.move[steps]]).tolist()]
    check_branches(sum(move.branches for move in written))
    expressions = [selection.error, selection.operational]
    for item in (*selection.cost, *selection.payoff, *(selection.duration or ())):
        if item.action is None:
            expressions += [item.guard, item.value]
    for command in {id(command): command for move in written for command in move.commands}.values():
        expressions.append(command.guard)
        for update in command.updates:
            expressions += [update.probability, *(each.value for each in update.assignments)]
    printer = Portable(model.program)
    for expression in expressions:
        portable(printer, expression)


def _unavoidable(space: StateSpace, selection: Selection) -> tuple[Mask, Mask]:
    """The states that every scheduler reaches and the choices that it takes, as far as no decision comes before."""
    owner = owners(space.choice_start)
    forced = np.diff(space.choice_start)[owner] == 1
    if selection.control:
        controlled = np.array([move.action in selection.control for move in space.moves], bool)
        forced[owners(space.move_start)[controlled[space.move]]] = False
    states = reachable(*edges(space.mdp, forced), mask(space.states, space.initial))
    return states, forced & states[owner]
