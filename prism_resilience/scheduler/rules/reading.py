"""Reads a file of rules, and checks all that can be checked without the model."""

import re
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from prism_resilience.files import AnyPath, read_text
from prism_resilience.language.source import Diagnostic, Position, Source, error_at, listing, raise_problems, suggestion
from prism_resilience.numerals import numeral, read_number
from prism_resilience.scheduler.naming import ROUNDED_SUM, Mix, total
from prism_resilience.scheduler.rules.toml import Document, Keys
from prism_resilience.scheduler.saved.settings import KEYS, PROMISE_KEYS, Settings, read_settings

_EXAMPLE = 'A rule is a line [[rule]], then for instance when = "s=2" and choose = "beta".'
_CHOOSE = 'Write choose = "beta", or choose = { beta = 0.8, alpha = 0.2 } for a coin.'
_PLAN = "Write plan = 1, or plan = { 1 = 0.8, 2 = 0.2 } for a coin."
_JOINERS = "\u200c\u200d"
"""Some scripts need them, and Python does not count them as printable."""
_PLAN_NUMBER = re.compile(r"[1-9][0-9]{0,5}")


class WrittenRule(NamedTuple):
    when: str
    at: Position
    """Where the condition starts."""
    mix: Mix
    names: dict[str, Position]
    """The actions that `choose` names, or in a draw the plans, also with probability 0, and where."""
    says: str = ""


@dataclass(frozen=True, eq=False)
class Rules:
    source: Source
    settings: Settings
    rules: tuple[WrittenRule, ...]
    draws: tuple[WrittenRule, ...] = ()
    """Which plans an error draws. Their mixes name the plans by their numbers."""

    @cached_property
    def plans(self) -> int:
        """0 without draws, and otherwise at least 2, so that rules may ask for the plan."""
        return max(2, *(int(plan) for draw in self.draws for plan in draw.names)) if self.draws else 0


def read_rules(path: AnyPath) -> Rules:
    return parse_rules(Source(str(path), read_text(path, "rules")))


def parse_rules(source: Source) -> Rules:
    document = Document(source)
    problems = _unknown_keys(document, (), document.content, ("rule", "draw", "tick_rate", *KEYS, *PROMISE_KEYS))
    rules, draws = (_tables(document, kind, problems) for kind in ("rule", "draw"))
    raise_problems(problems)
    settings = read_settings(document.content, lambda keys, what: error_at(document.value_at(keys), what))
    return Rules(source, settings, rules, draws)


def _tables(document: Document, kind: str, problems: list[Diagnostic]) -> tuple[WrittenRule, ...]:
    tables = document.content.get(kind, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise error_at(
            document.key_at((kind,)), f"each {kind} must start with [[{kind}]], in double brackets", _EXAMPLE
        )
    return tuple(_rule(document, (kind, number), table, problems) for number, table in enumerate(tables))


def _unknown_keys(document: Document, keys: Keys, table: dict[str, Any], known: tuple[str, ...]) -> list[Diagnostic]:
    def mend(key: str) -> str:
        if key in ("tick_rate", *KEYS, *PROMISE_KEYS):
            return "Move it above the first [[rule]]."
        if key in ("when", "choose", "says"):
            return _EXAMPLE
        return suggestion(key, known) or f"The keys here are {listing(known)}."

    return [
        Diagnostic(document.key_at((*keys, key)), f"unknown key {key!r}", mend(key))
        for key in table
        if key not in known
    ]


def _rule(document: Document, keys: Keys, table: dict[str, Any], problems: list[Diagnostic]) -> WrittenRule:
    outcome, how = ("choose", _CHOOSE) if keys[0] == "rule" else ("plan", _PLAN)
    unknown = _unknown_keys(
        document, keys, table, ("when", "choose", "says") if keys[0] == "rule" else ("when", "plan")
    )
    problems += unknown
    for key, mend in (("when", 'For a rule that always matches, write when = "true".'), (outcome, how)):
        if key not in table and not unknown:
            problems.append(Diagnostic(document.key_at(keys), f"the {keys[0]} has no '{key}'", mend))
    when = table.get("when", True)
    at = document.value_at((*keys, "when"))
    if isinstance(when, str):
        when, at = document.text_at((*keys, "when"), when)
    elif isinstance(when, bool):
        when = str(when).lower()
    else:
        problems.append(Diagnostic(at, "'when' must be a condition in quotes", _EXAMPLE))
    if outcome == "plan":
        return WrittenRule(when, at, *_plan(document, (*keys, "plan"), table.get("plan", 1), problems))
    mix, names = _choose(document, (*keys, "choose"), table.get("choose", ""), problems)
    return WrittenRule(when, at, mix, names, _says(document, (*keys, "says"), table.get("says", ""), problems))


def _says(document: Document, keys: Keys, says: Any, problems: list[Diagnostic]) -> str:
    """On one line, and with nothing that would steer a terminal."""
    if isinstance(says, str):
        return "".join(each for each in " ".join(says.split()) if each.isprintable() or each in _JOINERS)
    problems.append(Diagnostic(document.value_at(keys), "'says' must be text in quotes", 'Write says = "down: page".'))
    return ""


def _plan(document: Document, keys: Keys, plan: Any, problems: list[Diagnostic]) -> tuple[Mix, dict[str, Position]]:
    coin = plan if isinstance(plan, dict) else str(plan)
    if coin and all(map(_PLAN_NUMBER.fullmatch, coin if isinstance(coin, dict) else [coin])):
        return _choose(document, keys, coin, problems)
    problems.append(Diagnostic(document.value_at(keys), "plans go by their numbers, from 1 to 999999", _PLAN))
    return (), {}


def _choose(document: Document, keys: Keys, choose: Any, problems: list[Diagnostic]) -> tuple[Mix, dict[str, Position]]:
    if isinstance(choose, str):
        return ((_action(choose), Fraction(1)),), {_action(choose): document.value_at(keys)}
    if not isinstance(choose, dict) or not choose:
        problems.append(Diagnostic(document.value_at(keys), "'choose' must name an action, or toss a coin", _CHOOSE))
        return (), {}
    chances = {name: read_number(chance) for name, chance in choose.items()}
    wrong = [name for name, chance in chances.items() if chance is None or not 0 <= chance <= 1]
    for name in wrong:
        mend = 'Write a number from 0 to 1, such as 0.8 or "1/3".'
        problems.append(Diagnostic(document.value_at((*keys, name)), f"this is not a probability for {name!r}", mend))
    mix = tuple((_action(name), chance) for name, chance in chances.items() if chance)
    if not wrong and abs(total(mix) - 1) > ROUNDED_SUM:
        what = f"the probabilities of this coin sum to {numeral(total(mix))}, not 1"
        problems.append(Diagnostic(document.key_at(keys), what, 'Correct them. A third is written "1/3".'))
    return mix, {_action(name): document.key_at((*keys, name)) for name in choose}


def _action(name: str) -> str:
    """The name without the brackets that it has in a model."""
    return re.sub(r"^\[\s*(\w*)\s*\]", r"\1", name.strip())
