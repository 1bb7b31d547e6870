"""Gives the steps of a simulation in continuous time their real lengths, and judges repairs by their real cost."""

from fractions import Fraction

import numpy as np

from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Mask, Numbers, owners
from prism_resilience.scheduler.sampling.sampler import Stretch


class RealTime:
    """Each step lasts an exponential time with the mean that the uniformised model gives it, unless it has one."""

    def __init__(self, uniformised: UniformisedModel, bound: Fraction, dice: np.random.Generator) -> None:
        self._bound = bound
        self._dice = dice
        timed = uniformised.timed
        state = uniformised.state[owners(uniformised.model.space.choice_start)]
        self._duration = floats(uniformised.model.durations)
        self._cost_rate = floats(timed.cost_rate)[state]
        self._lump = uniformised.lumps_paid.astype(float)
        self._unit = timed.jumps.cost_unit
        self._accrued = np.zeros(1)
        self._lumps = np.zeros(1)
        """After each step of the latest stretch, what its repair has cost."""

    def __call__(self, taken: Stretch) -> Stretch:
        mean = self._duration[taken.choice]
        if (factor := taken.relative_duration) is None:
            factor = np.where(mean > 0, self._dice.standard_exponential(len(mean)), 1)
        pending = taken.at.spent != IDLE
        self._accrued = _since(taken.starts, factor * mean * self._cost_rate[taken.choice] * pending, self._accrued[-1])
        self._lumps = _since(taken.starts, self._lump[taken.choice] * pending, self._lumps[-1])
        spent = (self._accrued + self._lumps * float(self._unit)) * pending
        return taken._replace(on_time=taken.on_time & self.within(self._bound), relative_duration=factor, spent=spent)

    def within(self, bound: Fraction) -> Mask:
        """Per step of the latest stretch. Lumps alone are compared without rounding."""
        fits = self._accrued <= float(bound) - self._lumps * float(self._unit)
        return np.asarray((self._lumps <= bound // self._unit) & (fits | (self._accrued == 0)))


def _since(starts: Mask, amounts: Numbers, before: float) -> Numbers:
    """Running sums that begin anew at each start."""
    total = np.cumsum(amounts)
    return np.asarray(total - np.append(-before, (total - amounts)[starts])[np.cumsum(starts)])
