"""Checks rules against a model, and finds the first that matches in each of some situations."""

import warnings
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.cells.grid import Edge
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.language.evaluation import States
from prism_resilience.language.expressions import read_expression
from prism_resilience.language.printing import show
from prism_resilience.language.program import Program
from prism_resilience.language.source import Diagnostic, error_at, listing, suggestion
from prism_resilience.language.syntax import Binary, Expression, Type
from prism_resilience.language.traversal import names_in
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arrays import Ints, Rows
from prism_resilience.scheduler.memory import Memory, memory_of
from prism_resilience.scheduler.naming import name_choices, total
from prism_resilience.scheduler.rules.reading import Rules, WrittenRule
from prism_resilience.scheduler.saved.placing import drawing
from prism_resilience.scheduler.situations import Situations, situations

PAIRS_AT_ONCE = 2_000_000
_SHOWN_ERRORS = 50
_SHOWN_UNUSED = 3


class Condition(NamedTuple):
    rule: int
    terms: list[Expression]
    """All of which must hold."""
    texts: list[str]
    names: set[str]


class Matcher:
    """Making one reports all mistakes in the conditions and in the names of actions at once."""

    def __init__(
        self,
        rules: Rules,
        program: Program,
        model: RepairModel,
        bound: Fraction,
        plans: int = 0,
        edges: tuple[Edge, ...] = (),
    ) -> None:
        """`plans` is for rules that ask for the plan, and come without their draws. `edges` are a real clock's."""
        self.rules = rules
        self.names = name_choices(program, model.space)
        self.memory = memory_of(program, model, bound, plans or rules.plans, edges)
        self._known = {*self.names.known, *(way.action for way in program.synchronisations)}
        errors: list[str] = []
        self._draws = self._checked(rules.draws, {}, errors)
        self.conditions = self._checked(rules.rules, self.memory.types, errors)
        if errors:
            raise InputError("\n\n".join(errors))

    def reads(self, *names: str) -> bool:
        return any(not each.names.isdisjoint(names) for each in self.conditions)

    def first(self, at: Situations, among: Sequence[Condition] | None = None, known: Ints | None = None) -> Ints:
        """Per situation, the first rule that matches, or -1. `known` has that for the rules that are not `among`."""
        known = np.full(len(at.state), -1) if known is None else known
        return _first_match(self.conditions if among is None else among, self.memory, at, known)

    def draws(self, errors: Ints, row: Ints, rows: int) -> Rows:
        """So many rows, with the draw of the state `errors[i]` in `row[i]`, if one matches. No draws mean one plan."""
        draws = [tuple(sorted((int(plan) - 1, chance) for plan, chance in each.mix)) for each in self.rules.draws]
        which = np.zeros(len(errors), np.int64)
        if draws:
            which = self.first(situations(errors, np.full(len(errors), IDLE)), self._draws)
        draws = draws or [((0, Fraction(1)),)]
        by_error = {error: draws[draw] for error, draw in enumerate(which.tolist()) if draw >= 0}
        return drawing(by_error, row, rows, self.memory.program.exact)

    def no_draw(self, error: int) -> InputError:
        state = self.memory.model.space.describe(error)
        return InputError(
            f"{self.rules.source.name}: no draw matches the reachable error ({state}).\nAdd one for it, such as:\n"
            f'    [[draw]]\n    when = "{state.replace(", ", " & ")}"\n    plan = 1'
        )

    def misfit(self, at: Situations, rule: int) -> InputError:
        """That a run meets this situation, where no rule matches (-1) or the rule's choice is not there."""
        rules = self.rules
        state = self.memory.describe(at)
        offered = self.names.offered(int(at.state[0]))
        if rule < 0:
            when = state.replace(", ", " & ")
            return InputError(
                f"{rules.source.name}: no rule matches the reachable state ({state}), which has the choices "
                f'{listing(offered)}.\nAdd a rule for it, such as:\n    [[rule]]\n    when = "{when}"\n'
                f'    choose = "{offered[0]}"'
            )
        written: WrittenRule = rules.rules[rule]
        name = next((name for name, _ in written.mix if name not in offered), written.mix[0][0])
        alike = [full for full in offered if full.partition("@")[0] == name]
        if len(alike) > 1:
            what = f"{name!r} names {len(alike)} choices in the reachable state ({state})"
            return error_at(written.names[name], what, f"Name one by its module and its place there: {listing(alike)}.")
        what = f"this rule matches the reachable state ({state}), which does not have the choice {name!r}"
        return error_at(written.names[name], what, f"Its choices are {listing(offered)}. Narrow the rule's condition.")

    def warn_of_unused(self, used: Ints) -> None:
        rules = self.rules
        conditions = self.conditions
        memory = self.memory
        unused = np.setdiff1d(np.arange(len(conditions)), used).tolist()
        if not unused:
            return
        places = listing(str(rules.rules[rule].at) for rule in unused[:_SHOWN_UNUSED])
        more = f" and {len(unused) - _SHOWN_UNUSED:,} more" * (len(unused) > _SHOWN_UNUSED)
        message = (
            f"{places}{more}: {'this rule never decides' if len(unused) == 1 else 'these rules never decide'}: "
            "no run meets a choice at which it is the first to match."
        )
        if not memory.edges and any(memory.spent in conditions[rule].names for rule in unused):
            message += (
                f" Note that {memory.spent} stops at {numeral(memory.overrun * memory.unit)}, just past the bound."
            )
        warnings.warn(message, ResilienceWarning, stacklevel=4)

    def _checked(self, rules: Sequence[WrittenRule], types: Mapping[str, Type], errors: list[str]) -> list[Condition]:
        program = self.memory.program
        names = self.names
        conditions = []
        usual = [names.names[name] for name in np.unique(names.usual).tolist() if names.names[name]]
        for number, rule in enumerate(rules):
            try:
                whole = read_expression(rule.when, program, Type.BOOL, extra=types, at=rule.at)
                terms = _terms(whole)
                conditions.append(Condition(number, terms, list(map(show, terms)), names_in(whole)))
            except InputError as error:
                errors.append(str(error))
            for name, at in rule.names.items():
                if name not in self._known and rules is self.rules.rules:
                    mend = f"{suggestion(name, usual)} The model's actions are {listing(usual) or 'all unnamed'}."
                    errors.append(str(Diagnostic(at, f"unknown action {name!r}", mend.strip())))
            if program.exact and total(rule.mix) != 1:
                what = f"the probabilities of this coin sum to {numeral(total(rule.mix))}, not 1"
                mend = 'With --exact they must sum to exactly 1: write "1/3" for 0.333333333333.'
                errors.append(str(Diagnostic(next(iter(rule.names.values())), what, mend)))
            if len(errors) >= _SHOWN_ERRORS:
                errors.append("... and perhaps more errors in later rules.")
                break
        return conditions


def _terms(condition: Expression) -> list[Expression]:
    """The operands of `a & b & ...`."""
    terms = []
    while type(condition) is Binary and condition.operator == "&":
        terms.append(condition.right)
        condition = condition.left
    return [condition, *reversed(terms)]


def _first_match(conditions: Sequence[Condition], memory: Memory, at: Situations, known: Ints) -> Ints:
    """Per situation, the first rule that matches among these and the `known` one, or -1.

    Neighbouring rules often start alike, above all those from a decision tree, and common terms are evaluated once.
    """
    wanted = set().union(*(each.names for each in conditions))
    values = {name: column[at.state] for name, column in memory.model.space.values.items()}
    states = States(memory.program, values | memory.values(at, wanted))
    none = np.iinfo(np.int64).max
    first = np.where(known >= 0, known, none)
    texts: list[str] = []
    passing = [np.arange(len(known))]
    for condition in conditions:
        common = 0
        while common < min(len(texts), len(condition.texts)) and texts[common] == condition.texts[common]:
            common += 1
        texts = condition.texts
        del passing[common + 1 :]
        passing[-1] = passing[-1][first[passing[-1]] > condition.rule]
        for term in condition.terms[common:]:
            rows = passing[-1]
            passing.append(rows[states.take(rows).where(term)] if len(rows) else rows)
        first[passing[-1]] = condition.rule
    return np.where(first == none, -1, first)
