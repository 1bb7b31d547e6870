"""From a file's declarations to a flat program, reporting all independent name and type errors at once."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from prism_resilience.errors import InputError, LimitError
from prism_resilience.language import syntax
from prism_resilience.language.composition import Composition
from prism_resilience.language.constants import Given, no_value, with_values
from prism_resilience.language.evaluation import States, initial_value, variable_range
from prism_resilience.language.limits import LARGEST_INT, MAX_EXPANSION, SMALLEST_INT
from prism_resilience.language.program import Program
from prism_resilience.language.renaming import Renamer
from prism_resilience.language.source import Diagnostic, Source, error_at, listing, raise_problems
from prism_resilience.language.syntax import Constant, Declaration, Expression, Formula, Module, Name, Type, Variable
from prism_resilience.language.tokens import CONTINUOUS, MODEL_TYPES
from prism_resilience.language.traversal import names_behind, names_in, nodes
from prism_resilience.language.typing_rules import TypeChecker

Kind = TypeVar("Kind", bound=syntax.Node)
Definition = TypeVar("Definition", bound=Constant | Formula)
Named = TypeVar(
    "Named",
    bound=Constant
    | Formula
    | Variable
    | Module
    | syntax.RenamedModule
    | syntax.Label
    | syntax.Rewards
    | syntax.SystemBlock,
)


def check(
    declarations: Sequence[Declaration], source: Source, given: Given, exact: bool, *, long_ints: bool = False
) -> Program:
    program = _Checker(declarations, source).program(given, exact, long_ints)
    raise_problems(_value_problems(program))
    if not exact:
        nowhere = States(program, {})
        for declaration in declarations:
            if isinstance(declaration, Constant) and declaration.name not in program.unset:
                nowhere.compact(Name(declaration.name))
    return program


class _Checker:
    def __init__(self, declarations: Sequence[Declaration], source: Source) -> None:
        self._declarations = declarations
        self._source = source
        self._types: dict[str, Type | None] = {}
        self._typing = TypeChecker(self._types)
        self._problems = self._typing.problems
        self._varying: set[str] = set()
        """The variables, and the formulas that read one."""
        self._sizes: dict[str, int] = {}
        """The number of nodes in each formula once it is expanded."""

    def program(self, given: Given, exact: bool, long_ints: bool) -> Program:
        declared = [each for each in self._declarations if isinstance(each, Module | syntax.RenamedModule)]
        if not declared:
            what = "the model has no module" if self._source.text.strip() else "the file is empty"
            raise InputError(f"{self._source.name}: {what}. A model needs at least one `module ... endmodule`.")
        constants = with_values(self._all(Constant), given, self._problems)
        formulas = self._ordered(self._unique(self._all(Formula), "formula"))
        self._unique(declared, "module")
        modules = Renamer(formulas, self._declared_names(), self._problems).expand(declared)
        if len(modules) < len(declared):
            # Each use of a variable of the missing module would be one more error.
            raise_problems(self._problems)
        global_variables = self._all(Variable)
        variables = global_variables + [variable for module in modules for variable in module.variables]
        definitions = self._check_names(constants, formulas.values(), variables)
        initial = self._initial_states(variables)
        composition = Composition(
            modules, list(self._unique(self._all(syntax.SystemBlock), "system").values()), self._problems
        )
        keyword = self._at_most_one(syntax.ModelType, "model type")
        kind = MODEL_TYPES[keyword.keyword] if keyword else "mdp"
        self._check_modules(kind, modules, {variable.name for variable in global_variables}, composition)
        labels = self._labels()
        rewards = self._rewards(composition)
        unset = self._unset(
            constants, definitions, _expressions(variables, modules, [initial, *labels.values()], rewards)
        )
        definitions = {name: value for name, value in definitions.items() if name not in unset}
        raise_problems(self._problems)
        if not variables:
            raise error_at(declared[0].at, "the model has no variable", "Declare one, such as s : [0..1];")
        return Program(
            source=self._source,
            kind=kind,
            constants={name: value for name, value in definitions.items() if name not in self._varying},
            given=tuple(each.name for each in self._all(Constant) if each.value is None and each.name not in unset),
            formulas={name: value for name, value in definitions.items() if name in self._varying},
            globals=tuple(global_variables),
            modules=tuple(modules),
            synchronisations=composition.synchronisations,
            initial=initial,
            labels=labels,
            rewards=rewards,
            types={name: kind for name, kind in self._types.items() if kind and name not in unset},
            exact=exact,
            unset=unset,
            long_ints=long_ints,
        )

    def _unset(
        self, constants: list[Constant], definitions: Mapping[str, Expression], used: Iterable[Expression]
    ) -> dict[str, Diagnostic]:
        """The constants with no value, and the definitions that need one. Only those that are `used` are reported."""
        missing = [each for each in constants if each.value is None]
        if not missing:
            return {}
        read = {name for expression in used for name in names_in(expression)}
        read = {behind for name in read for behind in names_behind(Name(name), definitions)}
        needed = [each.name for each in missing if each.name in read]
        for constant in missing:
            if constant.name in read:
                self._problems.append(no_value(constant, needed))
        unset = {each.name: no_value(each, [each.name]) for each in missing}
        for name, value in definitions.items():
            if lacking := names_in(value) & unset.keys():
                unset[name] = unset[min(lacking)]
        return unset

    def _all(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self._declarations if isinstance(each, kind)]

    def _at_most_one(self, kind: type[Kind], what: str) -> Kind | None:
        found = self._all(kind)
        self._problems += [Diagnostic(extra.at, f"the model has a second {what}", "Keep one.") for extra in found[1:]]
        return found[0] if found else None

    def _unique(self, declared: Iterable[Named], what: str) -> dict[str, Named]:
        by_name: dict[str, Named] = {}
        for each in declared:
            first = by_name.setdefault(each.name, each)
            if first is not each:
                earlier, later = sorted((first.at, each.at), key=lambda at: at.offset)
                message = f"the {what} '{each.name}' is declared twice, first in line {earlier.line}"
                self._problems.append(Diagnostic(later, message, "Rename or remove one of the two."))
        return by_name

    def _declared_names(self) -> set[str]:
        names = {each.name for each in self._declarations if isinstance(each, Constant | Formula | Variable)}
        names.update(variable.name for module in self._all(Module) for variable in module.variables)
        return names | {pair.new for module in self._all(syntax.RenamedModule) for pair in module.renamings}

    def _ordered(self, definitions: Mapping[str, Definition]) -> dict[str, Definition]:
        """Each definition after those that it uses. Those on a cycle are reported and left out."""
        uses = {
            name: sorted(names_in(each.value) & definitions.keys()) if each.value else []
            for name, each in definitions.items()
        }
        while True:
            try:
                return {name: definitions[name] for name in TopologicalSorter(uses).static_order() if name in uses}
            except CycleError as error:
                cycle = error.args[1][::-1]
                what = f"cyclic definition: {cycle[0]} depends on itself ({listing(cycle).replace(', ', ' -> ')})"
                self._problems.append(
                    Diagnostic(definitions[cycle[0]].at, what, "Define one of them without the others.")
                )
                for name in cycle[1:]:
                    del uses[name]
                    self._types[name] = None

    def _check_names(
        self, constants: list[Constant], formulas: Iterable[Formula], variables: list[Variable]
    ) -> dict[str, Expression]:
        """Give every name its type, and return the definitions in order."""
        declared: list[Variable | Constant | Formula] = [*variables, *constants, *formulas]
        named = self._unique(declared, "name")
        # A name that is declared twice has no type, so that its uses bring no further errors.
        twice = {each.name for each in declared if named[each.name] is not each}
        self._types.update(
            {name: None if name in twice else getattr(each, "type", None) for name, each in named.items()}
        )
        self._varying.update(variable.name for variable in variables if variable.name not in twice)
        ordered = self._ordered(
            {name: each for name, each in named.items() if isinstance(each, Constant | Formula) and name not in twice}
        )
        for name, definition in ordered.items():
            if isinstance(definition, Constant):
                self._expect_constant(definition.value, definition.type, f"the value of constant {name}")
                continue
            self._types[name] = self._typing.type_of(definition.value)
            self._sizes[name] = self._expanded_size(definition.value)
            if not self._varying.isdisjoint(names_in(definition.value)):
                self._varying.add(name)
        for variable in variables:
            self._expect_constant(variable.low, Type.INT, f"the lower bound of {variable.name}")
            self._expect_constant(variable.high, Type.INT, f"the upper bound of {variable.name}")
            self._expect_constant(variable.initial, variable.type, f"the initial value of {variable.name}")
        return {name: each.value for name, each in ordered.items() if each.value is not None}

    def _expanded_size(self, expression: Expression) -> int:
        own = nodes(expression)
        parts = [self._sizes.get(node.name, 0) for node in own if type(node) is Name]
        if sum(parts) > MAX_EXPANSION:
            what = f"the formulas here expand to more than the limit of {MAX_EXPANSION:,} operators and operands"
            raise error_at(expression.at, what, "A formula is copied at each use: use it less often.", LimitError)
        return len(own) + sum(parts)

    def _expect(self, expression: Expression, needed: Type, role: str) -> None:
        self._typing.expect(expression, needed, role)
        if self._sizes:
            self._expanded_size(expression)

    def _expect_constant(self, expression: Expression | None, needed: Type, role: str) -> None:
        if expression is None:
            return
        self._expect(expression, needed, role)
        for node in nodes(expression):
            if isinstance(node, Name) and node.name in self._varying:
                what = f"{role} must be constant, but '{node.name}' depends on the state"
                self._problems.append(Diagnostic(node.at, what, "Use constants only. A formula may read variables."))

    def _initial_states(self, variables: list[Variable]) -> Expression | None:
        block = self._at_most_one(syntax.InitialStates, "init ... endinit")
        if block is None:
            return None
        self._expect(block.condition, Type.BOOL, "the condition of init ... endinit")
        for variable in variables:
            if variable.initial is not None:
                what = "a variable cannot have an initial value in a model with init ... endinit"
                self._problems.append(Diagnostic(variable.initial.at, what, "Move it into the block's condition."))
        return block.condition

    def _check_modules(
        self, kind: str, modules: list[Module], global_names: set[str], composition: Composition
    ) -> None:
        owners = {variable.name: module.name for module in modules for variable in module.variables}
        together = {i for way in composition.synchronisations if len(way.parts) > 1 for part in way.parts for i in part}
        commands = ((module, command) for module in modules for command in module.commands)
        for index, (module, command) in enumerate(commands):
            self._expect(command.guard, Type.BOOL, "a guard")
            if command.timed:
                self._check_timed(kind, command, index in together)
            role = "a rate" if command.timed or kind == "ctmc" else "a probability"
            for update in command.updates:
                self._expect(update.probability, Type.DOUBLE, role)
                assigned: set[str] = set()
                for assignment in update.assignments:
                    name = assignment.variable
                    at = assignment.at
                    if name in assigned:
                        self._problems.append(Diagnostic(at, f"{name} is assigned twice in one update", "Keep one."))
                    elif name in global_names and index in together:
                        what = f"the synchronised command [{command.action}] cannot assign the global variable {name}"
                        self._problems.append(Diagnostic(at, what, "Make the variable local, or the command unnamed."))
                    elif owners.get(name, module.name) != module.name:
                        what = f"module {module.name} cannot assign {name}, which belongs to module {owners[name]}"
                        self._problems.append(Diagnostic(at, what, "Synchronise on an action, or make it global."))
                    assigned.add(name)
                    self._check_assignment(assignment, name in owners or name in global_names)

    def _check_timed(self, kind: str, command: syntax.Command, synchronises: bool) -> None:
        if kind not in CONTINUOUS:
            what = f"a command in <> has rates, but the model's type is {kind}"
            self._problems.append(Diagnostic(command.at, what, "Write [] for <>, or make the model's type ma or ctmc."))
        elif kind == "ma" and synchronises:
            what = f"in an ma, the command <{command.action}> has rates and so cannot synchronise"
            self._problems.append(
                Diagnostic(command.at, what, "Write <>, and synchronise in an instant step after it.")
            )

    def _check_assignment(self, assignment: syntax.Assignment, is_variable: bool) -> None:
        name = assignment.variable
        if is_variable and (kind := self._types[name]):
            self._expect(assignment.value, kind, f"the new value of {name}")
            return
        self._typing.type_of(assignment.value)
        if name in self._types:
            mend = f"To let it change, declare it in a module: {name} : [0..9];"
            self._problems.append(
                Diagnostic(assignment.at, f"{name} is not a variable, so it cannot be assigned", mend)
            )
        else:
            self._typing.type_of(Name(name, at=assignment.at))

    def _labels(self) -> dict[str, Expression]:
        labels = self._unique(self._all(syntax.Label), "label")
        for label in labels.values():
            self._expect(label.condition, Type.BOOL, f'the label "{label.name}"')
            if label.name == "init":
                self._problems.append(Diagnostic(label.at, 'the label "init" is built in', "Choose another name."))
        return {name: label.condition for name, label in labels.items()}

    def _rewards(self, composition: Composition) -> tuple[syntax.Rewards, ...]:
        structures = self._all(syntax.Rewards)
        self._unique((structure for structure in structures if structure.name), "reward structure")
        for item in (item for structure in structures for item in structure.items):
            composition.check_action(item.action or "", item.at)
            self._expect(item.guard, Type.BOOL, "the guard of a reward")
            self._expect(item.value, Type.DOUBLE, "a reward")
        return tuple(structures)


def _expressions(
    variables: list[Variable],
    modules: list[Module],
    conditions: list[Expression | None],
    rewards: Iterable[syntax.Rewards],
) -> Iterator[Expression]:
    """All that the model evaluates, definitions aside."""
    yield from filter(None, conditions)
    for variable in variables:
        yield from filter(None, (variable.low, variable.high, variable.initial))
    for command in (command for module in modules for command in module.commands):
        yield command.guard
        for update in command.updates:
            yield update.probability
            yield from (assignment.value for assignment in update.assignments)
    for item in (item for structure in rewards for item in structure.items):
        yield from (item.guard, item.value)


def _value_problems(program: Program) -> Iterable[Diagnostic]:
    for variable in program.variables:
        low, high = variable_range(program, variable)
        start = initial_value(program, variable)
        if low > high:
            yield Diagnostic(variable.at, f"the range [{low}..{high}] of {variable.name} is empty", "Check its bounds.")
        elif low < SMALLEST_INT or high > LARGEST_INT:
            yield Diagnostic(variable.at, f"the range [{low}..{high}] of {variable.name} does not fit in 32 bits")
        elif variable.initial is not None and not low <= start <= high:
            what = f"the initial value {start} of {variable.name} is out of its range [{low}..{high}]"
            yield Diagnostic(variable.initial.at, what, "Change the value, or widen the range.")
