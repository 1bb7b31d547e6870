"""The names of choices, in saved schedulers, rules, explanations and traces.

A choice goes by its action. Its *full name* adds the commands that make it, each by its module and its place there:
`go@pump.2+valve.1`, or `@pump.3` for an unnamed one. The full name is used where a state has several choices and the
action is empty or not the only one of that name. It is understood everywhere.

In other formats than PRISM's an action's name is any text. Its spelling in letters, digits and `_` is understood too.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from prism_resilience.language.program import Program
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arithmetic import fraction, numbers
from prism_resilience.numeric.arrays import Ints, Mask, Number, Rows, entries, owners, starts

Side = TypeVar("Side")
Coin: TypeAlias = tuple[tuple[Side, Fraction], ...]
Mix: TypeAlias = Coin[str]
"""A decision in words: names of choices with their positive probabilities. With more than one it is a coin."""

ROUNDED_SUM = Fraction(1, 10**9)
"""The probabilities of a coin, once written as rounded decimals, may miss 1 by this much."""


@dataclass(frozen=True, eq=False)
class ChoiceNames:
    """The arrays hold an index into `names` for each choice of the model."""

    space: StateSpace
    names: tuple[str, ...]
    usual: Ints
    full: Ints
    plain: Ints
    """The action if that picks out the choice, even an empty one, and otherwise the full name."""
    respelt: "ChoiceNames | None" = None
    """The same in letters, digits and `_`, if that differs."""

    @property
    def in_digest(self) -> "ChoiceNames":
        """The spelling that digests hash."""
        return self.respelt or self

    @property
    def known(self) -> set[str]:
        """All names, in either spelling."""
        return {*self.names, *self.in_digest.names}

    def spelt_like(self, saved: Collection[str]) -> "ChoiceNames":
        """In the spelling of the file that lists the names `saved`."""
        return self if set(saved) <= set(self.names) else self.in_digest

    def offered(self, state: int) -> list[str]:
        first, last = self.space.choice_start[state : state + 2]
        return [self.names[name] for name in self.usual[first:last]]

    def mixes(self, decisions: Rows) -> tuple[Ints, list[Mix]]:
        """Put rows over the model's choices, none empty, into words: the distinct mixes, and which one each row is."""
        start, choice, chance = decisions
        which = self.usual[choice[start[:-1]]]
        known: dict[Mix, int] = {((name, Fraction(1)),): index for index, name in enumerate(self.names)}
        for row in np.flatnonzero(np.diff(start) > 1).tolist():
            own = range(start[row], start[row + 1])
            coin = tuple((self.names[self.usual[choice[k]]], as_printed(chance[k])) for k in own)
            which[row] = known.setdefault(coin, len(known))
        every = list(known)
        used, which = np.unique(which, return_inverse=True)
        return which, [every[index] for index in used.tolist()]

    def resolve(self, state: Ints, which: Ints, mixes: Sequence[Mix], exact: bool) -> tuple[Rows, Mask]:
        """The mix `which[i]` in `state[i]` as a row, and whether the state offers it.

        A row's columns are places among the state's choices, in ascending order. Where it is not offered they are 0.
        """
        parts = [part for mix in mixes for part in scaled(mix, exact)]
        start, part = entries(starts(np.array([len(mix) for mix in mixes], np.int64)), which)
        row = owners(start)
        words = [name for name, _ in parts]
        choice, found = self._find(state[row], words, part)
        if self.respelt:
            other, found_respelt = self.respelt._find(state[row], words, part)
            choice = np.where(found, choice, other)
            found |= found_respelt
        place = choice - self.space.choice_start[state[row]]
        order = np.lexsort((place, row))
        # Two names of one choice would make a row that lists it twice.
        twice = np.append((np.diff(row) == 0) & (np.diff(place[order]) == 0), False)[: len(row)]
        offered = np.bincount(row, ~found | twice, len(state)) == 0
        chance = numbers((chance for _, chance in parts), exact)[part[order]]
        return Rows(start, place[order] * offered[row], chance), offered

    def _find(self, state: Ints, words: Sequence[str], word: Ints) -> tuple[Ints, Mask]:
        """The choice that `words[word[i]]` names in `state[i]`, and whether there is one."""
        index = {name: place for place, name in enumerate(self.names)}
        name = np.array([index.get(each, len(self.names)) for each in words], np.int64)
        keys, choices = self._index
        wanted = state * (len(self.names) + 1) + name[word]
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return choices[found], keys[found] == wanted

    @cached_property
    def _index(self) -> tuple[Ints, Ints]:
        """Each pair of a state and a name that it understands, as one sorted number, and the choice that is meant."""
        state = owners(self.space.choice_start) * (len(self.names) + 1)
        keys = np.concatenate((state + self.plain, state + self.full))
        order = np.argsort(keys, kind="stable")
        return keys[order], order % len(state)


def name_choices(program: Program, space: StateSpace) -> ChoiceNames:
    shown = {action: name.shown for action, name in program.actions.items()}
    plain = {action: name.plain for action, name in program.actions.items()}
    names = _named(program, space, shown)
    return names if shown == plain else replace(names, respelt=_named(program, space, plain))


def _named(program: Program, space: StateSpace, spelling: Mapping[str, str]) -> ChoiceNames:
    spelt = [spelling.get(action, action) for action in space.action_names]
    index = {name: number for number, name in enumerate(dict.fromkeys(spelt))}
    action = np.array([index[name] for name in spelt], np.int64)[space.action]
    commands = [f"{module.name}.{k}" for module in program.modules for k in range(1, len(module.commands) + 1)]
    of_moves = [
        f"{spelling.get(move.action, move.action)}@{'+'.join(commands[k] for k in move.commands)}"
        for move in space.moves
    ]
    full = action.copy()
    single = np.flatnonzero(np.diff(space.move_start) == 1)
    full[single] = len(index) + space.move[space.move_start[single]].astype(np.int64)
    state = owners(space.choice_start)
    _, kind, alike = np.unique(state * len(index) + action, return_inverse=True, return_counts=True)
    plain = np.where(alike[kind] == 1, action, full)
    unnamed = np.array([not name for name in index])[action]
    usual = np.where(unnamed & (np.diff(space.choice_start)[state] > 1), full, plain)
    return ChoiceNames(space, (*index, *of_moves), usual, full, plain)


def total(mix: Coin[Side]) -> Fraction:
    return sum((chance for _, chance in mix), Fraction(0))


def as_printed(chance: Number) -> Fraction:
    return Fraction(repr(float(chance))) if isinstance(chance, float) else fraction(chance)


def scaled(mix: Coin[Side], exact: bool) -> Coin[Side]:
    """The coin with a sum of 1. In floating point, a sum that is only a rounding off stays as it was written."""
    whole = total(mix)
    if whole == 1 or (not exact and abs(whole - 1) < 1e-15):
        return mix
    return tuple((name, chance / whole) for name, chance in mix)
