"""JANI's `nondet`, which selects a number: an edge for each number that it may select."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from prism_resilience.language.syntax import Literal
from prism_resilience.sources.jani.document import JsonObject, inside
from prism_resilience.sources.jani.expressions import Scope

_MOST_WAYS = 10_000
_FORM = "Only trc or floor of a selection between two whole constants is read, as in 1 ≤ i ∧ i ≤ N."


def ways_to_select(edge: JsonObject, scope: Scope) -> Iterator[Scope]:
    """The scope, with the selections of the edge made in each possible way."""
    roundings = [
        node
        for node in inside([edge.get("assignments"), edge.get("destinations")])
        if isinstance(node, JsonObject) and node.get("op") in ("trc", "floor") and _is_selection(node.get("exp"))
    ]
    if roundings and "rate" in edge:
        raise edge.error("this edge has a rate, so nobody can select a number (nondet) on it", "")
    ranges = [_range(node["exp"], scope) for node in roundings]
    if math.prod(map(len, ranges)) > _MOST_WAYS:
        raise edge.error(f"this edge selects its numbers (nondet) in more than {_MOST_WAYS:,} ways", "")
    for numbers in itertools.product(*ranges):
        yield replace(scope, selected=dict(zip(map(id, roundings), numbers, strict=True)))


def _is_selection(node: object) -> bool:
    return isinstance(node, JsonObject) and node.get("op") == "nondet"


def _range(selection: JsonObject, scope: Scope) -> range:
    name = selection.need("var", str)
    condition = selection.any("exp")
    is_pair = isinstance(condition, JsonObject) and condition.get("op") == "∧"
    ends = {}
    for part in (condition.need("left", JsonObject), condition.need("right", JsonObject)) if is_pair else ():
        sides = {"≤": ("left", "right"), "≥": ("right", "left")}.get(part.need("op", str), ())
        for place, (own, other) in enumerate(itertools.permutations(sides, 2) if sides else ()):
            if part.any(own) == name:
                ends[("high", "low")[place]] = scope.constant(scope.scalar(part, other))
    low, high = (getattr(ends.get(end), "value", None) for end in ("low", "high"))
    if not all(isinstance(end, Literal) for end in ends.values()) or type(low) is not int or type(high) is not int:
        raise selection.error("this selection (nondet) is not supported", _FORM)
    if low > high:
        raise selection.error(f"there is no number from {low} to {high} to select", "")
    return range(low, high + 1)
