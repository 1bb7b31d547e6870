"""The reward of each choice: that of its state, plus that of its action.

A dtmc's choice earns the mean over its moves, and the loop of a deadlock earns the state's reward alone.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError, ResilienceWarning
from prism_resilience.language.evaluation import Fault, States
from prism_resilience.language.operations import PRECISE, Array, show_number
from prism_resilience.language.program import Program
from prism_resilience.language.source import error_at
from prism_resilience.language.syntax import RewardItem
from prism_resilience.language.traversal import leftmost
from prism_resilience.model.guards import Guards
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arithmetic import fraction, number
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, row_sums

_LARGEST_COST = 2**62
_ROUNDING = 1e-14
"""A sum that is negative by no more than this share of its terms, as 0.3-0.1-0.2 is in floating point, is 0."""


class _Share(NamedTuple):
    """Where an item applies: in `states`, and there to the states themselves or to the steps `places`."""

    item: RewardItem
    states: States
    places: Ints


class Earnings:
    """One reward structure, in the states where it counts."""

    def __init__(self, program: Program, space: StateSpace, items: Sequence[RewardItem], counted: Mask) -> None:
        self._program = program
        self._space = space
        self._items = items
        self._counted = counted
        self._everywhere = States(program, space.values)
        self._state = owners(space.choice_start)
        self._steps = np.maximum(np.diff(space.move_start), 1)

    def payoffs(self) -> Numbers:
        return self.amounts("payoff", signed=True)

    def has_negative_term(self) -> bool:
        return any((share.states.compact(share.item.value) < 0).any() for share in self._shares())

    def amounts(self, role: str, *, signed: bool = False) -> Numbers:
        """Per choice. `role` says in messages what they are."""
        zero = np.array([number(0, self._program.exact)])
        shares = list(self._shares())
        amounts = [share.states.arithmetic.doubles(_finite(share, role)) for share in shares]
        by_state, by_step = self._sums(shares, amounts, zero)
        total: Numbers = by_state + (row_sums(self._space.move_start, by_step) + zero) / self._steps.astype(zero.dtype)
        if not self._program.exact and (total < 0).any():
            scale = self._sums(shares, [np.abs(amount) for amount in amounts], zero)
            total[(total < 0) & (-total <= _ROUNDING * (scale[0] + row_sums(self._space.move_start, scale[1])))] = 0
        if not signed and (negative := total < 0).any():
            choice = int(negative.argmax())
            raise self._negative(shares, amounts, choice, total[choice], role)
        return total

    def costs(self) -> tuple[Ints, Fraction]:
        """Whole multiples of the largest unit that measures them all."""
        shares = list(self._shares())
        exact = [_fractions(share) for share in shares]
        mixes = math.lcm(*np.flatnonzero(np.bincount(self._steps)).tolist())
        unit = self._unit(shares, [values for values, _ in exact], mixes)
        amounts = [np.array([int(value / unit) for value in values], np.int64)[which] for values, which in exact]
        by_state, by_step = self._sums(shares, amounts, np.zeros(1, np.int64))
        total = by_state + row_sums(self._space.move_start, by_step) // self._steps
        if (negative := total < 0).any():
            choice = int(negative.argmax())
            raise self._negative(shares, amounts, choice, float(int(total[choice]) * unit), "cost")
        self._warn_of_mixed_costs(by_step)
        common = int(np.gcd.reduce(total))
        return (total // common, unit * common) if common else (total, Fraction(1))

    def _unit(self, shares: list[_Share], values: list[list[Fraction]], mixes: int) -> Fraction:
        """A unit of which each value is a multiple, and so is each mean over a number of moves that divides `mixes`."""
        numerator = 0
        denominator = 1
        largest = Fraction(0)
        room = Fraction(_LARGEST_COST, mixes * int(self._steps.max()))
        for share, own in zip(shares, values, strict=True):
            largest += max(map(abs, own))
            for value in filter(None, own):
                numerator = math.gcd(numerator, value.numerator)
                denominator = math.lcm(denominator, value.denominator)
                if largest * denominator > room * numerator:
                    what = "the costs have no common unit in which they are whole numbers of 62 bits"
                    mend = "Costs are added exactly. Round them, for instance to hundredths: round(100*cost)/100."
                    raise error_at(leftmost(share.item.value).at, what, mend, LimitError)
        return Fraction(numerator or 1, denominator * mixes)

    @cached_property
    def _step_state(self) -> Ints:
        return self._state[owners(self._space.move_start)]

    @cached_property
    def _steps_by_action(self) -> dict[str, Ints]:
        space = self._space
        numbers = {name: index for index, name in enumerate(space.action_names)}
        steps = np.flatnonzero(self._counted[self._step_state])
        action = np.array([numbers[move.action] for move in space.moves], np.int64)[space.move[steps]]
        ends = np.cumsum(np.bincount(action, minlength=len(numbers)))
        return dict(zip(numbers, np.split(steps[np.argsort(action, kind="stable")], ends[:-1]), strict=True))

    def _shares(self) -> Iterator[_Share]:
        by_action: dict[str | None, list[RewardItem]] = {}
        for item in self._items:
            by_action.setdefault(item.action, []).append(item)
        for action, items in by_action.items():
            if action is None:
                places = rows = np.flatnonzero(self._counted)
            else:
                places = self._steps_by_action.get(action, np.zeros(0, np.int64))
                rows = self._step_state[places]
            states = self._everywhere.take(rows)
            for index, applies in sorted(Guards(self._program, [item.guard for item in items]).holding(states).items()):
                yield _Share(items[index], states.take(applies), places[applies])

    def _sums(self, shares: list[_Share], amounts: list[Array], zero: Array) -> tuple[Array, Array]:
        """The state rewards per choice, and the action rewards per step."""
        by_state = np.repeat(zero, self._space.states)
        by_step = np.repeat(zero, len(self._space.move))
        for share, amount in zip(shares, amounts, strict=True):
            (by_state if share.item.action is None else by_step)[share.places] += amount
        return by_state[self._state], by_step

    def _negative(self, shares: list[_Share], amounts: list[Array], choice: int, total: object, role: str) -> Fault:
        state = int(self._state[choice])
        steps = np.arange(*self._space.move_start[choice : choice + 2])
        adds = [
            amount[np.isin(share.places, [state] if share.item.action is None else steps)].sum()
            for share, amount in zip(shares, amounts, strict=True)
        ]
        culprit = shares[adds.index(min(adds))].item
        what = f"the {role} is negative: {show_number(total)}"
        mend = f"A {role} must be 0 or more."
        return self._everywhere.fault(state, leftmost(culprit.value).at, what, mend)

    def _warn_of_mixed_costs(self, by_step: Ints) -> None:
        if self._program.kind != "dtmc":
            return
        choice = owners(self._space.move_start)
        if (differs := by_step != by_step[self._space.move_start[choice]]).any():
            state = self._space.describe(int(self._state[choice[differs.argmax()]]))
            message = (
                f"Commands of different cost overlap in this dtmc, as in state ({state}). "
                "A step there costs their mean, whichever command is taken."
            )
            warnings.warn(message, ResilienceWarning, stacklevel=2)


def _finite(share: _Share, role: str) -> Array:
    values = share.states.evaluate(share.item.value)
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        place = int(finite.argmin())
        what = f"this {role} is {show_number(values[place])}"
        raise share.states.fault(place, leftmost(share.item.value).at, what, "Is there a division by zero?")
    return values


def _fractions(share: _Share) -> tuple[list[Fraction], Ints]:
    """The item's values as fractions, and which of them each of its states has."""
    values = _finite(share, "cost")
    if values.dtype.kind == "i":
        distinct, which = np.unique(values, return_inverse=True)
        return [Fraction(value) for value in distinct.tolist()], which
    samples, which = share.states.distinct(share.item.value)
    try:
        precise = samples if samples.program.exact else samples.using(PRECISE)
        return [fraction(value) for value in precise.evaluate(share.item.value).tolist()], which
    except Fault:
        # With no rational value, as for a log, the double's shortest decimal serves.
        return [Fraction(repr(value)) for value in samples.evaluate(share.item.value).tolist()], which
