"""A scheduler's table as constant C arrays. States are sorted by their values, and amounts are in units of cost."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import accumulate

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Numbers, starts, take_rows
from prism_resilience.scheduler.naming import Coin, total
from prism_resilience.scheduler.real.situations import units_to_pass
from prism_resilience.scheduler.saved.clock import SavedClock
from prism_resilience.scheduler.saved.table import ANY_ERROR, SavedScheduler, find_rows

_WIDTH = 116
_TYPES = (("signed char", 2**7), ("short", 2**15), ("long", 2**31), ("long long", 2**63))
_LINES_AT_ONCE = 1000


def arrays(table: SavedScheduler, unit: Fraction, actions: Sequence[str], prefix: str) -> Iterator[str]:
    for name, meaning, values in _columns(table, unit, actions):
        yield f"\n/* {meaning} */\n" if meaning else ""
        yield from _array(f"{prefix}_{name}", values)


def _columns(table: SavedScheduler, unit: Fraction, actions: Sequence[str]) -> Iterator[tuple[str, str, Numbers]]:
    order = np.lexsort(table.values.T[::-1])
    number = np.argsort(order)
    states = len(order)
    action = {name: k for k, name in enumerate(actions)}
    units = np.array([min(int(amount / unit), 2**62) for amount in table.amounts], np.int64)
    start, name, cost = take_rows(table.choices, order)
    yield "values", "Per state: its values, and whether it is an error (1) or operational (2).", table.values[order]
    yield "kind", "", table.kind[order]
    yield "first_choice", "Per state, a run of choices.", start
    yield "choice_action", "", np.array([action.get(each, -1) for each in table.names])[name]
    yield "choice_cost", "", units[cost]

    if table.header.clock:
        yield from _clock_columns(table, table.header.clock, unit, order)

    error, state, spent, mix = table.entries
    for part, code, meaning in (("idle", IDLE, "no repair running"), ("late", LATE, "a late repair")):
        column = np.full(states, -1)
        column[number[state[spent == code]]] = mix[spent == code]
        yield f"{part}_coin", f"Per state, the coin for {meaning}, or -1.", column

    coins: list[Coin[int]] = [tuple((action.get(name, -1), chance) for name, chance in each) for each in table.mixes]
    if schedule := table.schedule:
        draw = np.full(states, -1)
        draw[number[list(schedule.draws)]] = len(coins) + np.arange(len(schedule.draws))
        coins += schedule.draws.values()
        start, amount, by_plan = take_rows(schedule.changes, order)
        yield "draw_coin", "Per error, the coin whose sides are plans, or -1.", draw
        yield "first_entry", "Per state, a run of lists of coins, each of which holds from some spent cost on.", start
        yield "entry_spent", "", units[amount]
        yield "entry_list", "", by_plan
        yield "first_run", "Per list, a run of coins, each of which holds from some plan on.", schedule.lineup_rows[0]
        yield "run_plan", "", schedule.lineup_rows.column
        yield "run_coin", "", schedule.lineup_rows.value
    else:
        rows = _sorted((spent >= 0) & (error == ANY_ERROR), spent, number[state])
        yield "first_entry", "Per state, a run of coins by spent cost.", _runs(number[state[rows]], states)
        yield "entry_spent", "", units[spent[rows]]
        yield "entry_coin", "", mix[rows]
        rows = _sorted(error != ANY_ERROR, spent, number[state], number[error])
        yield "first_own", "Per error, where its repair departs from those.", _runs(number[error[rows]], states)
        yield "own_state", "", number[state[rows]]
        yield "own_spent", "", units[spent[rows]]
        yield "own_coin", "", mix[rows]

    limits = [float(limit / total(coin)) for coin in coins for limit in accumulate(chance for _, chance in coin)]
    meaning = "Per coin, a run of sides, each with the sum of the chances up to it. A sure decision has one side."
    yield "first_side", meaning, starts(np.array(list(map(len, coins)), np.int64))
    yield "side", "", np.array([side for coin in coins for side, _ in coin], np.int64)
    yield "side_limit", "", np.array(limits, float)


def _clock_columns(
    table: SavedScheduler, clock: SavedClock, unit: Fraction, order: Ints
) -> Iterator[tuple[str, str, Numbers]]:
    """`order` has the table's states in the order of the arrays."""
    values = table.values[order]
    flags = [list(table.header.variables).index(name) for name in set(clock.due.values())]
    is_due = values[:, flags].any(axis=1)
    yield "waits", "Per state: whether time passes there, and the cost per unit of it.", 1 * (clock.rates[order] > 0)
    yield "cost_rate", "", clock.cost_rates[order]

    due = np.flatnonzero(is_due)
    before = values[due]
    before[:, flags] = 0
    origin = find_rows(values, before)
    due = due[_sorted(origin >= 0, origin)]
    start, name, _ = take_rows(table.choices, order)
    holds = np.array([each == clock.hold for each in table.names])[name[start[due]]]
    meaning = "Per state, a run of the states in which an action is due, each with the choice that takes it."
    yield "first_due", meaning, _runs(origin[origin >= 0], len(order))
    yield "due_state", "", due
    yield "due_choice", "", start[due] + holds

    edges = clock.edges
    meaning = "Per edge of the clock: its cost, whether that must be exceeded, the lumps that pass it, and its amount."
    yield "edge_cost", meaning, np.array([float(each.cost) for each in edges])
    yield "edge_above", "", np.array([each.above for each in edges], np.int64)
    yield "edge_lumps", "", np.array([units_to_pass(each, unit) for each in edges], np.int64)
    yield "edge_spent", "", np.array([int(cell / unit) for cell in range(len(edges))], np.int64)


def _sorted(chosen: Numbers, *keys: Ints) -> Ints:
    rows = np.flatnonzero(chosen)
    return rows[np.lexsort([key[rows] for key in keys])]


def _runs(owner: Ints, count: int) -> Ints:
    return starts(np.bincount(owner, minlength=count))


def _array(name: str, values: Numbers) -> Iterator[str]:
    """In the smallest type that holds it. C has no empty arrays, so one gets an entry that is never read."""
    flat = values.ravel() if values.size else np.zeros(1, values.dtype)
    if flat.dtype.kind == "f":
        kind = "double"
        widest = 24
    else:
        largest = max(int(flat.max()), -int(flat.min()))
        kind = next(kind for kind, limit in _TYPES if largest < limit)
        widest = len(str(largest)) + 2
    yield f"static const {kind} {name}[] = {{\n"
    step = _WIDTH // widest
    for first in range(0, len(flat), step * _LINES_AT_ONCE):
        words = list(map(repr, flat[first : first + step * _LINES_AT_ONCE].tolist()))
        yield "".join(f"    {','.join(words[k : k + step])},\n" for k in range(0, len(words), step))
    yield "};\n"
