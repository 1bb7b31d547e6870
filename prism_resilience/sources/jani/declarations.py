"""The constants, variables, functions and locations of a JANI model, under names that selectors and rules can use."""

from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from prism_resilience.language.checking import check
from prism_resilience.language.constants import Given
from prism_resilience.language.evaluation import Fault, value_of
from prism_resilience.language.expressions import type_of
from prism_resilience.language.limits import LARGEST_INT, MAX_EXPANSION, SMALLEST_INT
from prism_resilience.language.operations import show_number
from prism_resilience.language.program import Program
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.source import raise_problems, suggestion
from prism_resilience.language.syntax import (
    FALSE,
    TRUE,
    Binary,
    Constant,
    Expression,
    Literal,
    Module,
    Name,
    Type,
    Variable,
)
from prism_resilience.language.traversal import disjunction, names_in, substitute
from prism_resilience.sources.jani.document import JsonObject
from prism_resilience.sources.jani.expressions import Scope, Term, paired
from prism_resilience.sources.names import identifier

_TYPES = {"bool": Type.BOOL, "int": Type.INT, "real": Type.DOUBLE}
_NAMED_LOCATIONS = 50
"""More go by their numbers alone, by which a guard is looked up faster."""


class Automaton(NamedTuple):
    """One element of the system."""

    name: str
    entry: JsonObject
    scope: Scope
    variable: str | None
    """Holds its location, if it has several."""
    locations: Mapping[str, Expression]

    def location(self, name: Any, owner: JsonObject) -> Expression:
        if not isinstance(name, str) or name not in self.locations:
            raise owner.error(f"the automaton has no location {name!r}", suggestion(str(name), self.locations))
        return self.locations[name]

    def is_at(self, name: Any, owner: JsonObject) -> Expression:
        location = self.location(name, owner)
        return TRUE if self.variable is None else Binary("=", Name(self.variable), location, at=owner.at)


class Transient(NamedTuple):
    """A variable that is no part of the state: a label if it is a bool, and otherwise a reward."""

    type: Type
    default: Expression
    written: str
    """Its name in the file, if that is its own."""
    entry: JsonObject


class Declarations:
    """An array `a` becomes the variables `a[0]`, `a[1]` and so on. A local name that is not unique gets a prefix."""

    def __init__(self, model: JsonObject, given: Given, exact: bool) -> None:
        self.constants: list[Constant] = []
        self.folded: list[Expression] = []
        self.variables: list[Variable] = []
        self.transients: dict[str, Transient] = {}
        self.restrictions: list[Expression] = []
        """On the initial states."""
        self.taken: set[str] = set()
        self._model = model
        self._given = given
        self._exact = exact
        self._fixed: dict[str, Expression] = {}
        """The variables that nothing assigns."""
        self._assigned = set(_assigned(model))
        self._names: dict[str, Term] = {}
        self._program: Program | None = None
        room = iter(range(MAX_EXPANSION + len(model.at.source.text)))
        self.scope = Scope(self._names, {}, self._folding, exact, room)
        self.scope = _with_functions(self.scope, model)
        self._read_constants()
        for entry in model.each("variables"):
            self._declare(entry, self._names, self.scope, "")
        self.restrictions.append(self.scope.wrapped(model, "restrict-initial", TRUE))
        elements = _elements(model)
        self._uses = Counter(each.need("name", str) for entry in elements for each in entry.each("variables"))
        modules: set[str] = set()
        copies: Counter[str] = Counter()
        self.automata = []
        for entry in elements:
            copies[name := identifier(entry["name"])] += 1
            name += f"_{copies[name]}" * (copies[name] > 1)
            self.automata.append(self._automaton(entry, fresh_name(name, modules)))

    def fresh(self, name: str) -> str:
        return fresh_name(identifier(name), self.taken)

    def _read_constants(self) -> None:
        entries = self._model.each("constants")
        scalars = [entry for entry in entries if not _is_array(entry.any("type"))]
        for entry in scalars:
            self._define(self._names, entry, Name(self.fresh(entry.need("name", str))))
        # An array's length may be a constant, and a later constant may be one of its elements.
        for entry in entries:
            kind = _type(entry)[0]
            scope = replace(self.scope, real=kind == Type.DOUBLE)
            if _is_array(entry["type"]):
                if "value" not in entry:
                    raise entry.error("a constant that is an array must have its value in the file", "")
                self._define(self._names, entry, scope.term(entry["value"], entry))
            else:
                name = next(_leaves(self._names[entry["name"]])).name
                value = scope.scalar(entry, "value") if "value" in entry else None
                self.constants.append(Constant(name, kind, value, at=entry.at))
                self._program = None

    def check_bounds(self) -> None:
        """Refuse a constant whose value, in the file or from outside, is not of its bounded type."""
        for entry in self._model.each("constants"):
            if (bounds := _type(entry)[1]) is None:
                continue
            for value in _elements_of(self._names[entry["name"]]):
                if names_in(value).isdisjoint(self._constants().unset):
                    self._check_bounds(entry, self._constant(value), bounds)

    def _check_bounds(self, entry: JsonObject, value: Expression, bounds: JsonObject) -> None:
        for key, relation, side in (("lower-bound", "<", "below"), ("upper-bound", ">", "above")):
            if key not in bounds:
                continue
            end = self._constant(self.scope.number(bounds, key))
            if self._constant(Binary(relation, value, end, at=entry.at)) == TRUE:
                found, limit = (show_number(value_of(each, self._constants())) for each in (value, end))
                what = f"the constant {entry['name']} is {found}, which is {side} its {key.replace('-', ' ')} {limit}"
                raise entry.error(what, "Change the value, or widen its type.")

    def _constants(self) -> Program:
        """A program of the constants that are declared so far."""
        if self._program is None:
            known = {each.name for each in self.constants}
            holder = Module("constants", (Variable(fresh_name("none", set(self.taken)), Type.BOOL),), ())
            given = {name: value for name, value in self._given.items() if name in known}
            self._program = check([*self.constants, holder], self._model.at.source, given, self._exact, long_ints=True)
        return self._program

    def _folding(self, expression: Expression) -> Expression:
        value = self._constant(expression)
        if isinstance(value, Literal) and not isinstance(expression, Literal):
            self.folded.append(expression)
        return value

    def _constant(self, expression: Expression) -> Expression:
        if isinstance(expression, Literal):
            return expression
        expression = substitute(expression, self._fixed)
        known = {each.name for each in self.constants}
        if not names_in(expression) <= known:
            return expression
        program = self._constants()
        raise_problems(program.unset[name] for name in names_in(expression) if name in program.unset)
        type_of(expression, program)
        try:
            return Literal(value_of(expression, program))
        except Fault:
            return expression

    def _define(self, names: dict[str, Term], entry: JsonObject, term: Term) -> None:
        if names.setdefault(entry.need("name", str), term) is not term:
            raise entry.error(f"the name {entry['name']!r} is declared twice", "Rename one of the two.")

    def _declare(self, entry: JsonObject, names: dict[str, Term], scope: Scope, prefix: str) -> None:
        name = self.fresh(prefix + entry.need("name", str))
        kind, bounds = _type(entry)
        start = None
        if entry.get("initial-value") is not None:
            start = replace(scope, real=kind == Type.DOUBLE).term(entry["initial-value"], entry)
        elif _is_array(entry["type"]) or entry.get("transient"):
            raise entry.error(f"{entry['name']} needs an initial value", "")
        if _is_array(entry["type"]) != isinstance(start, list):
            raise entry.error(f"the initial value of {entry['name']} does not fit its type", "")
        shape = _shaped(name, start)
        self._define(names, entry, shape)
        low = high = None
        if bounds is not None and kind == Type.INT:
            low, high = (
                scope.scalar(bounds, key) if key in bounds else Literal(end)
                for key, end in (("lower-bound", SMALLEST_INT), ("upper-bound", LARGEST_INT))
            )
        for element, value in zip(_leaves(shape), _values(shape, start, entry), strict=True):
            if entry.get("transient"):
                written = element.name if prefix or isinstance(shape, list) else entry["name"]
                self.transients[element.name] = Transient(kind, value or FALSE, written, entry)
                continue
            if kind == Type.DOUBLE:
                what = f"the variable {entry['name']} is a real, and only bools and ints can be part of a state"
                raise entry.error(what, "Make it an int, or transient if it is a reward.")
            self.variables.append(Variable(element.name, kind, low, high, value, at=entry.at))
            if value is not None and entry["name"] not in self._assigned:
                self._fixed[element.name] = value

    def _automaton(self, entry: JsonObject, name: str) -> Automaton:
        names: dict[str, Term] = {}
        scope = _with_functions(replace(self.scope, names=ChainMap(names, self._names)), entry)
        for each in entry.each("variables"):
            is_unique = self._uses[each["name"]] == 1 and identifier(each["name"]) not in self.taken
            self._declare(each, names, scope, "" if is_unique else f"{name}_")
        self.restrictions.append(scope.wrapped(entry, "restrict-initial", TRUE))
        places = entry.each("locations")
        locations: dict[str, Expression] = {}
        for number, place in enumerate(places):
            if "time-progress" in place:
                raise place.error("this location has an invariant, as in a timed automaton", "Clocks are not solved.")
            if place.need("name", str) in locations:
                raise place.error(f"the location {place['name']!r} is declared twice", "Rename one of the two.")
            locations[place["name"]] = Literal(number)
            if 1 < len(places) <= _NAMED_LOCATIONS:
                self.constants.append(Constant(self.fresh(f"{name}_{place['name']}"), Type.INT, Literal(number)))
                locations[place["name"]] = Name(self.constants[-1].name)
        variable = self.fresh(f"{name}_location") if len(places) > 1 or not self.variables else None
        automaton = Automaton(name, entry, scope, variable, locations)
        starts = entry.need("initial-locations", list)
        if not starts:
            raise entry.error("this automaton has no initial location")
        first = automaton.location(starts[0], entry)
        if variable is not None:
            ends = Literal(0), Literal(len(places) - 1)
            self.variables.append(Variable(variable, Type.INT, *ends, None if starts[1:] else first, at=entry.at))
        if starts[1:]:
            self.restrictions.append(disjunction(automaton.is_at(start, entry) for start in starts))
        return automaton


def _elements(model: JsonObject) -> list[JsonObject]:
    """The automaton of each element of the system."""
    automata: dict[str, JsonObject] = {}
    for entry in model.each("automata"):
        if automata.setdefault(entry.need("name", str), entry) is not entry:
            raise entry.error(f"the automaton {entry['name']!r} is declared twice", "Rename one of the two.")
    system = model.need("system", JsonObject)
    if not system.each("elements"):
        raise system.error("the system has no elements")
    for element in system["elements"]:
        if (name := element.need("automaton", str)) not in automata:
            raise element.error(f"unknown automaton {name!r}", suggestion(name, automata))
    return [automata[element["automaton"]] for element in system["elements"]]


def _with_functions(scope: Scope, owner: JsonObject) -> Scope:
    functions = dict(scope.functions)
    inner = replace(scope, functions=functions)
    functions.update({entry.need("name", str): (entry, inner) for entry in owner.each("functions")})
    return inner


def _assigned(model: JsonObject) -> Iterator[str]:
    for edge in (edge for automaton in model.each("automata") for edge in automaton.each("edges")):
        for owner in (edge, *edge.each("destinations")):
            for assignment in owner.each("assignments"):
                target = assignment.any("ref")
                while isinstance(target, JsonObject):
                    target = target.any("exp")
                yield str(target)


def _is_array(kind: Any) -> bool:
    return isinstance(kind, JsonObject) and kind.get("kind") == "array"


def _type(entry: JsonObject) -> tuple[Type, JsonObject | None]:
    """That of a declaration or of its elements, and the object with its bounds."""
    kind = entry.any("type")
    bounds = None
    while _is_array(kind):
        kind = kind.any("base")
    if isinstance(kind, JsonObject) and kind.get("kind") == "bounded":
        kind, bounds = kind.any("base"), kind
    if kind in ("clock", "continuous"):
        what = "a clock, as in a timed automaton" if kind == "clock" else "continuous, as in a hybrid automaton"
        raise entry.error(f"{entry.get('name')} is {what}", "Only mdp, dtmc, ctmc and ma models can be read.")
    if not isinstance(kind, str) or kind not in _TYPES:
        raise entry.error(
            f"the type {kind.get('kind') if isinstance(kind, JsonObject) else kind!r} is not supported", ""
        )
    return _TYPES[kind], bounds


def _shaped(name: str, like: Term | None) -> Term:
    return [_shaped(f"{name}[{k}]", each) for k, each in enumerate(like)] if isinstance(like, list) else Name(name)


def _leaves(shape: Term) -> Iterator[Name]:
    return (each for each in _elements_of(shape) if isinstance(each, Name))


def _elements_of(term: Term) -> Iterator[Expression]:
    if isinstance(term, list):
        for each in term:
            yield from _elements_of(each)
    else:
        yield term


def _values(shape: Term, start: Term | None, entry: JsonObject) -> list[Expression | None]:
    return [None] if start is None else [value for _, value in paired(shape, start, entry)]
