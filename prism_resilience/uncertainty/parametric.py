"""A state space whose probabilities and rates are terms in the constants, so that it serves at any of their values.

The states and branches are those of the model at its estimates. A *term* is the weight of an update in the states that
agree on all that it reads, or the product of two terms (commands that synchronise), or their sum (branches that meet).
There are far fewer terms than branches.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.language.evaluation import States
from prism_resilience.language.syntax import Call, Expression
from prism_resilience.language.traversal import leftmost
from prism_resilience.loading import BuiltModel
from prism_resilience.model.packing import StateIndex
from prism_resilience.model.probabilities import branch_weights, careful_value
from prism_resilience.model.steps import Stepper
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, row_sums, starts
from prism_resilience.uncertainty import enclosures
from prism_resilience.uncertainty.enclosures import Encloser, Enclosure
from prism_resilience.uncertainty.ranges import Box, Point, estimate, program_at, read_by

ZERO = 0
ONE = 1
"""The first two terms."""
MOST_CONSTANTS = 12
_MOST_ENTRIES = 30_000_000
"""Terms times corners."""
_BATCH = 50_000
_SAME_SUM = 1e-9


class Weights(NamedTuple):
    """The weights of one command that reads a varied constant. Update u has the terms `terms[u]`, one per state."""

    command: int
    states: States
    terms: Ints
    at_estimates: Numbers
    total: Numbers
    """Per state, what the weights as written are divided by: the sum of probabilities, which is near 1, or 1."""
    names: frozenset[str]


class _Combined(NamedTuple):
    terms: Ints
    is_product: bool
    left: Ints
    right: Ints


class ParametricModel:
    def __init__(self, built: BuiltModel, names: Collection[str]) -> None:
        """`names` are the constants that may vary."""
        self.built = built
        self.estimates = {name: estimate(built.program, name) for name in names}
        self.weights: list[Weights] = []
        self._names = frozenset(names)
        self._count = 2
        self._fixed = {0.0: ZERO, 1.0: ONE}
        self._combined: list[_Combined] = []
        self._with_due: Ints | None = None
        self.branch_terms, self._jump_terms = self._terms_of_branches()
        """Per branch of the state space, its weight before the weights of its choice are scaled to sum to 1."""
        program = built.program
        self._divisors = enclosures.dividing(program, (each for own in self.weights for each in self.written(own)))

    def written(self, weights: Weights) -> list[Expression]:
        return [update.probability for update in self.built.program.commands[weights.command].updates]

    def values(self, point: Point) -> Numbers:
        """Per term. Raises a `Fault` if a weight is invalid there, or is 0 there or at the estimates but not both."""
        program = program_at(self.built.program, point)
        value = np.zeros(self._count)
        value[list(self._fixed.values())] = list(self._fixed)
        for own in self.weights:
            if own.names.isdisjoint(point):
                value[own.terms] = own.at_estimates
            else:
                value[own.terms] = self._checked(own, States(program, own.states.values))
        for terms, is_product, left, right in self._combined:
            with np.errstate(under="ignore"):
                value[terms] = value[left] * value[right] if is_product else value[left] + value[right]
        return value

    def at(self, point: Point, only: Mask | None = None) -> BuiltModel:
        """The model at these values. With `only`, the other states and all rewards keep the estimates."""
        space = self.built.space
        mdp = space.mdp
        value = np.maximum(self.values(point), FLOATING.tiny)
        weight = value[self.branch_terms]
        total = row_sums(mdp.branch_start, weight)
        moved = np.ones(len(total), bool) if only is None else np.repeat(only, np.diff(mdp.choice_start))
        widths = np.diff(mdp.branch_start)
        probability = np.maximum(weight / np.repeat(total, widths), FLOATING.tiny)
        probability = np.where(np.repeat(moved, widths), probability, mdp.probability)
        space = replace(space, transitions=Transitions(mdp._replace(probability=probability)))
        if space.rate is not None and space.jumps is not None:
            moving = moved[owners(space.move_start)][owners(space.jumps.start)]
            jumps = space.jumps._replace(value=np.where(moving, value[self._jump_terms], space.jumps.value))
            space = replace(space, rate=np.where(moved & (space.rate > 0), total, space.rate), jumps=jumps)
        return BuiltModel(program_at(self.built.program, point) if only is None else self.built.program, space)

    def enclose_weights(self, weights: Weights, box: Box) -> list[Enclosure]:
        """Per update."""
        encloser = Encloser(weights.states, box, self._divisors)
        scale = enclosures.flat(1 / weights.total, 1 / weights.total, box.corners)
        with np.errstate(all="ignore"):
            return [enclosures.times(encloser.enclose(each), scale) for each in self.written(weights)]

    def enclose(self, box: Box) -> Enclosure:
        """With a row per term."""
        if len(box.names) > MOST_CONSTANTS or self._count * box.corners > _MOST_ENTRIES:
            most = min(MOST_CONSTANTS, (_MOST_ENTRIES // self._count).bit_length() - 1)
            raise LimitError(
                f"--vary takes at most {most} constants on this model, since a proof looks at every corner of their "
                "ranges. The verb sensitivity shows which of them matter."
            )
        value = self.values({})
        table = enclosures.flat(value, value, box.corners)

        def enter(terms: Ints, found: Enclosure) -> None:
            for column, part in zip(table, found, strict=True):
                column[terms] = part

        for own in self.weights:
            for terms, found in zip(own.terms, self.enclose_weights(own, box), strict=True):
                enter(terms, found)
        with np.errstate(all="ignore"):
            for terms, is_product, left, right in self._combined:
                enter(terms, (enclosures.times if is_product else enclosures.plus)(table.take(left), table.take(right)))
        return table

    def terms_of_jumps(self, timed: TimedModel) -> Ints:
        """As `branch_terms`, for the chain of jumps, in which some moves lead to a state where their action is due.

        The first call adds terms, so tables from before it lack those.
        """
        if self._with_due is None:
            self._with_due = self._terms_with_due_states(timed)
        return self._with_due

    def _terms_with_due_states(self, timed: TimedModel) -> Ints:
        space = timed.source
        mdp = timed.jumps.space.mdp
        size = timed.jumps.space.states
        if size == space.states:
            return self.branch_terms
        assert space.jumps is not None
        step = owners(space.jumps.start)
        choice = owners(space.move_start)[step]
        state = owners(space.choice_start)[choice]
        due = np.full(len(step), -1)
        for variable in set(timed.due.values()):
            due_state = np.full(space.states, -1)
            own = np.flatnonzero(timed.jumps.space.values[variable])
            due_state[timed.origin[own]] = own
            waits = np.array([timed.due.get(move.action) == variable for move in space.moves])[space.move[step]]
            due[waits] = due_state[state[waits]]
        waits = due >= 0
        races = choice * size + np.where(waits, due, space.jumps.column)
        takes = mdp.choice_start[due[waits]] * size + space.jumps.column[waits]
        keys, sums = self._summed(np.append(races, takes), np.append(self._jump_terms, self._jump_terms[waits]))
        # Instant choices and deadlocks keep their terms, and holding back is certain.
        others = owners(space.mdp.branch_start) * size + space.mdp.target
        keys, first = np.unique(np.append(keys, others), return_index=True)
        wanted = owners(mdp.branch_start) * size + mdp.target
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[place] == wanted, np.append(sums, self.branch_terms)[first][place], ONE)

    def _checked(self, own: Weights, states: States) -> Numbers:
        found = _table(branch_weights(own.command, states), states.count)
        kind = "rate" if states.program.has_rates(own.command) else "probability"
        for expression, now, before in zip(self.written(own), found, own.at_estimates, strict=True):
            if (differs := (now == 0) != (before == 0)).any():
                place = int(differs.argmax())
                what = (
                    f"this {kind} vanishes" if now[place] == 0 else f"this {kind} is 0 at the estimates, but not here"
                )
                raise states.fault(place, leftmost(expression).at, what, "That changes what can happen in the model.")
        if (differs := np.abs(self._total(own.command, states) - own.total) > _SAME_SUM).any():
            at = states.program.commands[own.command].at
            mend = "Give the rest a branch: 1-p : true."
            raise states.fault(int(differs.argmax()), at, "the sum of these probabilities changes", mend)
        return found

    def _total(self, command: int, states: States) -> Numbers:
        if states.program.has_rates(command):
            return np.ones(states.count)
        written = [careful_value(update.probability, states) for update in states.program.commands[command].updates]
        return np.asarray(_table(written, states.count).sum(axis=0))

    def _terms_of_branches(self) -> tuple[Ints, Ints]:
        """Per branch of the state space, and per entry of its `jumps`."""
        space = self.built.space
        stepper = _TermStepper(self.built, self._terms_of_command, lambda a, b: self._combine(a, b, is_product=True))
        keys = stepper.packing.pack(space.values)
        index = StateIndex(keys, stepper.packing.valuations)
        parts = []
        for first in range(0, space.states, _BATCH):
            steps = stepper.steps_from(keys[first : first + _BATCH])
            target = index.number(keys[first + np.repeat(steps.state, steps.branches)] + steps.shift)
            parts.append((steps.branches, target, steps.probability.astype(np.int64)))
        branches, target, term = map(np.concatenate, zip(*parts, strict=True))
        moves = np.diff(space.move_start)
        choice = np.repeat(owners(starts(np.maximum(moves, 1))), branches)
        pairs, sums = self._summed(choice * space.states + target, term)
        assert np.array_equal(pairs % space.states, space.mdp.target), "the steps are those of the state space"
        return sums, term[:0] if space.rate is None else term[((space.rate > 0) & (moves > 0))[choice]]

    def _terms_of_command(self, command: int, states: States) -> list[Numbers]:
        program = states.program
        written = tuple(update.probability for update in program.commands[command].updates)
        names = self._names & read_by(program, written)
        if not names:
            return list(map(self._fixed_terms, branch_weights(command, states)))
        samples, which = states.distinct(Call("max", written))
        samples = States(program, {name: column[samples.rows] for name, column in samples.values.items()})
        at_estimates = _table(branch_weights(command, samples), samples.count)
        terms = self._fresh(at_estimates.size).reshape(at_estimates.shape)
        self.weights.append(Weights(command, samples, terms, at_estimates, self._total(command, samples), names))
        return list(np.where(at_estimates > 0, terms, ZERO)[:, which])

    def _fixed_terms(self, weights: Numbers) -> Ints:
        values, which = np.unique(weights, return_inverse=True)
        new = [value for value in values.tolist() if value not in self._fixed]
        self._fixed.update(zip(new, self._fresh(len(new)).tolist(), strict=True))
        return np.array([self._fixed[value] for value in values.tolist()])[which]

    def _fresh(self, count: int) -> Ints:
        self._count += count
        return np.arange(self._count - count, self._count)

    def _combine(self, left: Ints, right: Ints, *, is_product: bool) -> Ints:
        size = self._count
        pairs, which = np.unique(left * size + right, return_inverse=True)
        left, right = np.divmod(pairs, size)
        terms = left * right
        is_new = (left != ONE) & (right != ONE) if is_product else np.ones(len(pairs), bool)
        terms[is_new] = self._fresh(int(is_new.sum()))
        if is_new.any():
            self._combined.append(_Combined(terms[is_new], is_product, left[is_new], right[is_new]))
        return terms[which]

    def _summed(self, keys: Ints, terms: Ints) -> tuple[Ints, Ints]:
        """The distinct keys in order, and the sum of the terms of each."""
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        terms = terms[order]
        while (repeats := np.diff(keys, prepend=-1) == 0).any():
            place = np.arange(len(keys))
            rank = place - np.maximum.accumulate(np.where(repeats, 0, place))
            second = np.flatnonzero(rank & 1)
            terms[second - 1] = self._combine(terms[second - 1], terms[second], is_product=False)
            keys = np.delete(keys, second)
            terms = np.delete(terms, second)
        return keys, terms


class _TermStepper(Stepper):
    """Its steps have terms in place of numbers. The terms for 0 and 1 are those numbers, as a `Stepper` needs."""

    def __init__(
        self, built: BuiltModel, terms: Callable[[int, States], list[Numbers]], product: Callable[[Ints, Ints], Ints]
    ) -> None:
        super().__init__(built.program)
        self._terms = terms
        self._product = product

    def weights(self, command: int, states: States) -> list[Numbers]:
        return self._terms(command, states)

    def times(self, left: Numbers, right: Numbers) -> Numbers:
        return self._product(left, right)


def _table(weights: list[Numbers], count: int) -> Numbers:
    return np.array([np.broadcast_to(each, count) for each in weights])
