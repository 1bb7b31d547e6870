"""A model as its file lists it, and the part of it that can be reached, as a proper MDP."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.operations import Array, exact_arithmetic, nearest_float, show_number
from prism_resilience.numeric.arithmetic import FLOATING, fraction, number
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, entries, owners, row_sums, starts
from prism_resilience.numeric.graph import breadth_first, mask

ROUNDED = 1e-5
"""Storm writes ten digits, and older versions six. Probabilities that miss 1 by less are scaled."""


class ListedNumbers(NamedTuple):
    """Numbers as they are written: entry i is `written[which[i]]`, a float or a `Fraction`."""

    written: Array
    which: Ints

    def take(self, places: Ints) -> "ListedNumbers":
        return ListedNumbers(self.written, self.which[places])

    @property
    def nonzero(self) -> Mask:
        return np.asarray(self.written != 0)[self.which]

    def read(self, rational: Callable[[int, int], Any] | None) -> Numbers:
        """As floats, or as rationals. A float is then the shortest decimal that gives it: 0.1 is 1/10."""
        if rational is None and self.written.dtype != object:
            return self.written[self.which]
        used, which = np.unique(
            self.written[self.which] if self.written.dtype != object else self.which, return_inverse=True
        )
        exact = (
            self.written[used].tolist()
            if self.written.dtype == object
            else [Fraction(repr(each)) for each in used.tolist()]
        )
        if rational is None:
            return np.array(list(map(nearest_float, exact)), float)[which]
        return np.array([rational(each.numerator, each.denominator) for each in exact], object)[which]


def as_listed(values: Numbers) -> ListedNumbers:
    written = np.array([fraction(each) for each in values.tolist()], object) if values.dtype == object else values
    return ListedNumbers(written, np.arange(len(values)))


class Reward(NamedTuple):
    states: ListedNumbers | None = None
    choices: ListedNumbers | None = None
    branches: ListedNumbers | None = None


@dataclass(frozen=True, eq=False)
class Listing:
    name: str
    kind: str
    choice_start: Ints
    branch_start: Ints
    target: Ints
    weight: ListedNumbers
    """Per branch, its probability. Those of a timed choice may be rates."""
    exit_rate: ListedNumbers | None
    """Per state. Where it is positive, the state's first choice is timed. A ctmc without any has rates as weights."""
    initial: Mask
    action: Ints
    action_names: list[str]
    values: Mapping[str, Array]
    labels: Mapping[str, Mask]
    rewards: Mapping[str, Reward]
    digits: int | None
    """The significant digits that its rewards are good for. None if they are exact."""
    branch_action: Ints | None = None
    """In a ctmc that names the action of each jump, per branch an index into `action_names`."""
    by_prism: bool = False

    def fault(self, state: int, what: str) -> InputError:
        return InputError(f"{self.name}: state {state} {what}")


class ReachablePart(NamedTuple):
    """The states are in breadth-first order. A state with no choice has the loop of a deadlock."""

    mdp: Mdp
    rate: Numbers
    """Per choice, 0 unless it is timed."""
    state: Ints
    """Per state, its number in the listing."""
    choice: Ints
    """Per choice, that in the listing, or -1 for the loop of a deadlock."""


def chances(listing: Listing, exact: bool) -> tuple[Numbers, Numbers]:
    """Per branch its probability, and per choice its rate."""
    rational = exact_arithmetic().rational if exact else None
    start = listing.branch_start
    state = owners(listing.choice_start)
    choice = owners(start)
    zero = number(0, exact)
    weight = listing.weight.read(rational)
    total = row_sums(start, weight) + zero
    for wrong, what in (
        (
            choice[(listing.target < 0) | (listing.target >= len(listing.initial))],
            "leads to a state that is not listed",
        ),
        (choice[weight < 0], "has a negative probability or rate"),
        (np.flatnonzero((total == 0) & (listing.kind != "ctmc")), "has a choice that leads nowhere"),
        (
            np.flatnonzero(np.diff(state) == 0)[: listing.kind in ("dtmc", "ctmc")],
            f"has two choices in a {listing.kind}",
        ),
    ):
        if len(wrong):
            raise listing.fault(state[wrong[0]], what)
    rate = total * (listing.kind == "ctmc")
    if listing.exit_rate is not None:
        rate = np.where(np.diff(state, prepend=-1) > 0, listing.exit_rate.read(rational)[state], zero)
        if (rate < 0).any():
            raise listing.fault(state[(rate < 0).argmax()], "has a negative exit rate")
    allowed = 0 if exact else ROUNDED
    improper = (abs(total - 1) > allowed) & ((rate == 0) | (abs(total - rate) > allowed * rate))
    if (improper := improper & (total != 0) & ((rate != 0) | (listing.kind != "ctmc"))).any():
        first = int(improper.argmax())
        is_rounded = any(abs(float(total[first] - whole)) < ROUNDED * float(whole) for whole in (1, rate[first]))
        mend = ". They are rounded: run without --exact, or export the model in rationals" if is_rounded else ""
        raise listing.fault(state[first], f"has a choice whose branches sum to {show_number(total[first])}{mend}")
    probability = weight / np.where(total == 0, zero + 1, total)[choice]
    if not exact:
        probability[(weight > 0) & (probability < FLOATING.tiny)] = FLOATING.tiny
    return probability, np.where(total == 0, zero, rate)


def _absorbing_loops(listing: Listing, instant: Mask) -> Mask:
    """The choices that stand for a deadlock in an ma: a state's only one, an instant loop that earns nothing."""
    owner = owners(listing.choice_start)
    choice = owners(listing.branch_start)
    loops: Mask = instant & (np.diff(listing.choice_start)[owner] == 1)
    loops[choice[listing.target != owner[choice]]] = False
    for reward in listing.rewards.values():
        if reward.choices is not None:
            loops[reward.choices.nonzero] = False
        if reward.branches is not None:
            loops[choice[reward.branches.nonzero]] = False
    return loops


def reached(listing: Listing, probability: Numbers, rate: Numbers) -> ReachablePart:
    count = len(listing.initial)
    owner = owners(listing.choice_start)
    if not listing.initial.any():
        raise InputError(f"{listing.name}: the model has no initial state")
    # Time passes only where nothing happens at once.
    instant = (rate == 0) & (listing.kind != "ctmc")
    enabled = instant | ((rate != 0) & ~mask(count, owner[instant])[owner])
    if listing.kind == "ma":
        enabled &= ~_absorbing_loops(listing, instant)
    choice = owners(listing.branch_start)
    branch = np.flatnonzero(enabled[choice] & (probability != 0))
    graph = starts(np.bincount(owner[choice[branch]], minlength=count)), listing.target[branch]
    state = breadth_first(*graph, listing.initial)[0]
    renumbered = np.full(count, -1)
    renumbered[state] = np.arange(len(state))
    # The loops of deadlocks come after all else, and sorting puts them in place.
    branch = branch[entries(graph[0], state)[1]]
    stuck = np.flatnonzero(np.diff(graph[0])[state] == 0)
    one = number(1, probability.dtype == object)
    source = np.concatenate((renumbered[owner[choice[branch]]], stuck))
    origin = np.concatenate((choice[branch], np.full(len(stuck), -1)))
    target = np.concatenate((renumbered[listing.target[branch]], stuck))
    chance = np.concatenate((probability[branch], np.full(len(stuck), one)))
    order = np.lexsort((target, origin, source))
    source = source[order]
    origin = origin[order]
    target = target[order]
    opens = (np.diff(source, prepend=-1) != 0) | (np.diff(origin, prepend=-2) != 0)
    heads = np.flatnonzero(opens | (np.diff(target, prepend=-1) != 0))
    branch_start = np.append(np.flatnonzero(opens[heads]), len(heads))
    mdp = Mdp(starts(np.bincount(source[opens])), branch_start, target[heads], np.add.reduceat(chance[order], heads))
    return ReachablePart(mdp, np.append(rate, one)[origin[opens]], state, origin[opens])
