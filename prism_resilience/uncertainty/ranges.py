"""Which constants can vary, and the ranges that `--vary` gives them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.evaluation import constant_value
from prism_resilience.language.program import Program
from prism_resilience.language.reserved import as_declared
from prism_resilience.language.source import Diagnostic, listing, suggestion
from prism_resilience.language.syntax import Expression, Literal, Name, Type
from prism_resilience.language.traversal import leftmost, names_behind
from prism_resilience.model.requirement import Promise
from prism_resilience.model.selection import Selection, errors_meant
from prism_resilience.numerals import numeral, read_number
from prism_resilience.numeric.arrays import Numbers

Point: TypeAlias = Mapping[str, float]
"""Values for some constants. The others keep their estimates."""

_FORMS = "Write NAME=LOW:HIGH, NAME=20% or NAME=x2."


@dataclass(frozen=True, eq=False)
class Box:
    """A range for each of some constants. At the corner c, constant k is at its high end if bit k of c is set."""

    names: tuple[str, ...]
    low: Numbers
    high: Numbers

    @property
    def corners(self) -> int:
        return 1 << len(self.names)

    @property
    def middle(self) -> Numbers:
        """The geometric one where a range is positive, since estimates are off by factors."""
        return np.where(
            self.low > 0, np.sqrt(np.abs(self.low)) * np.sqrt(np.abs(self.high)), (self.low + self.high) / 2
        )

    def point(self, values: Numbers) -> dict[str, float]:
        return dict(zip(self.names, np.clip(values, self.low, self.high).tolist(), strict=True))

    def corner(self, number: int) -> dict[str, float]:
        return self.point(np.where(number >> np.arange(len(self.names)) & 1, self.high, self.low))

    def halves(self, k: int) -> tuple["Box", "Box"]:
        is_cut = np.arange(len(self.names)) == k
        lower = replace(self, high=np.where(is_cut, self.middle, self.high))
        upper = replace(self, low=np.where(is_cut, self.middle, self.low))
        return lower, upper

    def ranges(self) -> dict[str, tuple[float, float]]:
        return dict(zip(self.names, zip(self.low.tolist(), self.high.tolist(), strict=True), strict=True))

    def texts(self) -> tuple[str, ...]:
        """As `--vary` takes them."""
        return tuple(f"{name}={low!r}:{high!r}" for name, (low, high) in self.ranges().items())


def show_point(point: Point) -> str:
    return ", ".join(f"{name}={value:.9g}" for name, value in point.items())


def estimate(program: Program, name: str) -> float:
    return float(constant_value(program, name) or 0)


def program_at(program: Program, point: Point) -> Program:
    """Constants that are defined from those of `point` follow them."""
    values = {name: Literal(Fraction(repr(value)), at=program.constants[name].at) for name, value in point.items()}
    return replace(program, constants={**program.constants, **values})


def read_by(program: Program, expressions: Iterable[Expression]) -> set[str]:
    """The names behind the expressions."""
    return {name for expression in expressions for name in names_behind(expression, program.definitions)}


def check_format(program: Program, wanted: str) -> None:
    if not program.constants:
        raise InputError(
            f"{program.source.name}: {wanted} needs a model with constants, and this one has none. "
            "Give each estimate a name, in the PRISM language or JANI: "
            "a DRN or UMB file, or a model of stormpy, only lists numbers."
        )


class VariableConstants:
    """The constants of a model, and why each can or cannot vary."""

    def __init__(self, program: Program, selection: Selection, promise: Promise) -> None:
        self._program = program
        self._fixed: dict[str, tuple[str, Expression]] = {}
        for role, expression in _structure(program, selection, promise):
            for name in names_behind(expression, program.definitions):
                self._fixed.setdefault(name, (role, expression))

    def names(self) -> list[str]:
        """Those that can."""
        program = self._program
        transient = program.reward_aliases.keys() | program.set_on_edges
        doubles = (name for name in program.constants if program.types[name] == Type.DOUBLE)
        return [name for name in doubles if name not in self._fixed and name not in transient]

    def check(self, given: str) -> str:
        """The constant's name as it is declared. Refuses one that cannot vary."""
        program = self._program
        check_format(program, "--vary")
        name = as_declared(given, program.constants)
        if name not in program.constants:
            can = self.names()
            there = f"It can vary {listing(can)}." if can else "It has none that can vary."
            raise InputError(
                f"--vary {given}: the model has no such constant. {there} {suggestion(given, can)}".strip()
            )
        instead = "To compare some of its values, use sweep --scheduler."
        if program.types[name] != Type.DOUBLE:
            kind = program.types[name]
            raise InputError(f"--vary {given}: it is declared {kind}, and only a double can vary. {instead}")
        if name in self._fixed:
            role, expression = self._fixed[name]
            mend = f"Only probabilities, rates, payoffs and durations may read a constant that varies. {instead}"
            raise InputError(
                str(Diagnostic(leftmost(expression).at, f"{name} cannot vary, since {role} reads it", mend))
            )
        return name

    def box(self, texts: Sequence[str], default: str | None = None) -> Box:
        """That of the values of `--vary`. A name with no range takes the `default`, if there is one."""
        ranges: dict[str, tuple[float, float]] = {}
        for text in texts:
            given, equals, extent = (part.strip() for part in text.partition("="))
            if not given or not (equals or default):
                raise InputError(f"--vary {text}: a name and a range are needed. {_FORMS}")
            name = self.check(given)
            if name in ranges:
                raise InputError(f"--vary {name} is given twice")
            value = Fraction(constant_value(self._program, name) or 0)
            ranges[name] = _range(text, extent if equals else default or "", value)
        low, high = np.array(list(ranges.values())).reshape(-1, 2).T
        return Box(tuple(ranges), low, high)


def _range(text: str, extent: str, value: Fraction) -> tuple[float, float]:
    ends: list[Fraction | None] = []
    if extent.endswith("%"):
        if (percent := read_number(extent[:-1])) is not None and percent >= 0:
            ends = [value - abs(value) * percent / 100, value + abs(value) * percent / 100]
    elif extent.startswith("x"):
        if (factor := read_number(extent[1:])) is not None and factor > 0:
            ends = [min(value / factor, value * factor), max(value / factor, value * factor)]
    else:
        ends = list(map(read_number, extent.split(":")))
    if len(ends) != 2 or (low := ends[0]) is None or (high := ends[1]) is None or max(abs(low), abs(high)) > 10**300:
        raise InputError(f"--vary {text}: '{extent}' is not a range. {_FORMS}")
    if low > high:
        raise InputError(f"--vary {text}: the range ends before it starts. {_FORMS}")
    if not float(low) <= float(value) <= float(high):
        raise InputError(
            f"--vary {text}: the range must hold the estimate, which is the constant's value in the model, "
            f"{numeral(value)}. Widen the range, or change that value."
        )
    return float(low), float(high)


def _structure(program: Program, selection: Selection, promise: Promise) -> Iterator[tuple[str, Expression]]:
    """What must be the same at all values, since the states, the scheduler's memory or the promise hang on it."""
    for command in program.commands:
        yield "this guard", command.guard
        yield from (("this update", each.value) for update in command.updates for each in update.assignments)
    for variable in program.variables:
        yield from (("this declaration", end) for end in (variable.low, variable.high, variable.initial) if end)
    if program.initial:
        yield "this initial condition", program.initial
    for label in (selection.error, selection.operational, *program.labels.values()):
        yield "this label", label
    yield from (("this cost", part) for item in selection.cost for part in (item.guard, item.value))
    yield from (("this guard", item.guard) for item in (*selection.payoff, *(selection.duration or ())))
    for requirement in promise.requirements:
        if requirement.condition is not None:
            yield "this requirement", errors_meant(program, requirement.condition)
    for name in ("repair_bound", "repair_threshold"):
        if name in program.constants:
            yield "the requirement", Name(name, at=program.constants[name].at)
    yield from (("this index or size", expression) for expression in program.folded)
