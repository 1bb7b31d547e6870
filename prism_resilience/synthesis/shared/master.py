"""What the masters of shared plans have in common: each lets the errors of one class draw among a few plans.

An error's mixture is within its budgets, so it is worth no more than the error's best resilient plan. The best plan at
any multipliers gives an upper bound, the *relaxed* value:

    value of the mixture  <=  best resilient value  <=  value of the plan - multipliers * (its risks - budgets)

The difference between the outer two is the error's *loss*. New multipliers go where the losses weigh most.

With a real clock the plans are not quite the best, and the bound is higher by a *shortfall*. Finer cells cut that.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from prism_resilience.epochs.forward import Flows
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.graph import mask
from prism_resilience.synthesis.shared.layout import ErrorClass, Layout, Requirements
from prism_resilience.synthesis.shared.oracle import Oracle
from prism_resilience.synthesis.shared.passes import Passes, PlanGroup

_ROUGH_GROUPS = 2
"""So many groups of plans stand in for all others in rough flows."""
_SHORTFALL = 0.5
_MOST_FINER = 16
"""The share of the losses that may be shortfalls, and the factor by which one round cuts those at most."""


class Master(Protocol):
    """A class of errors, and the multipliers at which it gets plans."""

    @property
    def plans(self) -> int: ...

    @property
    def errors(self) -> ErrorClass: ...

    def mix(self, oracle: Oracle) -> "Mixtures": ...

    def relaxed(self, oracle: Oracle) -> Numbers:
        """Per error of the class. It may take less work than mixing."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Some errors, each with its chances of following some plans. Those are numbered group after group."""

    errors: Ints
    """Their places in `UncountedMdp.errors`."""
    groups: list[PlanGroup]
    plan: Ints
    chance: Numbers
    """A row per error, with an entry for each plan that it may draw."""

    @property
    def plans(self) -> int:
        return sum(each.plans for each in self.groups)

    def mean(self, figure: Numbers) -> Numbers:
        """Of a figure per error and plan."""
        return np.asarray((np.take_along_axis(figure, self.plan, axis=1) * self.chance).sum(axis=1))

    def scaled(self, factor: Numbers) -> "Draws":
        """With each chance times a factor that is given for all errors."""
        return replace(self, chance=self.chance * factor[self.errors, None])


@dataclass(frozen=True, eq=False)
class Mixtures(ABC):
    """A master's answer. The arrays are per error of its class."""

    draws: Draws
    relaxed: Numbers
    loss: Numbers
    """The part that new multipliers can cut."""
    shortfall: Numbers | float = field(default=0.0, kw_only=True)

    @abstractmethod
    def refined(self, weight: Numbers, allowed: float, drops: bool) -> Master:
        """With new multipliers if the losses by `weight` sum to over `allowed`. If it `drops`, with no unused ones."""

    @abstractmethod
    def stand_ins(self, count: int) -> Ints:
        """Per plan, the most similar of the first `count`."""


@dataclass(frozen=True, eq=False)
class Response:
    """The mixtures of all classes. An error that is in none needs no plan, and acts as if it were late."""

    layout: Layout
    promised: Requirements
    masters: tuple[Master, ...]
    mixtures: tuple[Mixtures, ...]

    @property
    def plans(self) -> int:
        return sum(each.plans for each in self.masters)

    @property
    def draws(self) -> list[Draws]:
        return [each.draws for each in self.mixtures]

    @cached_property
    def relaxed(self) -> Numbers:
        """Per error."""
        return self._per_error([each.relaxed for each in self.mixtures])

    @cached_property
    def loss(self) -> Numbers:
        """Per error."""
        return self._per_error([each.loss + each.shortfall for each in self.mixtures])

    @cached_property
    def shortfall(self) -> Numbers:
        """Per error, that part of its loss."""
        return self._per_error([each.shortfall for each in self.mixtures])

    @property
    def planned(self) -> Mask:
        """Per node, whether it is an error that draws a plan."""
        places = np.concatenate([each.errors for each in self.draws])
        return mask(self._uncounted.nodes, self._uncounted.errors[places])

    def totals(self, reward: Numbers) -> Numbers:
        """Per error, what its mixture earns within range, from a reward per choice."""
        totals = []
        for draws in self.draws:
            earned = [self._passes.follow(plans, reward)[draws.errors] for plans in draws.groups]
            totals.append(draws.mean(np.hstack(earned)))
        return self._per_error(totals)

    def flows(self, weight: Numbers, *, rough: bool) -> Flows:
        """Those of the mixtures, if each error occurs as often as its `weight` says."""
        groups: list[PlanGroup] = []
        inflows = []
        for mixtures in self.mixtures:
            draws = mixtures.draws
            followed = draws.groups[:_ROUGH_GROUPS] if rough else draws.groups
            count = sum(each.plans for each in followed)
            plan = mixtures.stand_ins(count)[draws.plan] if count < draws.plans else draws.plan
            inflow = np.zeros((len(weight), count))
            for own, chance in zip(plan.T, draws.chance.T, strict=True):
                inflow[draws.errors, own] += weight[draws.errors] * chance
            groups += followed
            inflows.append(inflow)
        return self._passes.flows(groups, inflows[0] if len(inflows) == 1 else np.hstack(inflows))

    def without_plans(self) -> "Response":
        """With the figures alone, which take far less memory."""
        mixtures = (replace(each, draws=replace(each.draws, groups=[])) for each in self.mixtures)
        return replace(self, mixtures=tuple(mixtures))

    def refined(self, weight: Numbers, allowed: float, drops: bool = True) -> tuple[Master, ...]:
        """Masters whose losses by `weight` should sum to at most `allowed`. Each class has to cut its own alike."""
        shortfall = float(weight @ self.shortfall)
        whole = float(weight @ self.loss) - shortfall
        # Multipliers need be no finer than the cells are about to become.
        allowed = max(allowed - shortfall, allowed * (1 - _SHORTFALL), shortfall / _MOST_FINER)
        masters = []
        for mixtures in self.mixtures:
            own = weight[mixtures.draws.errors]
            share = float(own @ mixtures.loss) / whole if whole > allowed else np.inf
            masters.append(mixtures.refined(own, allowed * share if allowed > 0 else 0.0, drops))
        return tuple(masters)

    def refine_cells(self, weight: Numbers, allowed: float) -> None:
        """Have the shortfalls of later plans take no more than their share of what is `allowed`."""
        shortfall = float(weight @ self.shortfall)
        if shortfall > max(_SHORTFALL * allowed, (float(weight @ self.loss) - shortfall) / _MOST_FINER):
            self.layout.refine(min(shortfall / max(_SHORTFALL * allowed, FLOATING.tiny), _MOST_FINER))

    @property
    def _uncounted(self) -> UncountedMdp:
        return self.layout.uncounted

    @property
    def _passes(self) -> Passes[Any]:
        return self.layout.passes(self.promised)

    def _per_error(self, parts: Sequence[Numbers | float]) -> Numbers:
        whole = np.zeros(len(self._uncounted.errors))
        for draws, part in zip(self.draws, parts, strict=True):
            whole[draws.errors] = part
        return whole


def respond(masters: tuple[Master, ...], oracle: Oracle) -> Response:
    return Response(oracle.layout, oracle.promised, masters, tuple(master.mix(oracle) for master in masters))
