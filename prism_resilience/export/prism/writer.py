"""Puts the PRISM file together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from prism_resilience.export.heading import heading
from prism_resilience.export.prism.commands import NO_CHANGE, CoinSide, ExportedCommand, StepCommands
from prism_resilience.export.prism.conditions import Conditions
from prism_resilience.export.prism.decisions import in_continuous_time, in_discrete_time
from prism_resilience.export.prism.monitor import continuous_monitor, discrete_monitor
from prism_resilience.export.prism.moves import SourceMoves
from prism_resilience.export.prism.rates import RateCommands
from prism_resilience.export.prism.rewards import RewardWriter
from prism_resilience.export.prism.scope import WIDTH, ZERO, ExportScope, all_of, before_colon, scaled
from prism_resilience.export.signs import apart, is_signed
from prism_resilience.language.evaluation import initial_value
from prism_resilience.language.printing import show, show_command, show_variable
from prism_resilience.language.syntax import (
    FALSE,
    ONE,
    TRUE,
    Assignment,
    Binary,
    Command,
    Conditional,
    Expression,
    Literal,
    Name,
    Unary,
    Update,
    Variable,
)
from prism_resilience.language.traversal import disjunction, names_behind, nodes
from prism_resilience.language.typing_rules import FUNCTIONS, operation
from prism_resilience.scheduler.controlled import Controlled


class PrismWriter:
    """First it words all decisions. Only then is it known what the memory must keep, and so what each step writes."""

    def __init__(self, controlled: Controlled) -> None:
        self._controlled = controlled
        self._program = controlled.model.program
        self._scope = scope = ExportScope(controlled.memory)
        self._space = controlled.scheduler.clock.plain.space
        self._moves = moves = SourceMoves(self._program, self._space, scope)
        if uniformised := controlled.scheduler.clock.uniformised:
            decisions = in_continuous_time(controlled, uniformised)
            self.monitor = continuous_monitor(controlled, uniformised, decisions, moves, scope)
        else:
            decisions = in_discrete_time(controlled)
            self.monitor = discrete_monitor(controlled, decisions, moves, scope)
        conditions = Conditions(decisions, self.monitor, scope)
        self._commands = StepCommands(decisions, moves, conditions, scope).all()
        self._waiting: Expression | None = None
        """In an ma, that time passes."""
        self.kind = "dtmc"
        if uniformised:
            self._add_rates(RateCommands(decisions, moves, conditions, scope))

    def lines(self) -> list[str]:
        body = [*self._modules(), *self._initial(), *self._labels(), *self._rewards()]
        comment = [*heading(self._controlled), "The .props file of the same name holds the queries that check this."]
        return [*(f"// {line}" for line in comment), "", self.kind, *self._scope.definitions(), *body]

    def _add_rates(self, rates: RateCommands) -> None:
        """The model is a ctmc unless it has an instant step, which may be the one that draws a plan."""
        racing = rates.all(self._controlled.selection.control, self.monitor.clock)
        steps = self._commands
        has_plan: Expression = TRUE
        if branches := self.monitor.plans.draw_step():
            starts = self.monitor.repair.starts
            has_plan = Unary("!", starts)
            sides = [CoinSide(None, chance, NO_CHANGE, plan) for chance, plan in branches]
            draw = ExportedCommand(self._scope.fresh("draw"), starts, sides)
            steps = [draw, *(each._replace(guard=all_of([has_plan, each.guard])) for each in steps)]
        self.kind = "ma" if steps else "ctmc"
        self._waiting = all_of([has_plan, rates.waiting()]) if steps else None
        self._commands = steps + racing

    def _modules(self) -> Iterator[str]:
        scope = self._scope
        memory = self.monitor.variables()
        watching = self._watching() if self.kind == "dtmc" else {}
        watched = {each.variable for assignments in watching.values() for each in assignments}
        declarations = [scope.printer.variable(self._started(each)) for each in self._moves.ranges.variables.values()]
        declarations += [self._declared(each) for each in memory if each.name not in watched]
        commands = [self._with_memory(each, watched) for each in self._commands]
        yield from _module(scope.fresh("controlled"), declarations, self._racing(commands))
        if watching:
            declarations = [self._declared(each) for each in memory if each.name in watched]
            commands = [Command(action, TRUE, (Update(ONE, written),)) for action, written in watching.items()]
            comment = "// The scheduler's memory. A step writes it from the state that it leaves."
            yield from _module(scope.fresh("memory"), declarations, commands, comment)

    def _written(self, command: ExportedCommand, side: CoinSide) -> list[Assignment]:
        return self.monitor.after(side.action, command.rate is not None, side.drawn)

    def _watching(self) -> dict[str, tuple[Assignment, ...]]:
        """Per action, what a module that synchronises with it can write to the memory.

        Only the command that tosses a coin knows how it fell, and only its own module may write a variable.
        """
        first: dict[str, list[Assignment]] = {}
        uneven = set()
        for command in self._commands:
            for side in command.sides:
                written = self._written(command, side)
                pairs = zip(written, first.setdefault(command.action, written), strict=True)
                uneven |= {own.variable for own, other in pairs if own != other}
        return {
            action: tuple(each for each in written if each.variable not in uneven) for action, written in first.items()
        }

    def _with_memory(self, command: ExportedCommand, watched: set[str]) -> Command:
        updates = []
        for side in command.sides:
            memory = tuple(each for each in self._written(command, side) if each.variable not in watched)
            updates += [
                replace(each, assignments=each.assignments + memory) for each in scaled(side.coin, side.updates)
            ]
        return Command(command.action, command.guard, tuple(updates), timed=command.rate is not None)

    def _racing(self, commands: list[Command]) -> list[Command]:
        """In an ma all rates go into one command: where two lead to the same state, Storm keeps only one's rate."""
        if self._waiting is None:
            return [replace(each, timed=False) for each in commands]
        branches = tuple(
            replace(update, probability=Conditional(each.guard, update.probability, ZERO))
            for each in commands
            if each.timed
            for update in each.updates
        )
        return [*(each for each in commands if not each.timed), Command("", self._waiting, branches, timed=True)]

    def _started(self, variable: Variable) -> Variable:
        """A variable of the source, which says itself where it starts if there is only one initial state."""
        if len(self._space.initial) > 1:
            return replace(variable, initial=None)
        start = self._space.values[variable.name][self._space.initial[0]].item()
        if self._program.initial is None and initial_value(self._program, variable) == start:
            return variable
        return replace(variable, initial=Literal(start))

    def _declared(self, variable: Variable) -> str:
        """A variable of the memory."""
        if len(self._space.initial) > 1 or variable.initial in (variable.low, FALSE):
            variable = replace(variable, initial=None)
        return show_variable(variable)

    def _initial(self) -> list[str]:
        if len(self._space.initial) == 1:
            return []
        condition = self._program.initial
        if condition is None or not self._solvable(condition):
            valuations = map(self._space.valuation, self._space.initial.tolist())
            condition = disjunction(
                all_of(Binary("=", Name(name), Literal(value)) for name, value in each.items()) for each in valuations
            )
        blank = (Binary("=", Name(each.name), each.initial or FALSE) for each in self.monitor.variables())
        return ["", f"init {show(all_of([self._scope.carry(condition), *blank]))} endinit"]

    def _solvable(self, condition: Expression) -> bool:
        """Storm finds initial states with an SMT solver, which lacks most functions and divides in its own way."""
        formulas = self._program.formulas
        parts = [condition, *(formulas[name] for name in names_behind(condition, formulas) & formulas.keys())]
        # A listed model's "init" is right in its own states only.
        unsafe = {"/", '"init"', *FUNCTIONS} - {"min", "max"}
        return not any(operation(node) in unsafe for part in parts for node in nodes(part))

    def _labels(self) -> Iterator[str]:
        labels = self.monitor.labels
        on_time = ' "on_time": one has just ended within the bound.' if "on_time" in labels else ""
        yield ""
        yield f'// "error": a repair starts here.{on_time}'
        if "error_1" in labels:
            yield "// With a number, a label is for that requirement."
        yield from (f'label "{name}" = {show(condition)};' for name, condition in labels.items())

    def _rewards(self) -> Iterator[str]:
        selection = self._controlled.selection
        repair = self.monitor.repair
        rewards = RewardWriter(self._commands, self._waiting, self._scope)
        yield from rewards.lines("cost", selection.cost, Unary("!", repair.operational))
        earning = TRUE if selection.selectors.payoff_in == "all" else repair.operational
        yield from rewards.lines("payoff", selection.payoff, earning)
        if is_signed(self._controlled):
            for name, items in apart(selection.payoff).items():
                yield from rewards.lines(name, items, earning)
        if selection.duration is not None:
            yield from rewards.lines("duration", selection.duration, TRUE)
        for name, own in self.monitor.clock.rewards().items():
            yield from rewards.lines(name, own, repair.pending)


def _module(name: str, declarations: Sequence[str], commands: Sequence[Command], *comment: str) -> list[str]:
    indented = (f"  {line}" for line in declarations)
    return ["", *comment, f"module {name}", *indented, "", *map(_layout, commands), "endmodule"]


def _layout(command: Command) -> str:
    """A command on one line or, if that is long, with a line for each branch."""
    line = f"  {show_command(command)}"
    if len(line) <= WIDTH or len(command.updates) == 1:
        return line
    head = show_command(replace(command, updates=NO_CHANGE)).removesuffix(" true;")
    branches = []
    for update in command.updates:
        effect = " & ".join(f"({each.variable}'={show(each.value)})" for each in update.assignments)
        branches.append(f"{before_colon(update.probability)} : {effect or 'true'}")
    return f"  {head}\n      " + "\n    + ".join(branches) + ";"
