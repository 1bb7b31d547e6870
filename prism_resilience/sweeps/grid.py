"""The values that a sweep runs over: lists, and ranges as PRISM writes them."""

import warnings
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np

from prism_resilience.api.arguments import Amount, read_amount
from prism_resilience.errors import InputError, LimitError, ResilienceWarning
from prism_resilience.numerals import numeral

Values: TypeAlias = Amount | Iterable[Amount]
"""A number, several, or text such as `0.5,0.9`, `0:4` or `2:2:10` (first, step, last). A range includes its end."""

Setting: TypeAlias = dict[str, bool | Fraction]
"""A value for each constant."""

MAX_POINTS = 100_000


def expand(values: Values, name: str) -> list[object]:
    """Each value, with ranges written out. Whether they are numbers is for the caller to check."""
    values = values.tolist() if isinstance(values, np.ndarray) and not values.ndim else values
    items = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
    found: list[object] = []
    for item in items:
        for part in item.split(",") if isinstance(item, str) else [item]:
            found += _range(part, name) if isinstance(part, str) and ":" in part else [part]
            check_size(len(found))
    if not found:
        raise InputError(f"{name}: there is no value to sweep over")
    return found


def is_several(text: str) -> bool:
    """Whether it is written as a list or a range."""
    return "," in text or ":" in text


def settings(constants: Mapping[str, Values]) -> list[Setting]:
    """Every combination of the constants' values. The last constant changes fastest."""
    axes = [
        list(dict.fromkeys(_constant(name, value) for value in expand(values, f"--const {name}")))
        for name, values in constants.items()
    ]
    check_size(prod(map(len, axes)))
    return [dict(zip(constants, values, strict=True)) for values in product(*axes)]


def check_size(points: int) -> None:
    if points > MAX_POINTS:
        raise LimitError(f"the sweep has more than the limit of {MAX_POINTS:,} points. Take larger steps.")


def _range(text: str, name: str) -> list[Fraction]:
    parts = [read_amount(part) for part in text.split(":")]
    numbers = [part for part in parts if part is not None]
    if len(numbers) != len(parts) or len(parts) > 3:
        raise InputError(f"{name}: '{text}' is not a range. Write first:last or first:step:last, as in 2:2:10.")
    first, step, last = numbers if len(numbers) == 3 else (numbers[0], Fraction(1), numbers[1])
    if len(numbers) == 2 and last < first:
        raise InputError(f"{name}: the range '{text}' ends before it starts. Write first:last, as in 0:4.")
    if step == 0 or (last - first) / step < 0:
        raise InputError(f"{name}: steps of {numeral(step)} never get through '{text}'. Write first:step:last.")
    count = (last - first) // step + 1
    check_size(count)
    if count == 1 and first != last:
        message = f"{name}: with steps of {numeral(step)}, '{text}' is just {numeral(first)}. Write first:step:last."
        warnings.warn(message, ResilienceWarning, stacklevel=2)
    return [first + k * step for k in range(count)]


def _constant(name: str, value: object) -> bool | Fraction:
    if isinstance(value, bool | np.bool_ | str) and str(value).strip().lower() in ("true", "false"):
        return str(value).strip().lower() == "true"
    number = read_amount(value)
    if number is None:
        raise InputError(f"--const {name}: '{value}' is not a number, a range such as 2:2:10, true or false")
    return number
