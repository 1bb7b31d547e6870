"""How often each rule decides."""

from collections.abc import Sequence

import numpy as np

from prism_resilience.analysis.frequencies import Occurrences
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.scheduler.controlled import Controlled, StatedRule
from prism_resilience.scheduler.rules.learning import LearntRule
from prism_resilience.scheduler.rules.stating import deciding
from prism_resilience.scheduler.situations import Situations


def shares(
    rules: Sequence[LearntRule], controlled: Controlled, met: Occurrences, among: Mask | None = None
) -> list[float]:
    """Per rule, the share of all decisions that it makes, if it applies only `among` some occurrences."""
    rows = slice(None) if among is None else among
    found = np.bincount(_deciding(rules, controlled, met.at.take(rows)) + 1, met.share[rows], len(rules) + 1)[1:]
    return [float(f"{each:.6g}") for each in found]


def busiest_first(
    rules: Sequence[LearntRule], share: Sequence[float], controlled: Controlled, at: Situations
) -> list[int]:
    """An order of the rules that decides the cases `at` alike, with the most frequent as early as it can be.

    Rules that compete for a state keep their order, as exceptions must come first. Such groups are sorted.
    """
    matching = [at.state[_deciding([rule], controlled, at) == 0] for rule in rules]
    group = list(range(len(rules)))
    for later, states in enumerate(matching):
        for earlier in range(later):
            if group[earlier] != group[later] and np.isin(states, matching[earlier]).any():
                group = [
                    min(group[earlier], group[later]) if each in (group[earlier], group[later]) else each
                    for each in group
                ]
    total = np.bincount(group, share)
    return sorted(range(len(rules)), key=lambda rule: (-total[group[rule]], group[rule]))


def _deciding(rules: Sequence[LearntRule], controlled: Controlled, at: Situations) -> Ints:
    return deciding([StatedRule(rule.when, rule.mix) for rule in rules], controlled, at)
