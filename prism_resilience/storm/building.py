"""Builds the state space of a program: `model.exploration` does, with Storm's list of the states where that pays."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from prism_resilience.child.calling import ChildKilled, call, dismiss_idle
from prism_resilience.errors import LimitError, SolverError
from prism_resilience.files import scratch_folder, writing
from prism_resilience.language.evaluation import variable_range
from prism_resilience.language.operations import Array
from prism_resilience.language.portable import MAX_DEPTH, Portable, Term
from prism_resilience.language.printing import show_command, show_variable
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import (
    ONE,
    Assignment,
    Binary,
    Command,
    Expression,
    Literal,
    Name,
    Type,
    Update,
    Variable,
)
from prism_resilience.language.traversal import conjunction, disjunction
from prism_resilience.model.exploration import explore, explore_if_wide, too_many_states
from prism_resilience.model.initial import initial_states
from prism_resilience.model.probabilities import never_taken
from prism_resilience.model.state_space import StateSpace
from prism_resilience.model.steps import Stepper
from prism_resilience.model.transitions import LARGE
from prism_resilience.numeric.kernels import COMPILE_FROM, load_linker
from prism_resilience.numeric.memory import release_memory
from prism_resilience.progress import report
from prism_resilience.storm.search import INSIDE, list_states

# Past any of these Storm crashes or takes minutes to start, and the search runs level by level in NumPy instead.
_MAX_INITIAL = 2_000
_MAX_GROWTH = 500_000
"""Operators and operands that Storm's expansion of formulas may add, beyond 200 for each command."""

_MAX_DEFINITIONS = 500
"""Storm's parser takes quadratic time in their number, so more are written out."""
_GUARDS_FOR_ONE_OF_OURS = 2_000
"""Storm tries every guard in every state. It gets through about this many while NumPy handles one for one state."""
_FEW_VALUATIONS = 50_000
"""Storm lists so few states sooner than a search by levels gets going."""
_STATES_CHECKED = 1_000
"""Of a model with too many states, these first ones are searched for a fault."""


def build_state_space(program: Program, max_states: int) -> StateSpace:
    space = _search(Stepper(program), initial_states(program, max_states), max_states)
    if space.transitions.count >= LARGE:
        dismiss_idle()
        release_memory(space.transitions.count)
    return space


def _search(stepper: Stepper, initial: Mapping[str, Array], max_states: int) -> StateSpace:
    if stepper.packing.valuations > _FEW_VALUATIONS and (space := explore_if_wide(stepper, initial, max_states)):
        return space
    try:
        listed = storm_states(stepper, initial, max_states)
    except ChildKilled:
        raise
    except SolverError:
        # Storm only saves time. Where it fails, the search finds the states, or the model's own fault, without it.
        listed = None
    return explore(stepper, initial, listed, max_states)


def storm_states(stepper: Stepper, initial: Mapping[str, Array], max_states: int) -> dict[str, Array] | None:
    """The reachable states as Storm finds them, or None if the program is beyond it."""
    program = stepper.program
    command_per_state = len(program.commands) > _GUARDS_FOR_ONE_OF_OURS * (stepper.guards.most_tried + 2)
    if command_per_state or len(next(iter(initial.values()))) > _MAX_INITIAL:
        return None
    report("Exploring the states")
    writer = _Writer(stepper)
    with scratch_folder() as folder:
        try:
            with writing(folder / "model.prism") as file:
                file.writelines(f"{line}\n" for line in writer.lines(initial))
        except _BeyondStorm:
            return None
        path = str(folder / "model.prism")
        names = list(map(writer.portable.name, initial))
        meanwhile = load_linker if stepper.packing.valuations >= COMPILE_FROM else None
        columns = call(list_states, path, names, max_states, meanwhile=meanwhile)
    if columns is None:
        # Storm lets faults pass, and one may be why there is no end.
        with suppress(LimitError):
            explore(stepper, initial, None, min(max_states, _STATES_CHECKED))
        raise too_many_states(program, max_states)
    return {name: np.frombuffer(columns[writer.portable.name(name)], np.intc) for name in initial}


class _BeyondStorm(Exception):
    """An expression is too deep or too large for Storm."""


class _Writer:
    """Writes an mdp or ma with the same reachable states as the program, and nothing that does not bear on them."""

    def __init__(self, stepper: Stepper) -> None:
        self._program = stepper.program
        self._roles = stepper.roles
        # Storm evaluates guards and updates in floating point even when it builds exactly.
        floating = replace(stepper.program, exact=False)
        self.portable = Portable(floating, expand=len(floating.definitions) > _MAX_DEFINITIONS)
        self._room = _MAX_GROWTH + len(floating.source.text) + 200 * len(floating.commands)

    def lines(self, initial: Mapping[str, Array]) -> list[str]:
        states = list(zip(*(column.tolist() for column in initial.values()), strict=True))
        start = dict(zip(initial, states[0], strict=True)) if len(states) == 1 else {}
        lines = [f"global {self._variable(each, start.get(each.name))}" for each in self._program.globals]
        lines.append(f"global {INSIDE} : bool{' init true' if start else ''};")
        first = 0
        for number, module in enumerate(self._program.modules):
            lines += [f"module m{number}", *(self._variable(each, start.get(each.name)) for each in module.variables)]
            lines += [*self._commands(module.commands, first), "endmodule"]
            first += len(module.commands)
        if not start:
            condition = disjunction(_equals(initial, state) for state in states)
            lines.append(f"init {INSIDE} & ({self.portable.expression(condition)}) endinit")
        return ["ma" if self._program.kind == "ma" else "mdp", *self.portable.definitions(), *lines]

    def _variable(self, variable: Variable, start: int | None) -> str:
        ends = map(Literal, variable_range(self._program, variable)) if variable.type == Type.INT else (None, None)
        low, high = ends
        initial = None if start is None else Literal(start)
        return show_variable(Variable(self.portable.name(variable.name), variable.type, low, high, initial))

    def _commands(self, commands: tuple[Command, ...], first: int) -> Iterator[str]:
        """Each synchronisation gets an action of its own, which does away with the system block."""
        for index, command in enumerate(commands, first):
            for way, _ in self._roles[index]:
                action = f"a{way}" if len(self._program.synchronisations[way].parts) > 1 else ""
                guard = Binary("&", Name(INSIDE), self._expression(command.guard))
                timed = command.timed and self._program.kind == "ma"
                yield show_command(Command(action, guard, self._updates(command), timed))

    def _updates(self, command: Command) -> tuple[Update, ...]:
        updates = []
        for update in command.updates:
            chance = self._term(update.probability)
            if not (chance.constant and never_taken(update.probability, self._program)):
                assignments = tuple(
                    Assignment(self.portable.name(each.variable), self._expression(each.value))
                    for each in update.assignments
                )
                updates.append(Update(ONE if chance.constant else chance.expression, assignments))
        return tuple(updates) or (Update(ONE, ()),)

    def _expression(self, expression: Expression) -> Expression:
        return self._term(expression).expression

    def _term(self, expression: Expression) -> Term:
        term = self.portable.term(expression)
        self._room -= term.size
        if term.depth > MAX_DEPTH or self._room < 0:
            raise _BeyondStorm
        return term


def _equals(names: Mapping[str, Array], values: tuple[int, ...]) -> Expression:
    return conjunction(Binary("=", Name(name), Literal(value)) for name, value in zip(names, values, strict=True))
