from fractions import Fraction

import numpy as np
import pytest

from prism_resilience.language.evaluation import States
from prism_resilience.language.expressions import read_expression
from prism_resilience.language.operations import PRECISE
from prism_resilience.language.syntax import Type
from prism_resilience.loading import parse_program
from prism_resilience.uncertainty.enclosures import Encloser, dividing
from prism_resilience.uncertainty.ranges import Box, program_at
from tests.uncertainty.estimated import CHANCES

PROGRAM = parse_program(
    "dtmc const double a = 0.4; const double b = 0.5; const double c = (a+b)/2; formula f = c*s;"
    "module m s : [0..4]; [] true -> true; endmodule"
)
VALUES = {"s": np.arange(5)}
SMOOTH = ("a*a*b - b/a", "1/(a-2)", "pow(a-0.4, 2)", "pow(a, b)", "pow(a, 0.5)*f", "pow(b, -2)", "log(a, b)", "a + 1/a")
ROUGH = ("floor(10*a)/b", "(s>0 ? mod(7, s)*a : b)", "(s=0 ? 1 : a/s)", "max(a, b, 0.45)", "(a>b & s>1 ? 1 : -c)")


def enclosed(text, low, high):
    """The expression, and its enclosure with the weights of the corners at a point."""
    expression = read_expression(text, PROGRAM, Type.DOUBLE, at="test")
    box = Box(("a", "b"), np.array(low), np.array(high))
    divisors = dividing(PROGRAM, [expression])

    def weights(point):
        along = [(lambda x: 1 / x) if name in divisors else (lambda x: x) for name in box.names]
        shares = [(u(point[k]) - u(low[k])) / (u(high[k]) - u(low[k])) for k, u in enumerate(along)]
        return np.outer([1 - shares[1], shares[1]], [1 - shares[0], shares[0]]).ravel()

    return expression, Encloser(States(PROGRAM, VALUES), box, divisors).enclose(expression), weights


@pytest.mark.parametrize("text", [*CHANCES, *SMOOTH, *ROUGH])
def test_the_means_of_the_corners_bound_an_expression_at_every_point(text):
    dice = np.random.default_rng(1)
    for _ in range(4):
        low, high = np.sort(dice.uniform(0.1, 0.9, (2, 2)), axis=0)
        expression, found, weights = enclosed(text, low, high)
        for point in dice.uniform(low, high, (12, 2)):
            program = program_at(PROGRAM, dict(zip("ab", point.tolist(), strict=True)))
            value = States(program, VALUES).evaluate(expression)
            assert (found.low @ weights(point) <= value + 1e-13).all()
            assert (value <= found.high @ weights(point) + 1e-13).all()
            assert ((found.least[:, 0] <= value) & (value <= found.most[:, 0])).all()


@pytest.mark.parametrize("text", ["(1-a)*b", "(4-s)/(24*a) + b", "1 - f/9", "0.1*a/b"])
def test_an_expression_that_is_affine_in_each_constant_or_its_reciprocal_loses_only_rounding(text):
    expression, found, _ = enclosed(text, [0.1, 0.3], [0.7, 0.9])
    assert (found.high - found.low).max() < 1e-13
    for corner, (b, a) in enumerate([(0.3, 0.1), (0.3, 0.7), (0.9, 0.1), (0.9, 0.7)]):
        exact = States(program_at(PROGRAM, {"a": a, "b": b}), VALUES, PRECISE).evaluate(expression)
        for low, value, high in zip(found.low[:, corner], exact, found.high[:, corner], strict=True):
            assert Fraction(low) <= value <= Fraction(high)


@pytest.mark.parametrize("text", SMOOTH)
def test_a_smooth_expression_is_enclosed_to_second_order(text):
    wide, narrow = (enclosed(text, [0.5, 0.5], [0.5 + width] * 2)[1] for width in (1e-2, 1e-3))
    assert (narrow.high - narrow.low).max() <= (wide.high - wide.low).max() / 80
