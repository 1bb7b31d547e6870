"""Upper bounds, for a whole box, on the long-run share of repairs that miss their bound.

The errors at which repairs start make a Markov chain P. For any amounts r and h per error, the long-run mean of r in a
closed class is at most the largest r + P h - h there, since the mean of P h - h is 0. So a bound on P h proves one on
the mean, and h is only sought to make it tight.
"""

from collections.abc import Callable

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Numbers

_MOST_ROUNDS = 80
_MEMORY = 12
"""The earlier rounds from which Anderson's method extrapolates."""
_SETTLED = 1e-10
_ROUNDING = 2.0**-50


def highest_share(
    at_next_error: Callable[[Numbers], Numbers], label: Ints, counts: Mask, miss: Numbers, guesses: list[float]
) -> float:
    """Of misses among the errors that count, in any class. `label` is the class, or -1 for an error that dies out.

    Where only some errors count, a bound is tight if one of the `guesses` is near it, and proves a guess that is above.
    """
    best = 0.0
    for own in np.unique(label[counts & (label >= 0)]).tolist():
        inside = label == own
        if counts[inside].all():
            best = max(best, _highest_mean(at_next_error, inside, miss))
            continue
        least_counted = -_highest_mean(at_next_error, inside, -1.0 * counts)
        share = float(miss[inside & counts].max())
        for guess in guesses:
            if guess < share:
                excess = _highest_mean(at_next_error, inside, (miss - guess) * counts) + _ROUNDING * share
                if excess <= 0:
                    share = guess + excess
                elif least_counted > 0:
                    share = min(share, guess + excess / least_counted)
        best = max(best, share)
    return best


def _highest_mean(at_next_error: Callable[[Numbers], Numbers], inside: Mask, amount: Numbers) -> float:
    amount = amount[inside]
    best = float(amount.max())
    scale = float(np.abs(amount).max())
    bias = np.zeros(len(amount))
    spread = np.zeros(len(inside))
    biases: list[Numbers] = []
    steps: list[Numbers] = []
    for _ in range(_MOST_ROUNDS):
        spread[inside] = bias
        gain = amount + (at_next_error(spread)[inside] if bias.any() else 0) - bias
        best = min(best, float(gain.max() + _ROUNDING * (scale + 2 * bias.max())))
        if np.ptp(gain) <= _SETTLED * scale:
            break
        biases = [*biases[-_MEMORY:], bias - bias.mean()]
        steps = [*steps[-_MEMORY:], gain - gain.mean()]
        # Half a step also converges where the errors come in a fixed cycle.
        ahead = np.array(biases) + np.array(steps) / 2
        weight = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
        bias = ahead[-1] - weight @ np.diff(ahead, axis=0)
        bias -= bias.min()
    return best
