"""What a scheduler does, as rules in the model's own terms: how often each decides, and where coins are tossed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.frequencies import Occurrences, occurrences
from prism_resilience.analysis.rule_shares import busiest_first, shares
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Mask
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.rules.learning import Cases, LearntRule
from prism_resilience.scheduler.rules.sentences import (
    MOST_SENTENCES,
    Sentence,
    by_action,
    how_to_read,
    is_runbook,
    sentences,
)
from prism_resilience.scheduler.situations import Situations

MOST_RULES = 30
"""A longer list is shown in outline."""
KEPT = 100
"""How many coins and errors a result lists."""
_OUTLINE_RULES = 12
_SAMPLE = 300_000
"""The cases within the bound from which the outline of a large scheduler is drawn."""
_LISTED_TREES = 200
"""A large scheduler's exact rules are listed if its states use the memory in no more ways than this."""


@dataclass(frozen=True)
class Rule:
    when: str
    choose: Mapping[str, float]
    """The probability of each action."""
    cases: int
    """How many cases it decides. A case is a reachable state with a choice, and a value of the memory there."""
    share: float = 0.0
    """Of all decisions in the long run, those that it makes. It is 0 for a draw, and in the list of coins."""
    says: str | None = None
    """Its sentence for a person, unless it is a draw or a coin's case, or the rules are very many."""
    _sentence: Sentence | None = field(default=None, repr=False, compare=False)

    @property
    def action(self) -> str:
        """As `beta`, or as `beta 0.8, alpha 0.2`."""
        likeliest_first = sorted(self.choose, key=lambda name: -self.choose[name])
        return ", ".join(name + f" {self.choose[name]:.6g}" * (len(self.choose) > 1) for name in likeliest_first)


def in_sentences(rules: Sequence[Rule]) -> tuple[str, list[tuple[Rule, Sentence]]]:
    """How to read the rules, and each with its sentence, grouped by action."""
    said = [rule._sentence or Sentence(f"{rule.when}: {rule.action}", None) for rule in rules]
    return how_to_read(said), [(rules[place], said[place]) for place in by_action(said)]


@dataclass(frozen=True)
class RuleOutline:
    """A few rules for the `part` idle, repair or late. They give the decision in at least `agreeing` of its `cases`."""

    part: str
    rules: tuple[Rule, ...]
    cases: int
    agreeing: int
    sampled: bool = False
    """Whether `cases` are a random sample of the part's."""


class Description(NamedTuple):
    """All but the last are as in the result of `explain`."""

    rules: tuple[Rule, ...]
    draws: tuple[Rule, ...]
    outline: tuple[RuleOutline, ...]
    coins: tuple[Rule, ...]
    coin_count: int
    occurrences: Occurrences


def describe(controlled: Controlled) -> Description:
    scheduler = controlled.scheduler
    report("Finding rules")
    cases = Cases(controlled)
    listed = not scheduler.is_large or len(cases.by_state[2]) <= _LISTED_TREES
    learnt = cases.rules() if listed else []
    draws = _rules(cases.draws()) if listed else ()
    report("Finding how often each rule decides")
    met = occurrences(scheduler)
    rules = _by_frequency(learnt, controlled, met, cases.at)
    drawing = _drawing(controlled, cases)

    share = 1.0
    if scheduler.is_large:
        sample, share = scheduler.sampled_table(_SAMPLE)
        cases = Cases(controlled, sample)
    tossed = np.flatnonzero(np.array([len(mix) > 1 for mix in cases.mixes], bool)[cases.label])
    coins = [LearntRule(cases.condition(case), cases.mixes[cases.label[case]], 1) for case in tossed[:KEPT].tolist()]
    coin_count = len(drawing) + round(np.where(cases.at.spent[tossed] >= 0, 1 / share, 1).sum())
    is_long = len(rules) > max(MOST_RULES, controlled.max_rules or 0)
    outline = _outline(cases, controlled, met, share < 1) if is_long or not listed else ()
    return Description(rules, draws, outline, _rules([*drawing, *coins][:KEPT]), coin_count, met)


def _rules(learnt: Sequence[LearntRule]) -> tuple[Rule, ...]:
    return tuple(Rule(when, {name: float(chance) for name, chance in mix}, cases) for when, mix, cases in learnt)


def _drawing(controlled: Controlled, cases: Cases) -> list[LearntRule]:
    """The errors that toss a coin between plans."""
    return [
        LearntRule(
            controlled.describe(error).replace(", ", " & "), tuple((f"plan {k}", chance) for k, chance in coin), 1
        )
        for error, coin in zip(cases.drawn[0].tolist(), cases.drawn[1], strict=True)
        if len(coin) > 1
    ]


def _by_frequency(
    learnt: Sequence[LearntRule], controlled: Controlled, met: Occurrences, at: Situations, among: Mask | None = None
) -> tuple[Rule, ...]:
    """The rules for the cases `at`, each with its share, and a short list in the order to read it in."""
    often = shares(learnt, controlled, met, among) if learnt else []
    rules = [replace(rule, share=share) for rule, share in zip(_rules(learnt), often, strict=True)]
    if len(rules) <= (MOST_SENTENCES if is_runbook(controlled) else MOST_RULES):
        said = sentences(learnt, controlled)
        rules = [replace(rule, says=own.text, _sentence=own) for rule, own in zip(rules, said, strict=True)]
    # A runbook reads the same wherever it stands.
    if 1 < len(rules) <= MOST_RULES and not (controlled.scheduler.is_large or is_runbook(controlled)):
        return tuple(rules[place] for place in busiest_first(learnt, often, controlled, at))
    return tuple(rules)


def _outline(cases: Cases, controlled: Controlled, met: Occurrences, sampled: bool) -> tuple[RuleOutline, ...]:
    """The part in which most is decided comes first."""
    parts = []
    spent = met.at.spent
    for name, part in cases.parts().items():
        if part.any():
            learnt, agreeing = cases.summary(part, _OUTLINE_RULES)
            among = {"idle": spent == IDLE, "repair": spent >= 0, "late": spent == LATE}[name]
            rules = _by_frequency(learnt, controlled, met, cases.at.take(part), among)
            parts.append(RuleOutline(name, rules, int(part.sum()), agreeing, sampled and name == "repair"))
    return tuple(sorted(parts, key=lambda part: -sum(rule.share for rule in part.rules)))
