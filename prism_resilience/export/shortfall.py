"""Has Storm recompute a small shortfall. An availability that is confirmed to 2e-6 says nothing of one of 1e-6."""

from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

from prism_resilience.child.calling import OutOfTime
from prism_resilience.errors import SolverError
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.storm.checking import Method

TELLING = 1e-3
"""A figure counts as confirmed only if the tolerance is at most this share of it."""
_TOLERANCE = 1e-5


def confirm_shortfall(
    controlled: Controlled, tolerance: float, states: int, ask: Callable[[Method, float, float], float | Fraction]
) -> str:
    """A further sentence, unless the relative `tolerance` on the availability covers the shortfall too.

    `ask` has Storm compute it by a method, from a top and within so many seconds. Only rationals can contradict us.
    """
    top, ours, error = shortfall = controlled.shortfall
    if not (ours or error) or tolerance * abs(top - ours) <= TELLING * abs(ours):
        return ""
    allowed = max(_TOLERANCE * float(abs(ours)), 2 * error)
    seconds = 3 + 4e-5 * states
    subject = f"\nThe shortfall from {float(top):.12g}"
    if allowed > TELLING * abs(ours):
        return f"{subject} is NOT confirmed."
    for method, limit in ((Method.DIRECT, seconds), (Method.ROUNDED, seconds), (Method.ITERATION, 5 * seconds)):
        report(f"Storm checks the shortfall with its {method}")
        theirs = None
        # Floating point may also end in something that is no number.
        with suppress(SolverError, OutOfTime, ValueError, OverflowError):
            theirs = Fraction(ask(method, float(top), limit))
        if theirs is not None and abs(theirs - ours) <= allowed:
            within = f"{allowed / abs(ours):.0e}".replace("e-0", "e-")
            return f"{subject} is confirmed to {within} of itself."
        if theirs is not None and method is Method.ROUNDED and abs(theirs - ours) > TELLING * abs(ours):
            other = shortfall._replace(amount=theirs)
            raise SolverError(f"The cross-check failed: the availability is {other.text()}, not {shortfall.text()}.")
    return f"{subject} is NOT confirmed."
