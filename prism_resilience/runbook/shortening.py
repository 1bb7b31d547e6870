"""From a resilient scheduler to the best short lists of rules that the search finds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.frequencies import Occurrences, occurrences
from prism_resilience.errors import LimitError
from prism_resilience.language.parsing import parse_expression
from prism_resilience.language.source import Position, Source
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arrays import Ints
from prism_resilience.numeric.kernels import COMPILE_FROM, as_long_as
from prism_resilience.progress import report
from prism_resilience.runbook.drafts import EvaluatedDraft
from prism_resilience.runbook.guide import priced_uses, uses_of
from prism_resilience.runbook.imitation import Example
from prism_resilience.runbook.search import DraftSearch
from prism_resilience.runbook.space import SMALLER, RuleSpace, always_readable, must_forgive
from prism_resilience.runbook.style import Style, names_read
from prism_resilience.runbook.surrogate import Surrogate, certain
from prism_resilience.scheduler.controlled import Controlled, CurvePoint
from prism_resilience.scheduler.rules.learning import Cases, LearntRule
from prism_resilience.scheduler.rules.sentences import Worded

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
_GOOD_WITH_COINS = 0.015
_SPLITTINGS = 24
_SPLIT_FROM = 8
"""While more than the first is lost, so many imitations are split up, if the list may have so many rules."""
_FURTHER_ROUNDS = 6
"""The further rounds after those, while rules are left to spend."""
_MOST_WORK = 300_000_000
"""For one solve of a policy's chain. That is some seconds, and a search needs thousands."""
_CORRECTIONS = 3
"""How often the search goes on with smaller budgets, where the true figures refute its best list."""
_ALLOWANCE = 1.05
"""On the budgets, for the error of a surrogate in which no list is resilient without it."""
_COUNTLESS = 10**18


class Shortened(NamedTuple):
    controlled: Controlled
    rules: Sequence[Worded]
    optimal_rules: int | None
    """Those that state the optimum, unless they are too many to count."""
    draws: int = 0
    """The further rules that say which plan an error draws."""


def shorten(optimum: Controlled, style: Style, limit: int) -> Shortened:
    """The best resilient scheduler that is found among those that rules in this `style` can state.

    `limit` is that on unfolded states.
    """
    report("Finding the rules of the optimum")
    most = style.most
    optimal = None
    enough = _COUNTLESS
    if not optimum.scheduler.is_large:
        cases = Cases(optimum)
        draws = cases.draws()
        rules = [*draws, *cases.rules()]
        optimal = len(rules)
        enough = optimal if _are_in_style(rules, optimum, style) else _COUNTLESS
    if enough <= most:
        return Shortened(replace(optimum, max_rules=most), rules[len(draws) :], optimal, len(draws))
    found = list(_ListSearch(optimum, RuleSpace(optimum, style, limit), style, 1).lists(most, enough - 1))
    if fitting := [each for each in found if len(each.stated) <= most]:
        best = replace(fitting[-1], max_rules=most, curve=tuple(map(_step, fitting)))
        return Shortened(best, best.stated, optimal)
    fewest = min([enough, *(len(each.stated) for each in found)])
    managed = f"The fewest that it managed is {_rules(fewest)}, so try --max-rules {fewest}."
    if fewest == _COUNTLESS:
        managed = f"Nor did it find one with up to {_rules(max(most, _ROOM))}."
        managed += " Let --observe name more." * (style.observed is not None)
        managed += " The promise may need a coin: leave out --no-coins." * (not style.coins)
    raise LimitError(
        f"the search found no resilient scheduler with at most {_rules(most)}, which is no proof that none exists. "
        + managed
    )


def quick_curve(controlled: Controlled, met: Occurrences, rules: int) -> tuple[CurvePoint, ...]:
    """What lists achieve that are shorter than the resilient scheduler's own `rules`, by a quick search."""
    scheduler = controlled.scheduler
    if scheduler.is_large or scheduler.unfolding(MAX_UNFOLDED).nodes > QUICK_UP_TO:
        return ()
    style = Style(min(rules - 1, QUICK_RULES))
    search = _ListSearch(controlled, RuleSpace(controlled, style, MAX_UNFOLDED), style, 0.12, met)
    return tuple(map(_step, search.lists(style.most, style.most)))


def _are_in_style(rules: Sequence[LearntRule], optimum: Controlled, style: Style) -> bool:
    """Whether the optimum's own rules will do. Where rules must forgive, they do only if they never read the clock."""
    if not style.coins and any(len(rule.mix) > 1 for rule in rules):
        return False
    forgiving = must_forgive(optimum, style)
    if style.observed is None and not forgiving:
        return True
    read = set[str]()
    for rule in rules:
        read |= names_read(parse_expression(rule.when, Position(Source("<rules>", rule.when), 0)))
    if forgiving and not read.isdisjoint((optimum.memory.spent, optimum.memory.late)):
        return False
    allowed = {*(style.observed or ()), *always_readable(optimum, style), *optimum.model.program.constants}
    return style.observed is None or read <= allowed


def _check_work(surrogate: Surrogate, choice: Ints) -> None:
    if surrogate.run(certain(choice), surrogate.viable).work > _MOST_WORK:
        raise LimitError(
            f"--max-rules tries thousands of lists, and this model's {surrogate.unfolding.nodes:,} pairs of a state "
            f"and a spent cost are so interlocked that each would take seconds. {SMALLER}"
        )


class _ListSearch:
    """`effort` scales the edits. `met` is what `given` does, if that is at hand."""

    def __init__(
        self, given: Controlled, space: RuleSpace, style: Style, effort: float, met: Occurrences | None = None
    ) -> None:
        self._space = space
        table = space.table
        optimum = float(given.evaluation.availability)
        _check_work(table.surrogate, table.surrogate.safe)
        with as_long_as(COMPILE_FROM):
            guide, example = self._example(given, met)
            _check_work(table.surrogate, guide)
            self._search = DraftSearch(table, optimum, guide, example, style.coins, space.is_exact)
        # A model with few cases has few lists.
        self._edits = max(int(effort * min(_EDITS, 10 * len(table.node) + 60)), 12)
        self._imitations = _IMITATIONS[: max(int(effort * len(_IMITATIONS)), 2)]
        self._further_rounds = int(effort * _FURTHER_ROUNDS)
        self._splittings = int(effort * _SPLITTINGS) if style.coins and table.surrogate.budgets else 0
        self._judged = cache(space.judged)

    def lists(self, most: int, longest: int) -> Iterator[Controlled]:
        """Ever longer and better ones, of at most `most` rules if any is found, and else of at most `longest`."""
        most -= self._space.reserved
        longest = max(longest - self._space.reserved, most)
        # Over thousands of solves, compiled code pays even on the smallest chain.
        with as_long_as(COMPILE_FROM):
            self._explore(most, longest)
            self._correct(most)
            front = self._search.front(most if self._search.leader(most) else longest)
            judged: list[Controlled] = []
            for done, entry in enumerate(front):
                report("Evaluating the rules", done, len(front))
                judged += filter(None, [self._judged(entry.draft)])
        best = None
        for controlled in sorted(judged, key=lambda each: (len(each.stated), -each.evaluation.availability)):
            if best is None or controlled.evaluation.availability > best:
                best = controlled.evaluation.availability
                yield controlled

    def _correct(self, most: int) -> None:
        """While the surrogate has flattered the best draft, search on with budgets that rule it out."""
        search = self._search
        table = self._space.table
        for _ in range(0 if self._space.is_exact else _CORRECTIONS):
            leader = search.leader(most)
            if leader is None or self._judged(leader.draft):
                return
            stated = self._space.stated(leader.draft)
            true = self._space.evaluated(stated) if stated else None
            if true is None:
                search.forget(leader)
                continue
            believed = EvaluatedDraft(table, leader.draft, table.surrogate.safe).figures.excess.max(axis=1, initial=-1)
            excess = np.array([-float(slack.min(initial=1)) for slack in true.evaluation.slacks(true.promise)])
            if len(excess) != len(believed):
                excess = np.full(len(believed), excess.max())
            factors = 0.98 * (1 + believed) / (1 + excess.clip(0))
            search.scale_budgets(np.where(excess > 0, factors.clip(0.3), 1))
            search.improve(most, self._edits)
            search.polish(most, self._edits // 3)

    def _explore(self, most: int, longest: int) -> None:
        """Find any resilient draft, cut it down, let it grow to each of some lengths, and cut the best down again.

        Growth can stall where only several changes together gain. So imitations of the optimum are cut down as well.
        """
        search = self._search
        edits = self._edits
        for attempt in range(25):
            if not search.best and attempt == 10 and not self._space.is_exact:
                search.scale_budgets(np.full(len(self._space.table.surrogate.budgets), _ALLOWANCE))
            if not search.best:
                report("Looking for resilient rules")
                search.improve(min(max(most, _ROOM), longest), edits // 4)
        if search.best:
            self._descend(min(search.best), 1, edits // 4)
        self._split(most)
        self._grow(most)
        for done, (room, coins) in enumerate(self._imitations):
            # A real clock is mostly about the last digits of an availability, where any loss looks small.
            is_due = done == 0 and not self._space.is_exact
            if is_due or not (leader := search.leader(most)) or search.loss(leader) > _GOOD:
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

    def _split(self, most: int) -> None:
        """Where many errors bind, each wants a coin of its own. So give imitations, and then the best, further ones."""
        search = self._search
        for attempt in range(self._splittings if most >= _SPLIT_FROM else 0):
            leader = search.leader(most)
            if leader is None or search.loss(leader) <= _GOOD_WITH_COINS:
                return
            report(f"Trying more coins, the best loses {100 * search.loss(leader):.3g}%", attempt, self._splittings)
            search.imitate(min(7 + attempt % 7, most - 3), coins=True, strict=True)
            search.split(most, 6)
            if (best := search.leader(most)) and (best is not leader or attempt % 4 == 0):
                search.polish(most, self._edits // 4)
                search.start_from((search.leader(most) or best).draft)
                search.split(most, 6)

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

    def _example(self, given: Controlled, met: Occurrences | None) -> tuple[Ints, Example]:
        """A policy near the optimum: its likeliest choice per node, and its shares per case."""
        table = self._space.table
        guide = table.surrogate.safe.copy()
        if self._space.is_exact:
            decided, usual = given.scheduler.usual_choices()
            guide[decided] = usual
            often = uses_of(table.surrogate, met or occurrences(given.scheduler))
        else:
            often = priced_uses(table.surrogate)
        uses = often[table.choice] * (table.choice >= 0)
        weight = uses.sum(axis=0)
        guide[table.node[weight > 0]] = table.choice[uses.argmax(axis=0), np.arange(len(weight))][weight > 0]
        return guide, Example(weight, uses / np.maximum(weight, 1e-300))


def _lengths() -> Iterator[int]:
    """3, 5, 7, 10, 15, 20, 25, 35, 50, 70, 100, ..."""
    yield from (3, 5, 7)
    yield from (length * 10**power for power in count() for length in (10, 15, 20, 25, 35, 50, 70))


def _step(controlled: Controlled) -> CurvePoint:
    coins = sum(len(rule.mix) > 1 for rule in controlled.stated)
    return CurvePoint(len(controlled.stated), float(controlled.evaluation.availability), coins)


def _rules(number: int) -> str:
    return f"{number:,} rule{'s' * (number != 1)}"
