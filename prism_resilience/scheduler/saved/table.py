"""A scheduler in the terms of its file: variable values, names of choices and amounts of cost. It needs no model."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.unfolding import LATE
from prism_resilience.numeric.arrays import Ints, Rows, entries, starts
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.listing import DrawnPlans
from prism_resilience.scheduler.naming import Mix, as_printed, name_choices
from prism_resilience.scheduler.saved.clock import clock_of
from prism_resilience.scheduler.saved.digest import digest_of
from prism_resilience.scheduler.saved.header import Header
from prism_resilience.scheduler.saved.schedule import Schedule, changes_among
from prism_resilience.scheduler.saved.settings import settings_of

KINDS = ("other", "error", "operational")
OTHER, ERROR, OPERATIONAL = range(3)
ANY_ERROR = -1


class Entries(NamedTuple):
    """Decisions, sorted by the first three fields. A state with one choice has none."""

    error: Ints
    """The state of the error whose plan this is part of, or `ANY_ERROR`."""
    state: Ints
    spent: Ints
    """An index into the amounts, or `IDLE` or `LATE`."""
    mix: Ints

    def in_order(self) -> "Entries":
        order = np.lexsort((self.spent, self.state, self.error))
        return Entries(*(column[order] for column in self))


@dataclass(frozen=True, eq=False)
class SavedScheduler:
    header: Header
    values: Ints
    """A row per state, with 0 and 1 for false and true."""
    kind: Ints
    choices: Rows
    """Per state, its choices: the columns index `names`, and the values, which are the costs, index `amounts`."""
    entries: Entries
    names: list[str]
    amounts: list[Fraction]
    mixes: list[Mix]
    schedule: Schedule | None = None
    """Where errors draw their plans. The entries are then those for no repair and for a late one."""

    def describe(self, state: int) -> str:
        return describe_values(self.header.variables, self.values[state].tolist())


def describe_values(variables: dict[str, str], values: list[int]) -> str:
    pairs = zip(variables.items(), values, strict=True)
    return describe_state({name: bool(value) if kind == "bool" else value for (name, kind), value in pairs})


def row_keys(values: Ints) -> np.ndarray[tuple[int, ...], np.dtype[np.void]]:
    """Each row as one item that can be sorted and searched for."""
    return np.ascontiguousarray(values, np.int64).view(f"V{8 * values.shape[1]}").ravel()


def find_rows(known: Ints, wanted: Ints) -> Ints:
    """The place of each wanted row among the known ones, of which there is at least one, or -1."""
    keys = row_keys(known)
    sought = row_keys(wanted)
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], sought), len(keys) - 1)]
    return np.where(keys[found] == sought, found, -1)


def tabulate(controlled: Controlled) -> SavedScheduler:
    """The table lists the states at which the scheduler decides something."""
    program = controlled.model.program
    edges = controlled.scheduler.edges
    uniformised = controlled.scheduler.clock.uniformised
    # A real clock's model counts no lumps, and its file must say them.
    model = uniformised.timed.jumps if uniformised and edges else controlled.repair
    space = model.space
    names = name_choices(program, space)
    error, state, spent, mix, mixes, drawn = controlled.scheduler.listed(names)
    listed = mask(
        space.states, np.concatenate((state, error[error >= 0], *([drawn.errors, drawn.state] if drawn else [])))
    )
    number = np.cumsum(listed) - 1
    kept = np.flatnonzero(listed)

    error, state, spent, mix = (column[mix >= 0] for column in (error, state, spent, mix))
    counted = [] if edges else [spent[spent >= 0], *([drawn.spent] if drawn else [])]
    units = np.unique(np.concatenate((model.cost, *counted)))
    cells = np.arange(len(edges))
    schedule = None
    if drawn:
        late = np.full(len(kept), -1)
        late[number[state[spent == LATE]]] = mix[spent == LATE]
        schedule = _schedule(controlled.scheduler.plans, drawn, number, cells if edges else units, late)
    start, choice = entries(space.choice_start, kept)
    spent = np.where(spent >= 0, np.searchsorted(units, spent), spent)
    variables = {name: str(program.types[name]) for name in space.values}
    digest = digest_of(model, names)
    settings = settings_of(controlled)
    bound = Fraction(len(edges) - 2) if edges else controlled.bound
    clock = clock_of(uniformised, bound, kept, edges) if uniformised else None
    return SavedScheduler(
        Header(PurePath(program.source.name).name, digest, variables, settings, bound, model.exact, clock),
        np.column_stack([column[kept] for column in space.values.values()]).astype(np.int64),
        (ERROR * model.error + OPERATIONAL * model.operational)[kept],
        Rows(start, names.usual[choice], len(cells) + np.searchsorted(units, model.cost[choice])),
        Entries(np.where(error >= 0, number[error], ANY_ERROR), number[state], spent, mix).in_order(),
        list(names.names),
        [*map(Fraction, cells.tolist()), *(count * model.cost_unit for count in units.tolist())],
        mixes,
        schedule,
    )


def _schedule(plans: int, drawn: DrawnPlans, number: Ints, units: Ints, late: Ints) -> Schedule:
    """`number` has each state's place in the table, `units` are its amounts, and `late` has its states' late mixes."""
    state = number[drawn.state]
    kept, lineup, lineups = changes_among(state, drawn.runs, late)
    start = starts(np.bincount(state[kept], minlength=len(late)))
    sides = list(zip(drawn.draw.column.tolist(), map(as_printed, drawn.draw.value.tolist()), strict=True))
    draws = [tuple(sides[first:last]) for first, last in pairwise(drawn.draw.start.tolist())]
    by_error = dict(zip(number[drawn.errors].tolist(), draws, strict=True))
    return Schedule(plans, by_error, Rows(start, np.searchsorted(units, drawn.spent[kept]), lineup), lineups)
