"""Splits text into the terminals of the grammar."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from prism_resilience.errors import LimitError
from prism_resilience.language.limits import MAX_BRACKETS
from prism_resilience.language.source import Position, error_at

MODEL_TYPES = {
    "mdp": "mdp",
    "nondeterministic": "mdp",
    "dtmc": "dtmc",
    "probabilistic": "dtmc",
    "ctmc": "ctmc",
    "stochastic": "ctmc",
    "ma": "ma",
}
CONTINUOUS = ("ctmc", "ma")
OTHER_MODEL_TYPES = {
    "ctmdp": "a continuous-time MDP (ctmdp)",
    "pta": "a probabilistic timed automaton (pta)",
    "pomdp": "a partially observable MDP (pomdp)",
    "popta": "a partially observable timed automaton (popta)",
    "lts": "a labelled transition system (lts)",
    "idtmc": "an interval Markov chain (idtmc)",
    "imdp": "an interval MDP (imdp)",
    "ipomdp": "a partially observable interval MDP (ipomdp)",
    "smg": "a stochastic game (smg)",
    "stpg": "a stochastic game (stpg)",
    "csg": "a concurrent stochastic game (csg)",
    "tptg": "a timed stochastic game (tptg)",
}

# PRISM or Storm takes each of these as a name, so they are keywords only where the grammar expects them.
SOFT_KEYWORDS = frozenset(
    {"system", "label", "global", "formula", "rate", "prob", "nondeterministic", "probabilistic"}
    | {"ctmc", "stochastic", "ma"}
    | OTHER_MODEL_TYPES.keys()
)

END = "$END"
STRAY = "STRAY"
_INDICES = r"(?:\[ *[0-9]+ *\])*)"
"""Outside a model, a name may be that of an array's element: `a[0]`."""
_ANY_LABEL = r'(?P<QUOTED>"[^"\n]+")'
"""Outside a model, a label may be one of another format, whose names are any text."""


class Token(NamedTuple):
    type: str
    text: str
    at: Position


class Tokeniser:
    """Made from the grammar's terminals. A character that starts none of them becomes a `STRAY` token."""

    def __init__(self, fixed: Mapping[str, str], patterns: Mapping[str, str]) -> None:
        self.fixed = {**fixed, **dict.fromkeys(MODEL_TYPES | OTHER_MODEL_TYPES, "MODEL_TYPE")}
        """The terminal of each keyword and sign."""
        signs = sorted((text for text in fixed if not text.isalpha()), key=len, reverse=True)
        groups = [f"(?P<{name}>{patterns[name]})" for name in ("NUMBER", "PRIMED", "NAME", "QUOTED")]
        groups += [f"(?P<SIGN>{'|'.join(map(re.escape, signs))})", f"(?P<{STRAY}>.)", r"\Z"]
        pattern = rf"(?:\s+|//.*)*+(?:{'|'.join(groups)})"
        stand_alone = pattern.replace(groups[2], groups[2][:-1] + _INDICES).replace(groups[3], _ANY_LABEL)
        self._patterns = re.compile(pattern), re.compile(stand_alone)

    def split(self, text: str, at: Position, stand_alone: bool) -> Iterator[Token]:
        """The tokens of a text that starts at `at`, and then `END` just after the last of them."""
        source, shift = at
        # Calling a named tuple's class would double the time of this loop.
        fixed = self.fixed
        new = tuple.__new__
        depth = 0
        for match in self._patterns[stand_alone].finditer(text):
            group = match.lastgroup
            if group is None:
                yield Token(END, "", Position(source, shift + match.start()))
                return
            word = match[group]
            position = new(Position, (source, shift + match.start(group)))
            if word == ")":
                depth -= 1
            elif word == "(" and (depth := depth + 1) > MAX_BRACKETS:
                what = f"brackets are nested deeper than the limit of {MAX_BRACKETS:,}"
                raise error_at(position, what, "Remove needless brackets, or name parts with formulas.", LimitError)
            elif stand_alone and group == "QUOTED":
                group = "LABEL_NAME"
            elif stand_alone and group == "NAME":
                word = word.replace(" ", "")
            yield new(Token, (fixed.get(word, group), word, position))
