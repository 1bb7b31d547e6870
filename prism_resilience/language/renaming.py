"""Turns each `module copy = original [old=new, ...]` into an ordinary module.

All names are replaced at once, and also inside the formulas that the module uses. A formula that this changes gets a
renamed copy, so that nothing is expanded.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from prism_resilience.errors import LimitError
from prism_resilience.language.limits import MAX_COPIED
from prism_resilience.language.source import Diagnostic, error_at, suggestion
from prism_resilience.language.syntax import (
    Assignment,
    Call,
    Command,
    Expression,
    Formula,
    Module,
    Name,
    RenamedModule,
    Update,
    Variable,
)
from prism_resilience.language.traversal import Recursion, fold, names_in, nodes, run, with_operands
from prism_resilience.language.typing_rules import FUNCTIONS


def expressions_of(module: Module) -> list[Expression]:
    found = [part for each in module.variables for part in (each.low, each.high, each.initial) if part is not None]
    for command in module.commands:
        found.append(command.guard)
        for update in command.updates:
            found.append(update.probability)
            found.extend(assignment.value for assignment in update.assignments)
    return found


def fresh_name(wish: str, taken: set[str]) -> str:
    """`wish`, with underscores added until it is new. It is taken from then on. `a[0]` gives `a_0`."""
    wish = wish.replace("[", "_").replace("]", "")
    while wish in taken:
        wish += "_"
    taken.add(wish)
    return wish


class Renamer:
    """`formulas` must be free of cycles, and gains the copies. `taken` holds every name that the model uses."""

    def __init__(self, formulas: dict[str, Formula], taken: set[str], problems: list[Diagnostic]) -> None:
        self._formulas = formulas
        self._taken = taken
        self._problems = problems
        self._copied = 0
        self._copied_formulas: set[tuple[str, str]] = set()
        """Each formula that has a copy, with the module that uses the copy."""

    def expand(self, declared: Sequence[Module | RenamedModule]) -> list[Module]:
        """The modules in their order, without those that cannot be made."""
        by_name = {module.name: module for module in reversed(declared)}
        made: dict[str, Module | None] = {}

        def make(module: Module | RenamedModule) -> Recursion[Module | None]:
            if isinstance(module, Module):
                return module
            base = module.base
            if base.name not in by_name:
                self._problems.append(
                    Diagnostic(base.at, f"unknown module '{base.name}'", suggestion(base.name, by_name))
                )
            elif module.name not in made:
                made[module.name] = None
                waiting.add(module.name)
                if base.name in waiting:
                    what = f"module {module.name} is a renaming of itself, through {base.name}"
                    self._problems.append(Diagnostic(base.at, what, "Rename a module that is written out."))
                elif original := (yield make(by_name[base.name])):
                    made[module.name] = self._copy(original, module)
                waiting.remove(module.name)
            return made.get(module.name)

        waiting: set[str] = set()
        return [module for each in declared if (module := run(make(each)))]

    def _copy(self, original: Module, declared: RenamedModule) -> Module:
        new_names = self._pairs(original, declared)
        places = {pair.old: pair.at for pair in declared.renamings}
        used = expressions_of(original)
        self._count(used, declared)
        names = new_names | self._copies(used, new_names, declared)

        def variable(old: Variable) -> Variable:
            low, high, initial = (part and _renamed(part, names) for part in (old.low, old.high, old.initial))
            name = new_names.get(old.name, old.name)
            return Variable(name, old.type, low, high, initial, at=places.get(old.name, old.at))

        def update(old: Update) -> Update:
            assignments = (
                Assignment(new_names.get(each.variable, each.variable), _renamed(each.value, names), at=each.at)
                for each in old.assignments
            )
            return Update(_renamed(old.probability, names), tuple(assignments), at=old.at)

        def command(old: Command) -> Command:
            action = new_names.get(old.action, old.action)
            return Command(action, _renamed(old.guard, names), tuple(map(update, old.updates)), old.timed, at=old.at)

        variables = tuple(variable(each) for each in original.variables if each.name in new_names)
        # With a variable left as it was, every assignment to it would be one more error.
        commands = original.commands if len(variables) == len(original.variables) else ()
        return Module(declared.name, variables, tuple(map(command, commands)), at=declared.at)

    def _pairs(self, original: Module, declared: RenamedModule) -> dict[str, str]:
        new_names: dict[str, str] = {}
        for pair in declared.renamings:
            if pair.old in new_names:
                self._problems.append(Diagnostic(pair.at, f"'{pair.old}' is renamed twice", "Keep one of the two."))
            elif (pair.old, original.name) in self._copied_formulas:
                what = f"formula '{pair.old}' cannot be renamed, because {original.name} has renamed names inside it"
                self._problems.append(Diagnostic(pair.at, what, "Rename the variables in it instead."))
            new_names.setdefault(pair.old, pair.new)
        for variable in original.variables:
            if variable.name not in new_names:
                what = f"module {declared.name} must rename {original.name}'s variable '{variable.name}'"
                self._problems.append(Diagnostic(declared.at, what, f"Add {variable.name}=... to the list."))
        return new_names

    def _copies(self, used: list[Expression], new_names: Mapping[str, str], declared: RenamedModule) -> dict[str, str]:
        """Add a copy of each formula that the renaming changes, and give their names."""
        names = dict(new_names)
        seen = set(new_names)

        def visit(name: str) -> Recursion[None]:
            if name in seen or name not in self._formulas:
                return
            seen.add(name)
            formula = self._formulas[name]
            inside = names_in(formula.value)
            for other in sorted(inside):
                if other in new_names and other in self._formulas:
                    what = f"formula '{other}' cannot be renamed, because the module also uses it through '{name}'"
                    self._problems.append(Diagnostic(declared.at, what, "Rename the variables in it instead."))
                yield visit(other)
            self._count([formula.value], declared)
            if not inside.isdisjoint(names) or not FUNCTIONS.keys().isdisjoint(names):
                copy = names[name] = fresh_name(f"{name[:100]}_{declared.name}", self._taken)
                self._copied_formulas.add((name, declared.name))
                self._formulas[copy] = Formula(copy, _renamed(formula.value, names), at=formula.at)

        for name in sorted(set().union(*map(names_in, used))):
            run(visit(name))
        return names

    def _count(self, expressions: list[Expression], declared: RenamedModule) -> None:
        self._copied += sum(len(nodes(expression)) for expression in expressions)
        if self._copied > MAX_COPIED:
            what = f"renaming copies more than the limit of {MAX_COPIED:,} operators and operands"
            raise error_at(declared.at, what, "Use fewer or smaller copies.", LimitError)


def _renamed(expression: Expression, names: Mapping[str, str]) -> Expression:
    def rebuild(node: Expression, new: list[Expression]) -> Expression:
        if type(node) is Name and node.name in names:
            return Name(names[node.name], at=node.at)
        # PRISM renames functions too: [min=max].
        if type(node) is Call and node.function in names:
            node = replace(node, function=names[node.function])
        return with_operands(node, new)

    return fold(expression, rebuild)
