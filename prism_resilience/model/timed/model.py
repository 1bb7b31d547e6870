"""A continuous-time model with repair, as its chain of jumps.

A state with the exit rate E lasts 1/E on average. State rewards are rates, and action rewards are lumps.

A choice has one cost, but the moves of a race differ in theirs. So a move that costs a lump first leads to an instant
state in which its action is *due*, and which pays it. Holding back works through the same states: every rate stays in
the race, and an action that is due is either taken or held, which leads back. That needs no list of subsets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.portable import RESERVED
from prism_resilience.language.program import Program
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.source import listing
from prism_resilience.language.syntax import RewardItem, Type, Variable
from prism_resilience.model.assembly import labelled, warn_of_oddities
from prism_resilience.model.durations import refuse_timeless_cycles
from prism_resilience.model.payoffs import earning_states
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.rewards import Earnings
from prism_resilience.model.selection import Selection, check_actions
from prism_resilience.model.state_space import StateSpace
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arithmetic import filled, floats
from prism_resilience.numeric.arrays import (
    Ints,
    Mask,
    Mdp,
    Numbers,
    Rows,
    join_rows,
    owners,
    row_sums,
    starts,
    take_rows,
)
from prism_resilience.numeric.graph import edges, reachable


@dataclass(frozen=True, eq=False)
class TimedModel:
    """The states are those of the source, and after them the ones in which an action is due."""

    program: Program
    """The source's, with a variable for each action that can be due."""
    plain: RepairModel
    """The source's states alone, for their labels."""
    jumps: RepairModel
    """Its costs are the lumps alone."""
    rate: Numbers
    """Per state its exit rate with nothing held back, or 0 if it is instant."""
    cost_rate: Numbers
    """Per state. It is 0 where no time passes, and where no repair can be pending."""
    origin: Ints
    """Per state, that of the source."""
    repairing: Mask
    """Per state, whether a repair can be pending there."""
    due: Mapping[str, str]
    """Per action that can be due, its variable."""
    hold: str | None
    """The name of the choice that holds an action back, if any can be."""

    @property
    def source(self) -> StateSpace:
        return self.plain.space

    @cached_property
    def paying(self) -> Mask:
        """Per state, whether cost accrues there."""
        return np.asarray(self.cost_rate > 0)

    @property
    def accrues(self) -> bool:
        return bool(self.paying.any())

    @property
    def has_lumps(self) -> bool:
        return bool(self.jumps.cost.any())

    @property
    def has_choices(self) -> bool:
        return len(self.jumps.cost) > self.jumps.space.states

    @cached_property
    def fastest(self) -> float:
        """The most jumps per unit of cost."""
        return float(floats(self.rate[self.paying] / self.cost_rate[self.paying]).max(initial=0))


class _Steps(NamedTuple):
    """A step is a move in a state that enables it, or the loop of a deadlock."""

    space: StateSpace
    """With a choice for each step, but no branches: what rewards are read from."""
    choice: Ints
    chances: Rows
    """Per step of a race, its targets and their share of the whole race."""


def timed_model(program: Program, space: StateSpace, selection: Selection) -> TimedModel:
    assert space.rate is not None
    instant = np.asarray(space.rate == 0)
    mend = "Give one of its steps a rate, or keep the scheduler from going round again."
    refuse_timeless_cycles(program.source.name, space, instant, mend)
    error, operational = labelled(program, space, selection)
    owner = owners(space.choice_start)
    repairing = reachable(*edges(space.mdp, ~operational[owner]), error) & ~operational
    steps = _steps(space)
    one = filled(1, 1, space.rate)
    step_state = owner[steps.choice]

    def earnings(items: Sequence[RewardItem], counted: Mask, lumps: bool) -> Earnings:
        kept = [item for item in items if (item.action is not None) == lumps]
        return Earnings(program, steps.space if lumps else _without_moves(space), kept, counted)

    rate = space.rate[space.choice_start[:-1]]
    lump, unit = earnings(selection.cost, ~operational, lumps=True).costs()
    lump = lump * repairing[step_state]
    cost_rate = earnings(selection.cost, ~operational, lumps=False).amounts("cost")
    cost_rate = np.where(repairing & (rate > 0), cost_rate, 0 * one)
    earning = earning_states(program, space, selection, operational)
    bonus = earnings(selection.payoff, earning, lumps=True).payoffs()
    duration = np.where(instant, 0 * one, one / np.where(instant, one, space.rate))
    payoff = earnings(selection.payoff, earning, lumps=False).payoffs()[owner] * duration

    controlled = _controlled(program, space, selection.control)[steps.space.action]
    waits = ~instant[steps.choice] & (controlled | (lump > 0))
    share = np.where(instant[steps.choice], one, row_sums(steps.chances.start, steps.chances.value))
    first = starts(np.bincount(steps.choice))
    payoff += row_sums(first, np.where(waits, 0 * one, share * bonus))
    plain = RepairModel(space, error, operational, row_sums(first, lump * ~waits), unit, payoff, duration)
    timed = TimedModel(program, plain, plain, rate, cost_rate, np.arange(space.states), repairing, {}, None)
    if waits.any():
        together = _held_together(space, selection.held_with)
        timed = _with_due_states(timed, steps, waits, controlled, together, share, lump, bonus)
    warn_of_oddities(timed.jumps)
    return timed


def with_variables(program: Program, types: Mapping[str, Type]) -> Program:
    added = tuple(Variable(name, kind) for name, kind in types.items())
    return replace(program, globals=program.globals + added, types={**program.types, **types})


def _controlled(program: Program, space: StateSpace, control: Sequence[str]) -> Mask:
    """Per action, whether it may be held back."""
    if not program.commands:
        check_actions(program, control, space.action_names[1:])
    return np.array([name in control for name in space.action_names])


def _held_together(space: StateSpace, held_with: Mapping[str, str]) -> Ints:
    """Per action, the first one with which it is held back or taken."""
    first: dict[str, int] = {}
    return np.array([first.setdefault(held_with.get(name, name), k) for k, name in enumerate(space.action_names)])


def _without_moves(space: StateSpace) -> StateSpace:
    """One choice for each state, which earns the state's reward alone."""
    each = np.arange(space.states + 1)
    none = np.zeros(space.states + 1, np.int64)
    return replace(
        space,
        transitions=Transitions(space.mdp._replace(choice_start=each)),
        action=none[1:],
        move_start=none,
        move=none[:0],
    )


def _steps(space: StateSpace) -> _Steps:
    assert space.rate is not None
    mdp = space.mdp
    moves = np.diff(space.move_start)
    if space.jumps is None:
        return _Steps(space, np.arange(len(space.action)), Rows(*mdp[1:]))
    first = starts(np.maximum(moves, 1))
    choice = owners(first)
    real = moves[choice] > 0
    numbers = {name: number for number, name in enumerate(space.action_names)}
    action, branches = np.zeros((2, len(choice)), np.int64)
    action[real] = np.array([numbers[move.action] for move in space.moves], np.int64)[space.move]
    branches[real] = np.diff(space.jumps.start)
    view = replace(
        space,
        transitions=Transitions(mdp._replace(choice_start=first[mdp.choice_start])),
        action=action,
        move_start=starts(real),
    )
    chance = space.jumps.value / space.rate[np.repeat(choice, branches)]
    return _Steps(view, choice, Rows(starts(branches), space.jumps.column, chance))


def _with_due_states(
    timed: TimedModel,
    steps: _Steps,
    waits: Mask,
    controlled: Mask,
    together: Ints,
    share: Numbers,
    lump: Ints,
    bonus: Numbers,
) -> TimedModel:
    """The steps that `waits` become due first, as one if they have one state and one action.

    `together` is per action, and the other arrays are per step.
    """
    model = timed.jumps
    space = timed.source
    one = filled(1, 1, share)
    waiting = np.flatnonzero(waits)
    key = steps.choice[waiting] * len(space.action_names) + together[steps.space.action[waiting]]
    _, leader, due_of_step = np.unique(key, return_index=True, return_inverse=True)
    leader = waiting[leader]
    count = len(leader)
    state = owners(space.choice_start)[steps.choice[leader]]
    action = together[steps.space.action[leader]]
    if (differs := lump[waiting] != lump[leader][due_of_step]).any():
        due_state = int(due_of_step[differs.argmax()])
        raise _differing_lumps(timed, int(state[due_state]), np.flatnonzero(together == action[due_state]))
    bonus = bonus[leader] + _mean_excess(bonus[waiting] - bonus[leader][due_of_step], share[waiting], due_of_step)
    holds = controlled[leader]
    choices = len(space.action)

    # The races that change, then per due state the row that takes its action, then the rows that hold.
    direct = np.flatnonzero(np.isin(steps.choice, steps.choice[leader]) & ~waits)
    kept = take_rows(steps.chances, direct)
    taken = take_rows(steps.chances, waiting)
    races = merged_rows(
        np.concatenate((steps.choice[direct][owners(kept.start)], steps.choice[waiting])),
        np.concatenate((kept.column, space.states + due_of_step)),
        np.concatenate((kept.value, share[waiting])),
        choices,
    )
    takes = merged_rows(due_of_step[owners(taken.start)], taken.column, taken.value, count)
    takes = takes._replace(value=takes.value / row_sums(takes.start, takes.value)[owners(takes.start)])
    pool = join_rows([Rows(*space.mdp[1:]), races, takes, Rows(np.arange(count + 1), state, np.repeat(one, count))])
    own_start = starts(1 + holds)
    own = owners(own_start)
    is_hold = np.ones(own_start[-1], bool)
    is_hold[own_start[:-1]] = False
    old = np.arange(choices) + choices * (np.diff(races.start) > 0)
    rows = take_rows(pool, np.concatenate((old, 2 * choices + own + count * is_hold)))

    names = {*timed.program.types, *RESERVED}
    due = {each: fresh_name(_due_name(space.action_names[each]), names) for each in np.unique(action).tolist()}
    hold = fresh_name("hold", set(space.action_names)) if holds.any() else None
    origin = np.concatenate((timed.origin, state))
    nothing = np.repeat(0 * one, len(own))
    values = {name: column[origin] for name, column in space.values.items()}
    values |= {name: np.concatenate((np.zeros(space.states, bool), action == each)) for each, name in due.items()}
    expanded = StateSpace(
        Transitions(Mdp(np.concatenate((space.choice_start, choices + own_start[1:])), *rows)),
        space.initial,
        values,
        np.concatenate((space.action, np.where(is_hold, len(space.action_names), action[own]))),
        (*space.action_names, *([hold] if hold else [])),
        space.moves,
        np.append(space.move_start, np.repeat(space.move_start[-1], len(own))),
        space.move,
        shown_as=space.shown_as,
    )
    jumps = RepairModel(
        expanded,
        np.concatenate((model.error, np.zeros(count, bool))),
        model.operational[origin],
        np.concatenate((model.cost, lump[leader][own] * ~is_hold)),
        model.cost_unit,
        np.concatenate((model.payoff, np.where(is_hold, nothing, bonus[own]))),
        np.concatenate((model.durations, nothing)),
    )
    return TimedModel(
        with_variables(timed.program, dict.fromkeys(due.values(), Type.BOOL)),
        timed.plain,
        jumps,
        np.concatenate((timed.rate, nothing[:count])),
        np.concatenate((timed.cost_rate, nothing[:count])),
        origin,
        timed.repairing[origin],
        {name: due[first] for name, first in zip(space.action_names, together.tolist(), strict=True) if first in due},
        hold,
    )


def _mean_excess(excess: Numbers, share: Numbers, group: Ints) -> Numbers:
    """Per group of steps, the mean by their shares of the race."""
    order = np.argsort(group, kind="stable")
    start = starts(np.bincount(group))
    return row_sums(start, (excess * share)[order]) / row_sums(start, share[order])


def _differing_lumps(timed: TimedModel, state: int, actions: Ints) -> InputError:
    names = [timed.source.shown_actions[action] for action in actions]
    return InputError(
        f"{timed.program.source.name}: edges of one action that differ in their cost race in the state "
        f"({timed.source.describe(state)}), so they cannot be held back as one. They are called {listing(names)}.\n"
        f"To let the scheduler hold back each by itself, name them all: --control {','.join(names)}"
    )


def _due_name(action: str) -> str:
    word = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in action)
    return f"{word if word[:1].isalpha() else 'jump' + word}_due"


def merged_rows(row: Ints, column: Ints, value: Numbers, count: int) -> Rows:
    """`count` rows of these entries, with the values of equal places added up."""
    order = np.lexsort((column, row))
    row = row[order]
    column = column[order]
    heads = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(column, prepend=-1) != 0))
    return Rows(starts(np.bincount(row[heads], minlength=count)), column[heads], np.add.reduceat(value[order], heads))
