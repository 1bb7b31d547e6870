"""The witness of a bound under a pooled promise. Each MEC of its product has one multiplier per requirement."""

import numpy as np

from prism_resilience.certificate import check
from prism_resilience.certificate.bounding import BONUS
from prism_resilience.certificate.instance import Instance, for_checker
from prism_resilience.certificate.multipliers import MOST_PLANES, PROHIBITIVE, CuttingPlanes, listed
from prism_resilience.certificate.potentials import end_components, least_potential, levelled, room_for_instants
from prism_resilience.numeric.arithmetic import filled, tolerances
from prism_resilience.numeric.arrays import Mask, Number, Numbers, Rows
from prism_resilience.synthesis.per_error.mec import find_mecs
from prism_resilience.synthesis.pooled.columns import ProductMecs
from prism_resilience.synthesis.pooled.mec import per_move
from prism_resilience.synthesis.pooled.product import ending_part, product_of

_HIGHEST = 10**9
"""In doubles, and in multiples of the largest payoff. A higher multiplier would leave the bias no digits."""
_ROOM = 1e-6
"""Of the shortfall per idle step, what each step of a repair leaves for rounding."""
_LOWEST = -(10**30)
"""The gain of a component that is avoided, in multiples of the largest payoff."""


def pooled_witness(
    instance: Instance, anyone: check.AnyScheduler, upper_bound: Number | None, margin: Number
) -> check.Json:
    """With no `upper_bound` it is for the payoff 0."""
    unfolding = instance.within(anyone)[0]
    product = product_of(ending_part(unfolding, instance.promise), instance.promise)
    mecs = ProductMecs(product, product.smdp, find_mecs(product.smdp))
    label = mecs.decomposition.label
    node = instance.node
    own = label[: len(node)]
    errors = unfolding.errors[own[unfolding.errors] >= 0]
    nothing = 0 * product.smdp.payoff
    one = instance.number(1)

    def entry(values: Numbers, multipliers: Numbers | None = None) -> check.Json:
        whole = {"values": instance.spread(node, values[: len(node)]).tolist()}
        if multipliers is not None:
            whole |= listed(node[errors], instance.spread(node[errors], multipliers[own[errors]])[node[errors]])
        return whole

    def potential(values: Numbers) -> check.Json:
        """The checker has a late node for every error. One that no step leads to may have any value that is high."""
        whole = for_checker(filled(2 * instance.model.n, 1, values) * (abs(values).max() * 2 + 1))
        whole[node] = for_checker(values[: len(node)])
        return {"values": whole.tolist()}

    excess, bias, multipliers = _least_gains(per_move(mecs), nothing, one, np.ones(mecs.size, bool))
    is_avoided = excess < -tolerances(nothing).residual
    if is_avoided.any() and not instance.exact:
        bias = _with_room(per_move(mecs), multipliers, _ROOM * abs(excess) * is_avoided)
    factor = -2 / np.where(is_avoided, excess, -one) * is_avoided
    witness = {"avoided": entry(bias * factor[label], multipliers * factor[:, None])}
    witness["avoided"]["nodes"] = node[(own >= 0) & is_avoided[own]].tolist()

    gain = 0 * excess
    witness["bias"] = entry(0 * bias)
    if upper_bound is not None:
        high = instance.scale * (PROHIBITIVE if instance.exact else _HIGHEST)
        gain, bias, multipliers = _least_gains(mecs, product.smdp.payoff, high, ~is_avoided)
        witness["bias"] = entry(bias, multipliers)
        witness["bias"]["values"] = (witness["bias"]["values"] + room_for_instants(instance, margin)).tolist()

    mdp = product.smdp.mdp
    other = end_components(mdp, label[product.owner] < 0)[0]
    label = np.where(other >= 0, mecs.size + other, label)
    moves = product.owner, Rows(*mdp[1:])
    witness["rank"] = potential(least_potential(moves, label, 0 * gain, one))
    stop = np.where(is_avoided, -one if upper_bound is None else _LOWEST * instance.scale, gain + margin)
    values = stop.max() + 0 * bias
    if upper_bound is None or stop.max() > upper_bound + margin * 3 / 2:
        bonus = instance.number(0 if instance.exact else BONUS) * (1 if upper_bound is None else instance.scale)
        values = least_potential(moves, label, stop, bonus)
        if not instance.exact:
            values = least_potential(moves, label, stop, bonus + BONUS * abs(values))
    return witness | {"gain": potential(values)}


def _with_room(mecs: ProductMecs, multipliers: Numbers, room: Numbers) -> Numbers:
    """The bias if each step of a repair earns the `room` of its MEC. On a cycle there is none, and the bias is even."""
    smdp = mecs.smdp
    cycle, circles = end_components(smdp.mdp, smdp.duration == 0)
    earned = room[mecs.label] * ((smdp.duration == 0) & ~circles)
    high, low = mecs.best_classes(mecs.lagrangian(earned, multipliers), None)[1].estimate.bias
    return levelled(high + low, cycle)


def _least_gains(mecs: ProductMecs, objective: Numbers, high: Number, wanted: Mask) -> tuple[Numbers, Numbers, Numbers]:
    """Per MEC that is `wanted` the least gain of the Lagrangian, per node its bias, and per MEC the multipliers."""
    product = mecs.product
    if (objective != 0).any():
        # A cycle within a repair is a column too, since a run may stay on it as long as it likes.
        mecs = mecs._replace(smdp=mecs.smdp._replace(late=np.zeros_like(mecs.smdp.late)))
    planes = [CuttingPlanes(filled(len(product.budget), 1, objective) * high) for _ in range(mecs.size)]
    left = set(np.flatnonzero(wanted))
    for _ in range(MOST_PLANES):
        multipliers = np.array([each.multipliers for each in planes])
        smdp = mecs.lagrangian(objective, multipliers)
        columns, gains = mecs.best_classes(smdp, None)
        for own in sorted(left):
            choice, flow = columns[own][:2]
            flow = flow / (flow * smdp.duration[choice]).sum()
            if planes[own].is_least(flow @ objective[choice], product.excess[:, choice] @ flow):
                left.remove(own)
        if not left:
            label = mecs.decomposition.label
            gain = filled(mecs.size, 0, objective)
            gain[label[label >= 0]] = gains.estimate.gain[label >= 0]
            return gain, gains.estimate.bias.high + gains.estimate.bias.low, multipliers
    raise check.NotProven("the multipliers of the pooled shares are not found")
