"""Proposes changes to a list of rules, from the *weights*: per action and case, what taking it there would gain."""

from collections.abc import Iterator

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.runbook.drafts import CaseTable, Draft, DraftRule
from prism_resilience.runbook.growing import Grower
from prism_resilience.runbook.vocabulary import AT_LEAST, AT_MOST, EQUAL, RuleTerm


def without(draft: Draft, place: int) -> Draft:
    return draft[:place] + draft[place + 1 :]


def with_rule(draft: Draft, place: int, rule: DraftRule) -> Draft:
    return (*draft[:place], rule, *draft[place:])


class Editor:
    """The weights have a last row for cases that no rule decides."""

    def __init__(self, table: CaseTable, grower: Grower, dice: np.random.Generator) -> None:
        self._table = table
        self._dice = dice
        self._grower = grower

    def edited(self, draft: Draft, weights: Numbers, most: int) -> tuple[Draft, DraftRule | None]:
        """A draft of at most `most` rules, and the rule that is new in it."""
        kind = self._dice.random()
        if not draft or kind < (0.6 if len(draft) < most else 0.35):
            return self._with_new_rule(draft, weights, most)
        place = int(self._dice.integers(len(draft)))
        rule = draft[place]
        rest = without(draft, place)
        if kind < 0.75 or (kind < 0.92 and not rule.terms):
            rule = self._refitted(draft, weights, place)
        elif kind < 0.92:
            rule = self._nudged(rule)
        elif kind < 0.95:
            return self._without_one(draft, weights, -1), None
        elif kind < 0.97 and rule.chance:
            rule = DraftRule(rule.terms, int(self._dice.choice(self._sides(rule))))
        elif kind < 0.97:
            offering = np.flatnonzero(self._table.proposed[:, self._table.matches(rule)].any(axis=1))
            rule = DraftRule(rule.terms, int(self._dice.choice(offering if len(offering) else [rule.action])))
        else:
            place = int(self._dice.integers(len(draft)))
        return with_rule(rest, place, rule), rule

    def least_useful(self, draft: Draft, weights: Numbers) -> list[int]:
        """The places of the rules, by the weight that is lost without each."""
        rule, next_rule = self._table.deciding(draft)
        loss = _at(weights, draft, rule) - _at(weights, draft, next_rule)
        return [int(place) for place in np.argsort(np.bincount(rule, loss, len(draft) + 1)[:-1], kind="stable")]

    def neighbours(self, draft: Draft) -> Iterator[Draft]:
        """Those that differ by the least change: a value moved by one, or a term, a rule or a coin fewer."""
        for place, rule in enumerate(draft):
            rest = without(draft, place)
            changed = [
                rule._replace(terms=tuple(sorted({*rule.terms} - {term} | {*instead})))
                for term in rule.terms
                for instead in _near(term, len(self._table.words.features[term.feature].values))
            ]
            changed += [DraftRule(rule.terms, side) for side in self._sides(rule) if rule.chance]
            changed += self._to_the_bound(rule)
            yield from (with_rule(rest, place, each) for each in changed)
            yield rest

    def later(self, draft: Draft, place: int, steps: int) -> Draft | None:
        """Where rules must forgive, with this one starting so many values of the clock later."""
        rule = draft[place]
        start = (self._table.words.clock, AT_LEAST)
        if start[0] < 0:
            return None
        rank = max((term.rank for term in rule.terms if term[:2] == start), default=0) + steps
        terms = (RuleTerm(*start, rank), *(term for term in rule.terms if term[:2] != start))
        later = rule._replace(terms=tuple(sorted(terms)))
        return with_rule(without(draft, place), place, later) if self._table.matches(later).any() else None

    def _to_the_bound(self, rule: DraftRule) -> list[DraftRule]:
        """Where rules must forgive, the rule with its end at the last bound."""
        words = self._table.words
        if words.clock < 0:
            return []
        end = RuleTerm(words.clock, AT_MOST, len(words.features[words.clock].values) - 2)
        return [rule._replace(terms=tuple(sorted({end, *(term for term in rule.terms if term[:2] != end[:2])})))]

    def _sides(self, rule: DraftRule) -> list[int]:
        return [side for side in (rule.action, rule.other) if side != self._table.otherwise]

    def _with_new_rule(self, draft: Draft, weights: Numbers, most: int) -> tuple[Draft, DraftRule | None]:
        """A rule around a case that has much to gain. If the draft is full, one of little use makes way."""
        if draft and len(draft) >= most and self._dice.random() < 0.5:
            draft = self._without_one(draft, weights, -1)
        rule = self._table.deciding(draft)[0]
        gain = (weights[:-1] - _at(weights, draft, rule)) * self._table.proposed
        running = np.cumsum(np.maximum(gain, 0))
        if not running[-1] > 0:
            return draft, None
        action, seed = divmod(int(np.searchsorted(running, self._dice.random() * running[-1])), gain.shape[1])
        place = int(rule[seed] if self._dice.random() < 0.5 else self._dice.integers(rule[seed] + 1))
        new = DraftRule(self._grower.grow(gain[action] * (rule >= place), (), seed), action)
        draft = with_rule(draft, place, new)
        return self._without_one(draft, weights, place) if len(draft) > most else draft, new

    def _without_one(self, draft: Draft, weights: Numbers, spared: int) -> Draft:
        order = [place for place in self.least_useful(draft, weights) if place != spared] or [spared]
        return without(draft, order[min(self._dice.geometric(0.5), len(order)) - 1])

    def _refitted(self, draft: Draft, weights: Numbers, place: int) -> DraftRule:
        first, second = self._table.deciding(draft)
        rule = draft[place]
        otherwise = _at(weights, draft, np.where(first == place, second, first))
        gain = _at(weights, draft, np.full(len(first), place)) - otherwise
        gain *= self._table.matches(rule._replace(terms=())) & (first >= place)
        kept = tuple(term for term in rule.terms if self._dice.random() < 0.6)
        return rule._replace(terms=self._grower.grow(gain, kept))

    def _nudged(self, rule: DraftRule) -> DraftRule:
        """With the value in one term moved, or that term dropped."""
        terms = list(rule.terms)
        words = self._table.words
        term = terms.pop(self._dice.integers(len(terms)))
        values = len(words.features[term.feature].values)
        step = self._dice.geometric(min(0.7, 12 / values))
        moved = term._replace(rank=term.rank + int(step * self._dice.choice([-1, 1])))
        narrowed = rule._replace(terms=tuple(sorted({*terms, moved})))
        if self._dice.random() < 0.85 and self._table.matches(narrowed).any() and not words.holds(moved).all():
            return narrowed
        return rule._replace(terms=tuple(terms))


def _near(term: RuleTerm, values: int) -> Iterator[tuple[RuleTerm, ...]]:
    """What may stand in the place of a term whose feature has so many values."""
    yield ()
    if values > 2:
        yield from ((term._replace(rank=rank),) for rank in (term.rank - 1, term.rank + 1) if 0 <= rank < values)
    if term.relation == EQUAL:
        yield from ((term._replace(relation=relation),) for relation in (AT_MOST, AT_LEAST))


def _at(weights: Numbers, draft: Draft, rule: Ints) -> Numbers:
    """Per case, the weight of what its `rule` does."""
    case = np.arange(len(rule))
    weight: Numbers = weights[np.array([*(each.action for each in draft), -1])[rule], case]
    for place, each in enumerate(draft):
        if each.chance:
            weight += (rule == place) * each.chance * (weights[each.other] - weights[each.action])
    return weight
