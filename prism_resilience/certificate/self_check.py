"""Confirms an engine's gain for each MEC from its witness, by the checker's backward pass in place of the engine's.

This is for faults of the engine, and is no proof: it takes our own build of the model and the engine's MECs.
"""

from typing import Any

import numpy as np

from prism_resilience.certificate import check
from prism_resilience.certificate.bounding import Bounding
from prism_resilience.certificate.free_values import Recorder
from prism_resilience.certificate.instance import Instance
from prism_resilience.certificate.potentials import room_for_instants
from prism_resilience.errors import PrecisionError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.synthesis.witness import Dual

_ALLOWED = 1e-7
"""The share of the largest payoff by which the two passes may differ."""
_ROUNDING = 1e-11
"""Of the largest bias. The checker's values are plain doubles, and rounded up at each step."""


def confirm_gains(repair: RepairModel, promise: Promise, dual: Dual) -> bool:
    """Raises `PrecisionError` if some choice earns more than the gain of its MEC. False if doubles cannot tell."""
    node = (dual.state + repair.space.states * dual.late)[dual.label >= 0]
    if dual.has_ties:
        return False
    try:
        instance = _instance(repair, promise, node)
        model = instance.model
        part = np.full(2 * model.n, -1)
        part[node] = dual.label[dual.label >= 0]
        margin = _ALLOWED * instance.scale
        gain = instance.spread(node, dual.gain[dual.label >= 0] + margin)
        anyone = check.AnyScheduler(model, model.starts & (part < 0))
        part[~anyone.nodes] = -1
        prover = Recorder(model)
        bias = instance.spread(node, dual.bias[dual.label >= 0]) + room_for_instants(instance, margin)
        rounding = _ROUNDING * abs(bias).max()
        bias = np.array(Bounding(instance, prover, anyone).bias(dual, gain, part, bias)["values"])
    except check.NotProven:
        return False
    move = anyone.steps.column
    choice = move % len(model.owner)
    owner, excess = prover.excess(anyone, bias, model.payoff[choice] - gain[model.mover[move]] * model.duration[choice])
    for state in owner[(excess > rounding) & prover.stays(anyone, part)][:1] % model.n:
        raise PrecisionError(f"the self-check failed: the upper bound does not hold at {repair.space.describe(state)}")
    return True


def _instance(repair: RepairModel, promise: Promise, nodes: check.Array) -> Instance:
    """Runs start at the idle ones of these nodes."""
    mdp = repair.space.mdp
    states = np.arange(repair.space.states)
    built = check.Built(
        {"state": states},
        nodes[nodes < len(states)],
        np.diff(mdp.choice_start),
        check.Matrix.scaled(np.diff(mdp.branch_start), mdp.target, mdp.probability),
        [repair.error, repair.operational, *(each.applies(states) for each in promise.requirements)],
        [repair.cost.astype(object) * repair.cost_unit, repair.payoff, repair.durations],
    )
    requirements: list[dict[str, Any]] = [
        {key: float(value) for key, value in exact.items()} | {f"{key}_exact": value for key, value in exact.items()}
        for exact in ({"bound": each.bound, "threshold": each.threshold} for each in promise.requirements)
    ]
    claim = {"requirements": requirements, "pooled": False, "payoff_in": "all"}
    model = check.Model(built, claim, {"state": states})
    return Instance(model, repair, promise, np.arange(len(repair.cost)), MAX_UNFOLDED)
