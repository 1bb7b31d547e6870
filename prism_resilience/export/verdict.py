"""Storm's confirmation within a time limit. Where there is none, our own figures stand, marked as unconfirmed."""

from typing import NamedTuple

import psutil

from prism_resilience.child.calling import ChildKilled, ChildTimeout, OutOfTime, time_limit
from prism_resilience.errors import LimitError
from prism_resilience.export.cells import entries_needed
from prism_resilience.export.confirmation import cross_check
from prism_resilience.files import AnyPath
from prism_resilience.scheduler.controlled import Controlled

STORM_LIMIT = 120
"""Seconds, by default."""
_STATES_PER_SECOND = 25_000
"""Storm checks no chain faster than this, so a larger one is not even written out."""
_BYTES_PER_STATE = 1_500
"""Of the chain here and in Storm together, with a handful of branches to a state."""
_ALWAYS_TRIED = 100_000
_ENTRIES_PER_STATE = 8
"""Of the dense rows that a real clock gives, so many take as much time and memory as a state."""


class Verdict(NamedTuple):
    confirmed: bool
    route: str | None
    """The format in which Storm read the chain."""
    text: str


def unconfirmed(why: str, mend: str = "") -> Verdict:
    return Verdict(False, None, f"NO, unconfirmed: {why}. The figures are this program's own.{mend}")


def ask_storm(controlled: Controlled, written: AnyPath | None, seconds: float) -> Verdict:
    """`written` is the PRISM export, if any. If Storm contradicts us, `SolverError` is raised."""
    longer = " --storm-limit allows more time."
    in_time = int(seconds * _STATES_PER_SECOND)
    in_memory = psutil.virtual_memory().available // _BYTES_PER_STATE
    most = max(min(in_time, in_memory), _ALWAYS_TRIED)
    try:
        with time_limit(seconds):
            if not _fits(controlled, most):
                if in_time < in_memory:
                    return unconfirmed(f"the chain is too large for Storm to check within {seconds:g} s", longer)
                return unconfirmed("the chain is too large for this machine's memory")
            found = cross_check(controlled, written)
    except (OutOfTime, ChildTimeout):
        return unconfirmed(f"Storm did not finish within {seconds:g} s", longer)
    except (ChildKilled, LimitError, MemoryError):
        return unconfirmed("the chain is too large for Storm")
    return Verdict(True, found.route, str(found))


def _fits(controlled: Controlled, states: int) -> bool:
    if controlled.scheduler.clock.real:
        return entries_needed(controlled) <= states * _ENTRIES_PER_STATE
    return controlled.scheduler.chain_fits(states)
