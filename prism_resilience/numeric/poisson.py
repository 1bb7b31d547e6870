"""The Poisson distribution, with both tails summed on their own so that the small one keeps its digits."""

import math
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers


class Poisson(NamedTuple):
    """Per count k from 0, up to where the rest is negligible. What is positive is at least `FLOATING.tiny`."""

    exactly: Numbers
    fewer: Numbers
    """The chance of fewer than k."""
    at_least: Numbers


def most(mean: float, rest: float) -> int:
    """A count that is exceeded with a chance of at most `rest`, by Bernstein's inequality."""
    digits = -math.log(rest)
    return math.ceil(mean + digits / 3 + math.sqrt(digits**2 / 9 + 2 * mean * digits)) if mean else 0


def poisson(mean: float, rest: float) -> Poisson:
    """The counts end with the first that is exceeded with a chance of at most `rest`."""
    mode = int(mean)
    last = most(mean, max(rest * FLOATING.horizon, FLOATING.tiny))
    with np.errstate(under="ignore"):
        rising = np.cumprod(mean / np.arange(mode + 1, last + 1))
        falling = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1] if mode else rising[:0]
    weight = np.concatenate((falling, [1.0], rising))
    exactly = np.maximum(weight / weight.sum(), FLOATING.tiny)
    fewer = np.append(0.0, np.cumsum(exactly)[:-1])
    at_least = np.cumsum(exactly[::-1])[::-1]
    fewer, at_least = np.where(fewer < 0.5, fewer, 1 - at_least), np.where(fewer < 0.5, 1 - fewer, at_least)
    kept = int((at_least > rest).sum())
    return Poisson(exactly[:kept], fewer[:kept], at_least[:kept])
