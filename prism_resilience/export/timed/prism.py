"""The model under its scheduler as a PRISM ctmc or, where it needs instant steps, an ma with no choice left open.

Guards, rates, updates, labels and rewards are the source's own expressions. The export adds the coins, the memory and
the clock: a command that ticks at whatever the moves leave of the tick rate, so that a jump and an idle tick each
count as one.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prism_resilience.export.heading import heading, prism_number
from prism_resilience.export.prism.ranges import Ranges
from prism_resilience.export.prism.scope import WIDTH, Scope, all_of, product
from prism_resilience.export.signs import apart, is_signed
from prism_resilience.export.timed.deciding import Side, instant_steps, let_through
from prism_resilience.export.timed.properties import properties_text, suffixes
from prism_resilience.export.timed.recall import ZERO, Recall
from prism_resilience.language.evaluation import initial_value
from prism_resilience.language.printing import show, show_command, show_variable
from prism_resilience.language.syntax import (
    FALSE,
    ONE,
    TRUE,
    Assignment,
    Binary,
    Call,
    Command,
    Conditional,
    Expression,
    Literal,
    Name,
    RewardItem,
    Unary,
    Update,
)
from prism_resilience.language.traversal import balanced, disjunction
from prism_resilience.model.selection import errors_meant
from prism_resilience.model.state_space import Move
from prism_resilience.model.timed.twin import Twin
from prism_resilience.scheduler.controlled import Controlled


class _Written(NamedTuple):
    action: str
    guard: Expression
    sides: list[Side]
    timed: bool


def export_texts(controlled: Controlled, twin: Twin) -> tuple[str, str]:
    """The model and its queries."""
    writer = _Writer(controlled, twin)
    return "".join(f"{line}\n" for line in writer.lines()), properties_text(controlled, twin, writer.kind)


def lumps_variable(controlled: Controlled) -> str:
    """The name under which the export counts lumps."""
    return Scope(controlled.memory).fresh("repair_lumps")


class _Writer:
    def __init__(self, controlled: Controlled, twin: Twin) -> None:
        self._controlled = controlled
        self._twin = twin
        self._program = twin.program
        self._space = twin.timed.source
        self._scope = scope = Scope(controlled.memory)
        self._selection = controlled.selection
        self._ranges = Ranges(twin.program, self._space)
        self._cost_rate = self._sum([item for item in self._selection.cost if item.action is None])
        paying = TRUE if isinstance(self._cost_rate, Literal) else Binary(">", self._cost_rate, ZERO)
        self._recall = Recall(controlled, twin, scope, paying)
        self._named: set[str] = set()
        self._lumps: dict[str, Expression] = {}
        instant = [self._instant(*step) for step in instant_steps(twin, self._recall, scope)]
        racing = [move for move in self._space.moves if self._program.has_rates(move.commands[0])]
        factors = {action: let_through(action, twin, self._recall, scope) for action in self._selection.control}
        self._is_ma = bool(instant) or self._recall.tosses

        guards = (self._guard(move) for move in self._space.moves if not self._program.has_rates(move.commands[0]))
        at_once = list({show(guard): guard for guard in guards}.values()) * bool(instant)
        self._drawn = Unary("!", self._recall.starts) if self._recall.tosses else TRUE
        self._waits: Expression = self._drawn
        if at_once:
            scope.section("Time passes only where nothing happens at once.")
            self._waits = all_of([self._drawn, Unary("!", scope.formula(scope.fresh("instant"), disjunction(at_once)))])
        self._written = [each._replace(guard=all_of([self._drawn, each.guard])) for each in instant]
        for move in racing:
            if (factor := factors.get(move.action, ONE)) != ZERO:
                # PRISM refuses a command whose rate is 0 somewhere.
                guard = all_of([self._guard(move), TRUE if isinstance(factor, Literal) else Binary(">", factor, ZERO)])
                self._written.append(_Written(scope.printer.name(move.action), guard, [Side(move, factor)], True))

    @property
    def kind(self) -> str:
        return "ma" if self._is_ma else "ctmc"

    def lines(self) -> list[str]:
        recall = self._recall
        selection = self._selection
        timed = self._twin.timed
        body = [
            *self._module(),
            "",
            '// "error": a repair starts here.',
            f'label "error" = {show(recall.starts)};',
            f'label "operational" = {show(recall.operational)};',
            *self._requirement_labels(),
            *self._rewards("cost", selection.cost, Unary("!", recall.operational)),
        ]
        counted = TRUE if selection.selectors.payoff_in == "all" else recall.operational
        signs = apart(selection.payoff) if is_signed(self._controlled) else {}
        for name, items in {"payoff": selection.payoff, **signs}.items():
            body += self._rewards(name, items, counted)
        if timed.accrues and timed.has_lumps:
            body += self._rewards("cost_rate", [item for item in selection.cost if item.action is None], recall.pending)
        comment = [*heading(self._controlled), "The .props file of the same name holds the queries that check this."]
        return [*(f"// {line}" for line in comment), "", self.kind, *self._scope.definitions(), *body]

    def _instant(self, condition: Expression, sides: list[Side]) -> _Written:
        """Each has an action of its own, so that no reward reaches another command."""
        guards = {show(guard): guard for guard in (self._guard(side.move) for side in sides)}
        wish = "_or_".join(dict.fromkeys(side.move.action or "step" for side in sides))
        return _Written(self._action(wish), all_of([*guards.values(), condition]), sides, False)

    def _action(self, wish: str) -> str:
        """The source's own name for an action, the first time."""
        is_first = wish in self._space.action_names and wish not in self._named
        self._named.add(wish)
        return self._scope.printer.name(wish) if is_first else self._scope.fresh(wish)

    def _module(self) -> Iterator[str]:
        scope = self._scope
        recall = self._recall
        space = self._space
        commands = [Command(each.action, each.guard, tuple(self._branches(each)), each.timed) for each in self._written]
        if recall.tosses:
            commands.insert(0, Command(scope.fresh("draw"), recall.starts, tuple(recall.toss())))
        commands = self._racing([*commands, *self._idling()])
        several = len(space.initial) > 1
        start = space.valuation(int(space.initial[0]))
        yield from ("", f"module {scope.fresh('controlled')}")
        for variable in self._ranges.variables.values():
            if self._program.initial is not None or initial_value(self._program, variable) != start[variable.name]:
                variable = replace(variable, initial=Literal(start[variable.name]))
            yield f"  {scope.printer.variable(variable, initial=not several)}"
        for variable in recall.variables():
            yield f"  {show_variable(replace(variable, initial=None) if several else variable)}"
        yield ""
        yield from map(_layout, commands)
        yield "endmodule"
        if several:
            valuations = (space.valuation(state).items() for state in space.initial.tolist())
            states = (all_of(Binary("=", Name(name), Literal(value)) for name, value in each) for each in valuations)
            blank = (Binary("=", Name(each.name), each.initial or FALSE) for each in recall.variables())
            yield from ("", f"init {show(all_of([scope.carry(disjunction(states)), *blank]))} endinit")

    def _racing(self, commands: list[Command]) -> list[Command]:
        """In an ma all rates go into one command: where two lead to the same state, Storm keeps only one's rate."""
        if not self._is_ma:
            return [replace(each, timed=False) for each in commands]
        branches = tuple(
            replace(update, probability=Conditional(each.guard, update.probability, ZERO))
            for each in commands
            if each.timed
            for update in each.updates
        )
        return [*(each for each in commands if not each.timed), Command("", self._waits, branches, timed=True)]

    def _idling(self) -> Iterator[Command]:
        """The ticks at which nothing happens, and a loop for states in which nothing else can."""
        recall = self._recall
        scope = self._scope
        space = self._space
        may_stop = self._selection.control or (np.diff(space.move_start) == 0).any()
        if not (recall.reads_ticks or may_stop):
            return
        rates = [
            Conditional(self._guard(each.sides[0].move), self._rate(each.sides[0]), ZERO)
            for each in self._written
            if each.timed
        ]
        scope.section("The rate of all the moves together.")
        moving = scope.formula(scope.fresh("moving"), balanced("+", rates or [ZERO]))
        still: Expression = TRUE
        if recall.reads_ticks:
            assert self._twin.tick_rate is not None
            scope.section("Ticks per unit of cost.")
            pace = product([scope.constant(scope.fresh("tick_rate"), Literal(self._twin.tick_rate)), self._cost_rate])
            idle = Update(Binary("-", pace, moving), recall.after(True, None))
            yield Command(scope.fresh("tick"), all_of([recall.ticking, Binary(">", pace, moving)]), (idle,), timed=True)
            still = Unary("!", recall.ticking)
        if may_stop:
            guard = all_of([still, Binary("=", moving, ZERO)])
            yield Command(scope.fresh("stay"), guard, (Update(ONE, ()),), timed=True)

    def _lump(self, action: str) -> Expression | None:
        """What an action costs, in the unit of lumps."""
        items = [item for item in self._selection.cost if item.action == action]
        if not (items and self._twin.timed.has_lumps):
            return None
        if action not in self._lumps:
            units = Binary("/", self._total(items), Literal(self._twin.timed.jumps.cost_unit))
            self._scope.section(f"What [{action}] costs, in units of {prism_number(self._twin.timed.jumps.cost_unit)}.")
            name = self._scope.fresh(f"{action or 'step'}_lump")
            self._lumps[action] = self._scope.formula(name, self._scope.carry(Call("round", (units,))))
        return self._lumps[action]

    def _branches(self, written: _Written) -> Iterator[Update]:
        scope = self._scope
        for move, factor in written.sides:
            memory = self._recall.after(written.timed, self._lump(move.action))
            for updates in itertools.product(*(each.updates for each in self._commands(move))):
                own = (each for update in updates for each in update.assignments)
                yield Update(
                    product([factor, *(scope.carry(update.probability) for update in updates)]),
                    (
                        *(Assignment(scope.printer.name(each.variable), scope.carry(each.value)) for each in own),
                        *memory,
                    ),
                )

    def _commands(self, move: Move) -> list[Command]:
        return [self._ranges.proper(self._program.commands[each]) for each in move.commands]

    def _guard(self, move: Move) -> Expression:
        return all_of(self._scope.carry(each.guard) for each in self._commands(move))

    def _rate(self, side: Side) -> Expression:
        commands = (self._program.commands[each] for each in side.move.commands)
        totals = (
            balanced("+", [self._scope.carry(update.probability) for update in each.updates]) for each in commands
        )
        return product([side.factor, *totals])

    def _total(self, items: Sequence[RewardItem]) -> Expression:
        """In the source's names."""
        parts = [item.value if item.guard == TRUE else Conditional(item.guard, item.value, ZERO) for item in items]
        return balanced("+", parts or [ZERO])

    def _sum(self, items: Sequence[RewardItem]) -> Expression:
        total = self._scope.carry(self._total(items))
        return total if isinstance(total, Literal) else self._scope.formula(self._scope.fresh("cost_rate"), total)

    def _requirement_labels(self) -> Iterator[str]:
        recall = self._recall
        timed = self._twin.timed
        promise = self._controlled.promise
        if not timed.accrues:
            yield '// "on_time": a repair has just ended within the bound.'
        for requirement, suffix in zip(promise.requirements, suffixes(promise), strict=True):
            if suffix:
                meant = TRUE if requirement.condition is None else errors_meant(self._program, requirement.condition)
                yield f'label "error{suffix}" = {show(all_of([recall.starts, self._scope.carry(meant)]))};'
            if not timed.accrues:
                within = Binary("<=", recall.lumps, Literal(requirement.bound // timed.jumps.cost_unit))
                ended = all_of([recall.operational, recall.running, *[within] * timed.has_lumps])
                yield f'label "on_time{suffix}" = {show(ended)};'

    def _rewards(self, name: str, items: Sequence[RewardItem], counted: Expression) -> list[str]:
        def line(prefix: str, where: Expression, item: RewardItem, factor: Expression) -> str:
            guard = all_of([counted, where, carry(item.guard)])
            value = product([factor, carry(item.value)])
            return f"  {prefix}{_bracketed(guard)} : {show(value)};"

        carry = self._scope.carry
        lines = [line("", TRUE, item, ONE) for item in items if item.action is None]
        labelled: set[str] = set()
        for written in self._written:
            for side in written.sides:
                own = [item for item in items if item.action == side.move.action]
                if written.timed and self._is_ma:
                    # Storm has no names for the jumps of an ma, so a lump is earned at its mean rate.
                    lumps = [RewardItem(None, TRUE, self._total(own))] if own else []
                    lines += [line("", all_of([self._waits, written.guard]), each, self._rate(side)) for each in lumps]
                elif written.action not in labelled:
                    lines += [
                        line(f"[{written.action}] ", TRUE, item, ONE if written.timed else side.factor) for item in own
                    ]
            labelled.update([] if written.timed and self._is_ma else [written.action])
        return ["", f'rewards "{name}"', *(lines or ["  true : 0;"]), "endrewards"]


def _bracketed(expression: Expression) -> str:
    return f"({show(expression)})" if isinstance(expression, Conditional) else show(expression)


def _layout(command: Command) -> str:
    """A command on one line or, if that is long, with a line for each branch."""
    if len(line := f"  {show_command(command)}") <= WIDTH:
        return line
    head = show_command(replace(command, updates=(Update(ONE, ()),))).removesuffix(" true;")
    effects = (" & ".join(f"({a.variable}'={show(a.value)})" for a in each.assignments) for each in command.updates)
    branches = (
        f"{_bracketed(each.probability)} : {effect or 'true'}"
        for each, effect in zip(command.updates, effects, strict=True)
    )
    return f"  {head}\n      " + "\n    + ".join(branches) + ";"
