"""The MECs for shared plans.

An error with slack can afford to do, now and then, whatever a late repair can. So its one edge leads to its late node,
and the decomposition needs no list of its exits. For an error with no slack that edge claims too much. The components
still bound the optimum, and mostly that bound is attained. If not, `Decomposition.split` finds the true ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.repairs import MdpArrays, read, room_for_branches
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, starts
from prism_resilience.numeric.graph import mask, strong_components
from prism_resilience.numeric.kernels import kernel
from prism_resilience.synthesis.mec import decompose
from prism_resilience.synthesis.per_error.reward_cycles import RewardCycles, find_reward_cycles
from prism_resilience.synthesis.shared.exits import reach_of
from prism_resilience.synthesis.shared.oracle import Oracle
from prism_resilience.synthesis.shared.part import SharedPart


class Floors(NamedTuple):
    """A *floor* is the most that a repair can earn per unit of time by going round in a cycle, as long as it likes."""

    cycles: RewardCycles | None
    best: Ints
    """Per MEC, its best cycle, or -1."""
    rate: Numbers
    """Per MEC, or -inf."""


@dataclass(frozen=True, eq=False)
class Mecs:
    """MECs that have no node in common, and are solved side by side."""

    part: SharedPart
    """The choices that stay in one."""
    label: Ints
    """Per node of `part`, its MEC, and else -1."""
    members: Mask
    """The nodes at which a scheduler can be. At the others of `part`, a repair is never late."""
    passed: Mask
    """The nodes whose states a repair can pass."""

    @property
    def count(self) -> int:
        return int(self.label.max()) + 1

    @cached_property
    def is_whole(self) -> bool:
        """Whether every node of `part` is a member."""
        return bool((self.members == (self.label >= 0)).all())

    @property
    def choosable(self) -> Mask:
        """Per choice, whether it stays in a MEC and its node is a member."""
        return self.part.usable if self.is_whole else self.part.usable & self.part.uncounted.per_choice(self.members)

    def oracle(self, choice: Ints, advantage: Numbers) -> Oracle:
        oracle = self.part.oracle(choice, advantage)
        if self.is_whole:
            return oracle
        # A loop that no late repair can take may earn more than the gain, for as long as the bound allows.
        loops = self.part.loops
        costly = loops[self._cost(loops) > 0]
        return replace(oracle, usable=oracle.usable | mask(len(oracle.usable), costly))

    @cached_property
    def least_bound(self) -> Numbers:
        """Per MEC, the best rate of the cycles that the members' usable choices do not show."""
        if not self.is_whole:
            return self.floors.rate
        uncounted = self.part.uncounted
        loops = self.part.loops
        loops = loops[uncounted.duration(loops) > 0]
        rate = np.full(self.count, -np.inf)
        np.maximum.at(rate, self.label[uncounted.owner(loops)], uncounted.payoff(loops) / uncounted.duration(loops))
        return rate

    @cached_property
    def floors(self) -> Floors:
        uncounted = self.part.uncounted
        best = np.full(self.count, -1)
        payoff = uncounted.payoff()
        if payoff.min() >= 0 >= payoff[uncounted.choice_start[uncounted.arrays.idle] :].max(initial=0):
            return Floors(None, best, np.full(self.count, -np.inf))
        mdp = uncounted.unfolding.mdp
        # Where a repair is never late, only a cycle that costs nothing can go on. Other choices are made to leave.
        is_cut = ~uncounted.per_choice(self.members) & (self._cost(np.arange(uncounted.choices)) > 0)
        target = np.where(is_cut[owners(mdp.branch_start)], uncounted.initial[0], mdp.target)
        cut = replace(uncounted.unfolding, mdp=mdp._replace(target=target))
        cycles = find_reward_cycles(cut, self.members | self.passed)
        if cycles is None:
            return Floors(None, best, np.full(self.count, -np.inf))
        inside = self.label >= 0
        np.maximum.at(best, self.label[inside], cycles.label[inside])
        return Floors(cycles, best, np.where(best >= 0, cycles.rate[best], -np.inf))

    def _cost(self, choice: Ints) -> Ints:
        arrays = self.part.uncounted.arrays
        return arrays.costs[arrays.level[choice]]


@dataclass(frozen=True, eq=False)
class Decomposition:
    viable: SharedPart
    groups: list[Mecs]
    is_split: bool
    """Whether the errors with no slack are taken as they are. If not, there is one group."""

    @cached_property
    def label(self) -> Ints:
        """Per node, the MEC that it is a member of, or -1. They are numbered group after group."""
        label = np.full(len(self.viable.ending), -1)
        for mecs, first in zip(self.groups, starts(np.array([each.count for each in self.groups])), strict=False):
            label[mecs.members] = first + mecs.label[mecs.members]
        return label

    @property
    def tied(self) -> Ints:
        """The errors that have no slack, anyhow or within their MEC."""
        return np.unique(np.concatenate([self.viable.tied, *(each.part.tied for each in self.groups)]))

    def split(self) -> "Decomposition":
        return Decomposition(self.viable, list(_split_at_ties(self.groups[0])), is_split=True)


def decomposition_of(viable: SharedPart) -> Decomposition:
    return Decomposition(viable, [_find_mecs(viable)], is_split=False)


@dataclass(eq=False)
class _UncountedSubMdp:
    """The uncounted MDP as `decompose` refines it."""

    part: SharedPart

    def edges(self) -> tuple[Ints, Ints]:
        return self.part.uncounted.edges(self.part.usable)

    def confine(self, label: Ints) -> bool:
        usable = self.part.usable.copy()
        if not _drop_crossing(self.part.uncounted.arrays, usable, label):
            failing = self.part.errors[self.part.slack < 0]
            if not len(failing):
                return False
            usable[self.part.choice_start[failing]] = False
        self.part = self.part.with_repairs_ending(usable)
        return True

    def idle(self) -> Mask:
        return np.asarray((self.part.ending >= 0) & ~self.part.uncounted.late)


def _find_mecs(part: SharedPart) -> Mecs:
    """With each error taken to have slack."""
    staying = _UncountedSubMdp(part)
    label = decompose(staying)
    return Mecs(staying.part, label, label >= 0, label >= 0)


def _split_at_ties(mecs: Mecs) -> Iterator[Mecs]:
    """The true MECs within these. One that has an error with no slack comes alone, as it may share late nodes."""
    has_tie = np.isin(mecs.label, mecs.label[mecs.part.tied])
    if (mecs.members & ~has_tie).any():
        yield _find_mecs(_within(mecs.part, mecs.members & ~has_tie))
    for own in np.unique(mecs.label[has_tie]):
        yield from _split(_within(mecs.part, mecs.label == own))


def _split(part: SharedPart) -> Iterator[Mecs]:
    """`part` is one component, if each error is taken to have slack."""
    uncounted = part.uncounted
    tied = part.tied
    reaches = [reach_of(part, int(error)) for error in np.searchsorted(uncounted.errors, tied)]
    start, target = uncounted.edges(part.usable & ~mask(uncounted.choices, part.choice_start[tied]))
    exits = [np.flatnonzero(each.exits) for each in reaches]
    source = np.concatenate((owners(start), np.repeat(tied, [len(each) for each in exits])))
    target = np.concatenate((target, *exits))[np.argsort(source, kind="stable")]
    label = strong_components(starts(np.bincount(source, minlength=uncounted.nodes)), target)[0]
    inside = part.ending >= 0
    components = np.unique(label[inside & ~uncounted.late])
    if len(components) == 1:
        passed = np.logical_or.reduce([label == components[0], *(each.passed for each in reaches)])
        yield Mecs(part, np.where(inside, 0, -1), label == components[0], passed)
        return
    for own in components:
        yield from _split_at_ties(_find_mecs(_within(part, (label == own) | uncounted.late)))


def _within(part: SharedPart, nodes: Mask) -> SharedPart:
    return part.with_repairs_ending(part.usable & part.uncounted.per_choice(nodes))


@kernel
def _drop_crossing(arrays: MdpArrays, usable: Mask, label: Ints) -> bool:
    """Clear `usable` for the choices that may lead to another label, and say whether there were any."""
    choice_start = arrays.choice_start
    room = room_for_branches(arrays)
    dropped = False
    for node in range(len(label)):
        for choice in range(choice_start[node], choice_start[node + 1]):
            for k in range(read(arrays, node, choice, room) if usable[choice] else 0):
                if label[room.target[k]] != label[node]:
                    usable[choice] = False
                    dropped = True
    return dropped
