"""Writes a scheduler as JSON, a state per line, without ever holding the whole text."""

import gzip
import json
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from prism_resilience.files import AnyPath, writing_bytes
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arrays import Rows
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.naming import Mix
from prism_resilience.scheduler.saved.header import members_of
from prism_resilience.scheduler.saved.schedule import Schedule
from prism_resilience.scheduler.saved.table import ANY_ERROR, KINDS, SavedScheduler, tabulate

_STATES_AT_ONCE = 1000
_COMPRESSION = 4
"""Higher levels take several times as long and save little."""


def save(controlled: Controlled, path: AnyPath) -> None:
    """Write the scheduler, with gzip if the name ends in `.gz`. The same scheduler gives the same bytes."""
    pieces = (piece.encode("ascii") for piece in _document(controlled, tabulate(controlled)))
    with writing_bytes(path) as file:
        if str(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", _COMPRESSION, file, mtime=0) as packed:
                packed.writelines(pieces)
        else:
            file.writelines(pieces)


def _document(controlled: Controlled, table: SavedScheduler) -> Iterator[str]:
    records = _Records(table)
    count = len(table.kind)
    members = members_of(table.header, {"availability": float(controlled.evaluation.availability), **records.lists})
    yield "{\n" + "".join(f'"{key}": {_laid_out(key, value)},\n' for key, value in members.items()) + '"states": [\n'
    for first in range(0, count, _STATES_AT_ONCE):
        report("Saving the scheduler", first, count)
        yield ",\n" * (first > 0) + ",\n".join(map(records.text, range(first, min(first + _STATES_AT_ONCE, count))))
    yield "\n]\n}\n"


def _laid_out(key: str, value: Any) -> str:
    if key in ("menus", "lineups") and value:
        return "[\n" + ",\n".join(map(json.dumps, value)) + "\n]"
    return json.dumps(value)


class _Records:
    """The text of each state. Whatever recurs is put into JSON once."""

    def __init__(self, table: SavedScheduler) -> None:
        self._table = table
        self._names = [json.dumps(name) for name in table.names]
        self._amounts = [json.dumps(numeral(amount)) for amount in table.amounts]
        self._mixes = [json.dumps(_decision(mix, table.header.exact)) for mix in table.mixes]
        words = [
            np.where(column, "true", "false") if kind == "bool" else column
            for column, kind in zip(table.values.T, table.header.variables.values(), strict=True)
        ]
        self._values = [f"[{', '.join(map(str, row))}]" for row in zip(*(word.tolist() for word in words), strict=True)]
        edges = np.arange(len(table.kind) + 1)
        self._shared = np.searchsorted(table.entries.state[table.entries.error == ANY_ERROR], edges).tolist()
        self._own = np.searchsorted(table.entries.error, edges).tolist()
        self.lists: dict[str, Any] = {}
        """The keys of the header to which the states refer."""
        self._menu: list[int] = []
        if table.schedule:
            self._list_what_recurs(table.schedule)

    def _list_what_recurs(self, schedule: Schedule) -> None:
        table = self._table
        menus = dict[bytes, int]()
        lineups = list[dict[str, Any]]()
        offers = np.column_stack(table.choices[1:]).astype(np.int64)
        rows = (offers[first:last].tobytes() for first, last in pairwise(table.choices.start.tolist()))
        self._menu = [menus.setdefault(row, len(menus)) for row in rows]
        decisions = [_decision(mix, table.header.exact) for mix in table.mixes]
        self._lineups = []
        for lineup in schedule.lineups:
            self._lineups.append(self._mixes[lineup[0][1]] if len(lineup) == 1 else str(len(lineups)))
            lineups += [{str(plan + 1): decisions[mix] for plan, mix in lineup}] * (len(lineup) > 1)
        listed = (np.frombuffer(row, np.int64).reshape(-1, 2).tolist() for row in menus)
        costs = [{table.names[name]: numeral(table.amounts[cost]) for name, cost in menu} for menu in listed]
        self.lists = {"plans": schedule.plans, "menus": costs, "lineups": lineups}

    def text(self, state: int) -> str:
        table = self._table
        amounts = self._amounts
        mixes = self._mixes
        costs = self._menu[state] if self._menu else _object(table.choices, state, self._names, amounts)
        parts = [f'"state": {self._values[state]}, "kind": "{KINDS[table.kind[state]]}", "costs": {costs}']
        shared = self._entries(self._shared, state)
        parts += [f'"idle": {mixes[mix]}' for _, spent, mix in shared if spent == IDLE]
        if repair := ", ".join(f"{amounts[spent]}: {mixes[mix]}" for _, spent, mix in shared if spent >= 0):
            parts.append(f'"repair": {{{repair}}}')
        if schedule := table.schedule:
            if draw := schedule.draws.get(state):
                chances = {str(plan + 1): _chance(chance, table.header.exact) for plan, chance in draw}
                parts.append(f'"draw": {json.dumps(chances)}')
            if schedule.changes.start[state] < schedule.changes.start[state + 1]:
                parts.append(f'"from": {_object(schedule.changes, state, amounts, self._lineups)}')
        parts += [f'"late": {mixes[mix]}' for _, spent, mix in shared if spent == LATE]
        if own := self._entries(self._own, state):
            plan = ", ".join(f"[{self._values[there]}, {amounts[spent]}, {mixes[mix]}]" for there, spent, mix in own)
            parts.append(f'"plan": [{plan}]')
        return f"{{{', '.join(parts)}}}"

    def _entries(self, start: list[int], state: int) -> list[tuple[int, int, int]]:
        first = start[state]
        last = start[state + 1]
        if first == last:
            return []
        return list(zip(*(column[first:last].tolist() for column in self._table.entries[1:]), strict=True))


def _object(rows: Rows, row: int, keys: list[str], values: list[str]) -> str:
    """A row as a JSON object, given the texts of its columns and of its values."""
    first, last = rows.start[row : row + 2].tolist()
    pairs = zip(rows.column[first:last].tolist(), rows.value[first:last].tolist(), strict=True)
    return "{" + ", ".join([f"{keys[key]}: {values[value]}" for key, value in pairs]) + "}"


def _decision(mix: Mix, exact: bool) -> str | dict[str, str | float]:
    return mix[0][0] if len(mix) == 1 else {name: _chance(chance, exact) for name, chance in mix}


def _chance(chance: Fraction, exact: bool) -> str | float:
    return numeral(chance) if exact else float(chance)
