"""Whether every probability and rate stays valid throughout a box, and keeps from 0 unless it is always 0.

Then all points of the box have one graph, so the errors that are reached and the repairs that end are the same.
"""

from collections import deque

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.evaluation import Fault
from prism_resilience.language.traversal import leftmost
from prism_resilience.uncertainty.parametric import ParametricModel, Weights
from prism_resilience.uncertainty.ranges import Box, Point, show_point

_MOST_BOXES = 400
_NARROWEST = 1e-9
"""Of a range. Where a part so narrow is in doubt, no narrower one is tried."""
_MEND = "Narrow the range, so that every probability and rate stays valid and above 0."


def is_valid(model: ParametricModel, point: Point) -> bool:
    try:
        model.values(point)
    except Fault:
        return False
    return True


def check_box(model: ParametricModel, box: Box) -> None:
    """Refuses a box for which that is not proven."""
    seen = set()
    for weights in model.weights:
        own = np.array([name in weights.names for name in box.names])
        part = Box(tuple(name for name in box.names if name in weights.names), box.low[own], box.high[own])
        if part.names not in seen:
            seen.add(part.names)
            for corner in range(part.corners):
                _check_point(model, part.corner(corner))
        if part.names:
            _check_inside(model, weights, part)


def _check_point(model: ParametricModel, point: Point) -> None:
    try:
        model.values(point)
    except Fault as fault:
        raise InputError(f"{fault}\nThat is at {show_point(point)}, which --vary allows. {_MEND}") from None


def _check_inside(model: ParametricModel, weights: Weights, whole: Box) -> None:
    pending = deque([whole])
    for _ in range(_MOST_BOXES):
        box = pending.pop()
        _check_point(model, box.point(box.middle))
        found = model.enclose_weights(weights, box)
        least = np.array([each.least[:, 0] for each in found])
        most = np.array([each.most[:, 0] for each in found])
        is_safe = np.where(weights.at_estimates > 0, (least > 0) & (most < np.inf), (least == 0) & (most == 0))
        if not is_safe.all():
            width = (box.high - box.low) / np.where(whole.high > whole.low, whole.high - whole.low, 1)
            doubt = box, np.argwhere(~is_safe)[0].tolist()
            if width.max() < _NARROWEST:
                break
            pending.extend(box.halves(int(width.argmax())))
        if not pending:
            return
    box, (update, place) = doubt
    kind = "rate" if weights.states.program.has_rates(weights.command) else "probability"
    what = f"this {kind} may vanish or be invalid near {show_point(box.point(box.middle))}"
    raise weights.states.fault(place, leftmost(model.written(weights)[update]).at, what, _MEND)
