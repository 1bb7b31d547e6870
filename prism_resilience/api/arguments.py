"""Reads and checks the arguments that the public functions share."""

import math
import os
import time
from collections.abc import Iterable
from fractions import Fraction
from numbers import Rational, Real
from pathlib import Path
from typing import TypeAlias

from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath, check_writable, clean_text
from prism_resilience.numerals import numeral, read_number

Amount: TypeAlias = int | float | Fraction | str
"""A number, read exactly: the float `0.8` is 4/5, and so are the strings `"0.8"` and `"4/5"`."""

_LARGEST = 10**300
"""Results show their bound as a float."""
_LARGEST_COUNT = 10**18
"""Kernels count in 64 bits."""
_LONGEST_WAIT = 10**6
_NOT_PAGES = (".pdf", ".png", ".svg", ".csv", ".json", ".toml", ".prism", ".md", ".docx")


def read_amount(value: object) -> Fraction | None:
    """The number that `value` stands for, or None."""
    if isinstance(value, bool):
        return None
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    return read_number(clean_text(str(value)) if isinstance(value, Real | str) else value)


def read_bound(value: object) -> Fraction:
    bound = read_amount(value)
    if bound is None or bound < 0:
        raise InputError(f"the bound must be a number of at least 0, such as 12, 0.5 or 1/3, not {_quoted(value)}")
    if bound > _LARGEST:
        raise InputError("the bound must be at most 1e300")
    return bound


def read_threshold(value: object) -> Fraction:
    threshold = read_amount(value)
    if threshold is None or not 0 < threshold <= 1:
        raise InputError(
            f"the threshold must be a probability above 0 and at most 1, such as 0.99 or 2/3, not {_quoted(value)}"
        )
    return threshold


def read_gap(value: object) -> float:
    gap = read_amount(value)
    if gap is None or not 0 < gap < 1:
        raise InputError(f"--gap is a share of the largest payoff, above 0 and below 1 like 1e-4, not {_quoted(value)}")
    return float(gap)


def read_count(value: object, name: str) -> int:
    """A whole number of at least 1, which may be written as `1e6`."""
    count = read_amount(value)
    if count is None or count.denominator != 1 or count < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {_quoted(value)}")
    if count > _LARGEST_COUNT:
        raise InputError(f"{name} must be at most 1e18")
    return int(count)


def read_seconds(value: object, name: str) -> float:
    seconds = read_amount(value)
    if seconds is None or not 0 < seconds <= _LONGEST_WAIT:
        raise InputError(f"{name} must be a number of seconds above 0 and at most 1e6, not {_quoted(value)}")
    return float(seconds)


def read_deadline(time_limit: object) -> float:
    """When a time limit that starts now is up, on the clock of `time.monotonic`."""
    return math.inf if time_limit is None else time.monotonic() + read_seconds(time_limit, "--time-limit")


def read_output(path: object) -> AnyPath:
    """The name of a file to write."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"expected the name of a file to write, not {path!r}")
    return path


def check_outputs(paths: Iterable[AnyPath], *inputs: AnyPath) -> None:
    """Refuse files that cannot be written, that are among `inputs`, or that would overwrite each other."""
    seen = set()
    for path in map(read_output, paths):
        check_writable(path, *inputs)
        if Path(path).resolve() in seen:
            raise InputError(f"{path}: two outputs would be written to this file. Choose another name for one.")
        seen.add(Path(path).resolve())


def check_report_name(path: AnyPath | None) -> None:
    """Refuse a name under which a report would pass for another kind of file."""
    if path is not None and Path(path).suffix.lower() in _NOT_PAGES:
        raise InputError(f"{path}: a report is an HTML page. Name it {Path(path).with_suffix('.html')}.")


def _quoted(value: object) -> str:
    if isinstance(value, Fraction):
        return numeral(value)
    return f"'{value[:60]}'" if isinstance(value, str) else repr(value)
