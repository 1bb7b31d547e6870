"""A TOML document with the place of each key and value, and syntax errors with a caret and a mend.

`tomllib` keeps no places. So a copy of the text, with each value replaced by its own offsets, is parsed as well: it
has the same shape as the document.
"""

import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeAlias

from prism_resilience.errors import InputError, LimitError
from prism_resilience.language.source import Position, Source, error_at

Keys: TypeAlias = tuple[str | int, ...]

_STRING = r'''"""(?:[^"\\]|\\.|""?(?!"))*+"{3,5}|\'\'\'.*?'{3,5}|"(?:[^"\\]|\\.)*+"|'[^']*\''''
_PIECE = re.compile(
    rf"#[^\n]*|^[ \t]*(?P<header>\[\[[ \t]*\w+[ \t]*\]\])"
    rf"|(?P<key>{_STRING}|[\w-]++)(?:[ \t]*=[ \t]*(?P<value>{_STRING}|[^\[{{,}}\]\n#]++))?",
    re.DOTALL | re.MULTILINE,
)
_WHERE = re.compile(r" \(at (?:line (\d+), column (\d+)|end of document)\)")
_ESCAPED_LABEL = re.compile(r'\\"(\w*)\\"')
_PASTED = {"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u2018": "'", "\u2019": "'", "\u2013": "-", "\u2212": "-"}
_MENDS = (
    (r"\s*\[rules?\]", "Start each rule with [[rule]], in double brackets."),
    (r"\s*```", "Leave out the lines with ```, which are Markdown."),
    (r"\s*//", "A comment starts with # here."),
    (r"\s*\w+\s*:|[^\"']*\{[^}]*:", "Write = between a key and its value."),
    (r'\s*when\s*=\s*".*".*".*"', """Put a condition that names a "label" in single quotes: when = '"up" & x=1'."""),
    (r"\s*(when|choose)\s*=\s*[^\s\"'{]", 'Put the text in quotes: when = "s=2", choose = "beta".'),
    (r".*=\s*\d+\s*/\s*\d", 'Put a fraction in quotes: "1/3".'),
    (r".*=\s*\d+,\d", "Write a decimal point: 0.8."),
    (r".*=\s*\.\d|.*\d\s*%", "Write a probability like 0.8."),
    (r"[^\"']*\{[^\"']*@", 'Put a name with @ in quotes: { "go@pump.2" = 0.5, ... }.'),
    (r"[^}]*\{[^}]*$", "Keep { ... } on one line."),
    (r".*;\s*$", "Leave out the semicolon."),
    (r'[^"]*"[^"]*$', 'Close the quotes. Text over several lines goes in triple quotes: """...""".'),
)


class Document:
    def __init__(self, source: Source) -> None:
        self.source = source
        try:
            self.content = tomllib.loads(source.text, parse_float=Decimal)
        except tomllib.TOMLDecodeError as problem:
            raise _syntax_error(source, str(problem)) from None
        except (RecursionError, ValueError, ArithmeticError):
            raise LimitError(f"{source.name}: the rules are nested too deeply, or hold too long a number.") from None
        try:
            self._places = tomllib.loads(_PIECE.sub(_as_offsets, source.text))
        except tomllib.TOMLDecodeError:
            # Only an array of arrays, which is no part of any rules, looks like a header where there is none.
            self._places = {}

    def key_at(self, keys: Keys) -> Position:
        """Where the last of the keys stands, or the first thing in its table."""
        return Position(self.source, self._offsets(keys)[0])

    def value_at(self, keys: Keys) -> Position:
        return Position(self.source, self._offsets(keys)[1])

    def text_at(self, keys: Keys, value: str) -> tuple[str, Position]:
        """A string value for the expression parser, and its start. Escaped quotes are padded, so columns hold."""
        _, start, end = self._offsets(keys)
        written = self.source.text[start:end]
        quotes = 3 if written[:3] in ('"""', "'''") else 1
        inner = written[quotes:-quotes]
        if written.startswith('"'):
            inner = _ESCAPED_LABEL.sub(r' "\1" ', inner)
        # What the string means is tomllib's to say.
        same = "".join(inner.split()) == "".join(value.split())
        return inner if same else value, Position(self.source, start + quotes)

    def _offsets(self, keys: Keys) -> tuple[int, ...]:
        """Those of the key, and of the start and the end of the value."""
        node: Any = self._places
        for key in keys:
            with suppress(LookupError, TypeError):
                node = node[key]
        found = min(_all_offsets(node), default=None)
        return found or (self._offsets(keys[:-1]) if keys else (0, 0, 0))


def _as_offsets(piece: re.Match[str]) -> str:
    if piece["header"]:
        return f'{piece[0]}\n"\\u0000" = "{piece.start("header")} {piece.start("header")} {piece.end()}"'
    if piece["value"] and piece["value"].strip():
        return f'{piece["key"]} = "{piece.start()} {piece.start("value")} {piece.end()}"'
    return piece[0]


def _all_offsets(node: Any) -> Iterator[tuple[int, ...]]:
    if isinstance(node, str):
        yield tuple(map(int, node.split()))
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            if isinstance(node, dict) or isinstance(child, dict):
                yield from _all_offsets(child)


def _syntax_error(source: Source, message: str) -> InputError:
    text = source.text
    where = _WHERE.search(message)
    offset = len(text.rstrip())
    if where and where[1]:
        offset = sum(len(line) + 1 for line in text.split("\n")[: int(where[1]) - 1]) + int(where[2]) - 1
    start = text.rfind("\n", 0, offset) + 1
    line = text[start:].partition("\n")[0]
    what = _WHERE.sub("", message)
    for column, character in enumerate(line.partition("#")[0]):
        if character in _PASTED:
            what = f"the typographic character {character} (U+{ord(character):04X}) is not TOML"
            return error_at(Position(source, start + column), what, f"Write {_PASTED[character]} in its place.")
    if "overwrite" in what and re.match(r"\s*(when|choose)\b", line):
        what = f"the rule has a second '{line.partition('=')[0].strip()}'"
        return error_at(Position(source, start), what, "Start each rule with a line [[rule]].")
    mend = next((mend for pattern, mend in _MENDS if re.match(pattern, line[:300])), "")
    return error_at(Position(source, offset), f"this is not valid TOML: {what[:1].lower()}{what[1:]}", mend)
