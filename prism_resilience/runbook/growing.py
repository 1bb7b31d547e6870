"""Finds the condition that gathers the most weight: a few terms that take in positive cases, and few others."""

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers, owners
from prism_resilience.runbook.vocabulary import AT_LEAST, AT_MOST, COMPUTED, EQUAL, RuleTerm, Vocabulary

MOST_TERMS = 4
"""Beside those that say where the action is offered."""
_SAMPLE = 600
_FEW = 8
"""Only of a feature with so few values is a single one ruled out."""
_EFFORT = 0.01
"""The share of the weight at stake that a term must gain for each unit of effort."""


def _implies(one: RuleTerm, other: RuleTerm) -> bool:
    """Whether the other is a looser bound on the same feature."""
    if one == other or one.feature != other.feature or one.relation not in (other.relation, EQUAL):
        return False
    return {AT_MOST: one.rank <= other.rank, AT_LEAST: one.rank >= other.rank}.get(other.relation, False)


class Grower:
    def __init__(self, vocabulary: Vocabulary, dice: np.random.Generator) -> None:
        self._words = vocabulary
        self._dice = dice
        first = vocabulary.first
        self._bin = np.ascontiguousarray((vocabulary.rank + first[:-1, None].astype(np.int32)).T)
        self._feature = owners(first)
        self._rank = np.arange(first[-1]) - first[self._feature]
        self._effort = np.array([feature.effort for feature in vocabulary.features])[self._feature]
        last = self._rank == np.diff(first)[self._feature] - 1
        inner = (self._rank > 0) & ~last
        single = inner & (self._effort < COMPUTED) & (self._feature != vocabulary.clock)
        few = (np.diff(first) <= _FEW)[self._feature]
        self._effort = np.array([self._effort] * 4) * np.array([[1], [1], [1.1], [1.3]])
        self._effort[~np.array([~last, self._rank > 0, single, single & few])] = np.inf

    def grow(self, weight: Numbers, terms: tuple[RuleTerm, ...], seed: int = -1) -> tuple[RuleTerm, ...]:
        """Add to `terms`, and then exchange each in turn. The case `seed`, if there is one, stays inside.

        The first terms are chosen as if negative weights were smaller, since later terms can still keep those out.
        """
        cases, weight = self._sampled(weight)
        if not (weight > 0).any() or not self._words.features:
            return terms
        effort = self._effort * _EFFORT * weight[weight > 0].sum() * self._dice.choice([0.1, 1, 3])
        effort[:, (self._dice.random(len(self._words.features)) < 0.2)[self._feature]] = np.inf
        if seed >= 0:
            at = self._words.rank[self._feature, seed]
            effort[~np.array([at <= self._rank, at >= self._rank, at == self._rank, at != self._rank])] = np.inf
        chosen = list(terms)
        gained = weight[weight > 0].sum()
        lenience = gained / max(-weight[weight < 0].sum(), gained)
        lenience **= self._dice.random() * (not terms)
        while len(chosen) < MOST_TERMS:
            term = self._best(cases, np.where(weight < 0, lenience * weight, weight), chosen, effort)
            if term is None and lenience == 1:
                break
            chosen += [term] if term else []
            lenience = 1.0 if term is None or lenience > 0.5 or len(chosen) >= MOST_TERMS - 1 else lenience**0.5
        for _ in range(len(chosen) if len(chosen) > 1 and not terms else 0):
            del chosen[0]
            chosen += [term] if (term := self._best(cases, weight, chosen, effort)) else []
        return tuple(sorted({term for term in chosen if not any(_implies(other, term) for other in chosen)}))

    def _sampled(self, weight: Numbers) -> tuple[Ints, Numbers]:
        """The heavy cases, and a fair sample of the light ones."""
        cases = np.flatnonzero(weight)
        weight = weight[cases]
        if len(cases) <= _SAMPLE:
            return cases, weight
        light = abs(weight).sum() / (2 * _SAMPLE)
        kept = abs(weight) > light * self._dice.random(len(cases))
        return cases[kept], np.sign(weight[kept]) * np.maximum(abs(weight[kept]), light)

    def _best(self, cases: Ints, weight: Numbers, terms: list[RuleTerm], effort: Numbers) -> RuleTerm | None:
        """The further term that gains most, if one is worth its effort."""
        for term in terms:
            inside = self._words.holds(term)[cases]
            cases = cases[inside]
            weight = weight[inside]
        first = self._words.first
        total = weight.sum()
        at = np.bincount(self._bin[cases].ravel(), np.repeat(weight, len(first) - 1), first[-1])
        up_to = np.cumsum(at) - total * self._feature
        gain = np.array([up_to - total, at - up_to, at - total, -at]) - effort
        relation, place = np.unravel_index(gain.argmax(), gain.shape)
        if not gain[relation, place] > 0:
            return None
        return RuleTerm(int(self._feature[place]), int(relation), int(self._rank[place]))
