"""A surrogate for rules that read a real clock: the spent cost is cut into cells, and moves among their middles.

From the middle of a cell, a state that is left at the rate q either lasts for the way w to the next middle, with the
chance exp(-qw), or it jumps. The clock then stays or moves on, with the chances that keep its mean right. That is
accurate to second order in w, and remains a Markov chain however fast a state is. Cells are narrow where errors would
show most: at the start and before each bound. Their edges are round numbers, since rules take them for thresholds.
"""

from fractions import Fraction
from math import floor, log10
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import clockless
from prism_resilience.model.unfolding import IDLE, LATE, Unfolding, unfold
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mdp, Numbers, Rows, entries, join_rows, owners, starts, take_rows
from prism_resilience.runbook.surrogate import Surrogate, risk_budget
from prism_resilience.synthesis.per_error.viability import largest_part

_FINENESS = (4, 2, 1)
"""A cell is at most its distance from 0, and from the next bound, over one of these."""
_ROOMY = 40_000
"""The nodes beyond which the next fineness is taken."""


class RuleCells(NamedTuple):
    surrogate: Surrogate
    edges: list[Fraction]
    """Where each cell starts. The `spent` of a node is the number of its cell. The last is for late repairs."""


class _Advance(NamedTuple):
    """Per choice of a counted node: it jumps and the clock is at `point` or at the next, or else its state `lasts`."""

    point: Ints
    here: Numbers
    further: Numbers
    lasts: Numbers


def in_cells(timed: TimedModel, promise: Promise, most_nodes: int) -> RuleCells:
    plain = unfold(clockless(timed).model, Fraction(0))
    states = plain.state[plain.spent == LATE]
    bounds = sorted({each.bound for each in promise.requirements})
    for fineness in _FINENESS:
        edges = cell_edges(bounds, timed.fastest, fineness)
        if len(edges) * len(states) <= _ROOMY:
            break
    if len(edges) * len(states) > most_nodes:
        raise LimitError(
            f"--max-rules takes repairs of up to {most_nodes // len(edges):,} states, not {len(states):,}."
        )
    # A repair starts at the point 0, before the first middle.
    ends = np.array([*edges, 2 * edges[-1] - edges[-2] if len(edges) > 1 else 1e-9], float)
    points = np.append(0, (ends[:-1] + ends[1:]) / 2)
    last = len(points) - 1

    choice_start, choice = entries(timed.jumps.space.choice_start, np.tile(states, last))
    at = np.repeat(np.arange(last), len(states))[owners(choice_start)]
    advance = _advance(timed, choice, points, at, np.array(bounds, float))
    cell = np.repeat(np.maximum(np.arange(last) - 1, 0), len(states))
    unfolding = _unfolding(timed, plain, cell, choice_start, choice, advance)

    uncounted = np.zeros(len(unfolding.origin) - len(choice))
    budgets = []
    for each in promise.requirements:
        late = np.append(points > each.bound, True)
        crossing = advance.here * late[advance.point] + (advance.further + advance.lasts) * late[advance.point + 1]
        budgets.append(
            risk_budget(unfolding, each, np.append(uncounted, crossing * ~late[at]), float(1 - each.threshold))
        )
    share = np.append(unfolding.origin[: len(uncounted)] >= 0, advance.here + advance.further)
    part = largest_part(unfolding, ())
    return RuleCells(Surrogate(unfolding, share, part.usable, part.ending, budgets, promise.pooled), edges)


def cell_edges(bounds: list[Fraction], fastest: float, fineness: int) -> list[Fraction]:
    """From 0 to the last of the ascending `bounds`. `fastest` is the most jumps per unit of cost."""
    edges = [Fraction(0)]
    for bound in bounds:
        coarsest = float(bound) / (8 * fineness)
        finest = min(coarsest, max(2 / (fineness * fastest), coarsest / 4))
        while (edge := edges[-1]) < bound:
            wanted = min(max(float(edge) / fineness, coarsest), max(float(bound - edge) / fineness, finest))
            power = Fraction(10) ** floor(log10(wanted))
            width = power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= wanted)
            edges.append(min((edge // width + 1) * width, bound))
    return edges


def _advance(timed: TimedModel, choice: Ints, points: Numbers, at: Ints, bounds: Numbers) -> _Advance:
    model = timed.jumps
    state = owners(model.space.choice_start)[choice]
    paying = timed.paying[state]
    speed = floats(timed.rate)[state] / np.where(paying, floats(timed.cost_rate)[state], 1)
    jumps = np.where(paying, speed * np.diff(points)[at], 1)
    lasts = np.exp(-jumps) * paying
    jumping = np.where(paying, -np.expm1(-jumps), 1)
    moving = np.where(jumps < 1e-4, 0.5, 1 / jumps - lasts / jumping)

    # A lump takes the clock to the points on either side of the total, but to none that is beyond a bound from it.
    total = points[at] + model.cost[choice] * float(model.cost_unit)
    point = np.minimum(np.searchsorted(points, total, "right") - 1, len(points) - 2)
    low, high = points[point], points[point + 1]
    between = np.minimum((total - low) / (high - low), 1)
    side = np.searchsorted(bounds, total)
    between = np.where(side == np.searchsorted(bounds, high), between, 0)
    between = np.where(side == np.searchsorted(bounds, low), between, 1)
    moving = np.where(paying, moving, between)
    return _Advance(point, jumping * (1 - moving), jumping * moving, lasts)


def _unfolding(
    timed: TimedModel, plain: Unfolding, cell: Ints, choice_start: Ints, choice: Ints, advance: _Advance
) -> Unfolding:
    """The uncounted nodes of `plain`, and then the states of a repair at each point but the last, which is late."""
    model = timed.jumps
    uncounted = plain.uncounted
    idle = plain.state[plain.spent == IDLE]
    states = plain.state[plain.spent == LATE]
    last = len(cell) // max(len(states), 1)

    def node(state: Ints, point: Ints) -> Ints:
        first = np.where(point < last, uncounted + point * len(states), len(idle))
        return np.where(model.operational[state], np.searchsorted(idle, state), first + np.searchsorted(states, state))

    start, target, probability = take_rows(Rows(*model.space.mdp[1:]), choice)
    of = owners(start)
    own = owners(model.space.choice_start)[choice]
    row = np.concatenate((of, of, np.arange(len(choice))))
    point = advance.point
    column = np.concatenate((node(target, point[of]), node(target, point[of] + 1), node(own, point + 1)))
    chance = floats(probability)
    value = np.concatenate((chance * advance.here[of], chance * advance.further[of], advance.lasts))
    kept = np.flatnonzero(value > 0)
    kept = kept[np.argsort(row[kept], kind="stable")]
    counted = Rows(starts(np.bincount(row[kept], minlength=len(choice))), column[kept], value[kept])

    choices = int(plain.mdp.choice_start[uncounted])
    before = take_rows(
        Rows(plain.mdp.branch_start, plain.mdp.target, floats(plain.mdp.probability)), np.arange(choices)
    )
    roots = before.start[plain.mdp.choice_start[plain.errors]]
    before.column[roots] = uncounted + np.searchsorted(states, plain.state[plain.errors])
    mdp = Mdp(np.append(plain.mdp.choice_start[:uncounted], choices + choice_start), *join_rows([before, counted]))
    return Unfolding(
        model,
        plain.bound,
        mdp,
        np.append(plain.state[:uncounted], np.tile(states, last)),
        np.append(plain.spent[:uncounted], cell),
        np.append(plain.origin[:choices], choice),
        np.zeros(choices + len(choice), bool),
        uncounted,
        plain.initial,
        plain.errors,
    )
