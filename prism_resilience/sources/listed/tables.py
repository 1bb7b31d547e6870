"""Functions of a listed model's variables: looked up when they are evaluated, and spelt out for a PRISM export."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import Binary, Call, Conditional, Expression, Literal, Name, Type, Unary
from prism_resilience.numeric.arrays import Ints
from prism_resilience.sources.listed.listing import ListedNumbers

MAX_SPELT_OUT = 100_000
"""The transitions of a model that is written as PRISM text."""


class Valuations:
    """Finds states by the values of their variables."""

    def __init__(self, values: Mapping[str, Array], transitions: int) -> None:
        self.values = values
        self.transitions = transitions
        self.names = tuple(map(Name, values))
        keys = _hashed(list(values.values()))
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    @property
    def are_distinct(self) -> bool:
        return bool(np.diff(self._keys).all())

    def find(self, variables: Sequence[Array]) -> Ints:
        return self._order[np.minimum(np.searchsorted(self._keys, _hashed(variables)), len(self._keys) - 1)]

    def function(
        self,
        what: str,
        kind: Type,
        states: Ints,
        listed: Callable[[], Array | ListedNumbers],
        usually: str | None = None,
    ) -> Call:
        """It matters only in `states`, which ascend. `usually` is a variable that it often equals."""
        return Call(what, self.names, _Table(self, kind, states, listed, usually))


def groups(label: Ints) -> list[Ints]:
    """The places that have each label in use, by ascending label."""
    order = np.argsort(label, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(label[order])) + 1) if len(order) else []


def _hashed(variables: Sequence[Array]) -> Array:
    keys = np.zeros(len(variables[0]), np.uint64)
    for column in variables:
        keys = (keys + column.astype(np.int64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


@dataclass(frozen=True, eq=False)
class _Table:
    valuations: Valuations
    type: Type
    states: Ints
    listed: Callable[[], Array | ListedNumbers]
    usually: str | None

    def at(self, variables: Sequence[Array], rational: Callable[[int, int], Any] | None) -> Array:
        places = np.searchsorted(self.states, self.valuations.find(variables))
        return self._read(np.minimum(places, len(self.states) - 1), rational)

    def spelt_out(self) -> Expression:
        if self.valuations.transitions > MAX_SPELT_OUT:
            raise LimitError(
                f"The model is a list of {self.valuations.transitions:,} transitions, and no more than "
                f"{MAX_SPELT_OUT:,} are written as PRISM text. Export the scheduler as .json, or its chain as .umb."
            )
        return self._tree

    def _read(self, places: Ints, rational: Callable[[int, int], Any] | None) -> Array:
        listed = self.listed()
        if isinstance(listed, ListedNumbers):
            return listed.take(places).read(rational)
        return listed[places].astype(bool if self.type == Type.BOOL else np.int64)

    @cached_property
    def _tree(self) -> Expression:
        """Halves the states, in the order of their values, until each part has one result.

        The cuts depend on the states alone, so the probabilities of a command sum to 1 in unreached valuations too.
        """
        own = {name: column[self.states] for name, column in self.valuations.values.items()}
        order = np.lexsort(list(own.values())[::-1])
        columns = {name: column[order].tolist() for name, column in own.items()}
        results = self._read(order, Fraction)
        changes = np.cumsum(np.append(False, results[1:] != results[:-1])).tolist()
        unusual = np.cumsum(np.append(False, results != own[self.usually][order])).tolist() if self.usually else None
        listed = results.tolist()

        def part(first: int, end: int) -> Expression:
            if self.usually and unusual and unusual[first] == unusual[end]:
                return Name(self.usually)
            if changes[first] == changes[end - 1]:
                return Literal(listed[first])
            name, column = next((name, each) for name, each in columns.items() if each[first] != each[end - 1])
            middle = column[(first + end) // 2]
            cut = (bisect_right if middle == column[first] else bisect_left)(column, middle, first, end)
            below = (
                Unary("!", Name(name)) if isinstance(middle, bool) else Binary("<", Name(name), Literal(column[cut]))
            )
            return Conditional(below, part(first, cut), part(cut, end))

        return part(0, len(listed))
