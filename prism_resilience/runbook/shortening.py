"""From a resilient scheduler to the best short lists of rules that the search finds."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.applying import Target, apply
from prism_resilience.analysis.frequencies import Occurrences, occurrences
from prism_resilience.errors import LimitError, PrecisionError, ResilienceWarning
from prism_resilience.model.unfolding import MAX_UNFOLDED, Unfolding
from prism_resilience.numeric.arrays import Ints, entries, owners
from prism_resilience.numeric.kernels import COMPILE_FROM, as_long_as
from prism_resilience.progress import report
from prism_resilience.runbook.drafts import CaseTable, Draft
from prism_resilience.runbook.imitation import Example
from prism_resilience.runbook.search import Search
from prism_resilience.runbook.surrogate import Surrogate, certain
from prism_resilience.runbook.vocabulary import Vocabulary
from prism_resilience.scheduler.controlled import Controlled, CurvePoint, StatedRule
from prism_resilience.scheduler.files import RuleFile
from prism_resilience.scheduler.naming import Mix, name_choices
from prism_resilience.scheduler.rules.learning import Cases
from prism_resilience.scheduler.rules.stating import as_rules
from prism_resilience.scheduler.saved.placing import open_nodes
from prism_resilience.scheduler.situations import at_nodes
from prism_resilience.synthesis.per_error.viability import assess

MOST_NODES = 3_000_000
"""Of a state with a spent cost. Each edit solves a chain on them."""
QUICK_UP_TO = 50_000
QUICK_RULES = 25
"""The nodes and the rules up to which `quick_curve` looks."""
_EDITS = 300
"""For each length that is aimed at. Work is counted and not timed, so that the same input gives the same rules."""
_ROOM = 100
"""The rules that a first resilient draft may have."""
_GOOD = 0.02
"""While more than this share of the optimum is lost, the search goes on with imitations."""
_IMITATIONS = ((7, False), (7, True), (10, False), (15, False), (10, True), (25, False))
"""Their lengths, and whether they may toss coins."""
_FURTHER_ROUNDS = 6
"""The further rounds after those, while rules are left to spend."""
_MOST_WORK = 300_000_000
"""For one solve of a policy's chain. That is some seconds, and a search needs thousands."""
_SMALLER = "Look for rules on a smaller model, and check them on this one with verify."
_COUNTLESS = 10**18


class Shortened(NamedTuple):
    controlled: Controlled
    rules: int
    optimal_rules: int | None
    """Those that state the optimum, unless they are too many to count."""


def shorten(optimum: Controlled, most: int, limit: int) -> Shortened:
    """The best resilient scheduler that is found among those that `most` rules can state.

    `limit` is that on unfolded states.
    """
    report("Finding the rules of the optimum")
    cases = None if optimum.scheduler.is_large else Cases(optimum)
    exact = len(cases.rules()) + len(cases.draws()) if cases else _COUNTLESS
    if exact <= most:
        return Shortened(replace(optimum, max_rules=most), exact, exact)
    unfolding = optimum.scheduler.unfolding(limit)
    if unfolding.nodes > MOST_NODES:
        raise LimitError(
            f"--max-rules takes up to {MOST_NODES:,} pairs of a state and a spent cost, and this model has "
            f"{unfolding.nodes:,}. {_SMALLER}"
        )
    found = list(_ListSearch(optimum, unfolding, occurrences(optimum.scheduler), limit, 1).lists(most, exact - 1))
    if fitting := [each for each in found if len(each.stated) <= most]:
        best = replace(fitting[-1], max_rules=most, curve=tuple(map(_step, fitting)))
        return Shortened(best, len(best.stated), exact if cases else None)
    fewest = min([exact, *(len(each.stated) for each in found)])
    managed = f"The fewest that it managed is {_rules(fewest)}, so try --max-rules {fewest}."
    raise LimitError(
        f"the search found no resilient scheduler with at most {_rules(most)}, which is no proof that none exists. "
        + (managed if fewest < _COUNTLESS else f"Nor did it find one with up to {_rules(max(most, _ROOM))}.")
    )


def quick_curve(controlled: Controlled, met: Occurrences, rules: int) -> tuple[CurvePoint, ...]:
    """What lists achieve that are shorter than the resilient scheduler's own `rules`, by a quick search."""
    scheduler = controlled.scheduler
    if scheduler.is_large or (unfolding := scheduler.unfolding(MAX_UNFOLDED)).nodes > QUICK_UP_TO:
        return ()
    most = min(rules - 1, QUICK_RULES)
    return tuple(map(_step, _ListSearch(controlled, unfolding, met, MAX_UNFOLDED, 0.12).lists(most, most)))


def _check_work(surrogate: Surrogate, choice: Ints) -> None:
    if surrogate.run(certain(choice), surrogate.viable).work > _MOST_WORK:
        raise LimitError(
            f"--max-rules tries thousands of lists, and this model's {surrogate.unfolding.nodes:,} pairs of a state "
            f"and a spent cost are so interlocked that each would take seconds. {_SMALLER}"
        )


class _ListSearch:
    """`effort` scales the edits."""

    def __init__(self, given: Controlled, unfolding: Unfolding, met: Occurrences, limit: int, effort: float) -> None:
        self._given = given
        self._unfolding = unfolding
        self._limit = limit
        surrogate = Surrogate(assess(unfolding, given.promise))
        _check_work(surrogate, surrogate.safe)
        program = given.model.program
        memory = given.memory
        names = name_choices(program, unfolding.model.space)
        node = np.flatnonzero(open_nodes(unfolding))
        first, offered = entries(unfolding.mdp.choice_start, node)
        used, action = np.unique(names.usual[unfolding.origin[offered]], return_inverse=True)
        if len(used) * len(node) > 20 * MOST_NODES:
            raise LimitError(f"{len(used):,} actions in {len(node):,} cases are too many to search for short rules.")
        choice = np.full((len(used), len(node)), -1)
        choice[action, owners(first)] = offered
        at = at_nodes(unfolding, node)
        values = {name: column[at.state] for name, column in unfolding.model.space.values.items()}
        values |= memory.values(at, [memory.pending, memory.late, memory.spent])
        self._actions = [names.names[name] for name in used.tolist()]
        self._table = CaseTable(surrogate, Vocabulary(program, values, memory.spent), node, choice)
        guide, example = self._example(met)
        _check_work(surrogate, guide)
        self._search = Search(self._table, float(given.evaluation.availability), guide, example)
        # A model with few cases has few lists.
        self._edits = max(int(effort * min(_EDITS, 10 * len(node) + 60)), 12)
        self._imitations = _IMITATIONS[: max(int(effort * len(_IMITATIONS)), 2)]
        self._further_rounds = int(effort * _FURTHER_ROUNDS)

    def lists(self, most: int, longest: int) -> Iterator[Controlled]:
        """Ever longer and better ones, of at most `most` rules if any is found, and else of at most `longest`."""
        # Over thousands of solves, compiled code pays even on the smallest chain.
        with as_long_as(COMPILE_FROM):
            self._explore(most, longest)
        best = None
        for entry in self._search.front(most if self._search.leader(most) else longest):
            report("Evaluating the rules", len(entry.draft), max(most, len(entry.draft)))
            controlled = self._judged(entry.draft)
            if controlled and (best is None or controlled.evaluation.availability > best):
                best = controlled.evaluation.availability
                yield controlled

    def _explore(self, most: int, longest: int) -> None:
        """Find any resilient draft, cut it down, let it grow to each of some lengths, and cut the best down again.

        Growth can stall where only several changes together gain. So imitations of the optimum are cut down as well.
        """
        search = self._search
        edits = self._edits
        for _ in range(25):
            if not search.best:
                report("Looking for resilient rules")
                search.improve(min(max(most, _ROOM), longest), edits // 4)
        if search.best:
            self._descend(min(search.best), 1, edits // 4)
        self._grow(most)
        for room, coins in self._imitations:
            if not (leader := search.leader(most)) or search.loss(leader) > _GOOD:
                self._imitate(min(room, longest), coins, most)
        for _ in range(self._further_rounds):
            if (leader := search.leader(most)) and search.loss(leader) > _GOOD and len(leader.draft) < most:
                report(f"Looking on, the best loses {100 * search.loss(leader):.3g}%")
                search.start_from(leader.draft)
                search.improve(min(most, len(leader.draft) + 5), edits)
                search.polish(most, edits // 3)
        if leader := search.leader(most):
            self._descend(len(leader.draft), len(leader.draft), edits // 12)
        for entry in search.front(most):
            search.polish(len(entry.draft), edits // 6)
        search.polish(most, edits)

    def _grow(self, most: int) -> None:
        search = self._search
        lengths = [*takewhile(lambda length: length < most, _lengths()), most]
        for done, length in enumerate(lengths):
            leader = search.leader(length)
            lost = f", the best loses {100 * search.loss(leader):.3g}%" if leader else ""
            report(f"Looking for {_rules(length)}{lost}", done, len(lengths))
            if leader and search.loss(leader) < 1e-9:
                break
            if leader or length == most:
                search.start_from(leader.draft if leader else ())
                search.improve(length, self._edits * (1 if length < most or len(lengths) > 3 else 2))
                search.polish(length, self._edits // 3)

    def _imitate(self, room: int, coins: bool, most: int) -> None:
        """Mend an imitation of so many rules, cut it down to `most` if it is the best so far, and let the best grow."""
        search = self._search
        edits = self._edits
        before = self._search.leader()
        report(f"Imitating the optimum in {_rules(room)}")
        search.imitate(room, coins)
        search.improve(room + 3, edits // 2)
        if (leader := search.leader()) and leader is not before:
            search.start_from(leader.draft)
            for length in range(len(leader.draft), most - 1, -1):
                search.improve(length, edits // 4)
        if leader := search.leader(most):
            search.start_from(leader.draft)
            search.improve(most, edits // 3)
            search.polish(most, edits // 6)

    def _descend(self, length: int, chances: int, edits: int) -> None:
        """Take away rule after rule from the best draft, until that has failed so many times."""
        search = self._search
        while chances > 0 and length > 1 and (leader := search.leader(length)):
            length = len(leader.draft) - 1 - len(leader.draft) // 15
            report(f"Looking for {_rules(length)}")
            search.start_from(leader.draft)
            search.improve(max(length, 1), edits)
            chances -= search.leader(length) is None

    def _example(self, met: Occurrences) -> tuple[Ints, Example]:
        """The given scheduler, averaged over its errors: its likeliest choice per node, and its shares per case."""
        table = self._table
        unfolding = self._unfolding
        place = met.choice - unfolding.model.space.choice_start[met.at.state]
        taken = unfolding.mdp.choice_start[unfolding.find(met.at.state, met.at.spent)] + place
        # Rare situations must be resilient too.
        often = met.share + 0.01 / max(len(met.share), 1)
        uses = np.bincount(taken, often, len(unfolding.origin))[table.choice] * table.offered
        weight = uses.sum(axis=0)
        guide = table.surrogate.safe.copy()
        decided, usual = self._given.scheduler.usual_choices()
        guide[decided] = usual
        guide[table.node[weight > 0]] = table.choice[uses.argmax(axis=0), np.arange(len(weight))][weight > 0]
        return guide, Example(weight, uses / np.maximum(weight, 1e-300))

    def _judged(self, draft: Draft) -> Controlled | None:
        """The scheduler that the draft's own words state, if the usual evaluation finds it resilient."""
        given = self._given
        table = self._table
        stated = []
        for rule in draft:
            mix: Mix = ((self._actions[rule.action], 1 - (chance := Fraction(repr(rule.chance)))),)
            mix += ((self._actions[rule.other], chance),) if chance else ()
            actions = {self._actions[each]: table.offered[each] for each in (rule.action, rule.other)[: len(mix)]}
            if (when := table.words.condition(rule.terms, actions)) is None:
                return None
            stated.append(StatedRule(when, tuple(sorted(mix, key=lambda side: -side[1]))))
        with warnings.catch_warnings(), suppress(PrecisionError):
            warnings.simplefilter("ignore", ResilienceWarning)
            model = given.scheduler.clock.uniformised or given.model
            target = Target(model, given.repair, given.selection, given.promise, self._limit, lambda _: self._unfolding)
            judged = apply(RuleFile(as_rules(stated)), target)
            return None if judged.evaluation.failing(given.promise).any() else judged
        return None


def _lengths() -> Iterator[int]:
    """3, 5, 7, 10, 15, 20, 25, 35, 50, 70, 100, ..."""
    yield from (3, 5, 7)
    yield from (length * 10**power for power in count() for length in (10, 15, 20, 25, 35, 50, 70))


def _step(controlled: Controlled) -> CurvePoint:
    coins = sum(len(rule.mix) > 1 for rule in controlled.stated)
    return CurvePoint(len(controlled.stated), float(controlled.evaluation.availability), coins)


def _rules(number: int) -> str:
    return f"{number:,} rule{'s' * (number != 1)}"
