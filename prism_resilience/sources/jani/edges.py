"""The edges of JANI automata as commands, with what they earn."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

from prism_resilience.language.syntax import (
    ONE,
    SAME,
    TRUE,
    Assignment,
    Binary,
    Command,
    Conditional,
    Expression,
    Literal,
    Name,
    Type,
    Update,
)
from prism_resilience.language.traversal import balanced, conjunction, names_in, substitute
from prism_resilience.sources.jani.declarations import Automaton, Transient
from prism_resilience.sources.jani.document import JsonObject
from prism_resilience.sources.jani.expressions import Scope, Term, paired


class Write(NamedTuple):
    """An assignment. It sees what those of lower levels have written."""

    level: int
    variable: str
    value: Expression
    condition: Expression
    """Says, for an array, whether the index picks this element."""
    entry: JsonObject


class Destination(NamedTuple):
    probability: Expression
    writes: tuple[Write, ...]


class JaniEdge(NamedTuple):
    entry: JsonObject
    action: str | None
    location: Expression
    guard: Expression
    rate: Expression | None
    destinations: tuple[Destination, ...]
    idle: tuple[bool, ...] = (False,)
    """Per automaton that takes part, whether it just loops on an enabled input, as it does at any location."""

    @property
    def writes(self) -> Iterator[Write]:
        return (write for destination in self.destinations for write in destination.writes)


class Earning(NamedTuple):
    reward: str
    location: Expression
    value: Expression
    is_mean: bool
    """Whether the destinations earn different amounts."""


def read_edge(entry: JsonObject, automaton: Automaton, transients: Mapping[str, Transient]) -> JaniEdge:
    scope = automaton.scope
    destinations = []
    for each in entry.each("destinations"):
        assignments = entry.each("assignments") + each.each("assignments")
        writes = [write for assignment in assignments for write in read_writes(assignment, scope, transients)]
        there = automaton.location(each.any("location"), each)
        if automaton.variable is not None and each["location"] != entry.get("location"):
            writes.append(Write(0, automaton.variable, there, TRUE, each))
        destinations.append(Destination(scope.wrapped(each, "probability", ONE), tuple(writes)))
    if not destinations:
        raise entry.error("this edge has no destination")
    return JaniEdge(
        entry,
        entry.need("action", str) if "action" in entry else None,
        automaton.is_at(entry.any("location"), entry),
        scope.wrapped(entry, "guard", TRUE),
        scope.wrapped(entry, "rate", ONE) if "rate" in entry else None,
        tuple(destinations),
    )


def read_writes(entry: JsonObject, scope: Scope, transients: Mapping[str, Transient]) -> Iterator[Write]:
    level = entry.need("index", int) if "index" in entry else 0
    reference = entry.any("ref")
    targets = list(_targets(reference, entry, scope))
    first = targets[0][1]
    while isinstance(first, list) and first:
        first = first[0]
    is_real = isinstance(first, Name) and first.name in transients and transients[first.name].type == Type.DOUBLE
    value = replace(scope, real=is_real).term(entry.any("value"), entry)
    for condition, target in targets:
        for variable, new in paired(target, value, entry):
            if not isinstance(variable, Name):
                raise entry.error("this assigns to something that is no variable", "")
            yield Write(level, variable.name, new, condition, entry)


def _targets(reference: Any, owner: JsonObject, scope: Scope) -> Iterator[tuple[Expression, Term]]:
    """What may be assigned, each with the condition on the indices under which it is."""
    if not (isinstance(reference, JsonObject) and reference.get("op") == "aa"):
        yield TRUE, scope.term(reference, owner)
        return
    for condition, array in _targets(reference.any("exp"), reference, scope):
        if not isinstance(array, list) or not array:
            raise reference.error("this takes an element of something that has none", "")
        index = scope.index(reference, len(array))
        if isinstance(index, int):
            yield condition, array[index]
        else:
            yield from ((both(condition, Binary("=", index, Literal(k))), each) for k, each in enumerate(array))


def interact(parts: Sequence[Sequence[JaniEdge]], transients: Mapping[str, Transient]) -> bool:
    """Whether edges that fire together may write one variable, or read what another has written in that step."""
    first: dict[str, dict[int, int]] = {}
    for part, edges in enumerate(parts):
        for write in (write for edge in edges for write in edge.writes):
            levels = first.setdefault(write.variable, {})
            levels[part] = min(levels.get(part, write.level), write.level)
    if any(len(levels) > 1 and not _is_label(name, transients) for name, levels in first.items()):
        return True
    lowest = min((level for levels in first.values() for level in levels.values()), default=0)
    return any(
        other != part and level < write.level
        for part, edges in enumerate(parts)
        for write in (write for edge in edges for write in edge.writes if write.level > lowest)
        for name in {write.variable} | names_in(write.value) | names_in(write.condition)
        for other, level in first.get(name, {}).items()
    )


def joined(edges: Sequence[JaniEdge]) -> JaniEdge:
    """One edge that does what these do together."""
    rates = [edge.rate for edge in edges if edge.rate is not None]
    destinations = (
        Destination(_product([each.probability for each in ways]), sum((each.writes for each in ways), ()))
        for ways in itertools.product(*(edge.destinations for edge in edges))
    )
    location, guard = (reduce(both, parts) for parts in zip(*((e.location, e.guard) for e in edges), strict=True))
    rate = _product(rates) if rates else None
    idle = tuple(each for edge in edges for each in edge.idle)
    return JaniEdge(edges[0].entry, edges[0].action, location, guard, rate, tuple(destinations), idle)


def as_command(edge: JaniEdge, action: str, transients: Mapping[str, Transient]) -> tuple[Command, tuple[Earning, ...]]:
    """In an edge, a transient variable has its default until it is assigned."""
    defaults = {name: each.default for name, each in transients.items()}
    effects = [effect(destination.writes, defaults) for destination in edge.destinations]
    chances = [_given(destination.probability, defaults) for destination in edge.destinations]
    rate = ONE if edge.rate is None else _given(edge.rate, defaults)
    updates = tuple(
        Update(_product([rate, chance]), tuple(new[name] for name in new if name not in transients), at=chance.at)
        for chance, new in zip(chances, effects, strict=True)
    )
    earnings = []
    for name in dict.fromkeys(name for new in effects for name in new):
        if name in transients and transients[name].type != Type.BOOL:
            unassigned = Literal(0) if is_zero(defaults[name]) else defaults[name]
            amounts = [new[name].value if name in new else unassigned for new in effects]
            is_mean = any(amount != amounts[0] for amount in amounts[1:])
            shares = [_product(pair) for pair in zip(chances, amounts, strict=True)]
            earnings.append(Earning(name, edge.location, balanced("+", shares) if is_mean else amounts[0], is_mean))
    guard = both(edge.location, _given(edge.guard, defaults))
    return Command(action, guard, updates, timed=edge.rate is not None, at=edge.entry.at), tuple(earnings)


def effect(writes: Sequence[Write], defaults: Mapping[str, Expression]) -> dict[str, Assignment]:
    """The new values, in terms of the state before the step."""
    known = dict(defaults)
    done = {}
    for _, level in itertools.groupby(sorted(writes, key=lambda each: each.level), lambda each: each.level):
        by_variable = defaultdict(list)
        for write in level:
            now = write._replace(value=_given(write.value, known), condition=_given(write.condition, known))
            by_variable[write.variable].append(now)
        for name, own in by_variable.items():
            known[name] = at_once(own, known.get(name) or Name(name))
            done[name] = Assignment(name, known[name], at=own[-1].entry.at)
    return done


def at_once(writes: Sequence[Write], otherwise: Expression) -> Expression:
    """The value that simultaneous writes give one variable. Those whose conditions hold together must agree."""
    result = otherwise
    for place, write in reversed(list(enumerate(writes))):
        value = write.value
        for later in writes[place + 1 :]:
            if later.value != write.value:
                value = Binary(SAME, value, provided(later.condition, later.value, write.value), at=later.entry.at)
        result = provided(write.condition, value, result)
    return result


def provided(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    return then if condition == TRUE else Conditional(condition, then, otherwise, at=then.at)


def is_zero(value: Expression) -> bool:
    return isinstance(value, Literal) and value.type != Type.BOOL and value.value == 0


def _is_label(name: str, transients: Mapping[str, Transient]) -> bool:
    return name in transients and transients[name].type == Type.BOOL


def both(left: Expression, right: Expression) -> Expression:
    return conjunction(each for each in (left, right) if each != TRUE)


def _given(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    return substitute(expression, values) if values and not names_in(expression).isdisjoint(values) else expression


def _product(factors: Sequence[Expression]) -> Expression:
    kept = [factor for factor in factors if factor != ONE] or [factors[-1]]
    return reduce(lambda left, right: Binary("*", left, right, at=left.at), kept)
