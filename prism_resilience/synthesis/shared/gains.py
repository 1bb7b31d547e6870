"""The best availability within each MEC, by rounds that close its bracket from both sides.

A round improves the choices and plans (`search`), corrects the gains and values (`corrections`), and refines the
multipliers (`master`). It stops once every bracket is within the aim. There are two phases:

    lumped   Corrections come from the lumped chain. The phase lasts for as long as the brackets narrow.
    exact    They are solved in the true equations, and gains are kept above their floors. That is policy iteration in
             which each error gets its loss as a bonus. Whenever a round gets nowhere, the losses of rare errors weigh
             more, so in the end no bonus is left and the iteration converges.

The first rounds ignore the requirements. If the best scheduler with no memory meets them, no plan is made at all.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.progress import report
from prism_resilience.synthesis.goal import FULL_ACCURACY, Goal
from prism_resilience.synthesis.shared.corrections import ROUGH, ExactCorrection, LumpedCorrection, hold_at_floors
from prism_resilience.synthesis.shared.search import Residuals, Search

_LUMPED_PATIENCE = 4
_EXACT_PATIENCE = 40
"""The rounds in a row that may get nowhere."""
_LOSS = 0.8
"""The share of the aim that the mixtures may lose. The rest is for the residuals."""
_LEEWAY_COST = 0.15
_LEEWAY_IN_AIMS = 300
"""As multiples of the aim: what the leeway of all nodes may cost, and the most that one node gets."""
_MOST_LEEWAY = 2e-3
"""As a share of the largest payoff. More would draw the policy to rare nodes, and the rounds would swing."""
_ROUNDS_TO_FINISH = 6
"""A further round and the self-check take about as long as so many rounds."""


@dataclass(frozen=True)
class Aim:
    width: Callable[[float], float]
    """How wide a bracket may be, given the highest upper end."""
    most_plans: int
    goal: Goal


@dataclass(eq=False)
class _Progress:
    """Counts the rounds since the brackets last narrowed by a tenth."""

    idle: int = 0
    narrowest: float = np.inf
    latest: float = 0.0
    most_plans: int = 0

    def note(self, width: float, plans: int) -> None:
        # Far more plans than ever before are a fresh start. As many as there once were are not.
        if width < 0.9 * self.narrowest or plans > 1.5 * self.most_plans:
            self.narrowest = width
            self.idle = 0
        elif not width < self.latest / 4:
            # A round that recovers much of a step too far does not count.
            self.idle += 1
        self.latest = width
        self.most_plans = max(self.most_plans, plans)


class Stop(Enum):
    """Why the rounds have ended."""

    CLOSED = auto()
    STALLED = auto()
    OUT_OF_PLANS = auto()
    OUT_OF_TIME = auto()
    OUT_OF_MEMORY = auto()


def close_in(search: Search, aim: Aim, *, doubted: bool = False) -> Stop:
    """Whatever stops it, the choices and the response are resilient.

    If the last brackets were `doubted`, they are measured afresh in the exact phase.
    """
    if not doubted and (stop := _iterate(search, aim, LumpedCorrection(search), _LUMPED_PATIENCE)) != Stop.STALLED:
        return stop
    search.leeway = 0.0
    hold_at_floors(search)
    return _iterate(search, aim, ExactCorrection(search), _EXACT_PATIENCE, least_rounds=1 + doubted)


def _iterate(
    search: Search, aim: Aim, correction: LumpedCorrection | ExactCorrection, patience: int, least_rounds: int = 1
) -> Stop:
    is_exact = isinstance(correction, ExactCorrection)
    last_round = search.rounds + least_rounds
    progress = _Progress()
    while True:
        start = time.monotonic()
        if (residuals := _improve_within_memory(search)) is None:
            return Stop.OUT_OF_MEMORY
        plans = search.response.plans if search.response else 0
        low = search.low.max()
        high = search.high.max()
        counted = f", with {plans} plans" if plans else ""
        report(f"round {search.rounds}: availability between {low:.9g} and {high:.9g}{counted}")
        allowed = aim.width(float(high))
        progress.note(min(search.width, residuals.unsettled + residuals.loss), plans)
        is_over = progress.idle >= patience or aim.goal.is_overdue
        is_near = search.width <= max(allowed, ROUGH * search.scale)
        if search.masters is None and (is_near or is_over) and search.mecs.part.needs_plan(search.choice).any():
            correction.find_frequency()
            search.masters = search.mecs.part.first_masters()
            correction = type(correction)(search)
            progress = _Progress()
            continue
        if search.width <= allowed and search.rounds >= last_round:
            return Stop.CLOSED
        if is_over:
            return Stop.OUT_OF_TIME if aim.goal.is_overdue else Stop.STALLED

        if search.is_held.any():
            # Whether a floor is earned is a question of yes or no.
            allowed = min(allowed, FULL_ACCURACY * search.scale / 200)
        most_leeway = min(_LEEWAY_IN_AIMS * allowed, _MOST_LEEWAY * search.scale)
        if search.response and not is_exact and residuals.unsettled > most_leeway:
            search.grant_leeway(_LEEWAY_COST * allowed, most_leeway)
        correction(residuals, is_needed=residuals.unsettled > (1 - _LOSS) * allowed / 4)
        if search.response:
            affordable = (aim.goal.deadline - time.monotonic()) / (time.monotonic() - start) / _ROUNDS_TO_FINISH
            most_plans = min(aim.most_plans, max(affordable, 1) * plans)
            weight = _weights(search, progress.idle if is_exact else None)
            drops = not is_exact or plans > most_plans / 4
            if not _refine(search, residuals, weight, allowed, most_plans, drops):
                search.improve()
                return Stop.OUT_OF_PLANS


def _improve_within_memory(search: Search) -> Residuals | None:
    """None if the new masters take too much. The search is then left with the plans of the earlier ones."""
    if not search.response:
        return search.improve()
    earlier = search.response.masters
    with suppress(MemoryError):
        return search.improve()
    search.masters = earlier
    search.improve()
    return None


def _weights(search: Search, idle: int | None) -> Numbers:
    """Per error, what its loss counts for: how often it occurs, and the more beyond that the more rounds were idle."""
    frequency = search.frequency[search.uncounted.errors]
    if not idle:
        return frequency
    share = min(4.0**idle / (100 * len(frequency)), 1)
    return np.asarray(frequency + share * max(frequency.sum(), 1 / search.uncounted.longest))


def _refine(search: Search, residuals: Residuals, weight: Numbers, aim: float, most_plans: float, drops: bool) -> bool:
    """Set masters that should lose no more than the aim allows, or as little more as `most_plans` can.

    Returns False if nothing but more plans would help.
    """
    response = search.response
    assert response
    loss = max(residuals.loss, float(weight @ response.loss) / search.mecs.count)
    # While the values still move much, so do the multipliers that are wanted.
    following = response.layout.loss_per_residual * residuals.unsettled
    allowed = max(0.7 * _LOSS * aim, following, FLOATING.tiny) if loss > _LOSS * aim else np.inf
    response.refine_cells(weight, allowed)
    while True:
        search.masters = response.refined(weight, allowed, drops)
        if sum(each.plans for each in search.masters) <= most_plans or allowed == np.inf:
            return allowed < np.inf or not max(_LOSS * aim, 4 * residuals.unsettled) < residuals.loss
        allowed = 2 * allowed if allowed < loss else np.inf
