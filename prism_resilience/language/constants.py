"""Fills in the constants that a model leaves open."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.files import clean_text
from prism_resilience.language.limits import LARGEST_INT
from prism_resilience.language.parsing import parse_expression
from prism_resilience.language.reserved import as_declared
from prism_resilience.language.source import Diagnostic, Position, Source, listing, suggestion
from prism_resilience.language.syntax import Binary, Constant, Expression, Literal, Type, Unary, Value
from prism_resilience.language.typing_rules import fits


class Override(str):
    """A value, as text, that also takes the place of one in the model's file."""

    __slots__ = ()


Given: TypeAlias = Mapping[str, bool | int | float | Fraction | str]
"""Values for constants. A string is what follows `=` in `--const`, and a float means the decimal that it prints as."""

_EXAMPLES = {Type.BOOL: "true or false", Type.INT: "a whole number of 32 bits", Type.DOUBLE: "a number like 0.5 or 1/3"}


def with_values(declared: Sequence[Constant], given: Given, problems: list[Diagnostic]) -> list[Constant]:
    """The constants, with the given values in place. One that is missing stays open."""
    open_names = [constant.name for constant in declared if constant.value is None]
    names = {constant.name for constant in declared}
    if twice := [name for name in given if name != as_declared(name, names) in given]:
        raise InputError(f"--const {twice[0]} is given twice, also as {as_declared(twice[0], names)}")
    given = {as_declared(name, names): value for name, value in given.items()}
    for name in given:
        if name not in names:
            there = f"It leaves open: {listing(open_names)}." if open_names else "It leaves none open."
            raise InputError(
                f"--const {name}: the model has no such constant. {there} {suggestion(str(name), names)}".strip()
            )
    filled = []
    for constant in declared:
        if constant.name in given and constant.value is not None and not isinstance(given[constant.name], Override):
            mend = f"To set it with --const, leave it open: const {constant.type} {constant.name};"
            problems.append(Diagnostic(constant.at, f"constant {constant.name} already has a value", mend))
        elif constant.name in given:
            constant = replace(constant, value=_literal(constant, given[constant.name]))
        filled.append(constant)
    return filled


def no_value(constant: Constant, needed: Sequence[str]) -> Diagnostic:
    """`needed` are all the constants that the user has yet to give."""
    example = ",".join(f"{name}=..." for name in needed[:20])
    return Diagnostic(constant.at, f"constant {constant.name} has no value", f"Give it one with --const {example}")


def _literal(constant: Constant, given: object) -> Literal:
    value = _value(given)
    if isinstance(value, Fraction) and value.denominator == 1 and constant.type == Type.INT:
        value = int(value)
    if type(value) is int and abs(value) > LARGEST_INT:
        value = Fraction(value)
    if value is None or not fits(Literal(value).type, constant.type):
        raise InputError(
            f"--const {constant.name}={str(given)[:60]}: {constant.name} is declared {constant.type} "
            f"at {constant.at}, so it takes {_EXAMPLES[constant.type]}"
        )
    return Literal(Fraction(value) if constant.type == Type.DOUBLE else value, at=constant.at)


def _value(given: object) -> Value | None:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if isinstance(given, Integral):
        return int(given)
    if isinstance(given, Fraction):
        return given
    if isinstance(given, Real) and not math.isfinite(given):
        return None
    text = clean_text(str(given)).strip().removeprefix("+").lower()
    try:
        return _plain_value(parse_expression(text, Position(Source("--const", text), 0)))
    except InputError:
        return None


def _plain_value(expression: Expression) -> Value | None:
    """The value of `true`, `3`, `-0.5` or `1/3`."""
    if isinstance(expression, Binary) and expression.operator == "/":
        dividend = _signed(expression.left)
        divisor = _signed(expression.right)
        return Fraction(dividend) / divisor if dividend is not None and divisor else None
    return expression.value if isinstance(expression, Literal) else _signed(expression)


def _signed(expression: Expression) -> int | Fraction | None:
    sign, number = (
        (-1, expression.operand) if isinstance(expression, Unary) and expression.operator == "-" else (1, expression)
    )
    return sign * number.value if isinstance(number, Literal) and number.type != Type.BOOL else None
