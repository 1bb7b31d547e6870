"""The uniformised model: a discrete one whose schedulers run in continuous time with the same figures.

While a repair is pending, *ticks* come at the rate u per unit of cost, where u is above every state's exit rate over
its cost rate. At a tick the state's jump happens with the matching chance, and otherwise nothing does. The ticks that
fit in the bound R are Poisson with the mean u R whatever the scheduler does, so a repair that ends at its k-th tick,
and has paid L in lumps, is on time with the chance that Poisson(u (R - L)) >= k. That is a soft deadline.

A tick counts as 1/u of cost, so the spent cost reads as an estimate of the real one. Lumps beside rates are remembered
in the state. The deadline needs them too, so a total is k times `base` plus the lumps in their units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.language.portable import RESERVED
from prism_resilience.language.program import Program
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.syntax import Type
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, SoftDeadline
from prism_resilience.model.timed.copies import NO_REPAIR, Copies
from prism_resilience.model.timed.model import TimedModel, merged_rows, with_variables
from prism_resilience.model.timed.size import what_drives_work
from prism_resilience.model.transitions import Transitions
from prism_resilience.model.unfolding import STATES_PER_SHARED_TRANSITION
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mdp, owners
from prism_resilience.numeric.poisson import most, poisson

UNCOUNTED = 1e-12
"""Ticks are counted until only this share of the smaller of p and 1 - p is left. After that a repair is late."""
HEADROOM = 1.001
"""The ticks outrun the fastest state by this factor, so that rounding never decides whether a tick can be idle."""
_ROUND = (100, 125, 160, 200, 250, 320, 400, 500, 625, 800, 1000, 1250)
"""The digits of the ticks in a bound. With these, each count of ticks is a decimal cost if the bound is one."""


@dataclass(frozen=True, eq=False)
class UniformisedModel:
    timed: TimedModel
    program: Program
    model: RepairModel
    state: Ints
    """Per state, that of `timed`."""
    tick_rate: Fraction | None = None
    """None if there are no ticks: cost is in lumps alone, or else the scheduler does not look at it."""
    base: int = 1
    """What a tick adds to the total."""
    lumps: str | None = None
    """If there are both ticks and lumps, the variable that has the lumps in their units, up to `base`."""
    bound: Fraction | None = None
    """With ticks, the highest real bound that it is made for."""

    @property
    def blind(self) -> bool:
        """Whether cost accrues and is not counted."""
        return self.tick_rate is None and self.timed.accrues

    @property
    def origin(self) -> Ints:
        """Per state, that of the source."""
        return self.timed.origin[self.state]

    @property
    def lumps_paid(self) -> Ints:
        """Per choice, its lump in the source's unit."""
        first = self.model.space.choice_start
        jumps = self.timed.jumps
        owner = owners(first)
        return jumps.cost[jumps.space.choice_start[self.state[owner]] + np.arange(len(owner)) - first[owner]]

    def in_source(self, path: Sequence[int]) -> list[int]:
        """A path as one of the source: without the idle ticks, and the states in which an action is due."""
        states = self.origin[np.array(path)]
        return [int(state) for state in states[np.diff(states, prepend=-1) != 0]]

    def posed(self, promise: Promise) -> Promise:
        """A promise about the source, as one about this model."""
        return replace(promise, requirements=tuple(map(self._posed, promise.requirements)))

    def reach(self, posed: Promise) -> Fraction:
        """The cost to unfold to."""
        return Fraction(0) if self.blind else posed.reach(self.model.cost_unit)

    def _posed(self, asked: Requirement) -> Requirement:
        errors = None if asked.errors is None else asked.errors[self.origin]
        return replace(asked, errors=errors, deadline=self._deadline(asked) if self.tick_rate else None)

    def _deadline(self, asked: Requirement) -> SoftDeadline:
        assert self.tick_rate is not None
        rest = negligible(asked.threshold, UNCOUNTED)
        unit = self.timed.jumps.cost_unit
        space = self.model.space
        paid = []
        if self.lumps:
            # After each choice, since the last lump of a repair shows in no state.
            paid = np.unique(space.values[self.lumps][owners(space.choice_start)] + self.lumps_paid).tolist()
        left = {units: asked.bound - units * unit for units in {0, *paid} if 0 <= units < self.base}
        counts = {units: poisson(float(self.tick_rate * room), rest) for units, room in left.items() if room >= 0}
        late = np.ones((len(counts[0].fewer), self.base))
        on_time = np.zeros_like(late)
        for units, count in counts.items():
            late[: len(count.fewer), units] = count.fewer
            on_time[: len(count.fewer), units] = count.at_least
        return SoftDeadline(late.ravel(), on_time.ravel())


def negligible(threshold: Fraction, share: float) -> float:
    """That share of the smaller of the two chances that a threshold allows."""
    return max(share * float(min(threshold, 1 - threshold) or 1), FLOATING.tiny / FLOATING.horizon)


def clockless(timed: TimedModel) -> UniformisedModel:
    """The chain of jumps. Lumps are counted only if they are all the cost."""
    model = replace(timed.jumps, cost=0 * timed.jumps.cost) if timed.accrues else timed.jumps
    return UniformisedModel(timed, timed.program, model, np.arange(model.space.states))


def tick_rate_from(timed: TimedModel, ticks: float = 0, span: Fraction = Fraction(1)) -> Fraction:
    """The least rate that is fast enough for the model, and puts a round number of at least `ticks` into `span`."""
    least = max(ticks, timed.fastest * HEADROOM * float(span))
    step = Fraction(10) ** (math.floor(math.log10(least)) - 2)
    return next(digits * step for digits in _ROUND if digits * step >= least) / span


def counting(timed: TimedModel, tick_rate: Fraction, bound: Fraction, limit: int) -> UniformisedModel:
    """The model that counts ticks, for bounds up to `bound`. `limit` is on unfolded states."""
    base = int(bound / timed.jumps.cost_unit) + 1 if timed.has_lumps else 1
    ticks = most(float(tick_rate * bound), UNCOUNTED)
    if (size := ticks * base * STATES_PER_SHARED_TRANSITION) > limit:
        raise _too_many_totals(ticks, base, size, limit, what_drives_work(timed, bound))
    model = replace(ticking(timed, float(tick_rate)), size_advice=what_drives_work(timed, bound))
    paying = timed.paying[owners(timed.jumps.space.choice_start)]
    unit = 1 / (tick_rate * base)
    if not timed.has_lumps:
        model = replace(model, cost=paying.astype(np.int64), cost_unit=unit)
        return UniformisedModel(timed, timed.program, model, np.arange(model.space.states), tick_rate, bound=bound)
    copies = Copies(model, timed.repairing, base + 1, limit)
    before = copies.memory[copies.owner]
    lump = model.cost[copies.choice]
    after = np.where(before == NO_REPAIR, NO_REPAIR, np.minimum(before + lump, base))
    # Lumps that pass the bound on their own end the counting, and so never carry over into the ticks.
    cost = np.where((after == base) & (lump > 0), 2**61, lump + base * paying[copies.choice])
    name = fresh_name("lump_units", {*timed.program.types, *RESERVED})
    model, state = copies.model(copies.branches(after), cost, unit, np.zeros(len(cost), bool), name)
    return UniformisedModel(
        timed, with_variables(timed.program, {name: Type.INT}), model, state, tick_rate, base, name, bound
    )


def _too_many_totals(ticks: int, lump_totals: int, size: int, limit: int, mend: str) -> LimitError:
    what = f"count {ticks:,} ticks in a repair"
    if lump_totals > 1:
        what += f", for each of {lump_totals:,} totals of the costs of actions"
    return LimitError(
        f"a scheduler would have to {what}. That counts as {size:,} unfolded states, and the limit is {limit:,}.\n"
        f"{mend}, or raise the limit with --max-unfolded"
    )


def ticking(timed: TimedModel, tick_rate: float) -> RepairModel:
    """The chain of jumps with a step for every tick. The costs are still the lumps."""
    model = timed.jumps
    mdp = timed.jumps.space.mdp
    paying = np.flatnonzero(timed.paying)
    choice = mdp.choice_start[paying]
    ticks_per_time = tick_rate * timed.cost_rate[paying]
    jumping = np.ones(len(model.cost))
    jumping[choice] = timed.rate[paying] / ticks_per_time
    owner = owners(mdp.branch_start)
    rows = merged_rows(
        np.concatenate((owner, choice)),
        np.concatenate((mdp.target, paying)),
        np.concatenate((np.maximum(mdp.probability * jumping[owner], FLOATING.tiny), 1 - jumping[choice])),
        len(jumping),
    )
    space = replace(model.space, transitions=Transitions(Mdp(mdp.choice_start, *rows)), rate=None, jumps=None)
    return replace(model, space=space, payoff=model.payoff * jumping, duration=model.durations * jumping)
