"""Turns a mixture of closed classes into one closed class.

Where the classes overlap, the summed flow is that of a memoryless scheduler. Where they do not, a little of a *tour*
through all of them is mixed in. If the tour loses nothing the optimum is attained, and otherwise only approached.
"""

from itertools import pairwise

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Mask, Number, Numbers, Rows, take_rows
from prism_resilience.numeric.attractors import almost_surely, likeliest_routes
from prism_resilience.numeric.graph import mask, reachable
from prism_resilience.numeric.long_run import cut, visits_from
from prism_resilience.synthesis.pooled.columns import Blend, Column, ProductMecs, column_of, mix
from prism_resilience.synthesis.pooled.product import Product

_SHRINKINGS = 30
"""The tour's share falls to a quarter each time."""


def connected(mecs: ProductMecs, best: Blend, with_slack: Blend, ties: Mask, allowed_loss: Number) -> Blend:
    """A mixture that is one closed class, within the budgets, and loses at most so much against the `best`."""
    product = mecs.product
    used = [column for column, _ in best.parts()]
    if _overlap(product, used):
        return best
    payoff = product.smdp.payoff
    tolerance = product.smdp.tolerance
    most = best.total(payoff)
    rounding = tolerance.improvement * best.total(abs(payoff))

    def will_do(blend: Blend, loss: Number) -> bool:
        return bool(most - blend.total(payoff) <= loss and (blend.slack(tolerance.tie) >= 0).all())

    for column in best.columns:
        if will_do(alone := Blend([column], filled(1, 1, payoff)), rounding):
            return alone
    spare = [column for column, _ in with_slack.parts()]
    for columns, usable, loss in ((used, ties, rounding), (used + spare, mecs.stays, allowed_loss)):
        tour = _tour(product, columns, usable)
        share = tolerance.one
        for _ in range(_SHRINKINGS if tour else 0):
            share /= 4
            mixed = [_with(column, tour, share) for column in columns if tour]
            blend = mix(product, mixed, np.array([column.total(payoff) for column in mixed]))[0]
            if will_do(blend, loss):
                return blend
    raise LimitError(
        "the pooled requirements can be met together only by mixing sets of states with nothing to spare for going "
        "between them, which no scheduler with finite memory does. Lower a threshold a little."
    )


def _overlap(product: Product, columns: list[Column]) -> bool:
    joined = product.owner[columns[0].choice]
    rest = [product.owner[column.choice] for column in columns[1:]]
    while rest:
        touching = [bool(np.isin(nodes, joined).any()) for nodes in rest]
        if not any(touching):
            return False
        joined = np.concatenate((joined, rest.pop(touching.index(True))))
    return True


def _with(column: Column, tour: Column, share: Number) -> Column:
    return Column(
        np.concatenate((column.choice, tour.choice)),
        np.concatenate(((1 - share) * column.flow, share * tour.flow)),
        (1 - share) * column.excess + share * tour.excess,
        (1 - share) * column.size + share * tour.size,
    )


def _tour(product: Product, columns: list[Column], usable: Mask) -> Column | None:
    """The flow of going from the busiest node of each column to that of the next, or None if there is no sure way."""
    mdp = product.smdp.mdp
    size = len(product.node)
    stops = list(dict.fromkeys(int(product.owner[column.choice[column.flow.argmax()]]) for column in columns))
    flow: Numbers = filled(len(usable), 0, mdp.probability)
    for here, there in pairwise([*stops, stops[0]]):
        sure = usable.copy()
        goal = mask(size, np.array([there]))
        almost_surely(mdp, sure, goal[product.owner])
        route = likeliest_routes(mdp, sure, goal)[0]
        if route[here] < 0:
            return None
        start, target, chance = take_rows(Rows(*mdp[1:]), route[route >= 0])
        moves = Rows(start[np.append(0, np.cumsum(route >= 0))], target, chance)
        first = mask(size, np.array([here]))
        met = reachable(moves.start, moves.column, first) & ~goal
        flow[route[met]] += visits_from(cut(moves, met, met), first[met])
    choice = np.flatnonzero(flow > 0)
    return column_of(product, choice, flow[choice])
