"""A JSON text as objects that know their place in it, so that an error can point there."""

import json
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, TypeVar

from prism_resilience.errors import InputError
from prism_resilience.language.limits import MAX_DIGITS
from prism_resilience.language.source import Position, Source, error_at

Kind = TypeVar("Kind")

_BRACES = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}]')


class JsonObject(dict[str, Any]):
    """A JSON object."""

    at: Position

    def need(self, key: str, kind: type[Kind]) -> Kind:
        value = self.any(key)
        if kind is int and isinstance(value, Fraction) and value.denominator == 1:
            value = int(value)
        if not isinstance(value, kind):
            wanted = {str: "text in quotes", list: "an array", JsonObject: "an object", int: "a whole number"}
            raise self.error(f'"{key}" must be {wanted[kind]} here')
        return value

    def any(self, key: str) -> Any:
        if key not in self:
            raise self.error(f'this object has no "{key}"')
        return self[key]

    def each(self, key: str) -> list["JsonObject"]:
        """The objects of an array that may be left out."""
        members = self.need(key, list) if key in self else []
        if not all(isinstance(member, JsonObject) for member in members):
            raise self.error(f'"{key}" must be an array of objects here')
        return members

    def error(self, what: str, mend: str = "See jani-spec.org for the format.") -> InputError:
        return error_at(self.at, what, mend)


def inside(node: object) -> Iterator[object]:
    """A JSON value, and all values in it."""
    waiting = [node]
    while waiting:
        yield (each := waiting.pop())
        waiting += each.values() if isinstance(each, dict) else each if isinstance(each, list) else ()


def read_document(source: Source) -> JsonObject:
    """The text must start with a brace. Decimals are read as fractions."""
    openings = _openings(source.text)

    def entry(pairs: list[tuple[str, Any]]) -> JsonObject:
        made = JsonObject(pairs)
        made.at = Position(source, next(openings))
        if len(made) < len(pairs):
            for key, value in pairs:
                if key != "comment" and value != made[key]:
                    raise made.error(f'this object has "{key}" twice', "Keep one of the two.")
        return made

    def decimal(text: str) -> Fraction:
        if len(text) > MAX_DIGITS or len(text.lower().partition("e")[2].lstrip("+-0")) > 3:
            raise error_at(Position(source, source.text.find(text)), "this number is too long, or past any double")
        return Fraction(text)

    def whole(text: str) -> int:
        return int(decimal(text) if len(text) > MAX_DIGITS else text)

    try:
        document: JsonObject = json.loads(source.text, object_pairs_hook=entry, parse_float=decimal, parse_int=whole)
    except json.JSONDecodeError as problem:
        mend = "Is the file cut off?" if source.text.count("{") > source.text.count("}") else ""
        raise error_at(Position(source, problem.pos), f"this is not valid JSON: {problem.msg}", mend) from None
    return document


def _openings(text: str) -> Iterator[int]:
    """Where each object starts, in the order in which they end."""
    unclosed = []
    for match in _BRACES.finditer(text):
        if match[0] == "{":
            unclosed.append(match.start())
        elif match[0] == "}":
            yield unclosed.pop()
