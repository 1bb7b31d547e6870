"""Text to syntax tree, by the LALR(1) table that Lark makes of grammars/prism.lark.

The loop that follows the table is our own: Lark's general one took three times as long on generated models, and here
a word can be a keyword in one place and a name in another.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from prism_resilience.language.source import Position, Source
from prism_resilience.language.syntax import Declaration, Expression
from prism_resilience.language.syntax_errors import Mistake
from prism_resilience.language.table import LIST, Production, load_table
from prism_resilience.language.tokens import END, SOFT_KEYWORDS, Token, Tokeniser
from prism_resilience.language.tree import TreeBuilder
from prism_resilience.progress import report

_REPORT_EVERY = 10_000
"""Statements between two reports of progress."""


def parse_model(source: Source) -> tuple[Declaration, ...]:
    declarations: tuple[Declaration, ...] = _parser().parse(source.text, Position(source, 0), "model")
    return declarations


def parse_expression(text: str, at: Position) -> Expression:
    """The tree of a stand-alone expression whose first character stands at `at`."""
    expression: Expression = _parser().parse(text, at, "expression")
    return expression


class _Parser:
    def __init__(self) -> None:
        self._table = load_table()
        self._tokeniser = Tokeniser(self._table.fixed, self._table.patterns)
        self._reductions = [(rule.origin, rule.length, _reduction(rule)) for rule in self._table.rules]

    def parse(self, text: str, at: Position, start: str) -> Any:
        states = [self._table.first_state[start]]
        trees: list[Any] = []
        # An error is explained from the tokens since the last semicolon, and the states before them.
        statement: list[Token] = []
        states_before = states.copy()
        statements = 0
        for token in self._tokeniser.split(text, at, stand_alone=start == "expression"):
            if token.text in SOFT_KEYWORDS and not self._follows(token.type, states.copy()):
                token = token._replace(type="NAME")
            if not self._feed(token, states, trees):
                acceptable = self._acceptable(states_before, statement)
                raise Mistake(token, statement, acceptable, self._tokeniser.fixed, start == "expression").error()
            statement.append(token)
            if token.text == ";":
                statement = []
                states_before = states.copy()
                statements = statements + 1
                if statements % _REPORT_EVERY == 0:
                    report("Reading the model", token.at.offset, len(text))
        return trees[0]

    def _feed(self, token: Token, states: list[int], trees: list[Any]) -> bool:
        """Reduce as far as the token calls for, and shift it. False if it cannot come here."""
        actions = self._table.actions
        reductions = self._reductions
        terminal = token.type
        while (action := actions[states[-1]].get(terminal)) is not None:
            if action >= 0:
                states.append(action)
                trees.append(token)
                return True
            origin, length, reduce = reductions[~action]
            if reduce is None:
                states[-1] = actions[states[-2]][origin]
                continue
            first = len(trees) - length
            trees[first:] = [reduce(trees[first:])]
            states[first + 1 :] = [actions[states[first]][origin]]
        return self._is_complete(terminal, states)

    def _is_complete(self, terminal: str, states: list[int]) -> bool:
        return terminal == END and states[-1] in self._table.last_state.values()

    def _acceptable(self, states: list[int], tokens: list[Token]) -> set[str]:
        """The terminals that may come after the tokens."""
        for token in tokens:
            self._follows(token.type, states)
        terminals = [symbol for symbol in self._table.actions[states[-1]] if symbol.isupper()]
        return {terminal for terminal in terminals if self._follows(terminal, states.copy())}

    def _follows(self, terminal: str, states: list[int]) -> bool:
        """`_feed` without the trees."""
        actions = self._table.actions
        while (action := actions[states[-1]].get(terminal)) is not None:
            if action >= 0:
                states.append(action)
                return True
            rule = self._table.rules[~action]
            del states[len(states) - rule.length :]
            states.append(actions[states[-1]][rule.origin])
        return self._is_complete(terminal, states)


def _reduction(rule: Production) -> Callable[[list[Any]], Any] | None:
    """What makes a rule's tree from those of its right side. None if that is one tree, which stays."""
    places = rule.children
    lists = rule.lists
    if not rule.builder:
        return None if rule.length == 1 else lambda parts: parts[places[0] or 0]

    def children(parts: list[Any]) -> list[Any]:
        found: list[Any] = []
        for place in places:
            if place not in lists:
                found.append(None if place is None else parts[place])
            elif found:
                found += parts[place]
            else:
                # A repetition grows in place, or it would take quadratic time.
                found = parts[place]
        return found

    if rule.builder == LIST:
        return children
    build = getattr(TreeBuilder(), rule.builder)
    if places == list(range(rule.length)) and not lists:
        return lambda parts: build(*parts)
    return lambda parts: build(*children(parts))


@cache
def _parser() -> _Parser:
    return _Parser()
