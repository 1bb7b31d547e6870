"""One problem in two forms: as the checker has it from Storm, and as the solvers have it."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.certificate import check
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding import IDLE, LATE, Unfolding, unfold
from prism_resilience.numeric.arithmetic import floats, fraction, is_exact, number, numbers
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers, owners, row_sums

_SAME = 1e-11
"""Choices whose fingerprints agree to this share are taken to be the same. Nothing that is proven rests on it."""


@dataclass(frozen=True, eq=False)
class Instance:
    """Both forms number the states alike. Nodes are numbered as the checker does."""

    model: check.Model
    repair: RepairModel
    promise: Promise
    place: Ints
    """Per choice of `repair`, that of `model`."""
    limit: int

    @property
    def exact(self) -> bool:
        return self.model.exact

    @cached_property
    def scale(self) -> Number:
        return self.repair.largest_payoff or self.number(1)

    @cached_property
    def unfolding(self) -> Unfolding:
        return unfold(self.repair, self.promise.bound, self.limit)

    @cached_property
    def node(self) -> Ints:
        """Per uncounted node of the unfolding, the checker's."""
        unfolding = self.unfolding
        return np.asarray(unfolding.state + self.model.n * (unfolding.spent == LATE))[: unfolding.uncounted]

    def number(self, value: Fraction | float) -> Number:
        return number(value, self.exact)

    def within(self, anyone: check.AnyScheduler) -> tuple[Unfolding, Mask]:
        """The unfolding, starting at every node that the checker allows, and the choices that it allows."""
        unfolding = self.unfolding
        is_pending = unfolding.spent[unfolding.owner] != IDLE
        usable = anyone.usable[self.place[unfolding.origin] + len(self.place) * is_pending]
        usable[unfolding.mdp.choice_start[unfolding.errors]] = anyone.nodes[self.node[unfolding.errors]]
        return replace(unfolding, initial=np.flatnonzero(anyone.nodes[self.node])), usable

    def spread(self, node: Ints, values: Numbers) -> Numbers:
        """For the checker: these values at these nodes, and 0 elsewhere."""
        whole = np.zeros((2 * self.model.n, *values.shape[1:]), values.dtype)
        whole[node] = for_checker(values)
        return whole


def for_checker(values: Numbers) -> Numbers:
    if not is_exact(values):
        return values
    return np.array([fraction(each) for each in values.flat], object).reshape(values.shape)


def for_solvers(values: Numbers) -> Numbers:
    return numbers(values.flat, exact=True).reshape(values.shape) if is_exact(values) else values


def matched(model: check.Model, repair: RepairModel) -> Ints:
    """Per choice of `repair`, the same one of `model`. Raises `NotProven` where the two differ."""
    mdp = repair.space.mdp
    states = np.arange(model.n)
    model.require(np.diff(mdp.choice_start) == model.choices, states, "it has other choices")
    model.require((repair.error == model.error) & (repair.operational == model.operational), states, "a label differs")
    check.require(np.array_equal(np.sort(model.initial), np.sort(repair.space.initial)), "the initial states differ")
    weight = 1 + np.random.default_rng(0).random(model.n)
    matrix = model.matrix
    ours = [
        row_sums(mdp.branch_start, floats(mdp.probability) * weight[mdp.target]) + np.diff(mdp.branch_start),
        repair.cost * float(repair.cost_unit),
        floats(repair.payoff),
        floats(repair.durations),
    ]
    theirs = [
        matrix.sums(floats(matrix.chance) * weight[matrix.column]) + matrix.lengths,
        np.array(model.costs, float)[model.level],
        floats(model.payoff),
        floats(model.duration),
    ]
    sizes = [max(abs(each).max(), check.TINY) for each in ours]

    def in_order(figures: list[Numbers]) -> Ints:
        fingerprint = np.pi ** np.arange(len(sizes)) / sizes @ np.array(figures)
        return np.lexsort((fingerprint, owners(mdp.choice_start)))

    place = in_order(theirs)[np.argsort(in_order(ours))]
    for what, own, other, size in zip(("probability", "cost", "payoff", "duration"), ours, theirs, sizes, strict=True):
        model.require(abs(own - other[place]) <= _SAME * size, model.owner, f"a {what} differs")
    return np.asarray(place)
