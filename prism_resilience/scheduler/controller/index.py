"""Finds states and decisions in a scheduler's table, one at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping
from fractions import Fraction
from math import gcd, lcm

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.limits import LARGEST_INT, SMALLEST_INT
from prism_resilience.language.source import listing
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.scheduler.naming import Mix
from prism_resilience.scheduler.saved.table import ANY_ERROR, SavedScheduler, describe_values, row_keys
from prism_resilience.sources.names import identifier


def unit_of(table: SavedScheduler) -> Fraction:
    """The largest amount of which all the table's amounts are multiples."""
    numerators, denominators = zip(*(amount.as_integer_ratio() for amount in table.amounts), strict=True)
    return Fraction(gcd(*numerators) or 1, lcm(*denominators))


class SavedIndex:
    def __init__(self, table: SavedScheduler) -> None:
        self.table = table
        self._state_of = {key: state for state, key in enumerate(row_keys(table.values).tolist())}
        self._amount_of = {amount: index for index, amount in enumerate(table.amounts)}

    def find(self, values: Mapping[str, int | bool]) -> int | None:
        row = [_integer(name, kind, values[name]) for name, kind in self.table.header.variables.items()]
        return self._state_of.get(np.array(row, np.int64).tobytes())

    def state(self, values: Mapping[str, int | bool]) -> int:
        variables = self.table.header.variables
        if not hasattr(values, "keys"):
            raise InputError(f"choose takes a mapping with the values of {listing(variables)}.")
        if missing := [name for name in variables if name not in values]:
            raise InputError(f"the state lacks a value for {listing(missing)}. It needs all of {listing(variables)}.")
        if (state := self.find(values)) is None:
            row = [int(values[name]) for name in variables]
            raise InputError(
                f"unknown state ({describe_values(variables, row)}): under this scheduler, "
                f"the model {self.table.header.model} never gets there."
            )
        return state

    def valuation(self, state: int) -> dict[str, int | bool]:
        pairs = zip(self.table.header.variables.items(), self.table.values[state].tolist(), strict=True)
        return {name: bool(value) if kind == "bool" else value for (name, kind), value in pairs}

    def costs(self, state: int) -> dict[str, Fraction]:
        """The state's choices by name, each with its cost."""
        start, name, cost = self.table.choices
        table = self.table
        return {table.names[name[k]]: table.amounts[cost[k]] for k in range(start[state], start[state + 1])}

    def idle(self, state: int) -> Mix | None:
        return self._mix(ANY_ERROR, state, IDLE)

    def in_repair(self, state: int, error: int, plan: int, spent: Fraction) -> Mix | None:
        table = self.table
        if spent > table.header.bound:
            return self._mix(ANY_ERROR, state, LATE)
        if table.schedule:
            mix = table.schedule.mix(state, spent, plan, table.amounts)
            return table.mixes[mix] if mix >= 0 else self._mix(ANY_ERROR, state, LATE)
        amount = self._amount_of.get(spent, len(table.amounts))
        return self._mix(error, state, amount) or self._mix(ANY_ERROR, state, amount)

    def nearest(self, state: int, error: int, plan: int, spent: Fraction) -> Mix | None:
        """For a repair that has left the model: the decision for the next higher cost that has one, else for the
        highest, else for a late repair. One that is late takes that last decision first.
        """
        table = self.table
        late = self._mix(ANY_ERROR, state, LATE)
        if spent > table.header.bound and late:
            return late
        if table.schedule:
            unit = unit_of(table)
            return self.in_repair(state, error, plan, min(-(-spent // unit), table.header.bound // unit) * unit)
        first, last = self._entries(ANY_ERROR, state)
        known = [table.amounts[amount] for amount in table.entries.spent[first:last].tolist() if amount >= 0]
        if not known:
            return late
        return self.in_repair(state, error, plan, min((each for each in known if each >= spent), default=max(known)))

    def _mix(self, *key: int) -> Mix | None:
        first, last = self._entries(*key)
        return self.table.mixes[int(self.table.entries.mix[first])] if first < last else None

    def _entries(self, *key: int) -> tuple[int, int]:
        """The range of the entries for an error, a state and a spent cost, or for the first of these."""
        first = 0
        last = len(self.table.entries.mix)
        for column, wanted in zip(self.table.entries, key, strict=False):
            first = bisect_left(column, wanted, first, last)
            last = bisect_right(column, wanted, first, last)
        return first, last


def _integer(name: str, kind: str, value: object) -> int:
    number = value.item() if isinstance(value, np.generic) else value
    low, high = (0, 1) if kind == "bool" else (SMALLEST_INT, LARGEST_INT)
    if not isinstance(number, int | float) or not low <= number <= high or number != int(number):
        wanted = "true or false" if kind == "bool" else "a whole number of 32 bits"
        raise InputError(f"unknown state: {name} is {value!r}, and must be {wanted}.")
    return int(number)


def as_offered(action: str, offered: Collection[str]) -> str:
    """The offered name that `action` is, or is the spelling of in letters, digits and `_`. Otherwise `action`."""
    if action in offered:
        return action
    return next((name for name in offered if name and identifier(name) == action), action)
