"""A scheduler of a continuous-time model in words: what it does in a state as the repair's cost grows."""

from itertools import groupby, islice

import numpy as np

from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arrays import Ints, entries, owners, take_rows
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.naming import Mix, name_choices
from prism_resilience.scheduler.situations import NO_PLAN, Situations, situations

_SHOWN = 12
_MOST_CHANGES = 6


def legend(controlled: Controlled) -> tuple[str, ...]:
    """What the rules' own names mean in continuous time."""
    if (uniformised := controlled.scheduler.clock.uniformised) is None:
        return ()
    timed = uniformised.timed
    lines = []
    if uniformised.tick_rate:
        lines.append(
            f"{controlled.memory.spent} is the cost that has accrued, as told by random ticks, "
            f"{numeral(uniformised.tick_rate)} to the unit."
        )
    if controlled.scheduler.clock_name == "real":
        lines.append(f"{controlled.memory.spent} is what the repair has really cost so far.")
    if uniformised.lumps:
        lines.append(
            f"{uniformised.lumps} is what actions have cost on top of that, "
            f"in units of {numeral(timed.jumps.cost_unit)}."
        )
    if action := next((each for each in controlled.selection.control if each in timed.due), None):
        shown = timed.source.shown_as.get(action, action)
        lines.append(f"{timed.due[action]} says that {shown} is about to happen, and {timed.hold} holds it back.")
    return tuple(lines)


def timeline(controlled: Controlled) -> tuple[str, ...]:
    """A line for each state in which the decision changes with the clock."""
    uniformised = controlled.scheduler.clock.uniformised
    if uniformised is None or not controlled.scheduler.clock_name or controlled.scheduler.is_large:
        return ()
    edges = controlled.scheduler.edges
    at, decision = controlled.scheduler.decision_table.after_draws()
    space = uniformised.model.space
    rows = np.flatnonzero((np.diff(space.choice_start)[at.state] > 1) & (at.spent != IDLE))
    at, rows = _by_cells(at, rows, len(edges)) if edges else _by_ticks(at, rows)
    if not len(rows):
        return ()
    order = np.lexsort((at.spent, at.plan, at.error, at.state))
    rows = rows[order]
    at = at.take(order)
    mix, mixes = name_choices(uniformised.program, space).mixes(take_rows(decision, rows))
    # A coin at one tick only marks the moment of a change.
    is_first = np.diff(np.column_stack((at.state, at.error, at.plan)), axis=0, prepend=-2).any(axis=1)
    group = np.cumsum(is_first)
    is_coin = np.array([len(each) > 1 for each in mixes])[mix] & (not edges)
    kept = np.flatnonzero(~is_coin | is_first)
    changes = kept[(np.diff(group[kept], prepend=0) != 0) | (np.diff(mix[kept], prepend=-1) != 0)]
    changes = changes[np.bincount(group[changes])[group[changes]] > 1]
    # Errors and plans that make the same changes in a state share a line, whenever they make them.
    alike: dict[tuple[int, tuple[int, ...]], list[list[int]]] = {}
    for _, run in groupby(changes.tolist(), group.__getitem__):
        steps = list(run)
        alike.setdefault((int(at.state[steps[0]]), tuple(mix[steps].tolist())), []).append(steps)
    groups_in = np.bincount(at.state[is_first])

    def line(state: int, decisions: tuple[int, ...], runs: list[list[int]]) -> str:
        values = space.valuation(state).items()
        where = describe_state({name: value for name, value in values if name not in uniformised.timed.due.values()})
        due = (action for action, name in uniformised.timed.due.items() if space.values[name][state])
        where += "".join(f", for {uniformised.timed.source.shown_as.get(action, action)}" for action in due)
        if len(runs) < groups_in[state]:
            first = runs[0][0]
            others = f" and {len(runs) - 1:,} more" * (len(runs) > 1)
            if controlled.memory.plans > 1:
                where += f" under plan {at.plan[first]}{others}"
            else:
                where += f" after the error ({controlled.describe(int(at.error[first]))}){others}"
        counted = at.spent[np.array(runs)]
        spent = (
            np.array([float(each.cost) for each in edges])[counted]
            if edges
            else counted * float(uniformised.model.cost_unit)
        )
        digits, after = (6, "after") if edges else (3, "after about")
        parts = []
        for place, each in enumerate(decisions[:_MOST_CHANGES]):
            ends = dict.fromkeys(f"{end:.{digits}g}" for end in (spent[:, place].min(), spent[:, place].max()))
            parts.append((f"{after} {' to '.join(ends)}, " if place else "at first ") + _words(mixes[each]))
        return f"{where}: " + "; ".join([*parts, *["..."] * (len(decisions) > _MOST_CHANGES)])

    lines = [line(*key, runs) for key, runs in islice(alike.items(), _SHOWN)]
    more = len(alike) - len(lines)
    return (*lines, *[f"... and {more:,} more"] * (more > 0))


def _by_ticks(at: Situations, rows: Ints) -> tuple[Situations, Ints]:
    """Those of the `rows` that count, and their situations."""
    rows = rows[at.spent[rows] != LATE]
    return at.take(rows), rows


def _by_cells(at: Situations, rows: Ints, cells: int) -> tuple[Situations, Ints]:
    """The same on a real clock. What holds past the bound comes once for each plan that gets to its state."""
    plan = at.plan[rows]
    late = rows[plan == NO_PLAN]
    pairs = np.unique(np.column_stack((at.state[rows], plan))[plan != NO_PLAN], axis=0)
    if len(pairs):
        start, pair = entries(np.searchsorted(pairs[:, 0], np.arange(at.state.max() + 2)), at.state[late])
        rows = np.append(rows[plan != NO_PLAN], late[owners(start)])
        plan = np.append(plan[plan != NO_PLAN], pairs[pair, 1])
    spent = np.where(at.spent[rows] == LATE, cells - 1, at.spent[rows])
    return situations(at.state[rows], spent, plan=plan), rows


def _words(mix: Mix) -> str:
    return mix[0][0] if len(mix) == 1 else " or ".join(f"{name} ({float(chance):.3g})" for name, chance in mix)
