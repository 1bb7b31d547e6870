"""`synthesize --vary`: a scheduler that is proven resilient throughout a box, and does well at the estimates.

A candidate is the usual optimum of a *design model*, whose repairs have the constants of one point of the box while all
else keeps the estimates. If the candidate fails at another point, that is the next to design for. Where no one point
is the worst for all errors, thresholds are raised until the promise holds, and a coin among the candidates is tried.
So the search is a heuristic, and the optimum at the estimates is its only upper bound. What it returns is proven, and a
"no" has a point with no scheduler.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.api.estimates import ProblemAt, WorstCase, parametric, range_fields, undecided, varied
from prism_resilience.api.problem import Problem
from prism_resilience.api.results import Synthesis, problem_of, scheduler_fields
from prism_resilience.api.runbook import within_rules
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.progress import phase
from prism_resilience.runbook.style import Style
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.synthesis.combinations import Combinable, check_combination
from prism_resilience.uncertainty.mixing import mixed
from prism_resilience.uncertainty.moving import moved, quietly
from prism_resilience.uncertainty.proof import Proof, highest_misses, prove
from prism_resilience.uncertainty.ranges import Box, Point, show_point

_MARGIN = 1e-7
"""The share of the allowed misses that a design leaves to the rounding of the proof."""
_CLOSE = 1e-3
_CLOSE_IF_LARGE = 5e-2
"""With no more than this share to spare, a proven scheduler is not worth loosening."""
_MOST_POINTS = 4
_MOST_ROUNDS = 8
_EFFORT = 1 / 8
"""Of the limit on a proof's parts. Where that is not enough, raising a threshold is quicker."""
_SMALL = 20_000
"""Up to so many unfolded states, further designs are tried after one has succeeded."""


class _Candidate(NamedTuple):
    design: Point
    result: Synthesis
    """For the design model."""
    designed: Numbers
    """Per requirement, the misses that it has there."""
    controlled: Controlled
    """On the model at the estimates."""
    proof: Proof

    @property
    def misses(self) -> Numbers:
        """Per requirement, those that have to come within what is allowed."""
        return highest_misses(self.proof.evaluation) if self.proof.holds is False else self.proof.misses


class RobustSearch:
    """`solve` gives the optimum of a problem."""

    def __init__(self, problem: Problem, box: Box, solve: Callable[[Problem, Promise], Synthesis]) -> None:
        self._problem = problem
        self._box = box
        self._solve = solve
        self._style: Style | None = None
        may_tick = problem.program.continuous and not problem.options.has_real_clock
        if may_tick and problem.timed.accrues and problem.timed.has_choices:
            check_combination({Combinable.VARY, Combinable.TICKS})
        self._model = parametric(problem, box.names, box)
        self._promise = problem.placed(problem.promise())
        self._allowed = np.array([float(1 - each.threshold) for each in self._promise.requirements])
        self._scale = np.minimum(self._allowed, 1 - self._allowed)
        self._estimates = {name: self._model.estimates[name] for name in box.names}
        self._bad_points: list[Point] = []
        self._candidates: list[_Candidate] = []

    def run(self) -> Synthesis:
        optimum = self._solve(self._problem, self._promise)
        if not optimum.resilient:
            return self._no(optimum, self._estimates)
        return self._search(optimum, self._judged(self._estimates, optimum), optimum.unfolded_states <= _SMALL)

    def within_rules(self, found: Synthesis, style: Style) -> Synthesis:
        """After `run` has `found` its answer: the same search, in which each design's optimum is cut down to rules."""
        if not found.resilient:
            return within_rules(found, style, self._problem)
        best = self._best()
        self._style = style
        self._candidates = []
        with quietly():
            return self._search(found, self._judged(best.design, best.result), is_thorough=False)

    def _search(self, optimum: Synthesis, first: _Candidate, is_thorough: bool) -> Synthesis:
        latest = first
        while not latest.proof.holds and len(self._candidates) <= _MOST_POINTS:
            point = latest.proof.worst
            if any(self._is_near(point, each.design) for each in self._candidates):
                break
            found = self._designed(point, self._allowed - _MARGIN * self._scale)
            if isinstance(found, Synthesis):
                found = self._designed(point, self._allowed)
            if isinstance(found, Synthesis):
                return self._no(found, point)
            latest = found
        if not first.proof.holds:
            self._search_on(first, is_thorough)
        if not self._proven():
            raise self._none_found()
        return self._yes(optimum, self._best())

    def _best(self) -> _Candidate:
        return max(self._proven(), key=lambda each: each.controlled.evaluation.availability)

    def _search_on(self, first: _Candidate, is_thorough: bool) -> None:
        failing = sorted((each for each in self._candidates if not each.proof.holds), key=self._excess)
        for start in failing if not self._proven() else []:
            if not self._proven():
                self._tighten(start, _CLOSE if is_thorough else _CLOSE_IF_LARGE)
        if is_thorough and sum(each.design == first.design for each in self._candidates) == 1:
            self._tighten(first, _CLOSE)
        if failing[1:] and (is_thorough or not self._proven()) and not (self._promise.pooled or self._style):
            self._mix()

    def _mix(self) -> None:
        """Each mixture that fails gives a further point for the next."""
        parts = sorted(self._candidates, key=lambda each: -each.controlled.evaluation.availability)
        schedulers = [varied(each.controlled, self._model, self._problem) for each in parts]
        points = [self._estimates, *self._bad_points]
        margin = _CLOSE / 100
        for _ in range(_MOST_ROUNDS):
            with phase("proof", self._problem.seconds):
                if (mixture := mixed(schedulers, points, self._allowed - margin * self._scale)) is None:
                    return
                scheduler = varied(mixture, self._model, self._problem)
                proof = prove(scheduler, self._box, points, hurry=True, effort=_EFFORT)
            found = parts[0]._replace(controlled=mixture, proof=proof)
            if proof.holds:
                self._candidates.append(found)
                return
            points.append(proof.worst)
            margin = 2 * margin + (self._excess(found) if proof.holds is None else 0)

    def _proven(self) -> list[_Candidate]:
        return [each for each in self._candidates if each.proof.holds]

    def _is_near(self, one: Point, other: Point) -> bool:
        return all(
            abs(one[name] - other[name]) <= _CLOSE * (high - low) for name, (low, high) in self._box.ranges().items()
        )

    def _excess(self, candidate: _Candidate) -> float:
        return float(((candidate.misses - self._allowed) / np.maximum(self._scale, FLOATING.tiny)).max())

    def _tighten(self, start: _Candidate, close: float) -> None:
        """Seek the misses to allow in the design at which those in the box come out right, by the secant method."""
        too_loose = np.maximum(start.designed, FLOATING.tiny)
        too_tight = np.zeros(len(too_loose))
        latest = start
        elasticity = np.ones(len(too_loose))
        aim = self._allowed - close / 10 * self._scale
        for _ in range(_MOST_ROUNDS):
            ratio = np.clip(aim / np.maximum(latest.misses, FLOATING.tiny), 1e-3, 1e3)
            allowed = np.minimum(latest.designed * ratio ** (1 / elasticity), self._allowed)
            allowed = np.where(latest.designed > 0, allowed, self._allowed)
            if (allowed <= too_tight).all() or (allowed >= too_loose).all():
                allowed = np.where(too_tight > 0, np.sqrt(too_tight * too_loose), too_loose / 2)
            try:
                found = self._designed(start.design, allowed)
            except (LimitError, PrecisionError):
                return
            if isinstance(found, Synthesis):
                too_tight = np.maximum(allowed, FLOATING.tiny)
                continue
            if not found.proof.holds:
                too_loose = allowed
            elif self._excess(found) >= -close:
                return
            else:
                too_tight = allowed
            with np.errstate(all="ignore"):
                secant = np.log(found.misses / latest.misses) / np.log(found.designed / latest.designed)
            elasticity = np.clip(np.where(np.isfinite(secant), secant, 1), 0.1, 3)
            latest = found

    def _designed(self, point: Point, allowed: Numbers) -> _Candidate | Synthesis:
        """The candidate that has at most so many misses at the point, or else the result that says there is none."""
        # A share depends on how often each error occurs, so it needs the point's values everywhere.
        only = None if self._promise.pooled else ~self._problem.solver.source.operational
        with quietly():
            problem = ProblemAt(self._problem, self._model.at(point, only))
            pairs = zip(self._promise.requirements, (self._allowed - allowed).tolist(), strict=True)
            raised = (replace(each, threshold=min(each.threshold + Fraction(by), Fraction(1))) for each, by in pairs)
            result = self._solve(problem, replace(self._promise, requirements=tuple(raised)))
            return self._judged(point, result) if result.resilient else result

    def _judged(self, design: Point, result: Synthesis) -> _Candidate:
        if self._style is not None:
            result = within_rules(result, self._style, problem_of(result))
        assert result.scheduler is not None
        problem = self._problem
        controlled = controlled_by(result.scheduler)
        designed = highest_misses(controlled.evaluation)
        with phase("proof", problem.seconds):
            # This refuses a scheduler that cannot be moved.
            scheduler = varied(controlled, self._model, problem)
            if problem_of(result) is not problem:
                controlled = moved(controlled, problem.built, self._promise, problem.limit)
                scheduler = varied(controlled, self._model, problem)
            proof = prove(scheduler, self._box, self._bad_points, hurry=True, effort=_EFFORT)
        if not any(self._is_near(proof.worst, point) for point in self._bad_points):
            self._bad_points.append(proof.worst)
        self._candidates.append(_Candidate(design, result, designed, controlled, proof))
        return self._candidates[-1]

    def _yes(self, optimum: Synthesis, best: _Candidate) -> Synthesis:
        assert optimum.upper_bound is not None
        controlled = replace(best.controlled, vary=self._box.texts())
        return replace(
            best.result,
            **scheduler_fields(controlled, self._promise),
            **range_fields(self._box, best.proof),
            upper_bound=max(optimum.upper_bound, controlled.availability),
            threshold=optimum.threshold,
            stopped_early=optimum.stopped_early or best.result.stopped_early,
            _promise=self._promise,
            _problem=self._problem,
        )

    def _no(self, result: Synthesis, point: Point) -> Synthesis:
        worst = WorstCase(constants=dict(point), min_repair_probability=result.best_threshold or 0.0)
        return replace(result, vary=self._box.ranges(), worst=worst)

    def _none_found(self) -> LimitError:
        nearest = min(self._candidates, key=self._excess).proof
        if nearest.holds is None:
            return LimitError(f"no scheduler was proven resilient. For the best one, {undecided(self._box, nearest)}")
        found = range_fields(self._box, nearest)["worst"]
        return LimitError(
            "the search found no scheduler that is resilient throughout the ranges. That is no proof that none exists: "
            f"each combination that it tried has one of its own. The best one is on time with "
            f"{found.min_repair_probability:.9g} at {show_point(found.constants)}.\n"
            "Narrow the ranges, lower the threshold or raise the bound."
        )
