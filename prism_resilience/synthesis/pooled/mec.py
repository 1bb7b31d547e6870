"""Where a run can stay for ever and keep a pooled promise.

An end component counts if some stationary flow in it is within all budgets. If none has room to spare, the duals show
which choices such flows can take, and the end components of those are looked at in turn.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.graph import mask
from prism_resilience.synthesis.per_error.mec import find_mecs
from prism_resilience.synthesis.pooled.columns import ProductMecs
from prism_resilience.synthesis.pooled.master import MOST_COLUMNS, UNSETTLED, Blend, Column, safest
from prism_resilience.synthesis.pooled.product import Product


class FeasibleMecs(NamedTuple):
    mecs: ProductMecs
    known: list[Blend]
    """Per component, a flow within the budgets, with room to spare where that can be had."""


def feasible_mecs(product: Product) -> FeasibleMecs | None:
    """None if there is no such component."""
    # Threshold 1 is decided on the graph.
    allowed = ~(product.excess[product.budget == 0] > 0).any(axis=0)
    settled = np.repeat((product.budget == 0)[None], len(product.node), axis=0)
    while allowed.any():
        smdp = product.within(allowed)
        mecs = ProductMecs(product, smdp, find_mecs(smdp))
        if not mecs.size:
            break
        before = settled.copy()
        known, allowed = _look_for_slack(mecs, settled)
        if (allowed == mecs.stays).all() and (settled == before).all():
            return FeasibleMecs(mecs, known)
    return None


def _look_for_slack(mecs: ProductMecs, settled: Mask) -> tuple[list[Blend], Mask]:
    """A flow per component, and the choices that are still in question.

    `settled` marks, per node, the requirements that all flows of its component meet with nothing to spare.
    """
    product = mecs.product
    tolerance = mecs.smdp.tolerance
    label = mecs.decomposition.label
    like = product.ends
    allowed = mecs.stays
    of_choice = label[product.owner]
    live = np.zeros((mecs.size, len(product.budget)), bool)
    members = np.flatnonzero(label >= 0)
    np.logical_or.at(live, of_choice[allowed], (product.excess[:, allowed] != 0).T)
    np.logical_and.at(live, label[members], ~settled[members])
    multiplier = live * (tolerance.one / np.where(product.budget != 0, abs(product.budget), tolerance.one))
    nothing = filled(len(allowed), 0, like)
    columns: list[list[Column]] = [[] for _ in range(mecs.size)]
    known = [Blend([], nothing[:0])] * mecs.size
    left = set(range(mecs.size))
    start = None
    for _ in range(MOST_COLUMNS):
        smdp = per_move(mecs).lagrangian(nothing, multiplier)
        found, gains = mecs.best_classes(smdp, start)
        start = gains.estimate
        ties = None
        for own in sorted(left):
            new = found[own]
            rows = np.flatnonzero(live[own])
            is_new = not any(np.array_equal(new.choice, column.choice) for column in columns[own])
            columns[own] += [new] * is_new
            if not len(rows):
                known[own] = Blend(columns[own], filled(1, 1, like))
                left.remove(own)
                continue
            known[own], duals = safest(columns[own], rows)
            slack = known[own].slack(tolerance.tie)[rows].min()
            least = multiplier[own] @ new.excess
            near = tolerance.tie * (multiplier[own] @ new.size)
            if slack > 0:
                pass
            elif least > near:
                allowed[of_choice == own] = False
            elif slack == 0 and (least >= -near or not is_new):
                ties = mecs.ties(smdp, gains) if ties is None else ties
                allowed[of_choice == own] &= ties[of_choice == own]
                if (multiplier[own] > 0).sum() == 1:
                    settled[label == own] |= multiplier[own] > 0
            else:
                multiplier[own, rows] = duals
                continue
            left.remove(own)
        if not left:
            return known, allowed
    raise PrecisionError(UNSETTLED)


def per_move(mecs: ProductMecs) -> ProductMecs:
    """With time passing only where no repair is pending, so that a repair gains nothing from a reward cycle."""
    smdp = mecs.smdp
    idle = ~smdp.late[mecs.product.owner[smdp.choice]]
    return mecs._replace(smdp=smdp._replace(duration=filled(len(idle), 1, smdp.payoff) * idle))


def ways_to(product: Product, goals: Mask) -> tuple[Mask, Ints]:
    """The choices under which the `goals` can still be reached with probability 1, and per node one that does so."""
    usable = np.ones(len(product.choice), bool)
    mdp = product.smdp.mdp
    arrived = goals[product.owner]
    source = np.repeat(product.owner, np.diff(mdp.branch_start))
    way = almost_surely(mdp._replace(target=np.where(goals[source], source, mdp.target)), usable, arrived)
    lost = ~mask(len(goals), np.flatnonzero(way >= 0))
    return usable & ~np.logical_or.reduceat(lost[mdp.target], mdp.branch_start[:-1]), way


def can_reach(product: Product, goals: Mask) -> bool:
    return bool((ways_to(product, goals)[1][product.unfolding.initial] >= 0).all())
