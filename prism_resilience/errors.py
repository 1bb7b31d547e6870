"""The errors and the warning that the package raises."""

from typing import Any


class ResilienceError(Exception):
    """The root of every error that this package raises."""

    result: Any = None
    """The answer, if there is one all the same: only a file or a runbook failed, or a sweep lost its cluster."""
    _unwritten: tuple[object, ...] = ()


class InputError(ResilienceError):
    """A model, scheduler, file or argument is wrong. The command exits with status 2."""


class LimitError(InputError):
    """The input is past a stated limit."""


class OutOfMemoryError(LimitError, MemoryError):
    """A limit like any other, after which a search may still return what it had."""


class SolverError(ResilienceError):
    """The program failed on valid input, for instance a check of its own result. The command exits with status 3."""


class PrecisionError(SolverError):
    """Floating point cannot settle the answer."""


class ResilienceWarning(UserWarning):
    """Something is legal but probably not what was meant."""
