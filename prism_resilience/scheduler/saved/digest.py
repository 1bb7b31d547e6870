"""A digest of what a model does, by which a saved scheduler knows its model.

It is taken from the state space and not from the text, so it is blind to comments, layout, the names of constants and
the numbering of states. Each part sums a hash over the states, choices or branches. Rounding differs between machines
and from exact arithmetic, so real numbers are not hashed: they are summed with hashes as weights, and compared loosely.

Files in users' hands hold these values. Any change to how they are computed needs a new version of the format.
"""

import hashlib
import math
import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from prism_resilience.model.repair import RepairModel
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Numbers, owners
from prism_resilience.scheduler.naming import ChoiceNames

Hashes: TypeAlias = NDArray[np.uint64]

_ROUNDING = 1e-12
"""How far one term of a weighted sum may be off. The weights have random signs, so n terms add up to its root."""
_SMALLEST = 1e-100
"""Anything smaller counts as this much, as it may have underflowed."""


class Digest(NamedTuple):
    states: str
    transitions: str
    labels: str
    costs: str
    probabilities: float
    payoffs: float
    durations: float = 0.0
    """0 if every step takes 1. It is then left out of the file."""

    @property
    def is_well_formed(self) -> bool:
        return all(re.fullmatch("[0-9a-f]{16}", x) if isinstance(x, str) else math.isfinite(x) for x in self)


def digest_of(model: RepairModel, names: ChoiceNames) -> Digest:
    names = names.in_digest
    space = model.space
    mdp = model.space.mdp
    state = np.zeros(space.states, np.uint64)
    for name, column in space.values.items():
        state += _mixed(_of_texts([name]) + column.astype(np.int64).view(np.uint64))
    state = _mixed(state)
    choice = _paired(state[owners(mdp.choice_start)], _of_texts(names.names)[names.usual])
    branch = _paired(choice[owners(mdp.branch_start)], state[mdp.target])
    costs, level = np.unique(model.cost, return_inverse=True)
    amount = _of_texts(numeral(cost * model.cost_unit) for cost in costs.tolist())[level]
    paying = model.payoff != 0
    return Digest(
        _total(np.concatenate((state, _mixed(state[space.initial])))),
        _total(branch),
        _total(_paired(state, (model.error + 2 * model.operational).astype(np.uint64))),
        _total(_paired(choice, amount)),
        _weighted(branch, mdp.probability),
        _weighted(np.where(model.payoff < 0, _mixed(choice), choice)[paying], abs(model.payoff[paying])),
        0.0 if model.duration is None else _weighted(choice, model.duration),
    )


def differences(saved: Digest, present: Digest, branches: int) -> list[str]:
    """The parts that differ, for a model with this many branches."""
    allowed = _ROUNDING * math.sqrt(branches)
    return [
        part
        for part, then, now in zip(Digest._fields, saved, present, strict=True)
        if (not abs(then - now) <= allowed if isinstance(then, float) and isinstance(now, float) else then != now)
    ]


def _of_texts(texts: Iterable[str]) -> Hashes:
    return np.array([int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big") for text in texts], np.uint64)


def _mixed(words: Hashes) -> Hashes:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _paired(first: Hashes, second: Hashes) -> Hashes:
    return _mixed(_mixed(first) + second)


def _total(hashes: Hashes) -> str:
    return f"{int(hashes.sum(dtype=np.uint64)):016x}"


def _weighted(hashes: Hashes, values: Numbers) -> float:
    """Logarithms let a rare event count like any other. They are shifted so that a payoff of 1 counts too."""
    weight = (1 + (hashes >> np.uint64(11)) / 2.0**53) * np.where(hashes & np.uint64(1), -0.5, 0.5)
    return float((weight * (np.log(np.maximum(floats(values), _SMALLEST)) - 1)).sum())
