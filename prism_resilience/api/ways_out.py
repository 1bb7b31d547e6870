"""What a "no" offers instead: how rare the blocking error is, and the promises that would leave it out."""

import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from prism_resilience.api.figures import chance
from prism_resilience.api.obstacles import Obstacle
from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, repair_starts
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.decimals import threshold_below
from prism_resilience.numeric.graph import mask
from prism_resilience.synthesis import limits
from prism_resilience.synthesis.blocking import Advice, Likelihood, failing_errors, likelihood
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solver import Infeasible
from prism_resilience.synthesis.time_limit import is_overdue

_POOLED = "--pooled asks only for a share of all repairs"
_UNTRIED = f"{_POOLED}, and --require takes a condition that leaves errors out"
_MOST_TERMS = 4
"""Of a condition that leaves errors out."""
_DIGITS = 6
"""Of a threshold that is suggested."""
_TRIED_UP_TO = 50_000
_TRIED_EXACTLY_UP_TO = 1_000
"""The nodes of an unfolding up to which a "no" takes the time to measure its error and to try pooling."""


def with_ways_out(shown: Obstacle, infeasible: Infeasible, promise: Promise) -> Obstacle:
    """With what would turn the answer."""
    found = infeasible.obstacle
    unfolding = infeasible.unfolding
    if not found.ends:
        return shown
    texts = tuple(promise.requirements[j].text for j in found.conflict)
    shown = replace(shown, conflict=texts if len(promise.requirements) > 1 else None)
    most = _TRIED_EXACTLY_UP_TO if unfolding is not None and unfolding.model.exact else _TRIED_UP_TO
    small = unfolding if unfolding is not None and unfolding.nodes <= most else None
    with suppress(PrecisionError, LimitError, MemoryError):
        if small and found.nodes:
            shown = _with_likelihood(shown, likelihood(small, promise, found))
        elif infeasible.advice and not promise.pooled and not is_overdue():
            shown = _with_likelihood(shown, infeasible.advice.likelihood(promise, found))
    search = _LatestEngine(infeasible.router) if infeasible.router else infeasible.advice
    if search is None or is_overdue():
        return replace(shown, ways_out=() if promise.pooled else (_UNTRIED,))
    ways = []
    with suppress(PrecisionError, LimitError, MemoryError):
        ways += _leaving_out(search, promise, found)
    if not promise.pooled:
        shares_few = unfolding is None and infeasible.effort is not None and infeasible.effort.states <= most
        ways.append(_pooling(search, promise) if small or shares_few or infeasible.advice else _POOLED)
    return replace(shown, ways_out=tuple(ways))


@dataclass(frozen=True)
class _LatestEngine:
    """The one that has found the obstacle, and still holds what it built for that."""

    router: Router

    @property
    def model(self) -> RepairModel:
        return self.router.model

    def can_keep(self, promise: Promise) -> bool:
        return self.router.latest_engine.feasibility(promise).can_meet(promise.requirements)

    def failing_errors(self, promise: Promise, obstacle: limits.Bottleneck) -> Ints:
        return failing_errors(self.model, self.router.latest_engine.oracle(promise), promise, obstacle)


def _with_likelihood(shown: Obstacle, found: Likelihood) -> Obstacle:
    value = chance(found.value)
    return replace(shown, share_of_repairs=value) if found.recurs else replace(shown, chance=value)


def _pooling(search: Advice | _LatestEngine, promise: Promise) -> str:
    with suppress(PrecisionError, LimitError, MemoryError):
        can_be_met = search.can_keep(replace(promise, pooled=True))
        return f"{_POOLED}, which {'can be met' if can_be_met else 'cannot be met either'}"
    return _POOLED


def _leaving_out(search: Advice | _LatestEngine, promise: Promise, found: limits.Bottleneck) -> list[str]:
    model = search.model
    blocked = promise.requirements[found.conflict[0]]
    # An error at which no repair starts would be left to a requirement that asks for nothing.
    meant = repair_starts(model)
    if blocked.errors is not None:
        meant &= blocked.errors
    failing = np.array([found.error]) if promise.pooled else search.failing_errors(promise, found)
    terms, left_out = _describe(model, found.error, mask(len(meant), failing) & meant, meant)
    if not (meant & ~left_out).any() or not meant[found.error]:
        if not found.best_threshold:
            return ["no condition in --require helps, since it would leave out every error that is meant"]
        lower = replace(blocked, threshold=threshold_below(found.best_threshold, _DIGITS))
        most = "the most" if found.highest is None else "about the most"
        way = f"--require {shlex.quote(lower.text)} in its place is {most} that its errors allow"
        all_others_hold = len(found.held) == len(promise.requirements) - 1
        return [way if all_others_hold else f"{way}, but another requirement still blocks"]
    parts = [f"!({term})" for term in terms]
    if blocked.condition is not None:
        parts.insert(0, f"({blocked.condition})")
    condition = " & ".join(parts)
    narrower = Requirement(blocked.bound, blocked.threshold, condition, meant & ~left_out)
    rest = tuple(narrower if each is blocked else each for each in promise.requirements)
    works = search.can_keep(replace(promise, requirements=rest))
    count = int(left_out.sum())
    what = "this error" if count == 1 else f"{count:,} such errors"
    verdict = "and can be met" if works else "but another still blocks"
    return [f"--require {shlex.quote(narrower.text)} in its place leaves out {what}, {verdict}"]


def _describe(model: RepairModel, first: int, wanted: Mask, among: Mask) -> tuple[list[str], Mask]:
    """A few short conjunctions that hold at `first` and at other `wanted` errors, and at no other `among` them."""
    states: Ints = np.flatnonzero(among)
    values = {name: column[states] for name, column in model.space.values.items()}
    others = ~wanted[states]
    covered = np.zeros(len(states), bool)
    terms: dict[str, Mask] = {}
    example = int(np.searchsorted(states, first)) if among[first] else None
    while example is not None and len(terms) < _MOST_TERMS:
        tests = _widest_conjunction(values, example, others)
        holds = np.logical_and.reduce([test.holds for test in tests])
        terms = {text: earlier for text, earlier in terms.items() if (earlier & ~holds).any()}
        terms[" & ".join(test.text for test in tests)] = holds
        covered |= holds
        example = next(iter(np.flatnonzero(~others & ~covered).tolist()), None)
    return list(terms), mask(len(among), states[covered])


class _Comparison(NamedTuple):
    text: str
    holds: Mask


def _widest_conjunction(values: Mapping[str, Ints], example: int, others: Mask) -> list[_Comparison]:
    """From the valuation of `example`, drop or widen each variable's test as far as that lets in none of `others`."""
    candidates = {name: _comparisons(name, column, example) for name, column in values.items()}
    kept = {name: tests[0] for name, tests in candidates.items()}
    for name, tests in candidates.items():
        rest = np.logical_and.reduce([np.ones_like(others), *(kept[other].holds for other in kept if other != name)])
        if not (rest & others).any() and len(kept) > 1:
            del kept[name]
        else:
            sound = [test for test in tests if not (test.holds & rest & others).any()]
            kept[name] = max(sound, key=lambda test: (test.holds & rest).sum())
    return list(kept.values())


def _comparisons(name: str, column: Ints, example: int) -> list[_Comparison]:
    """Those of one variable that hold at `example`, the equality first."""
    value = column[example].item()
    equal = _Comparison(f"{name}={str(value).lower()}", column == value)
    if column.dtype == bool:
        return [equal]
    return [equal, _Comparison(f"{name}>={value}", column >= value), _Comparison(f"{name}<={value}", column <= value)]
