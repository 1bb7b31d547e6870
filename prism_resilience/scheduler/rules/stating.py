"""Rules that are held as words, apart from any file."""

from collections.abc import Sequence

from prism_resilience.language.source import Position, Source
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.controlled import Controlled, StatedRule
from prism_resilience.scheduler.rules.matching import Matcher
from prism_resilience.scheduler.rules.reading import Rules, WrittenRule
from prism_resilience.scheduler.saved.settings import Settings
from prism_resilience.scheduler.situations import Situations

_NAME = "<rules>"


def as_rules(stated: Sequence[StatedRule]) -> Rules:
    places = [Position(Source(_NAME, rule.when), 0) for rule in stated]
    written = (
        WrittenRule(rule.when, at, rule.mix, dict.fromkeys(dict(rule.mix), at), rule.says)
        for rule, at in zip(stated, places, strict=True)
    )
    return Rules(Source(_NAME, ""), Settings(), tuple(written))


def deciding(stated: Sequence[StatedRule], controlled: Controlled, at: Situations) -> Ints:
    """Per situation of the scheduler, the first of the rules that matches, or -1."""
    rules = as_rules(stated)
    program = controlled.model.program
    memory = controlled.memory
    return Matcher(rules, program, controlled.repair, controlled.bound, memory.plans, memory.edges).first(at)
