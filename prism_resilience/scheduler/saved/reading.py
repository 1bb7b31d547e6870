"""Reads a saved scheduler, and refuses one that is cut off, inconsistent or of a newer version."""

import json
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from prism_resilience.files import AnyPath
from prism_resilience.language.limits import LARGEST_INT, SMALLEST_INT
from prism_resilience.language.source import listing
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, starts
from prism_resilience.numeric.arrays import entries as row_entries
from prism_resilience.progress import report
from prism_resilience.scheduler.saved.header import (
    FORMAT,
    REQUIRED,
    Inconsistent,
    check_version,
    inconsistent,
    read_header,
)
from prism_resilience.scheduler.saved.schedule import Draw, Schedule
from prism_resilience.scheduler.saved.stream import opened
from prism_resilience.scheduler.saved.table import (
    ANY_ERROR,
    ERROR,
    KINDS,
    OPERATIONAL,
    Entries,
    SavedScheduler,
    find_rows,
)
from prism_resilience.scheduler.saved.words import Words, Wrong, shown

_NEEDED = frozenset({"state", "kind", "costs"})
_BY_ERROR = _NEEDED | {"idle", "late", "repair", "plan"}
_BY_PLAN = _NEEDED | {"idle", "late", "from", "draw"}
_MOST_PLANS = 10**8
_REPORT_EVERY = 20_000


def read_table(path: AnyPath) -> SavedScheduler:
    members: dict[str, Any] = {}
    found: SavedScheduler | Inconsistent | None = None
    with opened(path) as stream:
        for key in stream.members():
            if key in members:
                raise inconsistent(stream.name, f'"{key}" is there twice')
            members[key] = None if key == "states" else stream.value()
            if members.get("format") == FORMAT and key in ("format", "version") and "version" in members:
                check_version(members, stream.name)
            if key == "states":
                found = _attempt(members, stream.name, stream.items())
            elif members.get("version") != 1:
                found = None
    if isinstance(found, Inconsistent):
        raise found
    if found is not None:
        return found
    # A tool that sorts the keys puts the states before what they refer to: they take a second pass.
    states = _States(members, str(path))
    with opened(path) as stream:
        for key in stream.members():
            if key == "states":
                return states.table(stream.items())
            stream.value()
    raise inconsistent(str(path), 'it has no "states"')


def _attempt(
    members: dict[str, Any], name: str, records: Iterator[tuple[int, Any]]
) -> SavedScheduler | Inconsistent | None:
    """The table or its fault, as far as the keys before the states tell. Takes all the records."""
    found = None
    if members.keys() >= REQUIRED:
        try:
            return _States(members, name).table(records)
        except Inconsistent as fault:
            found = fault
    for _ in records:
        pass
    return found


class _States:
    """Gathers the records of the states into flat arrays, and checks them against each other."""

    def __init__(self, members: dict[str, Any], name: str) -> None:
        self._header = read_header(members, name)
        self._name = name
        self._types = [bool if kind == "bool" else int for kind in self._header.variables.values()]
        self._values = array("q")
        self._kinds = array("q")
        self._lines = array("q")
        self._widths = array("q")
        self._choices = array("q")
        """Pairs of a name and a cost."""
        self._shared = array("q")
        self._own = array("q")
        self._own_values = array("q")
        """Triples of the state whose record it is, the spent cost and the mix; and where a plan's triples apply."""
        self._changes = array("q")
        """Triples of a state, an amount and a lineup."""
        self._draws: dict[int, Draw] = {}

        newer = members if members["version"] > 1 else {}
        self._plans = newer.get("plans", 0)
        menus = newer.get("menus", [])
        lineups = newer.get("lineups", [])
        if type(self._plans) is not int or not ("plans" in newer) <= self._plans <= _MOST_PLANS:
            raise inconsistent(name, '"plans" must be a whole number of at least 1')
        if not (isinstance(menus, list) and isinstance(lineups, list)):
            raise inconsistent(name, '"menus" and "lineups" must be arrays')
        self._words = Words(self._header.exact, self._plans)
        self._keys = _BY_PLAN if self._plans else _BY_ERROR
        try:
            self._menus = list(map(self._words.menu, menus))
            self._lineups = list(map(self._words.lineup, lineups))
        except Wrong as wrong:
            raise inconsistent(name, str(wrong)) from None

    def table(self, records: Iterable[tuple[int, Any]]) -> SavedScheduler:
        for line, record in records:
            try:
                self._add(record)
            except Wrong as wrong:
                raise inconsistent(f"{self._name}:{line}", str(wrong)) from None
            self._lines.append(line)
            if len(self._lines) % _REPORT_EVERY == 0:
                report(f"Reading the scheduler: {len(self._lines):,} states")
        if not self._lines:
            raise inconsistent(self._name, "it lists no state")
        width = len(self._types)
        words = self._words
        values = _columns(self._values, width).T
        choices = _columns(self._choices, 2)
        shared = _columns(self._shared, 3)
        own = _columns(self._own, 3)
        there = find_rows(values, _columns(self._own_values, width).T)
        entries = Entries(*np.hstack(([np.full(shared.shape[1], ANY_ERROR), *shared], [own[0], there, *own[1:]])))
        table = SavedScheduler(
            self._header,
            values,
            np.array(self._kinds),
            Rows(starts(np.array(self._widths)), *choices),
            entries.in_order(),
            list(words.names),
            list(words.amounts),
            list(words.mixes),
            self._schedule() if self._plans else None,
        )
        self._check(table)
        return table

    def _schedule(self) -> Schedule:
        state, amount, lineup = _columns(self._changes, 3)
        amounts = list(self._words.amounts)
        rank = np.argsort(sorted(range(len(amounts)), key=amounts.__getitem__))
        order = np.lexsort((rank[amount], state))
        changes = Rows(starts(np.bincount(state, minlength=len(self._kinds))), amount[order], lineup[order])
        return Schedule(self._plans, self._draws, changes, list(self._words.lineups))

    def _add(self, record: Any) -> None:
        if not isinstance(record, dict) or not _NEEDED <= record.keys() <= self._keys:
            further = listing(map(json.dumps, sorted(self._keys - _NEEDED)))
            raise Wrong(f'a state needs "state", "kind" and "costs", and in this file it may have {further}')
        state = len(self._kinds)
        costs = record["costs"]
        words = self._words
        repair = record.get("repair", {})
        plan = record.get("plan", [])
        changes = record.get("from", {})
        if record["kind"] not in KINDS:
            raise Wrong(f'"kind" must be one of {listing(map(json.dumps, KINDS))}')
        if not (isinstance(repair, dict) and isinstance(changes, dict) and isinstance(plan, list)):
            raise Wrong('"repair" and "from" must be objects, and "plan" an array')
        self._values.extend(self._valuation(record["state"]))
        self._kinds.append(KINDS.index(record["kind"]))
        menu = _listed(self._menus, costs, "menus") if type(costs) is int else words.menu(costs)
        self._widths.append(len(menu) // 2)
        self._choices.extend(menu)
        for key, spent in (("idle", IDLE), ("late", LATE)):
            if key in record:
                self._shared.extend((state, spent, words.mix(record[key])))
        for amount, decision in repair.items():
            self._shared.extend((state, words.amount(amount), words.mix(decision)))
        for step in plan:
            if not isinstance(step, list) or len(step) != 3:
                raise Wrong('each entry of a "plan" is an array of a state, a spent cost and a decision')
            self._own_values.extend(self._valuation(step[0]))
            self._own.extend((state, words.amount(step[1]), words.mix(step[2])))
        for amount, said in changes.items():
            lineup = _listed(self._lineups, said, "lineups") if type(said) is int else words.unanimous(said)
            self._changes.extend((state, words.amount(amount), lineup))
        if "draw" in record:
            self._draws[state] = words.draw(record["draw"])

    def _valuation(self, values: Any) -> list[int]:
        fits = isinstance(values, list) and list(map(type, values)) == self._types
        if not (fits and min(values) >= SMALLEST_INT and max(values) <= LARGEST_INT):
            wanted = listing(f"{name} ({kind})" for name, kind in self._header.variables.items())
            raise Wrong(f"{shown(values)} is not a state: an array of the values of {wanted}")
        return values  # type: ignore[no-any-return]

    def _check(self, table: SavedScheduler) -> None:
        if table.header.clock and len(table.header.clock.rates) != len(table.kind):
            raise inconsistent(self._name, 'its "clock" must have a rate for each of its states')
        error, state, spent, mix = table.entries
        every = np.arange(len(table.kind))
        if schedule := table.schedule:
            drawing = np.array(list(schedule.draws), np.int64)
            self._refuse(table, table.kind[drawing] != ERROR, drawing, "has a draw, but is no error")
            # Each mix of a lineup is checked as an entry of its own, and only the first counts as a case.
            start, run = row_entries(schedule.lineup_rows.start, schedule.changes.value)
            change = owners(start)
            first = np.arange(len(run)) == np.repeat(start[:-1], np.diff(start))
            error = np.concatenate((error, np.full(len(run), ANY_ERROR)))
            state = np.concatenate((state, owners(schedule.changes.start)[change]))
            spent = np.concatenate((spent, schedule.changes.column[change]))
            counts = np.concatenate((np.ones(len(mix), bool), first))
            mix = np.concatenate((mix, schedule.lineup_rows.value[run]))
        else:
            counts = np.ones(len(mix), bool)
        record = np.where(error == ANY_ERROR, state, error)
        beyond = np.array([amount > table.header.bound for amount in table.amounts] + [False] * -LATE)
        repeated = np.all([np.diff(column, prepend=-3) == 0 for column in (error, state, spent)], axis=0)
        in_repair = (spent != IDLE) & (table.kind[state] == OPERATIONAL)
        for wrong, states, what in (
            (find_rows(table.values, table.values) != every, every, "is listed twice"),
            (state < 0, record, "has a plan that names a state which is not listed"),
            ((error != ANY_ERROR) & (table.kind[error] != ERROR), record, "has a plan, but is no error"),
            (in_repair, state, "is operational, so no repair runs there"),
            ((spent == IDLE) & (table.kind[state] == ERROR), state, "is an error, so it is never idle"),
            (beyond[spent], record, "has a decision for a spent cost above the bound"),
            (repeated & counts, record, "has two decisions for the same case"),
        ):
            self._refuse(table, wrong, states, what)
        for row, name in self._not_offered(table, state, mix)[:1]:
            what = f"takes the choice {shown(name)}, which the state ({table.describe(state[row])}) does not have"
            self._refuse(table, np.array([True]), record[[row]], f"has a decision that {what}")

    def _refuse(self, table: SavedScheduler, wrong: Mask, states: Ints, what: str) -> None:
        for culprit in states[wrong][:1].tolist():
            raise inconsistent(f"{self._name}:{self._lines[culprit]}", f"the state ({table.describe(culprit)}) {what}")

    def _not_offered(self, table: SavedScheduler, state: Ints, mix: Ints) -> list[tuple[int, str]]:
        """The first decision with a name that is not among its state's choices, and that name."""
        parts = [name for each in table.mixes for name, _ in each]
        unknown = len(table.names)
        name = np.array([self._words.names.get(part, unknown) for part in parts], np.int64)
        start, part = row_entries(starts(np.array([len(each) for each in table.mixes], np.int64)), mix)
        row = owners(start)
        offered = owners(table.choices.start) * (unknown + 1) + table.choices.column
        wrong = np.flatnonzero(~np.isin(state[row] * (unknown + 1) + name[part], offered))
        return [(int(row[k]), parts[part[k]]) for k in wrong[:1]]


def _listed(items: list[Any], place: int, key: str) -> Any:
    if not 0 <= place < len(items):
        raise Wrong(f'{place} is no place in "{key}", which has {len(items)} entries, counted from 0')
    return items[place]


def _columns(flat: "array[int]", width: int) -> Ints:
    return np.frombuffer(flat, np.int64).reshape(-1, width).T
