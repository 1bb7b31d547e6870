"""What is assumed where a model leaves a label or a reward structure out, and when assuming would be a mistake."""

import re
import shlex
from collections.abc import Iterable, Mapping

from prism_resilience.language.program import Program
from prism_resilience.language.syntax import Type

EVERY_OUTAGE = "every state that is not operational"
PER_STEP = "1 per step"
PER_TIME = "the time that passes"
ABSORBED = "steps of the running repair"

_UP = (
    *("operational", "operating", "up", "available", "working", "ok", "alive", "running", "online", "healthy"),
    *("premium", "minimum", "normal", "functional", "service", "stable", "good", "safe"),
)
_DOWN = (
    *("down", "failed", "failure", "fail", "outage", "unavailable", "broken", "offline", "crashed", "dead"),
    *("fault", "faulty", "danger", "unsafe", "error"),
)
"""Words in the names of labels, the most telling first."""


def show_assumed(assumed: Mapping[str, str]) -> str:
    return "; ".join(f"{role.replace('_', ' ')} = {what}" for role, what in assumed.items())


def near_miss(role: str, names: Iterable[str]) -> str | None:
    """The first name that was probably meant for `role`: but for case and underscores it is one slip from it."""
    for name in names:
        plain = name.lower().replace("_", "")
        shortened = len(plain) >= 3 and role.startswith(plain)
        if shortened or (plain[:1] == role[0] and _one_slip(plain, role)):
            return name
    return None


def namesake(role: str, names: Iterable[str]) -> str | None:
    """The first name that has `role` as one of its words, as `repair_cost` has."""
    return next((name for name in names if {role, f"{role}s"} & set(_words(name))), None)


def operational_guess(program: Program) -> str | None:
    """The argument of `--operational` that the model's names suggest, ready for a shell. Labels come first."""
    conditions = [name for name, kind in program.types.items() if kind == Type.BOOL and name not in program.constants]
    for names, quote in ((list(program.labels), '"'), (conditions, "")):
        if meant := near_miss("operational", names):
            return shlex.quote(meant)
        # A name that is just the word says more than one that contains it.
        ranked = [
            (len(words), rank, name, (word in _UP) != bool({"not", "no", "non"} & set(words)))
            for name, words in ((name, _words(name)) for name in names)
            for rank, word in enumerate(_UP + _DOWN)
            if word in words
        ]
        if ranked:
            *_, name, is_up = min(ranked)
            if is_up:
                return shlex.quote(name if name.isidentifier() else f'"{name}"')
            return shlex.quote(f"!{quote}{name}{quote}")
    return None


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _one_slip(text: str, word: str) -> bool:
    """Whether they are the same but for a letter that is added, missing, wrong or swapped with the next."""
    same = next((k for k, (a, b) in enumerate(zip(text, word, strict=False)) if a != b), min(len(text), len(word)))
    a = text[same:]
    b = word[same:]
    return a[1:] == b[1:] or a[1:] == b or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])
