"""The steps that the scheduler chooses among, mixed by its coins. In an ma these are the instant ones."""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.export.prism.conditions import Conditions
from prism_resilience.export.prism.decisions import SourceDecisions
from prism_resilience.export.prism.mixtures import MoveMixture, classes, mixtures
from prism_resilience.export.prism.moves import SourceMoves
from prism_resilience.export.prism.scope import ExportScope, all_of
from prism_resilience.language.syntax import FALSE, ONE, TRUE, Expression, Literal, Update
from prism_resilience.language.traversal import nodes
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.scheduler.situations import NO_PLAN

NO_CHANGE = (Update(ONE, ()),)
_INLINE = 24
"""A condition with more nodes than this gets a name."""
_COIN_DIGITS = 14
"""The last digits of a computed coin are noise, which would turn 0.8 into 0.7999999999999998."""


class CoinSide(NamedTuple):
    """One move of a command, and the probability with which the scheduler picks it."""

    action: str | None
    """In the source. None for a move that the export adds, such as the loop of a deadlock."""
    coin: Expression
    updates: Sequence[Update]
    drawn: Expression | None = None
    """The plan that is drawn with it, if a repair starts."""


class ExportedCommand(NamedTuple):
    """It does not write the memory yet."""

    action: str
    """Commands that share one earn alike. A step always has one, since the memory may synchronise with it."""
    guard: Expression
    sides: list[CoinSide]
    rate: Expression | None = None
    """Of all its branches together. None for a step, which has probabilities."""


class StepCommands:
    def __init__(
        self, decisions: SourceDecisions, moves: SourceMoves, conditions: Conditions, scope: ExportScope
    ) -> None:
        self._decisions = decisions
        self._moves = moves
        self._conditions = conditions
        self._scope = scope
        self._unnamed = scope.fresh("step")
        self._coin_numbers = itertools.count(1)

    def all(self) -> list[ExportedCommand]:
        moves = self._moves
        found = mixtures(self._decisions, moves.joint_of, moves.program.kind)
        moves.reserve(moves.joints[move] for mixture in found for move in mixture.moves)
        return list(map(self._command, found))

    def _command(self, mixture: MoveMixture) -> ExportedCommand:
        moves = [self._moves.joints[move] for move in mixture.moves]
        names = list(dict.fromkeys(self._scope.printer.name(move.action) or self._unnamed for move in moves))
        action = names[0] if len(names) == 1 else self._scope.fresh("_or_".join(names) or "stuck")
        guard = all_of([self._moves.guard(moves), self._where(mixture, action)])
        states = np.unique(self._decisions.state[mixture.played])
        updates = [self._moves.updates(move, states) for move in moves] or [list(NO_CHANGE)]
        actions: list[str | None] = [move.action for move in moves] or [None]
        sides = map(CoinSide, actions, self._coins(mixture), updates, self._plans_drawn(mixture))
        return ExportedCommand(action, guard, list(sides))

    def _plans_drawn(self, mixture: MoveMixture) -> list[Expression | None]:
        """Per side."""
        table = self._decisions.table
        sides = max(len(mixture.moves), 1)
        drawing = mixture.played[table.drawn[table.decision.start[mixture.played]] != NO_PLAN]
        if not len(drawing):
            return [None] * sides
        found: list[Expression | None] = []
        for side in range(sides):
            plans, place = np.unique(table.drawn[table.decision.start[drawing] + side], return_inverse=True)
            drawn = self._conditions.cases(drawing, place, [Literal(plan) for plan in plans.tolist()])
            found.append(drawn if len(plans) == 1 else self._named("plan_drawn", drawn))
        return found

    def _named(self, wish: str, value: Expression) -> Expression:
        self._scope.section(
            "The scheduler: where it takes a move that is enabled, and with what probability.", once=True
        )
        return self._scope.formula(self._scope.fresh(wish), value)

    def _where(self, mixture: MoveMixture, action: str) -> Expression:
        if len(mixture.played) == len(mixture.possible):
            return TRUE
        played = np.isin(mixture.possible, mixture.played).astype(np.int64)
        condition = self._conditions.cases(mixture.possible, played, [FALSE, TRUE])
        if len(nodes(condition)) <= _INLINE:
            return condition
        return self._named(f"take_{action}", condition)

    def _coins(self, mixture: MoveMixture) -> list[Expression]:
        if len(mixture.moves) < 2:
            return [ONE]
        decision = self._decisions.table.decision
        coins = []
        stem = f"coin{next(self._coin_numbers)}"
        table = decision.value[decision.start[mixture.played, None] + np.arange(len(mixture.moves))]
        label = classes(list(table.T))[0]
        tosses = [_toss(row) for row in table[np.unique(label, return_index=True)[1]]]
        for move, side in zip(mixture.moves, zip(*tosses, strict=True), strict=True):
            coin: Expression = Literal(side[0])
            if len(set(side)) > 1:
                # All sides share one tree, so that they sum to 1 in the states that are never reached too.
                coin = self._conditions.cases(mixture.played, label, [Literal(value) for value in side])
                coin = self._named(f"{stem}_{self._moves.joints[move].action or 'step'}", coin)
            coins.append(coin)
        return coins


def _toss(coins: Numbers) -> list[Fraction]:
    """The sides of one coin as they are written. The likeliest takes up the rounding of the others."""
    if coins.dtype == object:
        return [fraction(coin) for coin in coins]
    sides = [Fraction(f"{coin:.{_COIN_DIGITS}g}") for coin in coins]
    sides[int(coins.argmax())] += 1 - sum(sides)
    return sides
