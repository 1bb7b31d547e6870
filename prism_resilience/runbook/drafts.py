"""Lists of rules as the search holds them, and what they do."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.runbook.surrogate import NodePolicy, PolicyFigures, Surrogate, certain
from prism_resilience.runbook.vocabulary import RuleTerm, Vocabulary


class DraftRule(NamedTuple):
    """It matches the cases that pass its terms and offer its actions."""

    terms: tuple[RuleTerm, ...]
    action: int
    other: int = -1
    chance: float = 0.0
    """Of taking `other` instead."""


Draft: TypeAlias = tuple[DraftRule, ...]


class CaseTable:
    """The cases, which are the nodes with a choice, and what a draft does at them."""

    def __init__(self, surrogate: Surrogate, words: Vocabulary, node: Ints, choice: Ints) -> None:
        self.surrogate = surrogate
        self.words = words
        self.node = node
        self.choice = choice
        """Per action and case, the choice, or -1 if it is not offered."""
        self.offered = choice >= 0
        self.matches = lru_cache(512)(self._matches)

    def _matches(self, rule: DraftRule) -> Mask:
        offered = self.offered[rule.action] & self.offered[rule.other if rule.chance else rule.action]
        return np.asarray(self.words.meeting(rule.terms) & offered)

    def deciding(self, draft: Draft) -> tuple[Ints, Ints]:
        """Per case, the first and the second rule that match, or the number of rules."""
        first, second = np.full((2, len(self.node)), len(draft))
        for place in reversed(range(len(draft))):
            matches = self.matches(draft[place])
            np.copyto(second, first, where=matches)
            np.copyto(first, place, where=matches)
        return first, second

    def policy(self, draft: Draft, rule: Ints) -> NodePolicy:
        def choices(actions: list[int]) -> Ints:
            choice = self.surrogate.unfolding.mdp.choice_start[:-1].copy()
            own = self.choice[np.array([*actions, 0])[rule], np.arange(len(rule))]
            choice[self.node] = np.where(rule < len(draft), own, -1)
            return choice

        policy = certain(choices([each.action for each in draft]))
        if not any(each.chance for each in draft):
            return policy
        policy.chance[self.node] = np.array([*(each.chance for each in draft), 0])[rule]
        return policy._replace(other=choices([each.other if each.chance else each.action for each in draft]))


class EvaluatedDraft:
    """A draft and its figures. `lean` is the draft without the rules that decide nothing on any run."""

    def __init__(self, table: CaseTable, draft: Draft, stand_in: Ints) -> None:
        self.rule, self.next_rule = table.deciding(draft)
        self.policy = table.policy(draft, self.rule)
        self.figures = PolicyFigures(table.surrogate, self.policy, stand_in)
        used = np.bincount(self.rule[self.figures.met[table.node]], minlength=len(draft) + 1)[:-1] > 0
        self.draft = draft
        self.lean = tuple(rule for rule, decides in zip(draft, used, strict=True) if decides)
