"""Finds which of many guards, of commands or of rewards, hold in a batch of states.

A generated model often has a command per state, with guards like `x=3 & y=5`. Trying each in each state would take
quadratic time, so where many guards pin the same variables to values, the states' values look the guards up.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from prism_resilience.language.evaluation import States
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Binary, Expression, Literal, Name
from prism_resilience.model.packing import comparable
from prism_resilience.numeric.arrays import Ints

_MANY = 200
"""With fewer guards of a kind, trying them all is as quick as sorting the states."""


class _Lookup:
    """The guards that pin the same variables, by the values that they pin them to."""

    def __init__(self, names: tuple[str, ...], by_values: dict[tuple[int, ...], list[int]]) -> None:
        keys = comparable(np.array(list(by_values), np.int64))
        order = np.argsort(keys)
        guards = list(by_values.values())
        self._names = names
        self._keys = keys[order]
        self._guards = [guards[place] for place in order.tolist()]
        self.most = max(map(len, guards))

    def candidates(self, states: States) -> Iterator[tuple[list[int], Ints]]:
        """Guards, by their index, and the places of the states that have their values."""
        keys = comparable(np.stack([states.column(name) for name in self._names], axis=1, dtype=np.int64))
        entry = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        places = np.flatnonzero(self._keys[entry] == keys)
        if len(places):
            places = places[np.argsort(entry[places], kind="stable")]
            for group in np.split(places, np.flatnonzero(np.diff(entry[places])) + 1):
                yield self._guards[entry[group[0]]], group


class Guards:
    def __init__(self, program: Program, guards: Sequence[Expression]) -> None:
        self._guards = guards
        kinds: dict[tuple[str, ...], dict[tuple[int, ...], list[int]]] = {}
        for index, guard in enumerate(guards):
            pins = dict(sorted(_pins(guard, program)))
            kinds.setdefault(tuple(pins), {}).setdefault(tuple(pins.values()), []).append(index)
        self._lookups: list[_Lookup] = []
        self._others: list[int] = []
        for names, by_values in kinds.items():
            indices = [index for each in by_values.values() for index in each]
            if names and len(indices) >= _MANY:
                self._lookups.append(_Lookup(names, by_values))
            else:
                self._others += indices
        self.most_tried = len(self._others) + sum(lookup.most for lookup in self._lookups)
        """How many guards one state can need."""

    def holding(self, states: States) -> dict[int, Ints]:
        """Per guard that holds in any state, the places of those states."""
        found = {index: states.where(self._guards[index]) for index in self._others}
        for lookup in self._lookups:
            for indices, places in lookup.candidates(states):
                some = states.take(places)
                found.update((index, places[some.where(self._guards[index])]) for index in indices)
        return {index: places for index, places in found.items() if len(places)}


def _pins(guard: Expression, program: Program) -> Iterator[tuple[str, int]]:
    """Each `variable=number` that the guard demands."""
    pending = [guard]
    while pending:
        match pending.pop():
            case Binary("&", left, right):
                pending += left, right
            case Binary("=", Name(name), Literal(int(value))) if name not in program.definitions:
                yield name, value
