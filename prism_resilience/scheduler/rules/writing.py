"""Writes a scheduler as rules in TOML that make exactly its decisions."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from fractions import Fraction
from itertools import zip_longest

from prism_resilience.files import AnyPath, writing
from prism_resilience.model.selection import Selectors
from prism_resilience.numerals import numeral
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.naming import Mix
from prism_resilience.scheduler.rules.learning import Cases
from prism_resilience.scheduler.rules.sentences import MOST_SENTENCES, is_runbook, sentences
from prism_resilience.scheduler.saved.settings import Settings, settings_of

_LONGEST_BARE = 17
"""Other readers of TOML take a bare number for a double, so one with more digits goes in quotes."""


def write_rules(controlled: Controlled, path: AnyPath) -> None:
    cases = Cases(controlled)
    rules = cases.rules()
    draws = cases.draws()
    said = sentences(rules, controlled) if is_runbook(controlled) and len(rules) <= MOST_SENTENCES else []
    with writing(path) as file:
        file.write("# Written by prism-resilience. The first rule that matches decides.\n")
        file.writelines(f"{line}\n" for line in _settings(settings_of(controlled)))
        for when, mix, _ in draws:
            file.write(f"\n[[draw]]\nwhen = {_value(when)}\nplan = {mix[0][0] if len(mix) == 1 else _choose(mix)}\n")
        for (when, mix, _), sentence in zip_longest(rules, said):
            file.write(f"\n[[rule]]\nwhen = {_value(when)}\nchoose = {_choose(mix)}\n")
            if sentence:
                file.write(f"says = {_value(sentence.text)}\n")


def _settings(settings: Settings) -> Iterator[str]:
    usual = asdict(Selectors(error="error", cost="cost", payoff="payoff", nested_errors="refuse"))
    selectors = {role: text for role, text in settings.selectors.items() if text != usual[role]}
    for key, number in (
        ("bound", settings.bound),
        ("threshold", settings.threshold),
        ("tick_rate", settings.tick_rate),
    ):
        if number is not None:
            yield f"{key} = {_value(number)}"
    if settings.require:
        yield "require = [" + ", ".join(_value(each.text) for each in settings.require) + "]"
    if settings.pooled:
        yield "pooled = true"
    if settings.vary:
        yield "vary = [" + ", ".join(map(_value, settings.vary)) + "]"
    for key, table in (("constants", settings.constants), ("selectors", selectors)):
        if table:
            yield f"{key} = {_table(table)}"


def _choose(mix: Mix) -> str:
    return _value(mix[0][0]) if len(mix) == 1 else _table(dict(mix))


def _table(table: Mapping[str, bool | int | str | Fraction]) -> str:
    keys = [key if re.fullmatch(r"\w+", key, re.ASCII) else _value(key) for key in table]
    return "{ " + ", ".join(f"{key} = {_value(value)}" for key, value in zip(keys, table.values(), strict=True)) + " }"


def _value(value: bool | int | str | Fraction) -> str:
    if isinstance(value, int):
        return str(value).lower()
    if isinstance(value, Fraction):
        text = numeral(value)
        return text if "/" not in text and len(text) <= _LONGEST_BARE else f'"{text}"'
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda sign: f"\\u{ord(sign[0]):04x}", value) + '"'
