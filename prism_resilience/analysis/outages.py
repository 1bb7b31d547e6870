"""How much of the time a system is down under a scheduler, and how often it goes down.

An *outage* is a stretch of states that are not operational. Both figures are long-run averages per unit of time, so
each is the availability of the same scheduler under another payoff. So are those of the repairs that a
requirement applies to: a step that starts one earns 1, or the mean time that the repair will take.
"""

from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arithmetic import floats, numbers
from prism_resilience.numeric.arrays import Mask, Numbers, owners, row_sums
from prism_resilience.numeric.graph import edges, mask, reachable
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Average

_SHOWN_DIGITS = 1e-4
_MOST_STATES = 200_000
_MOST_FOR_PLAIN = 20_000
"""Of a scheduler's chain, for the figures per requirement. A plain promise's summary does not show them."""


def pays_uptime(model: RepairModel) -> bool:
    """Whether the availability is the share of time that is operational."""
    up = model.operational[owners(model.space.choice_start)]
    return bool(np.allclose(floats(model.payoff), floats(model.durations) * up, rtol=1e-12, atol=0))


def downtime(controlled: Controlled) -> Fraction:
    """The share of time outside operational states."""
    model = controlled.repair
    down = ~model.operational[owners(model.space.choice_start)]
    time_down = np.where(down, model.durations, 0 * model.durations)
    if np.array_equal(model.payoff, model.durations - time_down):
        top, amount, error = controlled.shortfall
        return _known(Average(1 - top + amount, error))
    return _known(controlled.scheduler.highest_average(time_down))


def outage_rate(controlled: Controlled) -> Fraction:
    """How many outages begin per unit of time."""
    model = controlled.repair
    mdp = controlled.repair.space.mdp
    source = owners(mdp.choice_start)[owners(mdp.branch_start)]
    fails = model.operational[source] & ~model.operational[mdp.target]
    chance = row_sums(mdp.branch_start, np.where(fails, mdp.probability, 0 * mdp.probability))
    return _known(controlled.scheduler.highest_average(chance))


class RepairFigures:
    """How often repairs start under a scheduler, and how much of the time they take."""

    def __init__(self, controlled: Controlled) -> None:
        self._scheduler = controlled.scheduler
        self._model = controlled.repair
        self._most = _MOST_FOR_PLAIN if controlled.promise.plain else _MOST_STATES

    def rate_and_downtime(self, requirement: Requirement) -> tuple[float, float] | None:
        """For those that the requirement applies to. None if they are too dear or too rare to measure, or endless."""
        scheduler = self._scheduler
        if self._model.space.states > self._most:
            return None
        if not scheduler.clock.real and (scheduler.is_large or not scheduler.chain_fits(self._most)):
            return None
        with suppress(PrecisionError, LimitError):
            counted = self._model.error & requirement.applies(np.arange(self._model.space.states))
            if self._starting is None or not np.isfinite(self._times[counted]).all():
                return None
            return self._average(counted * 1.0), min(self._average(np.where(counted, self._times, 0)), 1.0)
        return None

    @cached_property
    def _times(self) -> Numbers:
        """Per state, the mean time of a repair that starts there."""
        errors, times = self._scheduler.repair_times()
        spread = np.zeros(self._model.space.states)
        spread[errors] = times
        return spread

    @cached_property
    def _starting(self) -> Mask | None:
        """Per branch, whether it starts a repair. None if that depends on whether one is running."""
        model = self._model
        mdp = model.space.mdp
        owner = owners(mdp.choice_start)
        sources = model.operational | mask(model.space.states, model.space.initial)
        idle = reachable(*edges(mdp, ~model.error[owner]), sources) & ~model.error
        pending = reachable(*edges(mdp, ~model.operational[owner]), model.error) & ~model.operational
        source = owner[owners(mdp.branch_start)]
        starting: Mask = idle[source] & model.error[mdp.target]
        return None if (starting & pending[source]).any() else starting

    def _average(self, amount: Numbers) -> float:
        """Of an amount per state, which is earned as a repair starts there."""
        mdp = self._model.space.mdp
        earned = row_sums(mdp.branch_start, floats(mdp.probability) * amount[mdp.target] * self._starting)
        if self._model.exact:
            earned = numbers(map(Fraction, earned.tolist()), True)
        return float(_known(self._scheduler.highest_average(earned)))


def _known(average: Average) -> Fraction:
    if average.error > _SHOWN_DIGITS * abs(average.value):
        raise PrecisionError("the outages are too rare to be measured from the tables of shared plans")
    return max(average.value, Fraction(0))
