"""The model under its scheduler, as a PRISM dtmc that a checker can judge without trusting us.

Guards, probabilities, updates, labels and rewards are the source's own expressions. The export adds only where each
move is taken, the coins, and a module that keeps the memory.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from prism_resilience.export.heading import heading
from prism_resilience.export.prism.commands import Commands, MixedCommand
from prism_resilience.export.prism.monitor import Monitor
from prism_resilience.export.prism.scope import WIDTH, Scope, all_of, product
from prism_resilience.export.signs import apart, is_signed
from prism_resilience.language.printing import show, show_command
from prism_resilience.language.syntax import (
    ONE,
    TRUE,
    Binary,
    Command,
    Conditional,
    Expression,
    Literal,
    Name,
    RewardItem,
    Unary,
    Update,
    Variable,
)
from prism_resilience.language.traversal import disjunction, names_behind, nodes
from prism_resilience.language.typing_rules import FUNCTIONS, operation
from prism_resilience.scheduler.controlled import Controlled


def model_text(controlled: Controlled) -> str:
    return "".join(f"{line}\n" for line in _Writer(controlled).lines())


class _Writer:
    def __init__(self, controlled: Controlled) -> None:
        self._controlled = controlled
        self._program = controlled.model.program
        self._space = controlled.model.space
        memory = controlled.memory
        self._scope = Scope(memory)
        self._monitor = Monitor(controlled, self._scope)
        commands = Commands(controlled, self._monitor, self._scope)
        self._commands = commands.all()
        self._by_action = {command.action: command for command in self._commands}
        self._variables = list(commands.ranges.variables.values())
        self._kept = [each for each in self._variables if memory.error[each.name] in commands.conditions.tested]
        # Only the command that tosses a coin knows how it fell, and only its own module may write a variable.
        self._counts_in_model = any(
            side.spending is not each.sides[0].spending for each in self._commands for side in each.sides
        )

    def lines(self) -> list[str]:
        selection = self._controlled.selection
        operational = self._monitor.operational
        body = [
            *self._model(),
            *self._memory(),
            *self._initial(),
            "",
            '// "error": a repair starts here. "on_time": one has just ended within the bound.',
            *["// With a number, they are for that requirement."] * (not self._controlled.promise.plain),
            *(f'label "{name}" = {show(condition)};' for name, condition in self._monitor.labels.items()),
            *self._rewards("cost", selection.cost, Unary("!", operational)),
            *self._payoffs(TRUE if selection.selectors.payoff_in == "all" else operational),
            *(self._rewards("duration", selection.duration, TRUE) if selection.duration is not None else ()),
        ]
        comment = [*heading(self._controlled), "The .props file of the same name holds the queries that check this."]
        return [*(f"// {line}" for line in comment), "", "dtmc", *self._scope.definitions(), *body]

    def _model(self) -> Iterator[str]:
        yield from ("", f"module {self._scope.fresh('controlled')}")
        yield from (f"  {self._scope.printer.variable(self._started(each))}" for each in self._variables)
        if self._counts_in_model:
            yield from (f"  {line}" for line in self._monitor.counter_declarations())
        yield from (f"  {line}" for line in self._monitor.plan_declarations())
        yield ""
        for command in self._commands:
            updates = [
                Update(
                    product([side.coin, *_factors(update.probability)]),
                    update.assignments + side.spending * self._counts_in_model + side.planning,
                )
                for side in command.sides
                for update in side.updates
            ]
            yield _layout(command.action, command.guard, updates)
        yield "endmodule"

    def _memory(self) -> Iterator[str]:
        monitor = self._monitor
        counts = not self._counts_in_model
        yield from ("", "// The scheduler's memory. A step writes it from the state that it leaves.")
        yield f"module {self._scope.fresh('memory')}"
        declarations = monitor.watcher_declarations(self._kept) + monitor.counter_declarations() * counts
        yield from (f"  {line}" for line in declarations)
        yield ""
        watching = monitor.watching(self._kept)
        for action, command in self._by_action.items():
            yield _layout(action, TRUE, [Update(ONE, watching + command.sides[0].spending * counts)])
        yield "endmodule"

    def _started(self, variable: Variable) -> Variable:
        """The variable, which says itself where it starts if `init ... endinit` allows only one state."""
        if self._program.initial is None or len(self._space.initial) > 1:
            return variable
        return replace(variable, initial=Literal(self._space.valuation(int(self._space.initial[0]))[variable.name]))

    def _initial(self) -> Iterator[str]:
        condition = self._program.initial
        if condition is None or len(self._space.initial) == 1:
            return
        if not self._solvable(condition):
            valuations = map(self._space.valuation, self._space.initial.tolist())
            condition = disjunction(
                all_of(Binary("=", Name(name), Literal(value)) for name, value in each.items()) for each in valuations
            )
        yield from ("", f"init {show(all_of([self._scope.carry(condition), self._monitor.blank(self._kept)]))} endinit")

    def _solvable(self, condition: Expression) -> bool:
        """Storm finds initial states with an SMT solver, which lacks most functions and divides in its own way."""
        formulas = self._program.formulas
        parts = [condition, *(formulas[name] for name in names_behind(condition, formulas) & formulas.keys())]
        # A listed model's "init" is right in its own states only.
        unsafe = {"/", '"init"', *FUNCTIONS} - {"min", "max"}
        return not any(operation(node) in unsafe for part in parts for node in nodes(part))

    def _payoffs(self, counted: Expression) -> Iterator[str]:
        items = self._controlled.selection.payoff
        for name, parts in {"payoff": items, **(apart(items) if is_signed(self._controlled) else {})}.items():
            yield from self._rewards(name, parts, counted)

    def _rewards(self, name: str, items: Sequence[RewardItem], counted: Expression) -> Iterator[str]:
        def line(prefix: str, item: RewardItem, coin: Expression) -> str:
            value = product([coin, self._scope.carry(item.value)])
            return f"  {prefix}{show(all_of([counted, self._scope.carry(item.guard)]))} : {show(value)};"

        by_action: dict[str | None, list[RewardItem]] = defaultdict(list)
        for item in items:
            by_action[item.action].append(item)
        lines = [line("", item, ONE) for item in by_action.pop(None, ())]
        for action, command in self._by_action.items():
            lines += [line(f"[{action}] ", item, coin) for own, coin in _shares(command) for item in by_action[own]]
        yield from ("", f'rewards "{name}"', *(lines or ["  true : 0;"]), "endrewards")


def _shares(command: MixedCommand) -> list[tuple[str | None, Expression]]:
    """The source's actions in a command, with the probability of each."""
    if all(side.action == command.sides[0].action for side in command.sides):
        return [(command.sides[0].action, ONE)]
    return [(side.action, side.coin) for side in command.sides]


def _factors(chance: Expression) -> list[Expression]:
    """A product taken apart, so that a coin in front of it needs no brackets."""
    factors = []
    while isinstance(chance, Binary) and chance.operator == "*":
        factors.append(chance.right)
        chance = chance.left
    return [chance, *reversed(factors)]


def _layout(action: str, guard: Expression, updates: list[Update]) -> str:
    """A command on one line or, if that is long, with a line for each branch."""
    line = f"  {show_command(Command(action, guard, tuple(updates)))}"
    if len(line) <= WIDTH or len(updates) == 1:
        return line
    branches = []
    for update in updates:
        chance = (
            f"({show(update.probability)})" if isinstance(update.probability, Conditional) else show(update.probability)
        )
        effect = " & ".join(f"({each.variable}'={show(each.value)})" for each in update.assignments)
        branches.append(f"{chance} : {effect or 'true'}")
    return f"  [{action}] {show(guard)} ->\n      " + "\n    + ".join(branches) + ";"
