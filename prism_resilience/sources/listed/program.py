"""The program and the state space of a listing. A command stands for many choices, whose numbers are in tables."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from prism_resilience.language.limits import LARGEST_INT
from prism_resilience.language.operations import Array, exact_arithmetic
from prism_resilience.language.program import Program, Synchronisation
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.source import Source
from prism_resilience.language.syntax import (
    TRUE,
    Assignment,
    Command,
    Expression,
    Literal,
    Module,
    RewardItem,
    Rewards,
    Type,
    Update,
    Variable,
)
from prism_resilience.language.tokens import CONTINUOUS
from prism_resilience.model.state_space import Move, StateSpace
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, entries, owners, row_sums, starts
from prism_resilience.numeric.graph import mask
from prism_resilience.sources.listed.listing import Amounts, Listing, Reward, chances, reached
from prism_resilience.sources.listed.tables import Valuations
from prism_resilience.sources.names import identifier


class Listed:
    def __init__(self, listing: Listing, exact: bool) -> None:
        self._listing = listing
        self._exact = exact
        self._chance, rate = chances(listing, exact)
        self._mdp, self._rate, self._state, self._choice = reached(listing, self._chance, rate)
        self._owner = owners(self._mdp.choice_start)
        self._everywhere = np.arange(len(self._state))
        self._timed = (self._rate != 0) & (listing.kind in CONTINUOUS)
        self._valuations = self._read_valuations()
        self._names, self._action = self._read_actions()
        real = np.flatnonzero(self._choice >= 0)
        # Choices with about as many branches share a command.
        size = np.ceil(np.log2(np.diff(self._mdp.branch_start))).astype(np.int64)
        move = np.unique((self._action * 128 + self._timed * 64 + size)[real], return_inverse=True)[1]
        commands = tuple(self._command(real[each]) for each in _groups(move))
        self.space = self._space(commands, move)
        variables = tuple(_variable(name, column) for name, column in self._valuations.values.items())
        taken: set[str] = set()
        self.program = Program(
            source=Source(listing.name, ""),
            kind=listing.kind,
            constants={},
            given=(),
            formulas={},
            globals=variables,
            modules=(Module("listed", (), commands),),
            synchronisations=tuple(Synchronisation(each.action, ((k,),)) for k, each in enumerate(commands)),
            initial=self._condition('"init"', listing.initial[self._state]),
            labels=dict(self._label(name, taken) for name in listing.labels if name != "init"),
            rewards=tuple(
                Rewards(name and identifier(name), tuple(self._items(each))) for name, each in listing.rewards.items()
            ),
            types={each.name: each.type for each in variables},
            exact=exact,
        )

    def _read_valuations(self) -> Valuations:
        """The file's variables and, unless they tell all states apart, `state`: the state's number in the file."""
        taken: set[str] = set()
        values = {
            name if name.endswith("]") else fresh_name(identifier(name), taken): _narrow(column[self._state])
            for name, column in self._listing.values.items()
            if np.abs(column.astype(float)).max() <= LARGEST_INT
        }
        if values and (own := Valuations(values, len(self._mdp.target))).are_distinct:
            return own
        return Valuations({fresh_name("state", taken): _narrow(self._state)} | values, len(self._mdp.target))

    def _read_actions(self) -> tuple[list[str], Ints]:
        """Names that differ within each state, where need be by the choice's place there, and each choice's name."""
        written = ["" if not name or name.isdigit() else identifier(name) for name in self._listing.action_names]
        names = list(dict.fromkeys(["", *written]))
        index = {name: place for place, name in enumerate(names)}
        renamed = np.array([index[name] for name in written], np.int64)[self._listing.action]
        # A timed choice is a race of moves. Its name, if any, is not that of all of them.
        action = np.append(renamed, 0)[self._choice] * ~self._timed
        _, kind, alike = np.unique(self._owner * len(names) + action, return_inverse=True, return_counts=True)
        unclear = np.flatnonzero(
            (alike[kind] > 1) | ((action == 0) & (np.diff(self._mdp.choice_start)[self._owner] > 1))
        )
        place = self._choice[unclear] - self._listing.choice_start[self._state[self._owner[unclear]]]
        pairs, which = np.unique(place * len(names) + action[unclear], return_inverse=True)
        action[unclear] = len(names) + which
        taken = set(names)
        wishes = [f"{names[pair % len(names)] or 'choice'}_{pair // len(names)}" for pair in pairs.tolist()]
        return names + [fresh_name(wish, taken) for wish in wishes], action

    def _space(self, commands: tuple[Command, ...], move: Ints) -> StateSpace:
        mdp = self._mdp
        real = self._choice >= 0
        continuous = self._listing.kind in CONTINUOUS
        jumps = None
        if continuous:
            racing = entries(mdp.branch_start, np.flatnonzero(real & self._timed))[1]
            rates = mdp.probability[racing] * self._rate[owners(mdp.branch_start)[racing]]
            jumps = Rows(starts((np.diff(mdp.branch_start) * self._timed)[real]), mdp.target[racing], rates)
        return StateSpace(
            transitions=Transitions(mdp),
            initial=np.arange(self._listing.initial.sum()),
            values=self._valuations.values,
            action=self._action,
            action_names=tuple(self._names),
            moves=tuple(Move(each.action, (k,)) for k, each in enumerate(commands)),
            move_start=starts(real),
            move=move,
            rate=self._rate if continuous else None,
            jumps=jumps,
        )

    def _command(self, choices: Ints) -> Command:
        states = self._owner[choices]
        first = self._mdp.branch_start[choices]
        last = self._mdp.branch_start[choices + 1] - 1
        mdp = self._mdp
        timed = bool(self._timed[choices[0]])
        function = self._valuations.function

        def weights(k: int) -> Amounts:
            chance = mdp.probability[np.minimum(first + k, last)] * (first + k <= last).astype(mdp.probability.dtype)
            return _amounts(chance * self._rate[choices] if timed else chance)

        def next_values(k: int, column: Array) -> Array:
            return column[mdp.target[np.minimum(first + k, last)]]

        updates = (
            Update(
                function("probability", Type.DOUBLE, states, partial(weights, k)),
                tuple(
                    Assignment(name, function("next", _type(column), states, partial(next_values, k, column), name))
                    for name, column in self._valuations.values.items()
                ),
            )
            for k in range(int((last - first).max()) + 1)
        )
        guard = function("enabled", Type.BOOL, self._everywhere, partial(mask, len(self._state), states))
        return Command(self._names[self._action[choices[0]]], guard, tuple(updates), timed)

    def _condition(self, what: str, holds: Mask) -> Expression:
        return self._valuations.function(what, Type.BOOL, self._everywhere, lambda: holds)

    def _label(self, written: str, taken: set[str]) -> tuple[str, Expression]:
        name = fresh_name(identifier(written), taken)
        return name, self._condition(f'"{name}"', self._listing.labels[written][self._state])

    def _items(self, reward: Reward) -> Iterator[RewardItem]:
        if reward.states is not None:
            yield from self._item(None, self._everywhere, reward.states.take(self._state))
        real = np.flatnonzero(self._choice >= 0)
        means, is_mean = self._over_branches(reward.branches) if reward.branches else (None, False)
        for choices in (real[each] for each in _groups(self._action[real])) if reward.choices or means else ():
            action = self._names[self._action[choices[0]]]
            states = self._owner[choices]
            if reward.choices is not None:
                yield from self._item(action, states, reward.choices.take(self._choice[choices]))
            if means is not None:
                yield from self._item(action, states, means.take(self._choice[choices]), is_mean)

    def _item(self, action: str | None, states: Ints, amounts: Amounts, is_mean: bool = False) -> Iterator[RewardItem]:
        if (amounts.written != 0)[amounts.which].any():
            value = self._valuations.function("reward", Type.DOUBLE, states, lambda: amounts)
            yield RewardItem(action, TRUE, value, is_mean)

    def _over_branches(self, amounts: Amounts) -> tuple[Amounts, bool]:
        """Per choice of the listing the mean over its branches, and whether those ever differ."""
        start = self._listing.branch_start
        values = amounts.read(exact_arithmetic().rational if self._exact else None)
        first = np.minimum(start[:-1], len(values) - 1)
        if (values == values[first[owners(start)]]).all():
            return amounts.take(first), False
        return _amounts(row_sums(start, values * self._chance)), True


def _groups(label: Ints) -> list[Ints]:
    """The places that have each label in use, by ascending label."""
    order = np.argsort(label, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(label[order])) + 1) if len(order) else []


def _amounts(values: Numbers) -> Amounts:
    written = np.array([fraction(each) for each in values.tolist()], object) if values.dtype == object else values
    return Amounts(written, np.arange(len(values)))


def _narrow(column: Array) -> Array:
    return column if column.dtype == bool else column.astype(np.int32)


def _type(column: Array) -> Type:
    return Type.BOOL if column.dtype == bool else Type.INT


def _variable(name: str, column: Array) -> Variable:
    ends = () if column.dtype == bool else (Literal(int(column.min())), Literal(int(column.max())))
    return Variable(name, _type(column), *ends)
