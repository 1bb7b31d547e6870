"""Lists of rules as the search holds them, and what they do."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.graph import mask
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
    """The cases, which are the nodes with a choice, and what a draft does at them.

    `offered` is per action and case, whether a rule for that action can match. If rules cannot tell where the action
    is offered, it has further cases, at which such a rule is at fault. `otherwise` is the action where no rule
    matches, or -1. No rule of a draft names it.
    """

    def __init__(
        self, surrogate: Surrogate, words: Vocabulary, node: Ints, choice: Ints, offered: Mask, otherwise: int
    ) -> None:
        self.surrogate = surrogate
        self.words = words
        self.node = node
        self.choice = choice
        """Per action and case, the choice, or -1 if it is not offered."""
        self.offered = offered
        self.otherwise = otherwise
        self.proposed = offered & (choice >= 0) & (np.arange(len(choice)) != otherwise)[:, None]
        """Per action and case, whether a new rule may be made for it."""
        self.matches = lru_cache(512)(self._matches)
        unfolding = surrogate.unfolding
        spent = unfolding.spent[node]
        during = np.flatnonzero(spent != IDLE)
        self._in_time = during[np.lexsort((spent[during], spent[during] == LATE, unfolding.state[node[during]]))]
        """The cases within repairs, by their state and then by their spent cost."""
        self._state = unfolding.state[node[self._in_time]]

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
            action = np.array([*actions, self.otherwise])[rule]
            choice[self.node] = np.where(action >= 0, self.choice[action, np.arange(len(rule))], -1)
            return choice

        policy = certain(choices([each.action for each in draft]))
        if not any(each.chance for each in draft):
            return policy
        policy.chance[self.node] = np.array([*(each.chance for each in draft), 0])[rule]
        return policy._replace(other=choices([each.other if each.chance else each.action for each in draft]))

    def endings(self, draft: Draft, rule: Ints) -> int:
        """How many rules stop deciding in some state as time passes, for an action that was taken there before, or
        for holding back. Whoever comes too late for such a rule never follows it."""
        rule = rule[self._in_time]
        action = np.array([*(each.action for each in draft), self.otherwise])[rule]
        goes_on = np.diff(self._state, prepend=-1) == 0
        changes = np.flatnonzero(~goes_on | (np.diff(action, prepend=-2) != 0))
        key = self._state[changes] * (len(self.choice) + 1) + action[changes] + 1
        is_new = mask(len(changes), np.unique(key, return_index=True)[1])
        holds = (action[changes] == self.otherwise) & (self.otherwise >= 0)
        return len(np.unique(rule[changes[goes_on[changes] & (holds | ~is_new)] - 1]))

    def is_fleeting(self, draft: Draft) -> bool:
        """Whether a rule holds for so short a time that a person might miss it."""
        return any(self.words.is_fleeting(rule.terms) for rule in draft)


class EvaluatedDraft:
    """A draft and its figures. `lean` is the draft without the rules that decide nothing on any run."""

    def __init__(self, table: CaseTable, draft: Draft, stand_in: Ints) -> None:
        self.rule, self.next_rule = table.deciding(draft)
        self.policy = table.policy(draft, self.rule)
        self.figures = PolicyFigures(table.surrogate, self.policy, stand_in)
        used = np.bincount(self.rule[self.figures.met[table.node]], minlength=len(draft) + 1)[:-1] > 0
        self.draft = draft
        self.lean = tuple(rule for rule, decides in zip(draft, used, strict=True) if decides)
        self.endings = table.endings(draft, self.rule) if table.words.clock >= 0 else 0
        """They count only where rules must forgive."""
