"""Turns decisions in words, from a saved scheduler or from rules, into plans that read a real clock."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.cells.grid import START, Edge
from prism_resilience.errors import InputError
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, starts, take_rows
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.listing import in_words
from prism_resilience.scheduler.naming import ChoiceNames, Mix, name_choices
from prism_resilience.scheduler.real.plans import RealClockPlans, Switches
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.scheduler.saved.placing import run_lengths
from prism_resilience.scheduler.saved.sharing import Misfit


class ClockWording(NamedTuple):
    """As `RealClockPlans`, but with places in a list of mixes, and -1 for none, where that has those of options."""

    idle: Ints
    late: Ints
    edges: Sequence[Edge]
    switches: Switches
    draw: Rows


class OnClock(NamedTuple):
    scheduler: RealClockScheduler
    """With a `misfit` or an `undrawn` error, it only serves to describe that."""
    misfit: Misfit | None
    undrawn: int | None
    used: Ints
    """The mixes that runs meet in states with a choice."""


def on_clock(
    timed: TimedModel, bound: Fraction, names: ChoiceNames, mixes: Sequence[Mix], said: ClockWording
) -> OnClock:
    """Where a decision is missing or not offered, the first choice stands in until it is known that no run meets it."""
    model = timed.jumps
    choice_start = model.space.choice_start
    every = np.arange(model.space.states)
    forced = np.diff(choice_start) == 1
    edges, switches = _trimmed(said)

    # An option is a state with one of its mixes, the last of which stands for none.
    width = len(mixes) + 1
    where = np.concatenate((every, every, switches.state))
    which = np.concatenate((said.idle, said.late, switches.place))
    wanted = np.concatenate((~model.error, timed.repairing, np.ones(len(switches.state), bool)))
    keys = where * width + np.where(forced[where], -1, which) % width
    distinct = np.unique(keys[wanted])
    state, mix = np.divmod(distinct, width)
    option_start = np.searchsorted(state, np.arange(len(every) + 1))
    option = np.searchsorted(distinct, keys)
    options, fits = names.resolve(state, mix, [*mixes, (("?", Fraction(1)),)], exact=False)
    options = options._replace(column=options.column + choice_start[state][owners(options.start)])
    fits |= forced[state]
    mix[mix == len(mixes)] = -1

    def scheduler(draw: Rows, kept: Mask) -> RealClockScheduler:
        idle, late, place = np.split(np.where(kept, option - option_start[where], -1), [len(every), 2 * len(every)])
        placed = switches._replace(place=place)
        return RealClockScheduler(RealClockPlans(timed, bound, option_start, options, idle, late, edges, placed, draw))

    lacks_draw = model.error & (np.diff(said.draw.start) == 0)
    trial = scheduler(_with_first_plan(said.draw, np.flatnonzero(lacks_draw)), wanted)
    table = trial.decision_table
    errors = table.at.state[table.starts]
    at = table.after_draws()[0]
    # Nearest first, so that no stand-in has led there: states are numbered from the initial ones.
    at = at.take(np.lexsort((at.state, np.where(at.spent == LATE, len(edges) + 1, at.spent))))
    met = option_start[at.state] + trial.tables.places(at)
    wrong = np.flatnonzero(~fits[met])[:1]
    misfit = Misfit(at.take(wrong), int(mix[met[wrong[0]]])) if len(wrong) else None
    undrawn = next(iter(errors[lacks_draw[errors]].tolist()), None)
    used = np.unique(mix[met[~forced[at.state]]])
    if misfit or undrawn is not None or (fits.all() and not lacks_draw.any()):
        return OnClock(trial, misfit, undrawn, used)
    return OnClock(scheduler(said.draw, wanted & np.append(fits, False)[option]), None, None, used)


def with_real_clock(scheduler: Scheduler, bound: Fraction) -> RealClockScheduler:
    """One of continuous time that counts its cost, as it is read: each decision holds from its amount to the next."""
    uniformised = scheduler.clock.uniformised
    assert uniformised is not None
    if uniformised.lumps:
        raise InputError("it counts lumps apart from its ticks, and a real clock reads only their sum")
    timed = uniformised.timed
    names = name_choices(timed.program, timed.jumps.space)
    table = scheduler.concise_table
    at, decision = table.after_draws()
    mix, mixes = in_words(names, at.state, decision)
    idle, late = np.full((2, timed.jumps.space.states), -1)
    idle[at.state[at.spent == IDLE]] = mix[at.spent == IDLE]
    # A real clock may get to a state sooner or later than the count does. The nearest decision then holds.
    rows = np.flatnonzero((at.spent >= 0) & (mix >= 0))
    rows = rows[np.argsort(at.spent[rows], kind="stable")]
    late[at.state[rows]] = mix[rows]
    late[at.state[at.spent == LATE]] = mix[at.spent == LATE]

    errors = at.state[:0] if scheduler.plans else np.unique(at.error[at.error >= 0])
    plan = np.maximum(at.plan - 1, 0) if scheduler.plans else np.searchsorted(errors, at.error)
    totals, edge = np.unique(np.append(0, at.spent[rows]), return_inverse=True)
    columns = plan[rows], at.state[rows], edge[1:], mix[rows]
    if table.onward:
        columns = for_every_plan(*columns, scheduler.plans)
    first = np.unique(columns[0] * len(late) + columns[1], return_index=True)[1]
    columns[2][first] = 0
    edges = [Edge(total * scheduler.model.cost_unit) for total in totals.tolist()]
    edges.append(Edge(scheduler.bound, above=True))
    drawing, draw = table.draws()
    if not len(drawing):
        drawing = np.sort(table.at.state[table.starts])
        draw = Rows(np.arange(len(drawing) + 1), np.ones(len(drawing), np.int64), np.ones(len(drawing)))
    start, drawn, chance = take_rows(draw, np.argsort(drawing))
    lengths = np.bincount(np.sort(drawing), np.diff(start), len(late)).astype(np.int64)
    said = ClockWording(
        idle, late, edges, switches_of(*columns, late), Rows(starts(lengths), drawn - 1, floats(chance))
    )
    found = on_clock(
        timed, bound, names, mixes, by_errors(said, errors, np.arange(len(errors))) if len(errors) else said
    )
    if found.misfit or found.undrawn is not None:
        raise InputError("on a real clock it gets to a state for which it has no decision")
    return found.scheduler


def for_every_plan(plan: Ints, state: Ints, edge: Ints, mix: Ints, plans: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Of decisions that each hold from their plan on, up to the next for that state and edge, one for each plan."""
    order = np.lexsort((plan, state, edge))
    is_first = (np.diff(state[order], prepend=-1) != 0) | (np.diff(edge[order], prepend=-1) != 0)
    runs = Rows(np.append(np.flatnonzero(is_first), len(order)), plan[order] * ~is_first, mix[order])
    row = np.repeat(order, run_lengths(runs, plans))
    return np.arange(len(row)) % plans, state[row], edge[row], mix[row]


def switches_of(plan: Ints, state: Ints, edge: Ints, mix: Ints, late: Ints) -> Switches:
    """Of decisions that each hold from their edge on, those that change something."""
    order = np.lexsort((edge, state, plan))
    plan, state, edge, mix = (column[order] for column in (plan, state, edge, mix))
    opens = (np.diff(plan, prepend=-1) != 0) | (np.diff(state, prepend=-1) != 0)
    kept = mix != np.where(opens, late[state], np.roll(mix, 1))
    return Switches(plan[kept], state[kept], edge[kept], mix[kept])


def by_errors(said: ClockWording, errors: Ints, plan: Ints) -> ClockWording:
    """Each of the `errors` draws its `plan` for certain. Plans that are alike become one."""
    switches = said.switches
    first = np.searchsorted(switches.plan, np.arange(plan.max(initial=0) + 2))
    rows = np.column_stack(switches[1:])
    known: dict[bytes, int] = {}
    number = np.array([known.setdefault(part.tobytes(), len(known)) for part in np.split(rows, first[1:-1])])
    kept = np.isin(switches.plan, np.unique(number, return_index=True)[1])
    switches = Switches(number[switches.plan[kept]], *(column[kept] for column in switches[1:]))
    draw = Rows(starts(np.bincount(errors, minlength=len(said.late))), number[plan], np.ones(len(errors)))
    return said._replace(switches=switches, draw=draw)


def _trimmed(said: ClockWording) -> tuple[tuple[Edge, ...], Switches]:
    """With only the edges at which something changes, since the work grows with the last."""
    plan, state, edge, mix = said.switches
    is_last = (np.diff(plan, append=-1) != 0) | (np.diff(state, append=-1) != 0)
    ends_late = (mix[is_last] == said.late[state[is_last]]).all()
    used = np.unique(np.append(edge, [0, 0 if ends_late else len(said.edges) - 1]))
    kept = edge < used[-1]
    switches = Switches(plan[kept], state[kept], np.searchsorted(used, edge[kept]), mix[kept])
    return (START, *(said.edges[k] for k in used[1:].tolist())), switches


def _with_first_plan(draw: Rows, errors: Ints) -> Rows:
    place = draw.start[errors]
    lengths = np.diff(draw.start)
    lengths[errors] = 1
    return Rows(starts(lengths), np.insert(draw.column, place, 0), np.insert(draw.value, place, 1.0))
