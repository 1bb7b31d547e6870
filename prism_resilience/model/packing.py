"""Valuations as integer keys, and an index that numbers them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from prism_resilience.language.evaluation import variable_range
from prism_resilience.language.operations import Array
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Type
from prism_resilience.numeric.arrays import Ints

_WORD = 2**62
_DIRECT = 2**24
"""A table with a slot for each of so many valuations takes at most 64 MB."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Digit(NamedTuple):
    """A variable adds `(value - low) * weight` to one word of the key."""

    low: int
    high: int
    word: int
    weight: int


class Packing:
    """Keys are rows of `words` integers, in which the variables are digits. So an update adds a difference to a key."""

    def __init__(self, program: Program) -> None:
        self._types = program.types
        self.digits: dict[str, Digit] = {}
        word = 0
        weight = 1
        for variable in reversed(program.variables):
            low, high = variable_range(program, variable)
            if weight * (high - low + 1) > _WORD:
                word = word + 1
                weight = 1
            self.digits[variable.name] = Digit(low, high, word, weight)
            weight *= high - low + 1
        self.digits = dict(reversed(self.digits.items()))
        self.words = word + 1
        self.valuations = math.prod(digit.high - digit.low + 1 for digit in self.digits.values())

    def pack(self, values: Mapping[str, Array]) -> Ints:
        keys = np.zeros((len(next(iter(values.values()))), self.words), np.int64)
        for name, digit in self.digits.items():
            keys[:, digit.word] += (values[name].astype(np.int64) - digit.low) * digit.weight
        return keys

    def unpack(self, keys: Ints) -> dict[str, Array]:
        return {
            name: (keys[:, word] // weight % (high - low + 1) + low).astype(
                bool if self._types[name] == Type.BOOL else np.int32
            )
            for name, (low, high, word, weight) in self.digits.items()
        }


class StateIndex:
    """Numbers keys in the order of their arrival, in a hash table that is probed for many keys at once."""

    def __init__(self, keys: Ints, valuations: int) -> None:
        """`keys` are distinct. Keys are below `valuations`: if those are few, each has a slot of its own."""
        self._keys = keys
        self.count = len(keys)
        self._is_direct = valuations <= _DIRECT
        self._slots = np.zeros(valuations if self._is_direct else 0, np.int32)
        """Each holds 1 + a number, or 0."""
        self._enter(0)

    @property
    def keys(self) -> Ints:
        return self._keys[: self.count]

    def number(self, keys: Ints) -> Ints:
        """The number of each key. New ones get the next numbers."""
        numbers = self._find(keys)
        if len(missing := np.flatnonzero(numbers < 0)):
            _, first, which = np.unique(comparable(keys[missing]), return_index=True, return_inverse=True)
            arrival = np.argsort(first)
            known = self.count
            numbers[missing] = known + np.argsort(arrival)[which]
            self.count += len(first)
            if self.count > len(self._keys):
                self._keys = np.resize(self._keys, (2 * self.count, keys.shape[1]))
            self._keys[known : self.count] = keys[missing[first[arrival]]]
            self._enter(known)
        return numbers

    def _find(self, keys: Ints) -> Ints:
        slot = self._slot(keys)
        numbers = self._slots[slot].astype(np.int64) - 1
        if not self._is_direct:
            own = comparable(self._keys)
            wanted = comparable(keys)
            astray = np.flatnonzero((numbers >= 0) & (own[numbers] != wanted))
            while len(astray):
                slot[astray] = further = (slot[astray] + 1) % len(self._slots)
                numbers[astray] = found = self._slots[further] - 1
                astray = astray[(found >= 0) & (own[found] != wanted[astray])]
        return numbers

    def _enter(self, first: int) -> None:
        if not self._is_direct and 3 * self.count > len(self._slots):
            first = 0
            size = 1 << (4 * self.count).bit_length()
            self._slots = np.zeros(size, np.int32 if size <= 2**31 else np.int64)
        waiting = np.arange(first, self.count) + 1
        slot = self._slot(self._keys[first : self.count])
        while len(waiting):
            free = self._slots[slot] == 0
            self._slots[slot[free]] = waiting[free]
            lost = self._slots[slot] != waiting
            waiting = waiting[lost]
            slot = (slot[lost] + 1) % len(self._slots)

    def _slot(self, keys: Ints) -> Ints:
        if self._is_direct:
            return keys[:, 0]
        mixed = keys[:, 0].view(np.uint64) * _GOLDEN
        for word in keys.T[1:]:
            mixed = (mixed ^ mixed >> np.uint64(32) ^ word.view(np.uint64)) * _GOLDEN
        mixed = (mixed ^ mixed >> np.uint64(32)) * _GOLDEN
        return np.asarray(mixed >> np.uint64(65 - len(self._slots).bit_length())).view(np.int64)


def comparable(keys: Ints) -> Array:
    """One sortable entry per key."""
    words = keys.shape[1]
    return keys[:, 0] if words == 1 else np.ascontiguousarray(keys).view(f"S{8 * words}")[:, 0]
