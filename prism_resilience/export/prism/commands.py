"""The commands of the controlled model: those of the source, joined where they synchronise and mixed by the coins."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.export.prism.branches import joint_updates
from prism_resilience.export.prism.conditions import Conditions
from prism_resilience.export.prism.joining import Joint, joints
from prism_resilience.export.prism.mixtures import Mixture, classes, mixtures
from prism_resilience.export.prism.monitor import Monitor
from prism_resilience.export.prism.ranges import Ranges
from prism_resilience.export.prism.scope import Scope, all_of
from prism_resilience.language.evaluation import States
from prism_resilience.language.printing import show
from prism_resilience.language.syntax import FALSE, ONE, TRUE, Assignment, Expression, Literal, Update
from prism_resilience.language.traversal import nodes
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.situations import NO_PLAN

MAX_BRANCHES = 1_000_000
_INLINE = 24
"""A condition with more nodes than this gets a name."""
_COIN_DIGITS = 14
"""The last digits of a computed coin are noise, which would turn 0.8 into 0.7999999999999998."""


class Side(NamedTuple):
    """One move of a command: the coin that picks it, its branches, and what it does to the count and the plan."""

    action: str | None
    """In the source. None for the loop of a deadlock."""
    coin: Expression
    updates: list[Update]
    spending: tuple[Assignment, ...]
    planning: tuple[Assignment, ...]


class MixedCommand(NamedTuple):
    action: str
    """Never empty, since the memory synchronises with it. Commands that share one earn and spend alike."""
    guard: Expression
    sides: list[Side]


class Commands:
    def __init__(self, controlled: Controlled, monitor: Monitor, scope: Scope) -> None:
        self._program = controlled.model.program
        self._space = controlled.model.space
        self._conduct = controlled.scheduler.concise_table
        self._monitor = monitor
        self._scope = scope
        self.conditions = Conditions(controlled, monitor, scope)
        self._moves, self._joint = joints(self._program, self._space)
        self.ranges = Ranges(self._program, self._space)
        self._unnamed = scope.fresh("step")
        self._coin_numbers = itertools.count(1)

    def all(self) -> list[MixedCommand]:
        found = mixtures(self._conduct, self._space, self._joint, self._program.kind)
        if (count := sum(self._moves[move].branches for mixture in found for move in mixture.moves)) > MAX_BRANCHES:
            raise LimitError(
                f"With its synchronising commands multiplied out, the PRISM file would have {count:,} branches, "
                f"and the limit is {MAX_BRANCHES:,}. Export the chain as .drn or .umb."
            )
        spending = self._spending(found)
        self._scope.section("The scheduler: where it takes a move that is enabled, and with what probability.")
        return [self._command(mixture, spending) for mixture in found]

    def _spending(self, found: list[Mixture]) -> dict[str | None, tuple[Assignment, ...]]:
        """Per action of the source."""
        actions = dict.fromkeys(action for mixture in found for action in self._actions(mixture))
        if self._monitor.has_action_costs() and np.diff(self._space.move_start).max() > 1:
            moves = [(all_of(self._guards(move)), move.action) for move in self._moves]
            return dict.fromkeys(actions, self._monitor.mean_spending(moves))
        return {action: self._monitor.spending(action) for action in actions}

    def _actions(self, mixture: Mixture) -> list[str | None]:
        return [self._moves[move].action for move in mixture.moves] or [None]

    def _command(self, mixture: Mixture, spending: dict[str | None, tuple[Assignment, ...]]) -> MixedCommand:
        moves = [self._proper(self._moves[move]) for move in mixture.moves]
        names = list(dict.fromkeys(self._scope.printer.name(move.action) or self._unnamed for move in moves))
        action = names[0] if len(names) == 1 else self._scope.fresh("_or_".join(names) or "stuck")
        guards = _without_repeats([guard for move in moves for guard in self._guards(move)])
        guard = all_of([*guards, self._where(mixture, action)])
        rows = np.unique(self._conduct.at.state[mixture.played])
        states = States(self._program, self._space.values, rows=rows)
        updates = [joint_updates(move, states, self._scope) for move in moves] or [[Update(ONE, ())]]
        actions = self._actions(mixture)
        spendings = [spending[own] for own in actions]
        plannings = self._plannings(mixture)
        return MixedCommand(
            action, guard, list(map(Side, actions, self._coins(mixture), updates, spendings, plannings))
        )

    def _proper(self, move: Joint) -> Joint:
        return move._replace(commands=tuple(map(self.ranges.proper, move.commands)))

    def _plannings(self, mixture: Mixture) -> list[tuple[Assignment, ...]]:
        """Per side, what becomes of the plan."""
        conduct = self._conduct
        plannings = []
        drawing = mixture.played[conduct.drawn[conduct.decision.start[mixture.played]] != NO_PLAN]
        for side in range(max(len(mixture.moves), 1)):
            drawn = None
            if len(drawing):
                plans, place = np.unique(conduct.drawn[conduct.decision.start[drawing] + side], return_inverse=True)
                drawn = self.conditions.cases(drawing, place, [Literal(plan) for plan in plans.tolist()])
                drawn = drawn if len(plans) == 1 else self._scope.formula(self._scope.fresh("plan_drawn"), drawn)
            plannings.append(self._monitor.planning(drawn, len(drawing) == len(mixture.played)))
        return plannings

    def _guards(self, move: Joint) -> list[Expression]:
        return [self._scope.carry(command.guard) for command in move.commands]

    def _where(self, mixture: Mixture, action: str) -> Expression:
        if len(mixture.played) == len(mixture.possible):
            return TRUE
        played = np.isin(mixture.possible, mixture.played).astype(np.int64)
        condition = self.conditions.cases(mixture.possible, played, [FALSE, TRUE])
        if len(nodes(condition)) <= _INLINE:
            return condition
        return self._scope.formula(self._scope.fresh(f"take_{action}"), condition)

    def _coins(self, mixture: Mixture) -> list[Expression]:
        if len(mixture.moves) < 2:
            return [ONE]
        decision = self._conduct.decision
        coins = []
        stem = f"coin{next(self._coin_numbers)}"
        table = decision.value[decision.start[mixture.played, None] + np.arange(len(mixture.moves))]
        label = classes(list(table.T))[0]
        tosses = [_toss(row) for row in table[np.unique(label, return_index=True)[1]]]
        for move, side in zip(mixture.moves, zip(*tosses, strict=True), strict=True):
            coin: Expression = Literal(side[0])
            if len(set(side)) > 1:
                # All sides share one tree, so that they sum to 1 in the states that are never reached too.
                coin = self.conditions.cases(mixture.played, label, [Literal(value) for value in side])
                coin = self._scope.formula(self._scope.fresh(f"{stem}_{self._moves[move].action or 'step'}"), coin)
            coins.append(coin)
        return coins


def _without_repeats(guards: list[Expression]) -> list[Expression]:
    return list({show(guard): guard for guard in guards}.values())


def _toss(coins: Numbers) -> list[Fraction]:
    """The sides of one coin as they are written. The likeliest takes up the rounding of the others."""
    if coins.dtype == object:
        return [fraction(coin) for coin in coins]
    sides = [Fraction(f"{coin:.{_COIN_DIGITS}g}") for coin in coins]
    sides[int(coins.argmax())] += 1 - sum(sides)
    return sides
