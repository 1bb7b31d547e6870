"""The joint moves of an export. A coin spans modules, so commands that synchronise are written as one.

Eight modules of three commands each would make 6,561 joint commands. Where a module never enables two of its commands
at once, they are first fused into one that picks its probabilities and updates with `? :`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prism_resilience.export.prism.mixtures import determines
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Assignment, Command, Conditional, Expression, Literal, Name, Update
from prism_resilience.language.traversal import disjunction
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Ints, entries, owners
from prism_resilience.numeric.graph import group_by

_FEW_MOVES = 32
"""So few read better one by one."""
_MAX_FUSED = 200
"""Commands of one module. Their chain of `? :` must stay within the depth that Storm evaluates."""
_LEAST_SAVING = 4
"""Fusing must cut the number of branches by this factor."""
_NEVER = Update(Literal(0), ())


class Joint(NamedTuple):
    """Commands that fire together."""

    action: str
    commands: tuple[Command, ...]
    has_rates: bool

    @property
    def branches(self) -> int:
        return math.prod(len(command.updates) for command in self.commands)


def joints(program: Program, space: StateSpace) -> tuple[list[Joint], Ints]:
    """The joints, and which of them stands for each move of `space`. No state enables two moves of one joint."""
    joint = [
        Joint(action, tuple(program.commands[index] for index in commands), program.has_rates(commands[0]))
        for action, commands in space.moves
    ]
    first, step = group_by(space.move.astype(np.int64), len(space.moves))
    state = owners(space.move_start[space.choice_start])
    for moves in _families(program, space):
        start, places = entries(first, np.array(moves))
        table = np.array([space.moves[move].commands for move in moves])
        fusable = [determines(state[step[places]], column[owners(start)]) for column in table.T]
        fused = _fused_joints(program, joint[moves[0]].action, table, fusable)
        if _LEAST_SAVING * _branches(fused) <= _branches([joint[move] for move in moves]):
            for move, each in zip(moves, fused, strict=True):
                joint[move] = each
    distinct = {id(each): each for each in joint}
    number = {key: place for place, key in enumerate(distinct)}
    return list(distinct.values()), np.array([number[id(each)] for each in joint], np.int64)


def _families(program: Program, space: StateSpace) -> list[list[int]]:
    """The larger groups of moves in which the same modules take the same action together."""
    # A system block may rename two actions to one, so the names in the modules count too.
    part = [(module.name, command.action) for module in program.modules for command in module.commands]
    families = defaultdict(list)
    for place, move in enumerate(space.moves):
        if len(move.commands) > 1:
            families[
                move.action, program.has_rates(move.commands[0]), tuple(part[index] for index in move.commands)
            ].append(place)
    return [moves for moves in families.values() if len(moves) > _FEW_MOVES]


def _branches(joined: list[Joint]) -> int:
    return sum({id(each): each.branches for each in joined}.values())


def _fused_joints(program: Program, action: str, table: Ints, fusable: list[bool]) -> list[Joint]:
    """A joint for each row of commands. Rows that differ only in fused modules share theirs."""
    fused = {}
    for place, column in enumerate(table.T):
        if fusable[place] and len(used := np.unique(column)) <= _MAX_FUSED:
            fused[place] = _fused([program.commands[index] for index in used])
    shared: dict[tuple[int, ...], Joint] = {}
    found = []
    for row in table.tolist():
        key = tuple(index for place, index in enumerate(row) if place not in fused)
        commands = tuple(fused.get(place) or program.commands[index] for place, index in enumerate(row))
        found.append(shared.setdefault(key, Joint(action, commands, program.has_rates(row[0]))))
    return found


def _fused(commands: Sequence[Command]) -> Command:
    """One command that does what the enabled one of `commands` does."""

    def pick(values: list[Expression]) -> Expression:
        picked = values[-1]
        for command, value in zip(commands[-2::-1], values[-2::-1], strict=True):
            picked = picked if value == picked else Conditional(command.guard, value, picked)
        return picked

    updates = []
    for place in range(max(len(command.updates) for command in commands)):
        branches = [command.updates[place] if place < len(command.updates) else _NEVER for command in commands]
        effects = [{each.variable: each.value for each in branch.assignments} for branch in branches]
        names = dict.fromkeys(name for effect in effects for name in effect)
        assignments = (Assignment(name, pick([effect.get(name, Name(name)) for effect in effects])) for name in names)
        updates.append(Update(pick([branch.probability for branch in branches]), tuple(assignments)))
    return Command(commands[0].action, disjunction(command.guard for command in commands), tuple(updates))
