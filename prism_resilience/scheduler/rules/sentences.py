"""Rules as sentences for a person, such as `sev2 and open for 150 min or more: page`.

A sentence names no action that is due and never holds one back: it says when to start an action, or to wait with it.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.evaluation import States
from prism_resilience.language.expressions import read_expression
from prism_resilience.language.printing import show
from prism_resilience.language.syntax import TRUE, Binary, Expression, Literal, Name, Type, Unary
from prism_resilience.language.traversal import conjunction, names_in, nodes
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Mask, owners
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.naming import Mix

MOST_SENTENCES = 1000
"""Nobody reads a longer list."""
_OPPOSITE = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
_AMOUNTS = {
    "=": "{}",
    "!=": "not {}",
    "<": "less than {}",
    "<=": "{} or less",
    ">": "more than {}",
    ">=": "{} or more",
}
_RANGE = re.compile(
    r"(?:^|(?<= and ))(open for |spent so far |\w+ is )(\S+(?: \S+)? or more) and \1(?=less than|\S+(?: \S+)? or less)"
)
"""A lower limit, and the start of an upper one on the same thing."""
_LARGEST = 100
"""The nodes of a condition that is still put into words."""
_MOST_NAMES = 60
_MOST_STATES = 200_000
"""In a larger model, conditions are not compared with those that have names."""


class Worded(Protocol):
    @property
    def when(self) -> str: ...

    @property
    def mix(self) -> Mix: ...


class Sentence(NamedTuple):
    text: str
    action: str | None
    """Where actions can be held back, the only one that the rule is about, if there is such a one."""
    waits: bool = False
    """Whether it may hold an action back."""


def is_runbook(controlled: Controlled) -> bool:
    """Whether the scheduler is meant for people, so that its rules are shown and written with their sentences."""
    uniformised = controlled.scheduler.clock.uniformised
    holds_back = bool(controlled.stated and uniformised and uniformised.timed.hold and not uniformised.tick_rate)
    has_sentences = any(rule.says for rule in controlled.stated)
    return bool(controlled.max_rules or controlled.promise.unit or has_sentences or holds_back)


def costs_time(controlled: Controlled) -> bool:
    """Whether what a repair has cost is the time for which it has run."""
    if "cost" in controlled.selection.assumed:
        return True
    if uniformised := controlled.scheduler.clock.uniformised:
        timed = uniformised.timed
        return not timed.has_lumps and bool((timed.cost_rate[timed.repairing & (timed.rate > 0)] == 1).all())
    model = controlled.repair
    down = ~model.operational[owners(model.space.choice_start)]
    return bool(np.allclose(model.cost[down] * float(model.cost_unit), floats(model.durations)[down]))


def sentences(rules: Sequence[Worded], controlled: Controlled) -> list[Sentence]:
    """One for each rule. A rule that came with a sentence keeps it."""
    narrator = _Narrator(controlled)
    given = {(rule.when, rule.mix): rule.says for rule in reversed(controlled.stated)}
    made = (narrator.sentence(rule, alone=len(rules) == 1) for rule in rules)
    return [
        own._replace(text=given.get((rule.when, rule.mix)) or own.text) for rule, own in zip(rules, made, strict=True)
    ]


def by_action(said: Sequence[Sentence]) -> list[int]:
    """An order that decides alike, and has the rules about each action together.

    Rules about different actions never match at once. One that is about all of them stays where it is.
    """
    order: list[int] = []
    waiting: dict[str, list[int]] = {}
    for place, sentence in enumerate([*said, Sentence("", None)]):
        if sentence.action is None:
            order += [*(each for group in waiting.values() for each in group), place]
            waiting.clear()
        else:
            waiting.setdefault(sentence.action, []).append(place)
    return order[:-1]


def how_to_read(said: Sequence[Sentence]) -> str:
    if not any(sentence.action for sentence in said):
        return "follow the first line that holds"
    if any(not sentence.action or sentence.waits for sentence in said[:-1]):
        return "for each action that is possible, follow the first line that holds"
    return "start each action as soon as it is possible and one of its lines holds"


class _Narrator:
    def __init__(self, controlled: Controlled) -> None:
        self._controlled = controlled
        self._program = controlled.model.program
        self._memory = controlled.memory
        self._space = controlled.model.space
        uniformised = controlled.scheduler.clock.uniformised
        self._hold = uniformised.timed.hold if uniformised else None
        due = list(uniformised.timed.due.items()) if uniformised else []
        self._due = {name: action for action, name in reversed(due)}
        """Per variable, the action that is due."""
        self._is_time = costs_time(controlled)
        self._at_error = {name: variable for variable, name in self._memory.error.items()}

    def sentence(self, rule: Worded, alone: bool) -> Sentence:
        whole = read_expression(rule.when, self._program, Type.BOOL, extra=self._memory.types)
        terms = [term for term in _operands(whole, "&") if term != TRUE]
        flags = [term.name for term in terms if isinstance(term, Name) and term.name in self._due]
        taken = [name for name, _ in rule.mix if name != self._hold]
        flag = next(iter(flags or [name for name, action in self._due.items() if action in taken]), None)
        terms = [term for term in terms if flag is None or term != Name(flag)]
        action = self._due[flag] if flag and self._hold else None
        if len(nodes(whole)) > _LARGEST:
            condition = rule.when
        elif terms:
            among = self._space.values[flag] if flag else np.diff(self._space.choice_start) > 1
            condition = self._all_of(terms, among)
        else:
            condition = "whenever possible" if action and taken else "always" if alone else "otherwise"
        return Sentence(f"{condition}: {self._decision(rule.mix, action)}", action, len(taken) < len(rule.mix))

    def _decision(self, mix: Mix, action: str | None) -> str:
        def doing(name: str) -> str:
            if name != self._hold:
                return self._space.shown_as.get(name, name) or "go on"
            return f"wait with {self._space.shown_as.get(action, action)}" if action and len(mix) == 1 else "wait"

        *sides, (last, _) = sorted(mix, key=lambda side: (side[0] == self._hold, -side[1]))
        tosses = [f"{doing(name)} with chance {float(chance):.6g}" for name, chance in sides]
        return ", ".join([*tosses, f"else {doing(last)}"]) if sides else doing(last)

    def _all_of(self, terms: list[Expression], among: Mask) -> str:
        """`among` are the states that the rule can be about."""
        own = [term for term in terms if self._is_of_state(term)]
        name = (
            self._name_of(conjunction(own), among) if len(own) > 1 and not any(map(self._has_own_name, own)) else None
        )
        parts = [name] if name else [self._term(term, among) for term in own]
        # The time comes last, with its lower limit first.
        others = sorted((term for term in terms if term not in own), key=lambda term: ">" not in show(term))
        parts += [self._term(term, among) for term in others]
        return _RANGE.sub(r"\1\2 but ", " and ".join(dict.fromkeys(parts)))

    def _term(self, term: Expression, among: Mask) -> str:
        if not self._has_own_name(term) and self._is_of_state(term) and (name := self._name_of(term, among)):
            return name
        match term:
            case Name(name):
                return self._flag(name, True)
            case Unary("!", Name(name)):
                return self._flag(name, False)
            case Unary("!", Binary(sign, left, right)) if sign in _OPPOSITE:
                return self._comparison(_OPPOSITE[sign], left, right)
            case Unary("!", inner):
                return f"not ({self._term(inner, among)})"
            case Binary("|"):
                return "(" + " or ".join(self._term(each, among) for each in _operands(term, "|")) + ")"
            case Binary("&"):
                return f"({self._all_of(_operands(term, '&'), among)})"
            case Binary(sign, left, right) if sign in _OPPOSITE:
                return self._comparison(sign, left, right)
        return show(term)

    def _flag(self, name: str, holds: bool) -> str:
        if name == self._memory.late:
            return self._comparison(">" if holds else "<=", Name(self._memory.spent), Literal(self._bound))
        if name == self._memory.pending:
            return "a repair is running" if holds else "no repair is running"
        if name in self._due:
            return f"{'deciding' if holds else 'not deciding'} on {self._due[name]}"
        said = f"{self._at_error[name]} at the error" if name in self._at_error else name
        return said if holds else f"not {said}"

    @property
    def _bound(self) -> Fraction:
        clock = self._controlled.scheduler.clock
        return self._controlled.promise.bound if clock.accrues else self._controlled.bound

    def _comparison(self, sign: str, left: Expression, right: Expression) -> str:
        amount = show(right)
        if isinstance(right, Literal) and right.type != Type.BOOL:
            amount = numeral(Fraction(right.value))
        name = left.name if isinstance(left, Name) else None
        if name == self._memory.spent:
            counts_steps = self._is_time and self._controlled.repair.duration is None
            unit = self._controlled.promise.unit or (f"step{'s' * (amount != '1')}" if counts_steps else "")
            amount = _AMOUNTS[sign].format(f"{'exactly ' * (sign == '=')}{amount} {unit}".strip())
            return f"open for {amount}" if self._is_time else f"spent so far {amount}"
        if name in self._at_error:
            return f"{self._at_error[name]} was {_AMOUNTS[sign].format(amount)} at the error"
        subject = "the plan" if name == self._memory.plan else show(left)
        return f"{subject} is {_AMOUNTS[sign].format(amount)}"

    def _has_own_name(self, term: Expression) -> bool:
        """Whether it is a name, or compares a variable with a value that has one."""
        if isinstance(term, Binary) and term.operator in ("=", "!="):
            return isinstance(term.right, Name) and term.right.name in self._program.constants
        return isinstance(term.operand if isinstance(term, Unary) else term, Name)

    def _is_of_state(self, term: Expression) -> bool:
        return names_in(term).isdisjoint({*self._memory.types, *self._due})

    def _name_of(self, condition: Expression, among: Mask) -> str | None:
        """A formula or label that holds in just the same of these states, or else one that is its very opposite."""
        if not self._named:
            return None
        with suppress(InputError):
            holds = States(self._program, self._space.values).evaluate(condition)
            # A name that holds in all these states says nothing, unless it is the very same condition.
            rows = among if 0 < holds[among].sum() < among.sum() else slice(None)
            same = [name for name, named in self._named.items() if np.array_equal(named[rows], holds[rows])]
            opposite = [f"not {name}" for name, named in self._named.items() if np.array_equal(named, ~holds)]
            return next(iter(same + opposite), None)
        return None

    @cached_property
    def _named(self) -> dict[str, Mask]:
        return dict(self._conditions()) if self._space.states <= _MOST_STATES else {}

    def _conditions(self) -> Iterator[tuple[str, Mask]]:
        program = self._program
        states = States(program, self._space.values)
        formulas = [(name, Name(name)) for name in program.formulas if program.types[name] == Type.BOOL]
        for name, condition in [*formulas, *program.labels.items()][:_MOST_NAMES]:
            # A formula need not have a value in every state.
            with suppress(InputError):
                yield name, states.evaluate(condition)


def _operands(condition: Expression, operator: str) -> list[Expression]:
    found = []
    pending = [condition]
    while pending:
        match pending.pop():
            case Binary(sign, left, right) if sign == operator:
                pending += [right, left]
            case other:
                found.append(other)
    return found
