"""Finds rules, in the model's own terms, that make a scheduler's decisions: all of them, or the most in a few lines."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.errors import InputError
from prism_resilience.language.evaluation import States
from prism_resilience.language.symbols import symbols
from prism_resilience.language.syntax import Name, Type
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask, owners, take_rows
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.folding import Fork, fold
from prism_resilience.scheduler.naming import Mix, as_printed, name_choices, total
from prism_resilience.scheduler.rules.rule_list import Clause, Comparison, rule_list
from prism_resilience.scheduler.rules.stating import deciding
from prism_resilience.scheduler.rules.tree import Tree, grow
from prism_resilience.scheduler.situations import DecisionTable, situations

_COIN_DIGITS = 13
"""Of a floating-point coin. The rest is rounding noise, far below what a check allows, and would split equal coins."""
_MOST_FORMULAS = 12
_READABLE = 200
"""The length up to which a list of rules is dressed for reading."""


class LearntRule(NamedTuple):
    when: str
    mix: Mix
    cases: int


class Cases:
    """The *cases* of a scheduler: each state with a choice that it reaches, with each value of the memory there.

    The error under repair, or the plan drawn, counts as part of the memory only if it matters somewhere.
    """

    def __init__(self, controlled: Controlled, sample: DecisionTable | None = None) -> None:
        """With a `sample` of its decision table, the cases are only those."""
        program = controlled.model.program
        space = controlled.repair.space
        self.memory = controlled.memory
        self._names = name_choices(program, space)
        self._table = sample or controlled.scheduler.concise_table
        at, decided = self._table.after_draws()
        rows = np.flatnonzero(np.diff(space.choice_start)[at.state] > 1)
        rows = rows[np.lexsort([column[rows] for column in reversed(at)])]
        rows = rows[_differs([column[rows] for column in at])]
        label, mixes = self._names.mixes(take_rows(decided, rows))
        distinct: dict[Mix, int] = {}
        tidy = [distinct.setdefault(mix if program.exact else _rounded(mix), len(distinct)) for mix in mixes]
        self.mixes = list(distinct)
        label = np.array(tidy, np.int64)[label]

        at = at.take(rows)
        self._controlled = controlled
        self._every = (at, label)
        again = ~_differs([at.state, at.spent])
        self._by_repair = bool((again & _differs([label])).any())
        """Whether the error or the plan matters."""
        if not self._by_repair:
            at = situations(at.state[~again], at.spent[~again])
            label = label[~again]
        self.at = at
        self.label = label
        self._features = self._columns()
        self._feature_names = list(self._features)
        self._types = {**program.types, **self.memory.types}
        self._symbols = symbols(program)
        at_errors = {
            name: column[controlled.evaluation.errors] for name, column in controlled.model.space.values.items()
        }
        self._telling = [self.memory.error[name] for name, column in at_errors.items() if (column != column[:1]).any()]
        """The parts of the memory that tell errors apart."""

    def parts(self) -> dict[str, Mask]:
        spent = self.at.spent
        return {"idle": spent == IDLE, "repair": spent >= 0, "late": spent == LATE}

    def condition(self, case: int) -> str:
        """One case, by the variables and by what matters of the memory there."""
        memory = self.memory
        spent = self.at.spent[case]
        shown = list(memory.model.space.values)
        is_late = spent == LATE and not memory.edges
        shown.append(memory.pending if spent == IDLE else memory.late if is_late else memory.spent)
        shown += self._telling if self.at.error[case] >= 0 else [memory.plan] * bool(self.at.plan[case])
        places = map(self._feature_names.index, shown)
        terms = (Comparison(k, "=", int(self._features[name][case])) for k, name in zip(places, shown, strict=True))
        return " & ".join(map(self._term, terms))

    def rules(self) -> list[LearntRule]:
        """Rules that make exactly the scheduler's decision in every case: those that it came from, or learnt ones."""
        if self._table.onward:
            return self.rules_by_state()
        stated = self._stated()
        if stated and (self._controlled.max_rules or len(stated) <= _READABLE):
            return stated
        learnt = self._in_words(rule_list(list(self._features.values()), self.label), self.mixes)
        return min(stated or learnt, learnt, key=len)

    @cached_property
    def by_state(self) -> tuple[Ints, Ints, list[Fork | int]]:
        """As `fold` gives it: what each state decides by the spent cost, which is -1 if idle, and then by the plan."""
        spent = np.where(self.at.spent == IDLE, -1, self.memory.units(self.at.spent))
        return fold(self.at.state, [spent, self.at.plan], self.label) if len(spent) else (spent, spent, [])

    def rules_by_state(self) -> list[LearntRule]:
        """Exact rules for cases that hold `onward`. Each says for how many states it was made, in place of cases."""
        state, which, trees = self.by_state
        memory = self.memory
        columns = [column[state] for column in memory.model.space.values.values()]

        def ways(tree: Fork | int) -> Iterator[tuple[list[str], int]]:
            if isinstance(tree, int):
                yield [], tree
                return
            for place, (edge, branch) in reversed(list(enumerate(tree.branches))):
                if tree.key:
                    test = f"{memory.plan}>={edge}"
                elif 0 < edge < memory.overrun + bool(memory.edges):
                    test = self._term(Comparison(self._feature_names.index(memory.spent), ">=", edge))
                else:
                    test = memory.late if edge else memory.pending
                yield from (([test] * (place > 0) + tests, label) for tests, label in ways(branch))

        learnt = []
        for comparisons, tree, states in rule_list(columns, which):
            where = list(map(self._term, comparisons))
            learnt += [
                LearntRule(" & ".join(where + tests) or "true", self.mixes[k], states) for tests, k in ways(trees[tree])
            ]
        return learnt

    def _stated(self) -> list[LearntRule]:
        """Those of the scheduler's own rules that decide a case, if they make all its decisions."""
        stated = self._controlled.stated
        at, label = self._every
        try:
            rule = deciding(stated, self._controlled, at) if stated else None
        except InputError:
            return []
        if rule is None or (rule < 0).any():
            return []
        for place, mix in np.unique(np.column_stack((rule, label)), axis=0).tolist():
            said = dict(stated[place].mix)
            done = dict(self.mixes[mix])
            if said.keys() != done.keys() or any(abs(said[name] / done[name] - 1) > 1e-12 for name in said):
                return []
        counts = np.bincount(rule if self._by_repair else deciding(stated, self._controlled, self.at).clip(0))
        used = np.unique(rule).tolist()
        return [LearntRule(stated[k].when, stated[k].mix, int(counts[k : k + 1].sum())) for k in used]

    def draws(self) -> list[LearntRule]:
        """Rules that say which plans each error draws, if the plan matters."""
        if not self._by_repair or self.memory.plans < 2:
            return []
        errors, coins = self.drawn
        distinct: dict[Mix, int] = {}
        label = np.array([distinct.setdefault(coin, len(distinct)) for coin in coins], np.int64)
        clauses = rule_list([column[errors] for column in self.memory.model.space.values.values()], label)
        mixes = list(distinct)
        return [
            LearntRule(" & ".join(map(self._term, terms)) or "true", mixes[k], count) for terms, k, count in clauses
        ]

    @cached_property
    def drawn(self) -> tuple[Ints, list[Mix]]:
        """The errors that draw a plan, and their coins, which name the plans by their numbers."""
        errors, (start, plan, chance) = self._table.draws()
        sides = list(zip(map(str, plan.tolist()), map(as_printed, chance.tolist()), strict=True))
        coins = [tuple(sides[first:last]) for first, last in pairwise(start.tolist())]
        return errors, coins if self.memory.program.exact else list(map(_rounded, coins))

    def summary(self, part: Mask, leaves: int) -> tuple[list[LearntRule], int]:
        """At most `leaves` rules without coins for some of the cases, and in how many of those they are right."""
        likeliest = [max(mix, key=lambda each: each[1])[0] for mix in self.mixes]
        actions, action = np.unique(likeliest, return_inverse=True)
        features = [column[part] for column in self._features.values()]
        label = action[self.label[part]]
        guess = _coarse(grow(features, label), features, label, leaves)
        certain = np.array([len(mix) == 1 for mix in self.mixes])[self.label[part]]
        mixes: list[Mix] = [((str(name), Fraction(1)),) for name in actions]
        return self._in_words(rule_list(features, guess), mixes), int((certain & (guess == label)).sum())

    def _columns(self) -> dict[str, NDArray[Any]]:
        """The features by name, those that read best first."""
        memory = self.memory
        program = self.memory.program
        values = {name: column[self.at.state] for name, column in memory.model.space.values.items()}
        columns = values | memory.values(self.at, [memory.pending, memory.late])
        columns[memory.spent] = memory.units(self.at.spent)
        for name in [name for name in program.formulas if program.types[name] == Type.BOOL][:_MOST_FORMULAS]:
            # A formula need not have a value in every state.
            with suppress(InputError):
                columns[name] = States(program, values).evaluate(Name(name))
        of_repair = [memory.plan] if memory.plans else memory.error.values()
        return columns | memory.values(self.at, of_repair if self._by_repair else ())

    def _in_words(self, clauses: list[Clause], mixes: list[Mix]) -> list[LearntRule]:
        learnt = []
        for comparisons, label, cases in clauses:
            if len(clauses) <= _READABLE:
                # Say where the rule applies, even if the rules before it have made that needless.
                comparisons = _with_context(comparisons, self._context(mixes[label][0][0]))
            learnt.append(LearntRule(" & ".join(map(self._term, comparisons)) or "true", mixes[label], cases))
        return learnt

    def _context(self, action: str) -> list[Comparison]:
        """The variables that have one value wherever the action is offered, each if it narrows the states down."""
        space = self.memory.model.space
        named = np.array([name == action for name in self._names.names])
        states = owners(space.choice_start)[named[self._names.usual]]
        context = []
        left = np.ones(space.states, bool)
        uniformised = self._controlled.scheduler.clock.uniformised
        due = uniformised.timed.due.values() if uniformised else ()
        for feature, (name, column) in enumerate(space.values.items()):
            if name in due and not column[states[0]]:
                # One action is due at a time, so naming the others says nothing.
                continue
            same = column == column[states[0]]
            if same[states].all() and not same[left].all():
                context.append(Comparison(feature, "=", int(column[states[0]])))
                left &= same
        return context

    def _term(self, comparison: Comparison) -> str:
        name = self._feature_names[comparison.feature]
        _, relation, value = comparison
        if self._types[name] == Type.BOOL:
            return name if value else f"!{name}"
        if name == self.memory.spent:
            return self.memory.comparison(relation, value)
        symbol = self._symbols.get((name, value)) if relation in ("=", "!=") else None
        return f"{name}{relation}{symbol or value}"


def _differs(columns: list[Ints]) -> Mask:
    """Per row, whether it is the first or differs from the one before."""
    return np.asarray(np.any([np.diff(column, prepend=column[:1] - 1) != 0 for column in columns], axis=0))


def _with_context(comparisons: tuple[Comparison, ...], context: list[Comparison]) -> tuple[Comparison, ...]:
    pinned = {comparison.feature for comparison in context}
    others = [comparison for comparison in comparisons if comparison.feature not in pinned]
    return (*context, *sorted(others, key=lambda comparison: comparison.feature))


def _rounded(mix: Mix) -> Mix:
    """Short decimals that sum to exactly 1, likeliest first. It takes up the rounding, so rare ones keep digits."""
    (likeliest, _), *others = sorted(mix, key=lambda each: (-each[1], each[0]))
    rest = tuple((name, Fraction(f"{float(chance):.{_COIN_DIGITS}g}")) for name, chance in others)
    return ((likeliest, 1 - total(rest)), *rest)


def _coarse(tree: Tree, features: list[NDArray[Any]], label: Ints, leaves: int) -> Ints:
    """The label that each row gets from the top of the tree: the nodes with the most wrong rows are split first."""
    guess = np.empty(len(label), np.int64)
    frontier: list[tuple[int, int, Ints]] = []

    def enter(node: int, rows: Ints) -> None:
        counts = np.bincount(label[rows])
        guess[rows] = counts.argmax()
        if tree.feature[node] >= 0:
            heapq.heappush(frontier, (int(counts.max()) - len(rows), node, rows))

    enter(0, np.arange(len(label)))
    for _ in range(leaves - 1):
        if frontier:
            _, node, rows = heapq.heappop(frontier)
            column = features[tree.feature[node]][rows]
            passes = column == tree.value[node] if tree.equal[node] else column <= tree.value[node]
            enter(int(tree.yes[node]), rows[passes])
            enter(int(tree.yes[node]) + 1, rows[~passes])
    return guess
