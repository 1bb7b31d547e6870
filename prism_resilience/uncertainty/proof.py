"""Whether a scheduler keeps its promise throughout a box: branch and bound, with the worst part first.

Real points, judged by the evaluator, give the worst that is known, and one that fails is the counterexample. Lifting
bounds each part of the box. That is loose where a constant helps in one state and harms in another, by less and less as
the parts get smaller.
"""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.progress import report
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.storage import by_storage
from prism_resilience.uncertainty.lifting import Table, table_of
from prism_resilience.uncertainty.moving import Varied
from prism_resilience.uncertainty.plans import EpochBounds
from prism_resilience.uncertainty.ranges import Box, Point
from prism_resilience.uncertainty.real_clock import RealClockBounds
from prism_resilience.uncertainty.repairs import ChainBounds, RepairBounds
from prism_resilience.uncertainty.shares import highest_share

MOST_PARTS = 1_000
"""Into which a box is split for a verdict."""
_MOST_WORK = 500_000_000
"""Parts times branches. A large chain gets fewer parts, but at least the next number."""
_FEWEST_PARTS = 16
_AFTER_VERDICT = 1 / 32
"""The share of those parts that may be spent only to bring the two figures together."""
_LARGE = 10_000_000
_NEARLY = 0.1
"""For a search, a bound over so many branches that lacks no more than this share is quicker mended by a new design."""
_TOGETHER = 1e-5
"""They are, if their slacks differ by no more."""


@dataclass(frozen=True, eq=False)
class Proof:
    holds: bool | None
    """None if it is neither proven nor refuted."""
    worst: dict[str, float]
    """The point with the least slack that was found."""
    evaluation: Evaluation
    """At that point."""
    misses: Numbers
    """Per requirement, a bound for the whole box on the chance of a miss or, if pooled, on the share of misses."""
    parts: int
    is_tie: bool
    """Whether those bounds need the allowance for rounding that every verdict has, 1e-9 of the allowed misses."""


class _Part(NamedTuple):
    slack: float
    """No point in it has less."""
    number: int
    box: Box
    misses: Numbers
    cut: int
    """The constant along which to split it."""


def prove(varied: Varied, box: Box, hints: Iterable[Point] = (), *, hurry: bool = False, effort: float = 1) -> Proof:
    """`box` must be valid. `hints` are points that may be bad.

    With `hurry`, a scheduler that fails gets no bound, and a large one gets only one if that nearly holds.
    `effort` scales the limit on parts.
    """
    return _Search(varied, box).run(hints, hurry, effort)


class _Search:
    def __init__(self, varied: Varied, box: Box) -> None:
        self._varied = varied
        self._box = box
        self._requirements = varied.promise.requirements
        self._worst = {name: varied.model.estimates[name] for name in box.names}
        self._free = [name for name, (low, high) in box.ranges().items() if low < high and name in varied.influential]
        self._numbers = count()

    def run(self, hints: Iterable[Point], hurry: bool, effort: float) -> Proof:
        varied = self._varied
        at_estimates = varied.controlled.evaluation
        nothing_known = np.ones(len(self._requirements))
        if not at_estimates.ends.all():
            return self._proof(nothing_known, 1)
        if not len(at_estimates.errors):
            return self._proof(0 * nothing_known, 1)
        for hint in (hints := list(hints)):
            self._try(hint)
        if not hints or self._is_refuted:
            self._climb_corners()
        if hurry and self._is_refuted:
            return self._proof(nothing_known, 1)
        parts = [self._part(self._box, nothing_known)]
        if hurry and self._bounds.size > _LARGE and parts[0].slack > -_NEARLY:
            return self._proof(parts[0].misses, 1)
        if not self._is_tight(parts[0]):
            self._climb_corners()
        if not self._is_tight(parts[0]):
            self._climb_inside()
        most = effort * max(min(MOST_PARTS, _MOST_WORK // self._bounds.size), _FEWEST_PARTS)
        while self._free and len(parts) < most and not (hurry and self._is_refuted):
            has_verdict = self._is_refuted or parts[0].slack >= -FLOATING.check
            if has_verdict and (self._is_tight(parts[0]) or len(parts) >= _AFTER_VERDICT * most):
                break
            report(f"Proving the promise in {len(parts):,} parts of the ranges")
            whole = heapq.heappop(parts)
            if self._try(self._worst | {name: whole.box.point(whole.box.middle)[name] for name in self._free}):
                self._climb_inside()
            for half in whole.box.halves(whole.cut):
                heapq.heappush(parts, self._part(half, whole.misses))
        return self._proof(np.max([part.misses for part in parts], axis=0), len(parts))

    def _proof(self, misses: Numbers, parts: int) -> Proof:
        holds = False if self._is_refuted else True if self._slack_of(misses) >= -FLOATING.check else None
        return Proof(
            holds, self._worst, self._varied.evaluation(self._worst), misses, parts, self._slack_of(misses) < 0
        )

    @property
    def _is_refuted(self) -> bool:
        return self._varied.fails(self._worst)

    def _is_tight(self, part: _Part) -> bool:
        known = self._varied.slack(self._worst)
        is_open = part.slack < -FLOATING.check and not self._is_refuted
        return not is_open and part.slack >= known - _TOGETHER * max(1, abs(known))

    # Real points.

    def _try(self, point: Point) -> bool:
        """Keep it if it is worse than the worst so far."""
        known = self._varied.slack(self._worst)
        is_worse: bool = self._varied.slack(point) < known - FLOATING.improvement * max(1, abs(known))
        if is_worse:
            self._worst = dict(point)
        return is_worse

    def _climb_corners(self) -> None:
        report("Looking for the worst values")
        ranges = self._box.ranges()
        for name in self._free:
            any(self._try(self._worst | {name: end}) for end in ranges[name])

    def _climb_inside(self) -> None:
        """Along one constant after another, unless it is at an end and gets better from there."""
        from scipy.optimize import minimize_scalar

        def slack(name: str, value: float) -> float:
            point = self._worst | {name: float(value)}
            self._try(point)
            return min(self._varied.slack(point), 1 / FLOATING.tiny)

        for name in self._free:
            low, high = self._box.ranges()[name]
            step = (high - low) * 1e-4
            for end in (low, high):
                self._try(self._worst | {name: end})
            value = self._worst[name]
            if any(self._try(self._worst | {name: near}) for near in (value - step, value + step) if low < near < high):
                minimize_scalar(
                    partial(slack, name), bounds=(low, high), method="bounded", options={"xatol": step / 10}
                )

    # Bounds.

    @cached_property
    def _bounds(self) -> RepairBounds:
        scheduler = self._varied.controlled.scheduler
        terms = self._varied.terms
        errors = self._varied.controlled.evaluation.errors

        def on_chain(own: Scheduler) -> RepairBounds:
            return ChainBounds(own, terms)

        return by_storage(
            scheduler,
            unfolded=on_chain,
            shared=lambda own: EpochBounds(own, errors, terms),
            real_clock=lambda own: RealClockBounds(own, errors, terms),
        )

    @cached_property
    def _terms(self) -> Ints:
        return self._bounds.terms(idle=self._varied.promise.pooled)

    @cached_property
    def _classes(self) -> Ints:
        """Per error, its closed class or -1."""
        return self._bounds.classes()

    def _slack_of(self, misses: Numbers) -> float:
        pairs = zip(misses.tolist(), (each.threshold for each in self._requirements), strict=True)
        return min(((float(1 - p) - miss) / float(min(p, 1 - p)) for miss, p in pairs if p < 1), default=np.inf)

    def _part(self, box: Box, known: Numbers) -> _Part:
        """`known` are bounds that hold there already."""
        terms = self._terms
        enclosure = self._varied.model.enclose(box)
        used = enclosure.take(terms)
        is_free = np.array([name in self._free for name in box.names])
        if not ((used.low > 0).all() and np.isfinite(used.high).all()):
            whole = self._box.high - self._box.low
            cut = int(np.where(is_free, (box.high - box.low) / np.where(is_free, whole, 1), -1).argmax())
            return _Part(self._slack_of(known), next(self._numbers), box, known, cut)
        table = table_of(enclosure)
        misses = np.minimum(known, [self._highest_miss(table, j) for j in range(len(known))])
        # Where a term has only plain bounds, its corners do not show which constant makes them wide.
        width = (box.high - box.low) / np.maximum(np.abs(box.low), np.abs(box.high)).clip(FLOATING.tiny)
        looseness = ((used.high - used.low) / used.low).max(initial=0)
        change = (used.differences() / used.low.min(axis=1, keepdims=True)).max(axis=0, initial=0) + looseness * width
        return _Part(
            self._slack_of(misses), next(self._numbers), box, misses, int(np.where(is_free, change, -1).argmax())
        )

    def _highest_miss(self, table: Table, j: int) -> float:
        varied = self._varied
        requirement = self._requirements[j]
        own, judged = varied.controlled.evaluation.outcomes[j]
        # Whether a miss is possible at all is the same at every point.
        if not judged.miss[judged.counts].any():
            return 0.0
        miss = np.where(own.miss > 0, self._bounds.misses(table, requirement), 0)
        if not varied.promise.pooled:
            return float(miss[own.counts].max())
        known = highest_misses(varied.evaluation(self._worst))[j]
        guesses = [float(known), float(1 - requirement.threshold)]
        return highest_share(partial(self._bounds.at_next_error, table), self._classes, own.counts, miss, guesses)


def highest_misses(evaluation: Evaluation) -> Numbers:
    """Per requirement, the highest chance of a miss or, if pooled, the highest share of misses."""
    return np.array([judged.miss[judged.counts].max(initial=0) for _, judged in evaluation.outcomes])
