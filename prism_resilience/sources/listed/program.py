"""The program and the state space of a listing. A command stands for many choices, whose numbers are in tables."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from prism_resilience.language.limits import LARGEST_INT
from prism_resilience.language.operations import Array
from prism_resilience.language.program import ActionName, Program, Synchronisation
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.source import Source
from prism_resilience.language.syntax import (
    Assignment,
    Command,
    Expression,
    Literal,
    Module,
    Type,
    Update,
    Variable,
)
from prism_resilience.language.tokens import CONTINUOUS
from prism_resilience.model.state_space import Move, StateSpace
from prism_resilience.model.transitions import Transitions
from prism_resilience.numeric.arrays import Ints, Mask, Rows, entries, owners, starts
from prism_resilience.numeric.graph import mask
from prism_resilience.sources.listed.listing import ListedNumbers, Listing, as_listed, chances, reached
from prism_resilience.sources.listed.races import raced, split_by_action
from prism_resilience.sources.listed.rewards import RewardTables
from prism_resilience.sources.listed.tables import Valuations, groups
from prism_resilience.sources.names import identifier, shown_names


class Listed:
    def __init__(self, listing: Listing, exact: bool) -> None:
        chance, rate = chances(listing, exact)
        self._is_split = listing.branch_action is not None
        if self._is_split:
            listing, chance, rate = split_by_action(listing, chance, rate)
        self._listing = listing
        self._reached = reached(listing, chance, rate)
        self._mdp, self._rate, self._state, self._choice = self._reached
        self._owner = owners(self._mdp.choice_start)
        self._everywhere = np.arange(len(self._state))
        self._timed = (self._rate != 0) & (listing.kind in CONTINUOUS)
        self._valuations = self._read_valuations()
        actions, self._action = self._read_actions()
        self._names = list(actions)
        real = np.flatnonzero(self._choice >= 0)
        # Choices with about as many branches share a command.
        size = np.ceil(np.log2(np.diff(self._mdp.branch_start))).astype(np.int64)
        move = np.unique((self._action * 128 + self._timed * 64 + size)[real], return_inverse=True)[1]
        commands = tuple(self._command(real[each]) for each in groups(move))
        self.space = self._space(commands, move)
        variables = tuple(_variable(name, column) for name, column in self._valuations.values.items())
        labels = _by_identifier(name for name in listing.labels if name != "init")
        label_names = shown_names(labels)
        rewards = _by_identifier(filter(None, listing.rewards))
        reward_names = shown_names(rewards)
        renamed = {written: reward_names[plain] for plain, written in rewards.items()}
        structures = RewardTables(listing, self._reached, chance, self._valuations, self._names, self._action)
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
            labels={
                label_names[plain]: self._condition(f'"{plain}"', listing.labels[written][self._state])
                for plain, written in labels.items()
            },
            rewards=tuple(structures.structure(renamed.get(name, ""), each) for name, each in listing.rewards.items()),
            types={each.name: each.type for each in variables},
            exact=exact,
            actions=actions,
            label_aliases=label_names,
            reward_aliases=reward_names,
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

    def _read_actions(self) -> tuple[dict[str, ActionName], Ints]:
        """The actions by their identifiers, and each choice's. The choices of a state differ in theirs."""
        written = ["" if name.isdigit() else name for name in self._listing.action_names]
        distinct = list(dict.fromkeys(["", *written]))
        own_names = shown_names(_by_identifier(distinct[1:])).values()
        shown = dict(zip(distinct, ["", *own_names], strict=True))
        own, own_of_choice = self._told_apart([shown[name] for name in written])
        plain, plain_of_choice = self._told_apart([name and identifier(name) for name in written])
        pairs, action = np.unique(np.append(own_of_choice * len(plain) + plain_of_choice, 0), return_inverse=True)
        names = [ActionName(own[pair // len(plain)], plain[pair % len(plain)]) for pair in pairs.tolist()]
        taken: set[str] = set()
        return {fresh_name(name.plain, taken): name for name in names}, action[:-1]

    def _told_apart(self, spelt: list[str]) -> tuple[list[str], Ints]:
        """For a spelling of the file's actions, names that differ within each state, and each choice's name.

        Where need be, a name has the choice's place in its state added.
        """
        names = list(dict.fromkeys(["", *spelt]))
        index = {name: place for place, name in enumerate(names)}
        renamed = np.array([index[name] for name in spelt], np.int64)[self._listing.action]
        action = np.append(renamed, 0)[self._choice]
        if self._is_split:
            return names, action
        # A timed choice is a race of moves. Its name, if any, is not that of all of them.
        action[self._timed] = 0
        _, kind, alike = np.unique(self._owner * len(names) + action, return_inverse=True, return_counts=True)
        unclear = np.flatnonzero(
            (alike[kind] > 1) | ((action == 0) & (np.diff(self._mdp.choice_start)[self._owner] > 1))
        )
        place = self._choice[unclear] - self._listing.choice_start[self._state[self._owner[unclear]]]
        pairs, which = np.unique(place * len(names) + action[unclear], return_inverse=True)
        action[unclear] = len(names) + which
        taken = set(names)
        for pair in pairs.tolist():
            name = f"{names[pair % len(index)] or 'choice'}_{pair // len(index)}"
            while name in taken:
                name += "_"
            taken.add(name)
            names.append(name)
        return names, action

    def _space(self, commands: tuple[Command, ...], move: Ints) -> StateSpace:
        mdp = self._mdp
        real = self._choice >= 0
        continuous = self._listing.kind in CONTINUOUS
        jumps = None
        if continuous:
            racing = entries(mdp.branch_start, np.flatnonzero(real & self._timed))[1]
            rates = mdp.probability[racing] * self._rate[owners(mdp.branch_start)[racing]]
            jumps = Rows(starts((np.diff(mdp.branch_start) * self._timed)[real]), mdp.target[racing], rates)
        space = StateSpace(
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
        if not self._is_split:
            return space
        races, exit_rate = raced(self._reached)
        return replace(
            space,
            transitions=Transitions(races),
            action=np.zeros(len(exit_rate), np.int64),
            move_start=space.move_start[mdp.choice_start],
            rate=exit_rate,
        )

    def _command(self, choices: Ints) -> Command:
        states = self._owner[choices]
        first = self._mdp.branch_start[choices]
        last = self._mdp.branch_start[choices + 1] - 1
        mdp = self._mdp
        timed = bool(self._timed[choices[0]])
        function = self._valuations.function

        def weights(k: int) -> ListedNumbers:
            chance = mdp.probability[np.minimum(first + k, last)] * (first + k <= last).astype(mdp.probability.dtype)
            return as_listed(chance * self._rate[choices] if timed else chance)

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


def _by_identifier(written: Iterable[str]) -> dict[str, str]:
    taken: set[str] = set()
    return {fresh_name(identifier(name), taken): name for name in written}


def _narrow(column: Array) -> Array:
    return column if column.dtype == bool else column.astype(np.int32)


def _type(column: Array) -> Type:
    return Type.BOOL if column.dtype == bool else Type.INT


def _variable(name: str, column: Array) -> Variable:
    ends = () if column.dtype == bool else (Literal(int(column.min())), Literal(int(column.max())))
    return Variable(name, _type(column), *ends)
