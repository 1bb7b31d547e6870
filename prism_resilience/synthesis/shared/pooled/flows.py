"""The stationary flow of a policy with one plan per class: how often it is at each node, and what that comes to.

All its rates come from the one vector of frequencies. That is rough at first, and `settle` refines it by iterative
aggregation: a chain that is lumped by the true frequencies of the errors has the true frequencies as its own.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from prism_resilience.epochs.lumping import lump
from prism_resilience.epochs.solvers import CycleSolver
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, starts
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.memory import release_memory
from prism_resilience.synthesis.shared.mec import Mecs
from prism_resilience.synthesis.shared.passes import Passes, PlanGroup
from prism_resilience.synthesis.shared.pooled.lagrangian import OnePlan
from prism_resilience.synthesis.shared.search import Search

FINEST = 1e-12
"""The least relative error that is asked of frequencies."""
_MOST_STEPS = 100
_REMEMBERED = 5
"""The earlier steps from which the next is extrapolated."""


@dataclass(eq=False)
class Flow:
    mecs: Mecs
    plans: PlanGroup
    """A lane per class, and each node's choice."""
    draw: Mask
    """Per error and lane."""
    risk: Numbers
    """Per requirement and error, and 0 where it does not apply."""
    frequency: Numbers
    """Per node, its visits per unit of time."""
    gain: float = 0.0
    earned: Numbers | None = None
    """The payoff is the `gain` plus what each visit earns. With residuals here, rough frequencies do little harm."""
    support: Mask | None = None
    """The closed class. It is found when the flow is first settled."""
    error: float = np.inf
    """About how far the frequencies are off, relatively."""
    leg: tuple[int, int] | None = None
    """Only for a part of a tour: the nodes from which and to which it goes."""
    fills_in: bool = field(default=False, kw_only=True)

    @property
    def uncounted(self) -> UncountedMdp:
        return self.mecs.part.uncounted

    @property
    def passes(self) -> Passes[Any]:
        return self.mecs.part.passes

    @property
    def often(self) -> Numbers:
        """Per error, its frequency."""
        return self.frequency[self.uncounted.errors]

    @property
    def payoff(self) -> float:
        if self.earned is None:
            uncounted = self.uncounted
            self.earned = uncounted.payoff(self.plans.choice)
            in_range = self.passes.follow(self.plans, uncounted.payoff())
            self.earned[uncounted.errors] = (in_range * self.draw).sum(axis=1)
        return self.gain + float(np.einsum("i,i", self.frequency, self.earned))

    def settle(self, accuracy: float) -> bool:
        """Refine the frequencies to about this relative error. Says whether that took anything."""
        accuracy = max(accuracy, FINEST)
        if self.error <= 1.5 * accuracy:
            return False
        if self.support is None:
            self.support = self._closed_class()
        errors = self.uncounted.errors
        recurs = self.support[errors] & self.draw.any(axis=1)
        weight = self.often[recurs]
        weight = np.maximum(weight, 0 if weight.all() else 1e-9 * weight.sum() or 1.0)
        history: list[tuple[Numbers, Numbers]] = []
        for _ in range(_MOST_STEPS):
            weight /= weight.sum()
            self.frequency = self._lumped_frequency(recurs, weight, accuracy)
            found = self.often[recurs] / self.often[recurs].sum()
            if self._change(recurs, weight, found) <= accuracy:
                break
            history = [*history[-_REMEMBERED:], (weight, found)]
            weight = _extrapolated(history)
        self.error = accuracy
        return True

    def find_leg(self, start: int, end: int) -> bool:
        """Make this the flow from one node until another is reached, and say whether it is."""
        support = self.passes.reached(self.plans, self._draw_rows(), start, end)
        self.leg = start, end
        self.support = support
        return bool(support[end] and (self._classes()[support] >= 0).any())

    def _change(self, recurs: Mask, old: Numbers, new: Numbers) -> float:
        """The most by which the errors' frequencies, or their risks for one requirement, have moved as a share."""
        amounts = np.vstack((np.ones(len(new)), abs(self.risk[:, recurs])))
        return float((amounts @ abs(new - old) / np.maximum(amounts @ new, FLOATING.tiny)).max())

    def _lumped_frequency(self, recurs: Mask, weight: Numbers, accuracy: float) -> Numbers:
        uncounted = self.uncounted
        support = self.support
        assert support is not None
        inflow = np.zeros(self.draw.shape)
        inflow[recurs] = weight[:, None] * self.draw[recurs]
        release_memory(uncounted.nodes)
        uses = self.passes.flows([self.plans], inflow)
        planned = mask(uncounted.nodes, uncounted.errors[recurs])
        chain = lump(uncounted, np.where(support, self.plans.choice, -1), planned, uses)
        del uses
        if self.leg:
            start, end = self.leg
            chain.moves.column[chain.moves.start[end] : chain.moves.start[end + 1]] = start
            chain.duration[end] = 1.0
        solver = CycleSolver(chain, support - 1, 0.0, self.fills_in, self.frequency if self.fills_in else None)
        return np.asarray(np.maximum(solver.frequency(min(accuracy / 10, 1e-4)), FLOATING.tiny * support))

    def _closed_class(self) -> Mask:
        """Of several, the one that the rough frequencies favour."""
        label = self._classes()
        closed = label >= 0
        return np.asarray(label == np.bincount(label[closed], self.frequency[closed]).argmax())

    def _classes(self) -> Ints:
        return self.passes.closed_classes(self.plans, self._draw_rows(), self.mecs.members)

    def _draw_rows(self) -> Rows:
        uncounted = self.uncounted
        error, lane = np.nonzero(self.draw)
        start = starts(mask(uncounted.nodes, uncounted.errors[error]))
        return Rows(start, lane.copy(), np.ones(len(lane)))


def flow_of(search: Search, mecs: Mecs) -> Flow:
    """That of the policy which the search has just improved. `mecs` has the true payoffs."""
    assert search.response
    mixtures = search.response.mixtures
    errors = len(search.uncounted.errors)
    draw = np.zeros((errors, len(mixtures)), bool)
    risk = np.zeros((len(mecs.part.requirements), errors))
    for lane, own in enumerate(mixtures):
        assert isinstance(own, OnePlan)
        draw[own.draws.errors, lane] = True
        risk[np.ix_(own.master.applies, own.draws.errors)] = own.risk.T
    plans = mecs.part.passes.joined([own.draws.groups[0] for own in mixtures], search.choice)
    return Flow(mecs, plans, draw, risk, search.frequency, fills_in=search.fills_in)


def _extrapolated(history: list[tuple[Numbers, Numbers]]) -> Numbers:
    """The next weights, from pairs of weights and the frequencies that they gave (Anderson, 1965)."""
    given, found = np.array(history).transpose(1, 0, 2)
    change = (found - given) / np.sqrt(found[-1])
    share = np.linalg.lstsq((change[-1] - change[:-1]).T, change[-1], rcond=1e-10)[0]
    return np.asarray(np.maximum(found[-1] - share @ (found[-1] - found[:-1]), found[-1] / 4))
