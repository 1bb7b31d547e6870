"""The array types that all layers share.

An index array is a contiguous int64 array, so that each kernel is compiled once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
ShortInts: TypeAlias = NDArray[np.int32]
"""For the few that are so long that their memory decides. Widen one before any arithmetic on it."""
AnyInts: TypeAlias = NDArray[np.signedinteger[Any]]
"""Of any width, so likewise, and not for kernels."""
Mask: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[Any]
"""float64, or in exact arithmetic objects that are `flint.fmpq`."""
Number: TypeAlias = Any
"""One entry of `Numbers`."""


class Mdp(NamedTuple):
    """Sparse state-choice rows.

    State s has the choices `choice_start[s] : choice_start[s + 1]`, and choice c the branches
    `branch_start[c] : branch_start[c + 1]`. Probabilities are positive and sum to 1 per choice.
    """

    choice_start: Ints
    branch_start: Ints
    target: Ints
    probability: Numbers


class Rows(NamedTuple):
    """Sparse rows: row i has `value[k]` at `column[k]` for k in `start[i] : start[i + 1]`."""

    start: Ints
    column: Ints
    value: Numbers


def owners(start: Ints) -> Ints:
    """For each entry, the row that holds it."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def starts(lengths: NDArray[Any]) -> Ints:
    """The offsets of rows with these lengths."""
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=start[1:])
    return start


def entries(start: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The offsets that the chosen rows have once put end to end, and the entries that they hold."""
    lengths = start[rows + 1] - start[rows]
    packed = starts(lengths)
    held = np.repeat(start[rows] - packed[:-1], lengths)
    held += np.arange(packed[-1])
    return packed, held


def take_rows(matrix: Rows, rows: Ints) -> Rows:
    start, kept = entries(matrix.start, rows)
    return Rows(start, matrix.column[kept], matrix.value[kept])


def row_sums(start: Ints, values: Numbers) -> Numbers:
    """The sum of each row's values, 0 for an empty row."""
    sums = np.zeros(len(start) - 1, values.dtype)
    filled = np.flatnonzero(np.diff(start))
    sums[filled] = np.add.reduceat(values, start[filled])
    return sums


def join_rows(parts: Sequence[Rows]) -> Rows:
    """The rows of all parts, one part after another."""
    return Rows(
        starts(np.concatenate([np.diff(part.start) for part in parts])),
        np.concatenate([part.column for part in parts]),
        np.concatenate([part.value for part in parts]),
    )
