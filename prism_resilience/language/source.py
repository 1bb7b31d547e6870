"""Text that a user wrote, places in it, and errors that point at them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import NamedTuple

from prism_resilience.errors import InputError

_SHOWN_WIDTH = 110
_SHOWN_PROBLEMS = 50
_SHOWN_NAMES = 20


@dataclass(frozen=True, eq=False)
class Source:
    """A text whose lines end in a line feed. `name` is its file, or the option that gave it."""

    name: str
    text: str = field(repr=False)


class Position(NamedTuple):
    """A place in a source. Lines and columns count from 1."""

    source: Source
    offset: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.offset) + 1

    @property
    def column(self) -> int:
        return self.offset - self.source.text.rfind("\n", 0, self.offset)

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def excerpt(self) -> str:
        """The line, cut to fit a screen, with a caret under this place."""
        text = self.source.text
        start = self.offset - self.column + 1
        first = start if self.offset - start < _SHOWN_WIDTH else self.offset - _SHOWN_WIDTH // 2
        before = ("..." if first > start else "") + text[first : self.offset]
        after = text[self.offset : self.offset + _SHOWN_WIDTH].partition("\n")[0]
        room = max(_SHOWN_WIDTH - len(before), 20)
        line = before + after[:room] + ("..." if len(after) > room else "")
        shown = "".join(character if character.isprintable() else " " for character in line)
        return f"    {shown.rstrip()}\n    {' ' * len(before)}^"


NOWHERE = Position(Source("", ""), 0)
"""The position of syntax that the program made."""


class Diagnostic(NamedTuple):
    """What is wrong, where, and what would mend it."""

    at: Position
    what: str
    mend: str = ""

    def __str__(self) -> str:
        lines = [f"{self.at}: {self.what}", self.at.excerpt()] if self.at.source.name else [self.what]
        return "\n".join([*lines, self.mend] if self.mend else lines)


def error_at(at: Position, what: str, mend: str = "", kind: type[InputError] = InputError) -> InputError:
    """An error that reads `FILE:LINE:COLUMN: what`, shows the line with a caret, and gives the mend."""
    return kind(str(Diagnostic(at, what, mend)))


def raise_problems(problems: Iterable[Diagnostic]) -> None:
    """Raise one error for all the problems, in the order of the text, if there are any."""
    ordered = sorted(dict.fromkeys(problems), key=lambda problem: (problem.at.source.name, problem.at.offset))
    if not ordered:
        return
    shown = [str(problem) for problem in ordered[:_SHOWN_PROBLEMS]]
    if len(ordered) > len(shown):
        shown.append("... and more errors.")
    raise InputError("\n\n".join(shown))


class Diagnostics(list[Diagnostic]):
    """Collects problems, and raises them once there are more than anyone would read."""

    def append(self, problem: Diagnostic) -> None:
        super().append(problem)
        if len(self) > 2 * _SHOWN_PROBLEMS:
            raise_problems(self)


def suggestion(name: str, known: Iterable[str]) -> str:
    """`Did you mean ...?` with the nearest of the known names, or nothing if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known if candidate != name}
    nearest = get_close_matches(name.lower()[:100], by_lower_case, n=1)
    return f"Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def listing(names: Iterable[str]) -> str:
    """The names with commas between, cut short if there are many."""
    every = list(names)
    more = f" and {len(every) - _SHOWN_NAMES:,} more" if len(every) > _SHOWN_NAMES else ""
    return ", ".join(every[:_SHOWN_NAMES]) + more
