"""The state space of a program: the choices of many states at once, breadth first.

A search by levels is quick while the levels are wide. Where they are narrow, finding states one by one is work for
compiled code, so Storm supplies a list. Storm reads some expressions otherwise than PRISM and lets faults pass, so the
choices are still worked out here. That also proves the list: each state must follow from an earlier one, and each
successor must be in it. Where it is wrong, the search goes on from its sound part.
"""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.language.evaluation import Fault, describe_state
from prism_resilience.language.operations import Array
from prism_resilience.language.program import Program
from prism_resilience.language.source import listing
from prism_resilience.language.syntax import Type
from prism_resilience.model.packing import StateIndex, comparable
from prism_resilience.model.pumping import pumps
from prism_resilience.model.state_space import Move, StateSpace
from prism_resilience.model.steps import NO_MOVE, Stepper, Steps, move_order
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import AnyInts, Ints, Mdp, Numbers, Rows, owners, row_sums, starts
from prism_resilience.progress import report

_FIRST_BATCH = 1_000
_BRANCHES_PER_BATCH = 250_000
"""Enough to make NumPy's overhead small, and few enough to keep the working arrays small."""
_BRANCHES_PER_GUARD = 200
# Whether Storm's list pays is judged by counts, not by the clock, so that the states are always numbered alike.
# The unit is the time in which Storm lists a branch.
_STORM_STARTS = 100_000
_STORM_READS_COMMAND = 300
_STORM_TRIES_GUARD = 0.1
_NUMPY_STARTS_EXPRESSION = 30


class _Look(NamedTuple):
    """When a search looks for a loop that gives too many states. It is not given up before that."""

    states: int
    debt: int
    """It looks once it has done so many states, or lost so much time against Storm."""
    longest_loop: int


_FIRST_LOOK = _Look(20_000, 0, 50)
_LOOK_IF_UNBOUNDED = _Look(500_000, 1_500_000, 5_000)


class _Batch(NamedTuple):
    """The choices of consecutive states. `choices`, `branches` and `steps` count per state, choice and choice."""

    choices: Ints
    branches: Ints
    target: Ints
    probability: Numbers
    steps: AnyInts
    move: AnyInts
    rate: Numbers
    """This and the fields below are empty in discrete time."""
    jumps: Ints
    jump_target: Ints
    jump_rate: Numbers


def too_many_states(program: Program, max_states: int) -> LimitError:
    message = (
        f"{program.source.name}: the model has more than {max_states:,} states. Raise the limit with --max-states."
    )
    if unbounded := _unbounded(program):
        message += f"\nIf it should be smaller, check that the unbounded {listing(unbounded)} cannot grow for ever."
    return LimitError(message)


def _unbounded(program: Program) -> list[str]:
    return [each.name for each in program.variables if each.low is None and each.type == Type.INT]


def explore(
    stepper: Stepper, initial: Mapping[str, Array], listed: Mapping[str, Array] | None, max_states: int
) -> StateSpace:
    """`listed` should hold the reachable states, breadth first. The states are numbered so, the initial ones first."""
    keys = stepper.packing.pack(initial)
    roots = len(keys)
    if listed is not None:
        others = stepper.packing.pack(listed)
        keys = np.concatenate((keys, others[~np.isin(comparable(others), comparable(keys))]))
    while isinstance(outcome := _Search(stepper, keys, roots).run(max_states), int):
        keys = keys[:outcome]
    return outcome


def explore_if_wide(stepper: Stepper, initial: Mapping[str, Array], max_states: int) -> StateSpace | None:
    """None as soon as the levels have been so narrow that a list from Storm would have paid."""
    keys = stepper.packing.pack(initial)
    outcome = _Search(stepper, keys, len(keys)).run(max_states, patient=False)
    return None if isinstance(outcome, int) else outcome


class _GrowingArray:
    """An array that grows in place, so that it is never held twice."""

    def __init__(self, like: Array) -> None:
        self._array = np.empty(0, like.dtype)
        self._length = 0

    def extend(self, more: Array) -> None:
        first = self._length
        self._length = self._length + len(more)
        if self._length > len(self._array):
            self._array.resize(self._length + self._length // 16, refcheck=False)
        self._array[first : self._length] = more

    def whole(self) -> Array:
        """Valid until the next `extend`."""
        self._array.resize(self._length, refcheck=False)
        return self._array


class _Search:
    def __init__(self, stepper: Stepper, keys: Ints, roots: int) -> None:
        self._stepper = stepper
        self._program = stepper.program
        self._roots = roots
        self._index = StateIndex(keys, stepper.packing.valuations)
        self._reached = np.arange(len(keys)) < roots
        """Per listed state, whether it is initial or follows from an earlier one."""
        self._moves: dict[Move, int] = {NO_MOVE: 0}
        self._columns: list[_GrowingArray] = []
        """For the fields of `_Batch`."""

    def run(self, max_states: int, patient: bool = True) -> StateSpace | int:
        """The state space, or else the length of the list's sound part, or of what was done before giving up."""
        done = 0
        size = _FIRST_BATCH
        index = self._index
        commands = sum(map(len, self._stepper.roles))
        credit: float = _STORM_STARTS + _STORM_READS_COMMAND * commands
        budget = max(_BRANCHES_PER_BATCH, _BRANCHES_PER_GUARD * self._stepper.guards.most_tried)
        # A list is known to have an end.
        looks = [_FIRST_LOOK] if index.count == self._roots else []
        if looks and _unbounded(self._program):
            looks.append(_LOOK_IF_UNBOUNDED)
        # A second thread takes the steps of the next batch while this one numbers their targets.
        with ThreadPoolExecutor(1) as thread:
            ahead: Future[Steps] | None = None
            while done < index.count:
                gives_up = credit < 0 and not patient
                is_due = looks and (done > looks[0].states or (gives_up and credit < -looks[0].debt))
                if index.count > max_states or (is_due and self._pumps(max_states, looks.pop(0).longest_loop)):
                    raise too_many_states(self._program, max_states)
                if gives_up and not looks:
                    return done
                if done:
                    report("Working out the transitions", done, index.count)
                steps = ahead.result() if ahead else self._sound_steps(index.keys[done : done + size])
                end = done + int(steps.state[-1]) + 1
                size = max(1, min(8 * size, budget * (end - done) // len(steps.probability)))
                following = index.keys[end : end + size]
                pays = len(following) >= min(size, _FIRST_BATCH) and not self._program.exact
                ahead = thread.submit(self._sound_steps, following) if pays else None
                self._keep(self._batch(steps, done))
                # The state after the batch is included: it must be known to be reachable before it can be at fault.
                if not (reached := self._reached[done : end + 1]).all():
                    return done + int(reached.argmin())
                credit += len(steps.probability) + _STORM_TRIES_GUARD * commands * (end - done)
                done = end
                credit = credit - _NUMPY_STARTS_EXPRESSION * self._effort(steps)
        return self._state_space()

    def _sound_steps(self, keys: Ints) -> Steps:
        """The steps of these states, up to a fault. A fault in the first state is raised."""
        while True:
            try:
                return self._stepper.steps_from(keys)
            except Fault as fault:
                if fault.row == 0:
                    raise
                keys = keys[: fault.row]

    def _effort(self, steps: Steps) -> int:
        """About how many expressions these steps took."""
        fired = {index for move in steps.moves for index in move.commands}
        updates = [update for index in fired for update in self._program.commands[index].updates]
        return 10 + self._stepper.guards.most_tried + sum(1 + len(update.assignments) for update in updates)

    def _keep(self, batch: _Batch) -> None:
        self._columns = self._columns or list(map(_GrowingArray, batch))
        for column, more in zip(self._columns, batch, strict=True):
            column.extend(more)

    def _pumps(self, max_states: int, longest: int) -> bool:
        """Whether the shortest run to the latest state has a loop that gives too many states."""
        if all(longest * (digit.high - digit.low) < max_states for digit in self._stepper.packing.digits.values()):
            return False
        choices, branches, target = (column.whole() for column in self._columns[:3])
        first = np.unique(np.append(np.arange(self._roots), target), return_index=True)[1] - self._roots
        parent = owners(starts(branches)[starts(choices)])[np.maximum(first, 0)]
        run = [self._index.count - 1]
        while run[-1] >= self._roots and len(run) <= longest:
            run.append(int(parent[run[-1]]))
        return pumps(self._stepper, self._index.keys[run[::-1]], max_states)

    def _batch(self, steps: Steps, first: int) -> _Batch:
        source = first + np.repeat(steps.state, steps.branches)
        target = self._index.number(self._index.keys[source] + steps.shift)
        if first < len(self._reached):
            self._reached[target[(target > source) & (target < len(self._reached))]] = True
        per_state = np.bincount(steps.state)
        probability = steps.probability
        numbers = np.array([self._moves.setdefault(move, len(self._moves)) for move in steps.moves])
        move = numbers[steps.move]
        timing = probability[:0], move[:0], target[:0], probability[:0]
        if self._program.continuous:
            timed = np.array([not each.commands or self._program.has_rates(each.commands[0]) for each in steps.moves])
            timed = timed[steps.move]
            opens = ~timed | (np.diff(steps.state, prepend=-1) > 0)
            choices = np.bincount(steps.state[opens])
            per_choice = np.diff(np.flatnonzero(opens), append=len(opens))
            choice = np.repeat(np.cumsum(opens) - 1, steps.branches)
            total = self._totals(choice, probability, source)
            racing = np.repeat(timed & (move > 0), steps.branches)
            rate = np.where(timed[opens], total, 0 * total)
            timing = rate, (steps.branches * timed)[move > 0], target[racing], probability[racing]
            probability = probability / total[choice]
            if not self._program.exact:
                np.maximum(probability, FLOATING.tiny, out=probability)
        elif self._program.kind == "dtmc":
            choices = np.ones_like(per_state)
            per_choice = per_state
            choice = source - first
            probability = probability / per_state[choice].astype(probability.dtype)
        else:
            choices = per_state
            per_choice = np.ones_like(steps.state)
            choice = np.repeat(np.arange(len(per_choice)), steps.branches)
        # Branches of a choice that meet in one target become one.
        pair = choice * self._index.count + target
        order = np.argsort(pair, kind="stable")
        pair, opens = pair[order], np.ones(len(pair), bool)
        np.not_equal(pair[1:], pair[:-1], out=opens[1:])
        heads = np.flatnonzero(opens)
        probability = np.add.reduceat(probability[order], heads)
        kept = order[heads]
        real_steps = row_sums(starts(per_choice), (move > 0).astype(np.int64))
        branches = np.bincount(choice[kept])
        return _Batch(choices, branches, target[kept], probability, real_steps, move[move > 0], *timing)

    def _totals(self, choice: Ints, rate: Numbers, source: Ints) -> Numbers:
        """Per choice, the sum of its branches' rates."""
        with np.errstate(over="ignore"):
            total = row_sums(starts(np.bincount(choice)), rate)
        if not self._program.exact and np.isinf(total).any():
            keys = self._index.keys[source[np.isinf(total)[choice]][:1]]
            state = describe_state({name: each.item() for name, each in self._stepper.packing.unpack(keys).items()})
            raise LimitError(f"{self._program.source.name}: the rates in state ({state}) are past the largest double.")
        return total

    def _state_space(self) -> StateSpace:
        whole = _Batch(*(column.whole() for column in self._columns))
        self._columns.clear()
        # The counts give way to their offsets one by one, as each array per choice is a tenth of the model.
        whole = whole._replace(branches=starts(whole.branches))
        whole = whole._replace(steps=starts(whole.steps).astype(np.int32))
        moves = sorted(self._moves, key=move_order)
        rank = np.argsort([self._moves[each] for each in moves]) - 1
        whole = whole._replace(move=(rank.astype(np.int16) if len(moves) < 2**14 else rank)[whole.move])
        del moves[0]
        move_start = whole.steps
        move = whole.move
        action_names = ("", *dict.fromkeys(each.action for each in moves if each.action))
        return StateSpace(
            transitions=Transitions(Mdp(starts(whole.choices), whole.branches, whole.target, whole.probability)),
            initial=np.arange(self._roots),
            values=self._stepper.packing.unpack(self._index.keys),
            action=_actions(moves, action_names, move_start, move),
            action_names=action_names,
            moves=tuple(moves),
            move_start=move_start,
            move=move,
            rate=whole.rate if self._program.continuous else None,
            jumps=Rows(starts(whole.jumps), whole.jump_target, whole.jump_rate) if self._program.continuous else None,
        )


def _actions(moves: list[Move], names: tuple[str, ...], move_start: AnyInts, move: AnyInts) -> AnyInts:
    """Per choice, the action that all its moves have, or else that with no name."""
    numbers = {name: number for number, name in enumerate(names)}
    of_step = np.array([numbers[each.action] for each in moves], move.dtype)[move]
    action = np.zeros(len(move_start) - 1, move.dtype)
    if len(moving := np.flatnonzero(np.diff(move_start))):
        lowest, highest = (extreme.reduceat(of_step, move_start[moving]) for extreme in (np.minimum, np.maximum))
        action[moving] = np.where(lowest == highest, lowest, 0)
    return action
