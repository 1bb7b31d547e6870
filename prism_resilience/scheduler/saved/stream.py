"""Reads a large JSON object piece by piece, in any layout, encoding and order of keys, packed with gzip or not.

Python's own decoder reads each piece. This module only walks the outer object and one array in it, and keeps count of
lines, which the streaming libraries do not.
"""

import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, TextIO

from prism_resilience.errors import InputError, LimitError
from prism_resilience.files import AnyPath, clean_text

MAX_PIECE = 200_000_000
"""The most characters in one value that is read whole."""

_GZIP_MARK = b"\x1f\x8b"
_CHUNK = 1 << 20
_SPACE = re.compile(r"\s*")
_UNFINISHED = re.compile(r'\s*(?:"(?:[^"\\\n]|\\.)*+\\?|[-+.\w\\]*)')
"""What is left of a value that the end of the text cuts through."""


@contextmanager
def opened(path: AnyPath) -> Iterator["Stream"]:
    try:
        with ExitStack() as stack:
            data: Any = stack.enter_context(Path(path).open("rb"))
            if data.peek(2).startswith(_GZIP_MARK):
                data = stack.enter_context(gzip.GzipFile(fileobj=data))
            yield Stream(io.TextIOWrapper(data, json.detect_encoding(data.peek(4)[:4]), "replace"), str(path))
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the scheduler is cut off or damaged: it cannot be unpacked.") from None
    except OSError as problem:
        raise InputError(f"{path}: cannot read the scheduler: {(problem.strerror or str(problem)).lower()}") from None


def looks_like_json(path: AnyPath) -> bool:
    """A pipe can be read only once, and is not looked into."""
    if not os.path.isfile(path):  # noqa: PTH113
        return False
    with opened(path) as stream:
        return stream.peek() == "{"


class Stream:
    def __init__(self, file: TextIO, name: str) -> None:
        self.name = name
        self._file = file
        self._decoder = json.JSONDecoder(object_pairs_hook=_without_repeats, parse_float=_number)
        self._text = ""
        self._at = 0
        self._line = 1
        self._counted = 0

    @property
    def line(self) -> int:
        """The line on which the next value starts."""
        self.peek()
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def members(self) -> Iterator[str]:
        """The keys of the outer object. After each, the caller takes `value` or all of `items`."""
        for _ in self._between("{", "}"):
            if self.peek() != '"':
                raise self._broken("expected a key in double quotes")
            key = self.value()
            self._take(":")
            yield key
        if self.peek():
            raise self._broken("more text follows the scheduler")

    def items(self) -> Iterator[tuple[int, Any]]:
        """The values of an array, each with its line."""
        for _ in self._between("[", "]"):
            yield self.line, self.value()

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as problem:
                cut = _UNFINISHED.fullmatch(self._text, problem.pos)
                if cut and self._read_more():
                    continue
                self._at = len(self._text) if cut and not self._text.rstrip().endswith("}") else problem.pos
                raise self._broken(problem.msg.lower().removesuffix(" at")) from None
            except (ValueError, RecursionError) as problem:
                raise self._broken(str(problem) if isinstance(problem, ValueError) else "nested too deeply") from None
            # A number may go on in the next chunk.
            if end + 2 < len(self._text) or not self._read_more():
                self._at = end
                return value

    def _between(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() != closing:
            yield
            while self.peek() == ",":
                self._at += 1
                yield
        self._take(closing, f"',' or '{closing}'")

    def _take(self, sign: str, expected: str = "") -> None:
        if self.peek() != sign:
            raise self._broken(f"expected {expected or repr(sign)}")
        self._at += 1

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            self._at = space.end() if space else self._at
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def _read_more(self) -> bool:
        """Drop what has been read, and at least double what has not."""
        waiting = len(self._text) - self._at
        if waiting > MAX_PIECE:
            raise LimitError(f"{self.name}: one value in the scheduler is past the limit of {MAX_PIECE:,} characters.")
        more = self._file.read(max(_CHUNK, waiting))
        if more:
            self._line += self._text.count("\n", self._counted, self._at)
            self._text = self._text[self._at :] + clean_text(more)
            self._at = 0
            self._counted = 0
        return bool(more)

    def _broken(self, what: str) -> InputError:
        if not self.peek() or self._text[self._at :] in (".", "e", "e-", "e+"):
            return InputError(f"{self.name}:{self.line}: the scheduler is cut off: the file ends too early.")
        near = self._text[self._at : self._at + 30].partition("\n")[0]
        return InputError(f"{self.name}:{self.line}: the scheduler is not valid JSON: {what}, at {near!r}.")


def _number(text: str) -> int | float:
    """JSON has one kind of number, and some tools write 2 as 2.0."""
    value = float(text)
    return int(value) if value.is_integer() else value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        keys = sorted(key for key, _ in pairs)
        raise ValueError(f"the key {next(a for a, b in pairwise(keys) if a == b)!r} is there twice")
    return members
