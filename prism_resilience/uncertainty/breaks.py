"""How far one constant can move from its estimate, with all others at theirs, before the promise breaks.

It steps outwards by growing factors, and then finds the root of the slack. That is no proof for the values in between.
"""

from collections.abc import Iterator

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.uncertainty.moving import Varied
from prism_resilience.uncertainty.parametric import ParametricModel
from prism_resilience.uncertainty.validity import is_valid

FACTORS = (1.05, 1.15, 1.3, 1.5, 1.75, 2, 2.5, 3.2, 4.5, 7, 12, 25, 50, 100)
_NEAR_THE_END = 1e-9
"""A probability that vanishes at the end of its valid range is judged this share before it."""
_DIGITS = 1e-9


def breaks_at(varied: Varied, name: str, *, upwards: bool) -> float | None:
    """The estimate itself if the promise fails there. None if it holds to the last factor, or while that is valid."""
    from scipy.optimize import brentq

    holding = varied.model.estimates[name]
    if varied.fails({}):
        return holding
    if name not in varied.influential:
        return None

    def spare(value: float) -> float:
        return float(min(varied.slack({name: value}), 1 / FLOATING.tiny) + FLOATING.check)

    for value in _steps(varied.model, name, upwards):
        if spare(value) < 0:
            return float(brentq(spare, holding, value, xtol=FLOATING.tiny, rtol=_DIGITS))
        holding = value
    return None


def _steps(model: ParametricModel, name: str, upwards: bool) -> Iterator[float]:
    estimate = model.estimates[name]
    before = estimate
    for factor in FACTORS:
        value = estimate * factor if upwards == (estimate > 0) else estimate / factor
        if not estimate:
            value = factor - 1 if upwards else 1 - factor
        if not is_valid(model, {name: value}):
            yield last_valid(model, name, before, value)
            return
        yield value
        before = value


def last_valid(model: ParametricModel, name: str, valid: float, wanted: float) -> float:
    """`wanted` or, if the model is invalid there, nearly the end of the valid values on the way."""
    if is_valid(model, {name: wanted}):
        return wanted
    near = _NEAR_THE_END * abs(wanted - valid)
    while abs(wanted - valid) > near and (middle := (valid + wanted) / 2) not in (valid, wanted):
        if is_valid(model, {name: middle}):
            valid = middle
        else:
            wanted = middle
    return valid
