"""What the commands do in a batch of states: which moves are enabled, and where their branches lead."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.language.evaluation import States
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Update
from prism_resilience.model.guards import Guards
from prism_resilience.model.packing import Packing
from prism_resilience.model.probabilities import branch_weights
from prism_resilience.model.state_space import Move
from prism_resilience.numeric.arithmetic import FLOATING, number
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, entries, owners, starts

MAX_BRANCHES = 200_000_000
"""In one batch of states, before equal targets are merged."""

NO_MOVE = Move("", ())
"""The loop of a deadlock."""

Enabled: TypeAlias = dict[int, Ints]
"""Per command, the places of the states that enable it."""


class Steps(NamedTuple):
    """A step is a move in a state that enables it. Step i has `branches[i]` branches, which follow those before."""

    moves: list[Move]
    state: Ints
    move: Ints
    """An index into `moves`."""
    branches: Ints
    probability: Numbers
    """Per branch, its probability or, if the move has rates, its rate."""
    shift: Ints
    """Per branch, what it adds to the state's key."""


class Stepper:
    """Works out the steps of one program."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.packing = Packing(program)
        self.guards = Guards(program, [command.guard for command in program.commands])
        self.roles: list[list[tuple[int, int]]] = [[] for _ in program.commands]
        """Per command, each synchronisation that it is in, and its part there."""
        for way, synchronisation in enumerate(program.synchronisations):
            for part, indices in enumerate(synchronisation.parts):
                for index in indices:
                    self.roles[index].append((way, part))

    def steps_from(self, keys: Ints) -> Steps:
        """The steps of these states, by state and then by move. A state that enables no move gets `NO_MOVE`."""
        states = States(self.program, self.packing.unpack(keys))
        enabled = self.guards.holding(states)
        stuck = np.ones(states.count, bool)
        timed = {index: enabled.pop(index) for index in list(enabled) if self.program.has_rates(index)}
        found = self._fired(enabled, states, stuck)
        # Time passes only where nothing happens at once.
        waiting = {index: kept for index, places in timed.items() if len(kept := places[stuck[places]])}
        found += self._fired(waiting, states, stuck)
        return _merged([*found, self._loops(np.flatnonzero(stuck))] if stuck.any() else found)

    def weights(self, command: int, states: States) -> list[Numbers]:
        """Per update of a command, its probability or rate in each state, or one for all states."""
        return branch_weights(command, states)

    def times(self, left: Numbers, right: Numbers) -> Numbers:
        """The weights of branches that are taken together."""
        with np.errstate(over="ignore"):
            product: Numbers = left * right
        return product if product.dtype == object else np.maximum(product, FLOATING.tiny, out=product)

    def _fired(self, commands: Enabled, states: States, stuck: Mask) -> list[Steps]:
        """The steps that these commands make. Clears `stuck` where there is one."""
        willing: dict[int, dict[int, Enabled]] = {}
        for index, places in commands.items():
            for way, part in self.roles[index]:
                willing.setdefault(way, {}).setdefault(part, {})[index] = places
        found = []
        for way, parts in willing.items():
            action, needed = self.program.synchronisations[way]
            if len(parts) == len(needed) and (ready := _where_all_ready([parts[part] for part in sorted(parts)])):
                steps = _that_move(reduce(self._joined, (self._part(action, enabled, states) for enabled in ready)))
                if len(steps.state):
                    found.append(steps)
                    stuck[steps.state] = False
        return found

    def _part(self, action: str, enabled: Enabled, states: States) -> Steps:
        return _merged([self._alone(Move(action, (i,)), states.take(places)) for i, places in enabled.items()])

    def _alone(self, move: Move, states: States) -> Steps:
        return _single(move, self.weights(move.commands[0], states), states, self.packing)

    def _joined(self, left: Steps, right: Steps) -> Steps:
        return _product(left, right, self.times)

    def _loops(self, deadlocks: Ints) -> Steps:
        count = len(deadlocks)
        ones = np.ones(count, np.int64)
        shift = np.zeros((count, self.packing.words), np.int64)
        return Steps([NO_MOVE], deadlocks, ones - 1, ones, np.full(count, number(1, self.program.exact)), shift)


def move_order(move: Move) -> tuple[tuple[int, ...], str]:
    return move.commands, move.action


def _where_all_ready(parts: list[Enabled]) -> list[Enabled]:
    """The parts, in the states where each has a command: only there are updates evaluated, and can be at fault."""
    if len(parts) == 1:
        return parts
    per_part = [np.concatenate(list(part.values())) for part in parts]
    count = 1 + max(int(places.max()) for places in per_part)
    ready = reduce(np.logical_and, (np.bincount(places, minlength=count) for places in per_part))
    if not ready.any():
        return []
    return [{i: kept for i, places in part.items() if len(kept := places[ready[places]])} for part in parts]


def _that_move(steps: Steps) -> Steps:
    """Without the steps whose rates are all 0."""
    if (kept := steps.branches > 0).all():
        return steps
    used, move = np.unique(steps.move[kept], return_inverse=True)
    moves = [steps.moves[index] for index in used.tolist()]
    return steps._replace(moves=moves, state=steps.state[kept], move=move, branches=steps.branches[kept])


def _single(move: Move, chances: list[Numbers], states: States, packing: Packing) -> Steps:
    """The steps of one command, in states that enable it."""
    command = states.program.commands[move.commands[0]]
    probability = np.empty((states.count, len(chances)), chances[0].dtype)
    shift = np.zeros((*probability.shape, packing.words), np.int64)
    for branch, chance in enumerate(chances):
        probability[:, branch] = chance
    possible = probability != 0
    everywhere = [bool(column.all()) for column in possible.T]
    for branch, update in enumerate(command.updates):
        if everywhere[branch]:
            _assign(update, states, packing, shift[:, branch], slice(None))
        elif len(places := np.flatnonzero(possible[:, branch])):
            _assign(update, states.take(places), packing, shift[:, branch], places)
    same_move = np.zeros(states.count, np.int64)
    flat = probability.ravel()
    shifts = shift.reshape(-1, packing.words)
    if all(everywhere):
        return Steps([move], states.rows, same_move, np.full(states.count, len(chances)), flat, shifts)
    kept = np.flatnonzero(possible)
    return Steps([move], states.rows, same_move, possible.sum(axis=1), flat[kept], shifts.take(kept, axis=0))


def _assign(update: Update, states: States, packing: Packing, shift: Ints, places: Ints | slice) -> None:
    for assignment in update.assignments:
        name = assignment.variable
        low, high, word, weight = packing.digits[name]
        new = states.compact(assignment.value).astype(np.int64, copy=False)
        if (outside := (new < low) | (new > high)).any():
            place = int(outside.argmax())
            what = f"this update takes {name} to {new[place]}, out of its range [{low}..{high}]"
            raise states.fault(
                place, assignment.at, what, "Tighten the guard, cap the value with min or max, or widen the range."
            )
        shift[places, word] += (new - states.column(name)) * weight


def _merged(several: list[Steps]) -> Steps:
    """The steps of different moves, put in order."""
    if len(several) == 1:
        return several[0]
    moves = [move for steps in several for move in steps.moves]
    by_order = sorted(range(len(moves)), key=lambda index: move_order(moves[index]))
    rank = np.argsort(by_order)
    offsets = starts(np.array([len(steps.moves) for steps in several])).tolist()
    move = rank[np.concatenate([steps.move + offset for steps, offset in zip(several, offsets, strict=False)])]
    state = np.concatenate([steps.state for steps in several])
    branches = np.concatenate([steps.branches for steps in several])
    order = np.argsort(state * len(moves) + move, kind="stable")
    _, taken = entries(starts(branches), order)
    probability = np.concatenate([steps.probability for steps in several])[taken]
    shift = np.concatenate([steps.shift for steps in several]).take(taken, axis=0)
    return Steps([moves[index] for index in by_order], state[order], move[order], branches[order], probability, shift)


def _product(left: Steps, right: Steps, times: Callable[[Numbers, Numbers], Numbers]) -> Steps:
    """Each left step with each right step of its state. Their modules write different variables, so shifts add."""
    right_of_state = starts(np.bincount(right.state))
    work = np.bincount(left.state, left.branches) @ np.bincount(right.state, right.branches)
    if work > MAX_BRANCHES:
        action = left.moves[0].action
        raise LimitError(f"The commands that synchronise on [{action}] make more than {MAX_BRANCHES:,} transitions.")
    pair_start, second = entries(right_of_state, left.state)
    first = owners(pair_start)
    half_start, left_branch = entries(starts(left.branches), first)
    branch_start, right_branch = entries(starts(right.branches), second[owners(half_start)])
    left_branch = left_branch[owners(branch_start)]
    probability = times(left.probability[left_branch], right.probability[right_branch])
    pairs, move = np.unique(left.move[first] * len(right.moves) + right.move[second], return_inverse=True)
    halves = (divmod(pair, len(right.moves)) for pair in pairs.tolist())
    moves = [Move(left.moves[a].action, left.moves[a].commands + right.moves[b].commands) for a, b in halves]
    shift = left.shift[left_branch] + right.shift[right_branch]
    return Steps(moves, left.state[first], move, left.branches[first] * right.branches[second], probability, shift)
