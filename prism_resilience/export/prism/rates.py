"""The commands that race in continuous time: the source's, at the share of their rates that is not held back."""

from collections.abc import Iterator, Sequence

import numpy as np

from prism_resilience.export.prism.clock import ExportedClock
from prism_resilience.export.prism.commands import NO_CHANGE, CoinSide, ExportedCommand
from prism_resilience.export.prism.conditions import Conditions
from prism_resilience.export.prism.decisions import SourceDecisions
from prism_resilience.export.prism.moves import SourceMoves
from prism_resilience.export.prism.scope import ZERO, ExportScope, all_of, number_literal, product, scaled, sum_of
from prism_resilience.language.printing import show
from prism_resilience.language.syntax import ONE, TRUE, Binary, Conditional, Expression, Literal, Unary
from prism_resilience.language.traversal import disjunction
from prism_resilience.numeric.arrays import owners, row_sums, take_rows


class RateCommands:
    def __init__(
        self, decisions: SourceDecisions, moves: SourceMoves, conditions: Conditions, scope: ExportScope
    ) -> None:
        self._decisions = decisions
        self._moves = moves
        self._conditions = conditions
        self._scope = scope

    def all(self, control: Sequence[str], clock: ExportedClock) -> list[ExportedCommand]:
        """`control` are the actions that may be held back. The clock ticks if some decision so far has read it."""
        shares = {action: self._let_through(action) for action in control}
        racing = [move for move in self._moves.joints if move.has_rates and shares.get(move.action) != ZERO]
        self._moves.reserve(racing)
        commands = []
        for move in racing:
            share = shares.get(move.action, ONE)
            # PRISM refuses a command whose rate is 0 somewhere.
            moving = TRUE if isinstance(share, Literal) else Binary(">", share, ZERO)
            guard = all_of([self._moves.guard([move]), moving])
            side = CoinSide(move.action, ONE, scaled(share, self._moves.updates(move)))
            rate = product([share, self._moves.rate(move)])
            commands.append(ExportedCommand(self._scope.printer.name(move.action), guard, [side], rate))
        may_stop = bool(control) or bool((np.diff(self._moves.space.move_start) == 0).any())
        return [*commands, *self._idling(commands, clock, may_stop)]

    def waiting(self) -> Expression:
        """That no instant move of the source is enabled."""
        guards = (self._moves.guard([move]) for move in self._moves.joints if not move.has_rates)
        if not (distinct := {show(guard): guard for guard in guards}):
            return TRUE
        self._scope.section("Time passes only where nothing happens at once.")
        return Unary("!", self._scope.formula(self._scope.fresh("instant"), disjunction(distinct.values())))

    def _let_through(self, action: str) -> Expression:
        decisions = self._decisions
        rows = decisions.due.get(action)
        if rows is None or not len(rows):
            return ONE
        start, choice, coin = take_rows(decisions.table.decision, rows)
        takes = choice == decisions.space.choice_start[decisions.state[rows][owners(start)]]
        shares, label = np.unique(row_sums(start, coin * takes), return_inverse=True)
        share = self._conditions.cases(rows, label, list(map(number_literal, shares.tolist())), after_jump=True)
        if share in (ZERO, ONE):
            return share
        self._scope.section(f"The share of the rate of [{action}] that the scheduler lets through.")
        return self._scope.formula(self._scope.fresh(f"{action}_on"), share)

    def _idling(
        self, commands: list[ExportedCommand], clock: ExportedClock, may_stop: bool
    ) -> Iterator[ExportedCommand]:
        """The ticks at which nothing happens, and a loop for states in which nothing else can."""
        scope = self._scope
        ticking = clock.ticking()
        if not (ticking or may_stop):
            return
        scope.section("The rate of all the moves together.")
        rates = (Conditional(each.guard, each.rate or ZERO, ZERO) for each in commands)
        moving = scope.formula(scope.fresh("moving"), sum_of(rates))
        still: Expression = Binary("=", moving, ZERO)
        if ticking:
            guard = all_of([ticking.guard, Binary(">", ticking.rate, moving)])
            yield self._idle("tick", guard, Binary("-", ticking.rate, moving))
            still = all_of([Unary("!", ticking.guard), still])
        if may_stop:
            yield self._idle("stay", still, ONE)

    def _idle(self, wish: str, guard: Expression, rate: Expression) -> ExportedCommand:
        return ExportedCommand(self._scope.fresh(wish), guard, [CoinSide(None, ONE, scaled(rate, NO_CHANGE))], rate)
