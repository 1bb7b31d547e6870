"""Turns a mixture of closed classes into one closed class.

Where the classes overlap, the summed flow is that of a memoryless scheduler. Where they do not, a little of a *tour*
through all of them is mixed in. If the tour loses nothing the optimum is attained, and otherwise only approached.
"""

from itertools import pairwise

import numpy as np

from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Mask, Number, Numbers, Rows, take_rows
from prism_resilience.numeric.attractors import almost_surely, likeliest_routes
from prism_resilience.numeric.graph import mask, reachable
from prism_resilience.numeric.long_run import cut, visits_from
from prism_resilience.synthesis.pooled.columns import ProductMecs, column_of
from prism_resilience.synthesis.pooled.master import Blend, Column, one_alone, overlap, unconnected, with_tour
from prism_resilience.synthesis.pooled.product import Product


def connected(mecs: ProductMecs, best: Blend, with_slack: Blend, ties: Mask, allowed_loss: Number) -> Blend:
    """A mixture that is one closed class, within the budgets, and loses at most so much against the `best`."""
    product = mecs.product
    used = [column for column, _ in best.parts()]
    if overlap([product.owner[column.choice] for column in used]):
        return best
    payoff = product.smdp.payoff
    most = best.total(payoff)
    rounding = product.smdp.tolerance.improvement * best.total(abs(payoff))
    if alone := one_alone(best.columns, payoff, most - rounding):
        return alone
    spare = [column for column, _ in with_slack.parts()]
    for columns, usable, loss in ((used, ties, rounding), (used + spare, mecs.stays, allowed_loss)):
        tour = _tour(product, columns, usable)
        if tour and (blend := with_tour(columns, tour, payoff, most - loss)):
            return blend
    raise unconnected()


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
