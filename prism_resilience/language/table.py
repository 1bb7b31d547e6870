"""The LALR(1) table of grammars/prism.lark, as plain data.

Lark makes it once, and it is kept in the user's cache: making it takes longer than solving a small model.
`python -m prism_resilience.language.table FOLDER` puts there the copy that a wheel carries.
"""

import hashlib
import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from prism_resilience.errors import InputError
from prism_resilience.files import cache_folder, writing
from prism_resilience.resources import bundled

STARTS = ("model", "expression")
LIST = "[]"
"""The builder of a rule that Lark made for a repetition: its children are spliced into those of the rule above."""


class Production(NamedTuple):
    origin: str
    length: int
    builder: str
    """The method of `TreeBuilder` that takes the children, `LIST`, or nothing if the only child is the result."""
    children: list[int | None]
    """Places in the rule's right side, without its punctuation. None stands for an optional part that is absent."""
    lists: list[int]
    """The places that hold a list of children."""


class ParseTable(NamedTuple):
    actions: list[dict[str, int]]
    """Per state and symbol: the next state, or `~r` to reduce by rule r."""
    rules: list[Production]
    first_state: dict[str, int]
    last_state: dict[str, int]
    fixed: dict[str, str]
    """The terminal of each keyword and sign."""
    patterns: dict[str, str]
    """The regular expression of each other terminal."""


def load_table() -> ParseTable:
    grammar, name = _grammar()
    cache = cache_folder()
    for folder in filter(None, (bundled("grammars"), cache)):
        with suppress(OSError, ValueError, TypeError):
            saved = ParseTable(*json.loads((folder / name).read_bytes()))
            return saved._replace(rules=[Production(*rule) for rule in saved.rules])
    table = make_table(grammar)
    with suppress(InputError):
        if cache:
            _save(table, cache / name)
    return table


def ship_table(folder: Path) -> None:
    grammar, name = _grammar()
    folder.mkdir(parents=True, exist_ok=True)
    _save(make_table(grammar), folder / name)


def _grammar() -> tuple[str, str]:
    """Its text, and the name of the file with its table."""
    grammar = (bundled("grammars") / "prism.lark").read_text(encoding="utf-8")
    return grammar, f"grammar-{hashlib.sha256(grammar.encode() + Path(__file__).read_bytes()).hexdigest()[:16]}.json"


def _save(table: ParseTable, path: Path) -> None:
    with writing(path) as file:
        json.dump(table, file)


def make_table(grammar: str) -> ParseTable:
    from lark import Lark
    from lark.parsers.lalr_analysis import Shift

    lark = Lark(grammar, parser="lalr", lexer="basic", start=list(STARTS))
    table = lark.parse_interactive("", STARTS[0]).parser_state.parse_conf.parse_table
    numbers = {rule: number for number, rule in enumerate(lark.rules)}
    actions = [
        {str(symbol): to if action is Shift else ~numbers[to] for symbol, (action, to) in table.states[state].items()}
        for state in range(len(table.states))
    ]
    patterns = {terminal.name: terminal.pattern for terminal in lark.terminals}
    return ParseTable(
        actions,
        [_rule(rule) for rule in lark.rules],
        table.start_states,
        table.end_states,
        {pattern.value: name for name, pattern in patterns.items() if pattern.type == "str"},
        {name: pattern.value for name, pattern in patterns.items() if pattern.type != "str"},
    )


def _rule(rule: Any) -> Production:
    """What Lark's own tree builder would do for a rule."""
    origin = str(rule.origin.name)
    symbols = rule.expansion
    places = iter(range(len(symbols)))
    slots = [None if absent else next(places) for absent in rule.options.empty_indices] or list(places)
    children = [place for place in slots if place is None or not getattr(symbols[place], "filter_out", False)]
    lists = [place for place, symbol in enumerate(symbols) if not symbol.is_term and symbol.name.startswith("_")]
    if origin.startswith("_"):
        builder = LIST
    else:
        builder = str(rule.alias or ("" if rule.options.expand1 and len(children) == 1 else origin))
    return Production(origin, len(symbols), builder, children, lists)


if __name__ == "__main__":
    ship_table(Path(sys.argv[1]))
