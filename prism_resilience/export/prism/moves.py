"""The source's moves as an export writes them: joined where they synchronise, and proper in every valuation."""

from collections.abc import Iterable

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.export.prism.branches import joint_updates
from prism_resilience.export.prism.joining import Joint, joints
from prism_resilience.export.prism.ranges import Ranges
from prism_resilience.export.prism.scope import ExportScope, all_of, product, sum_of
from prism_resilience.language.evaluation import States
from prism_resilience.language.printing import show
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Expression, Update
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Ints

MAX_BRANCHES = 1_000_000


class SourceMoves:
    """Gives expressions in the names of the export."""

    def __init__(self, program: Program, space: StateSpace, scope: ExportScope) -> None:
        self.program = program
        self.space = space
        self._scope = scope
        self.ranges = Ranges(program, space)
        self.joints, self.joint_of = joints(program, space)
        self._branches = 0

    def guard(self, moves: Iterable[Joint]) -> Expression:
        """That all these moves are enabled."""
        guards = (self._scope.carry(command.guard) for move in moves for command in self._proper(move).commands)
        return all_of({show(guard): guard for guard in guards}.values())

    def updates(self, move: Joint, states: Ints | None = None) -> list[Update]:
        """`states` are those in which a move with probabilities is taken. Rates are written as they are."""
        taken_in = None if states is None else States(self.program, self.space.values, rows=states)
        return joint_updates(self._proper(move), taken_in, self._scope)

    def rate(self, move: Joint) -> Expression:
        """That of all its branches together."""
        carry = self._scope.carry
        return product(sum_of(carry(update.probability) for update in each.updates) for each in move.commands)

    def averaged(self) -> list[tuple[Expression, str]]:
        """The guard and action of each move, if a step of a dtmc may be the mean of several."""
        if self.program.kind != "dtmc" or np.diff(self.space.move_start).max() < 2:
            return []
        carry = self._scope.carry
        return [(all_of(carry(each.guard) for each in move.commands), move.action) for move in self.joints]

    def reserve(self, moves: Iterable[Joint]) -> None:
        """Count these towards the size of the file, before their branches are multiplied out."""
        self._branches += sum(move.branches for move in moves)
        check_branches(self._branches)

    def _proper(self, move: Joint) -> Joint:
        return move._replace(commands=tuple(map(self.ranges.proper, move.commands)))


def check_branches(count: int) -> None:
    if count > MAX_BRANCHES:
        raise LimitError(
            f"With its synchronising commands multiplied out, the PRISM file would have at least {count:,} branches, "
            f"and the limit is {MAX_BRANCHES:,}. Export the chain as .drn or .umb."
        )
