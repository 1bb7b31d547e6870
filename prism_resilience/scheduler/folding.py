"""Folds the memory out of a large table of decisions, so that each state gets one label: its small tree of steps."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Rows, owners, starts


class Fork(NamedTuple):
    """Tests one key. Each branch holds from its value up to the next branch's, and the first also below its own."""

    key: int
    branches: tuple[tuple[int, "Fork | int"], ...]


def fold(state: Ints, keys: list[Ints], label: Ints) -> tuple[Ints, Ints, list[Fork | int]]:
    """The distinct states, the place of each one's tree among the distinct trees, and those.

    Row i says `label[i]` in `state[i]`, from its values of the keys up to those of the state's next row.
    """
    order = np.lexsort([*reversed(keys), state])
    columns = [column[order] for column in (state, *keys)]
    used, which = np.unique(label[order], return_inverse=True)
    trees: list[Fork | int] = used.tolist()
    while len(columns) > 1:
        value = columns.pop()
        first = np.flatnonzero(np.any([np.diff(column, prepend=column[0] - 1) != 0 for column in columns], axis=0))
        which, found = distinct_steps(Rows(np.append(first, len(value)), value, which))
        trees = [
            Fork(len(columns) - 1, tuple((at, trees[k]) for at, k in steps)) if steps[1:] else trees[steps[0][1]]
            for steps in found
        ]
        columns = [column[first] for column in columns]
    return columns[0], which, trees


def distinct_steps(steps: Rows) -> tuple[Ints, list[tuple[tuple[int, int], ...]]]:
    """Per row its place among the distinct ones, and those as pairs. Each row has a value from each column on.

    A value that repeats the one before or is negative makes no step, and the first step of a row is put at 0.
    """
    decided = steps.value >= 0
    row = owners(steps.start)[decided]
    column = steps.column[decided]
    value = steps.value[decided]
    opens = np.diff(row, prepend=-1) != 0
    kept = opens | (np.diff(value, prepend=-1) != 0)
    lengths = np.bincount(row[kept], minlength=len(steps.start) - 1)
    pairs = np.column_stack((column * ~opens, value))[kept]
    start = starts(lengths)
    which = np.empty(len(lengths), np.int64)
    every = list[tuple[tuple[int, int], ...]]()
    for length in np.unique(lengths).tolist():
        rows = np.flatnonzero(lengths == length)
        table = pairs[start[rows, None] + np.arange(length)].astype(">i8")
        _, first, place = np.unique(table.reshape(len(rows), -1).view(f"V{16 * length}").ravel(), True, True)
        which[rows] = len(every) + place
        every += [tuple(map(tuple, each)) for each in table[first].tolist()]
    return which, every
