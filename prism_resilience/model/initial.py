"""The initial states.

The condition of `init ... endinit` may pick a few states out of astronomically many. So boxes of valuations are halved
until interval arithmetic shows that the condition holds or fails throughout, or the variables that it reads are fixed.

No one order of cuts suits all conditions. Fixing one variable after the other is quick for many small groups of
variables, but lists every x for `x=y & y=3`. Narrowing all evenly is the reverse. So the two take turns.
"""

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.language.evaluation import States, initial_value, variable_range
from prism_resilience.language.operations import Array
from prism_resilience.language.program import Program
from prism_resilience.language.source import error_at
from prism_resilience.language.syntax import Expression, Type
from prism_resilience.language.traversal import leftmost, names_behind
from prism_resilience.model.exploration import too_many_states
from prism_resilience.model.intervals import truth_bounds
from prism_resilience.numeric.arrays import owners, starts

_BOUNDS_AT_ONCE = 200_000
_HEAD_START = 100_000
_MAX_WASTE = 100_000_000


def initial_states(program: Program, max_states: int) -> dict[str, Array]:
    """Their values per variable, in lexicographic order."""
    condition = program.initial
    if condition is None:
        return {each.name: np.array([initial_value(program, each)]) for each in program.variables}
    search = _InitialSearch(program, condition, evenly=False)
    other = _InitialSearch(program, condition, evenly=True)
    while search.pending:
        if search.waste > other.waste + _HEAD_START:
            search, other = other, search
        if search.waste > _MAX_WASTE:
            what = "finding the initial states takes too long"
            mend = "Narrow the ranges, or simplify the condition."
            raise error_at(leftmost(condition).at, what, mend, LimitError)
        search.step()
        if search.count > max_states:
            raise too_many_states(program, max_states)
    values = _states_in(program, *(np.concatenate(ends) for ends in zip(*search.found, strict=True)))
    # Bounds are blind to faults, so the evaluator has the last word.
    holding = States(program, values).where(condition)
    if not len(holding):
        raise error_at(leftmost(condition).at, "no state satisfies init ... endinit", "Check it against the ranges.")
    order = holding[np.lexsort([column[holding] for column in reversed(values.values())])]
    return {name: column[order] for name, column in values.items()}


class _InitialSearch:
    def __init__(self, program: Program, condition: Expression, evenly: bool) -> None:
        self._program = program
        self._condition = condition
        self._evenly = evenly
        ranges = np.array([variable_range(program, variable) for variable in program.variables])
        behind = names_behind(condition, program.formulas)
        self._read = np.array([variable.name in behind for variable in program.variables])
        self._priority = self._read / (np.maximum(ranges[:, 1] - ranges[:, 0], 1) if evenly else 1)
        self.pending = [(ranges[None, :, 0], ranges[None, :, 1])]
        self.found: list[tuple[Array, Array]] = []
        """Boxes in which the condition holds throughout."""
        self.count = 0.0
        self.waste = 0
        """Bounds tried, beyond a few for each of a box that was found."""

    def step(self) -> None:
        program = self._program
        low, high = self.pending.pop()
        boxes = {variable.name: (low[:, i], high[:, i]) for i, variable in enumerate(program.variables)}
        holds, unsure = (np.resize(bound, len(low)) for bound in truth_bounds(self._condition, program, boxes))
        fixed = unsure & (low == high)[:, self._read].all(axis=1)
        holds[fixed] = States(program, _states_in(program, low[fixed], low[fixed])).evaluate(self._condition)
        unsure &= ~(holds | fixed)
        self.found.append((low[holds], high[holds]))
        with np.errstate(over="ignore"):
            self.count += (high[holds] - low[holds] + 1.0).prod(axis=1).sum()
        self.waste += low.size - 4 * low[holds].size
        low, high = self._halves(low[unsure], high[unsure])
        size = 1 + _BOUNDS_AT_ONCE // len(boxes)
        self.pending += [(low[i : i + size], high[i : i + size]) for i in range(0, len(low), size)]

    def _halves(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Each box cut in two: across the variable with most of its range left, or else the first that is not fixed."""
        cut = np.arange(len(low)), ((high - low if self._evenly else high > low) * self._priority).argmax(axis=1)
        middle = (low[cut] + high[cut]) // 2
        lower_end = high.copy()
        upper_start = low.copy()
        lower_end[cut] = middle
        upper_start[cut] = middle + 1
        return np.concatenate((low, upper_start)), np.concatenate((lower_end, high))


def _states_in(program: Program, low: Array, high: Array) -> dict[str, Array]:
    """Every valuation in the boxes."""
    widths = high - low + 1
    first = starts(widths.prod(axis=1))
    box = owners(first)
    rest = np.arange(len(box)) - first[box]
    values = {}
    for i, variable in enumerate(program.variables):
        rest, digit = np.divmod(rest, widths[box, i])
        values[variable.name] = (low[box, i] + digit).astype(bool if variable.type == Type.BOOL else np.int32)
    return values
