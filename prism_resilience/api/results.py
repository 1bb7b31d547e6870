"""The answer of a synthesis: a scheduler with its figures, or what stands in the way of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from prism_resilience.api.curve import RuleList, loss_of
from prism_resilience.api.display import (
    Summarised,
    Summary,
    assumed_rows,
    show_amount,
    show_chance,
    stopped_rows,
)
from prism_resilience.api.estimates import OverRanges, estimates_matter
from prism_resilience.api.figures import availability_fields, lowest_chance
from prism_resilience.api.obstacles import Obstacle, ceiling_rows, obstacle_rows, show_best_threshold
from prism_resilience.api.outages import Outages
from prism_resilience.api.problem import Problem
from prism_resilience.api.promises import RequirementResult, on_time_rows, requirement_results, requirement_rows
from prism_resilience.api.scheduler import Scheduler, clock_rows
from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.synthesis.witness import LazyDual

_THROUGHOUT = "Found a scheduler that is resilient throughout the ranges. Its figures are at the estimates."
_NOT_THROUGHOUT = "No resilient scheduler exists for some values in the ranges."
_APPROACHED = "The optimum mixes closed sets of states. This scheduler comes near by switching between them rarely."


@dataclass(frozen=True, kw_only=True)
class Synthesis(Summarised, Outages, OverRanges):
    """The result of `synthesize`. Fields that do not apply are None."""

    resilient: bool
    availability: float | None
    availability_exact: Fraction | None = field(default=None, repr=False)
    upper_bound: float | None = None
    """No resilient scheduler has a higher availability."""
    min_repair_probability: float | None
    """The lowest chance of a repair on time, over the errors that the scheduler reaches."""
    best_threshold: float | None = None
    """On a "no", the highest threshold that this bound allows, or 0 if there is none."""
    best_threshold_exact: Fraction | None = field(default=None, repr=False)
    threshold_upper_bound: float | None = field(default=None, repr=False)
    """On a "no" in continuous time: `best_threshold` can be met, and nothing above this one can."""
    clock: str | None = field(default=None, repr=False)
    """How the scheduler tells cost that accrues: `real` or `ticks`. None if it has no need to."""
    tick_rate: float | None = field(default=None, repr=False)
    """In continuous time, the ticks per unit of cost by which the scheduler tells the time, if it needs to."""
    max_rules: int | None = field(default=None, repr=False)
    rule_count: int | None = field(default=None, repr=False)
    """With `max_rules`, how many rules state the scheduler."""
    optimal_rule_count: int | None = field(default=None, repr=False)
    """With `max_rules`, how many state the optimum, unless that is too large to count them."""
    sentences: tuple[str, ...] | None = field(default=None, repr=False)
    """With `max_rules`, each rule as a person reads it."""
    _why_ticks: str | None = field(default=None, repr=False)
    _how_to_read: str = field(default="", repr=False)
    curve: tuple[RuleList, ...] | None = field(default=None, repr=False)
    """With `max_rules`, the ever longer and better lists that were found, unless the optimum is short enough."""
    obstacle: Obstacle | None = None
    bound: float | None
    threshold: float | None
    """Those of the requirement, or None if there are several."""
    requirements: tuple[RequirementResult, ...] = field(default=(), repr=False)
    pooled: bool = field(default=False, repr=False)
    errors_reached: int | None = field(default=None, repr=False)
    """How many error states the scheduler reaches."""
    assumed: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What stands in for the labels and rewards that the model leaves out."""
    states: int
    unfolded_states: int
    unfolded_transitions: int
    engine: str = field(default="per-error", repr=False)
    """The one that gave the answer: `per-error`, `shared` or `lp`."""
    stopped_early: bool = field(default=False, repr=False)
    """Whether the time limit ended the search."""
    verified: bool | None = None
    verified_by: str | None = field(default=None, repr=False)
    """What Storm was given: the export as `prism`, or a large chain as `umb`."""
    verification: str | None = field(default=None, repr=False)
    """What Storm confirmed, or why it did not, as a sentence."""
    seconds: Mapping[str, float] = field(repr=False)
    scheduler: Scheduler | None = field(default=None, repr=False, metadata={"json": False})
    _promise: Promise = field(repr=False)
    _proof: tuple[Number, LazyDual | None] | None = field(default=None, repr=False, compare=False)
    """The upper bound in the arithmetic of the model, and its witness."""
    _problem: Problem = field(repr=False, compare=False)

    def _summary(self) -> Summary:
        rows = requirement_rows(self._promise, self.requirements)
        rows += assumed_rows(self.assumed)
        if self.availability is not None and self.min_repair_probability is not None:
            rows.append(self._availability_row(self.availability, self.availability_exact))
            if self.upper_bound is not None and self._is_approximate and self.vary:
                rows.append(("price of safety", _price(self.availability, self.upper_bound)))
            elif self.upper_bound is not None and self._is_approximate:
                rows.append(("upper bound", f"{show_amount(self.upper_bound)}: no resilient scheduler does better"))
                is_approached = self.pooled and self.engine != "shared" and not self.stopped_early
                if is_approached and not self._problem.solver.has_clock:
                    rows.append(("", _APPROACHED))
            rows += self._rule_rows() + self._outage_rows()
            worst = show_chance(self.min_repair_probability, digits=9)
            rows += on_time_rows(self._promise, self.errors_reached, worst)
        rows += self._range_rows()
        binds = any(each.binds and each.threshold < 1 for each in self.requirements)
        if binds and not self.vary and not self.tick_rate and estimates_matter(self._problem, self._promise):
            rows.append(("estimates", "it has nothing to spare: sensitivity shows which constants could break it"))
        if self.obstacle is not None and self.best_threshold is not None:
            best = show_best_threshold(self.best_threshold, self.best_threshold_exact)
            rows += _conflict_rows(self.obstacle.conflict or ())
            rows.append(
                ("best threshold", best + "".join(f"\nfor {text}" for text in (self.obstacle.conflict or ())[:1]))
            )
            rows += ceiling_rows(self.best_threshold, self.threshold_upper_bound)
            rows += obstacle_rows(self.obstacle)
        rows += stopped_rows(self.stopped_early)
        rows += clock_rows(self.clock, self.tick_rate)
        if self.tick_rate and self._why_ticks:
            rows.append(("", self._why_ticks))
        if self.verification:
            rows.append(("verified", self.verification))
        rows.append(("states", f"{self.states:,} in the model, {self.unfolded_states:,} unfolded by spent cost"))
        if self.sentences:
            rows.append(("what to do", "\n  ".join([self._how_to_read, *self.sentences])))
        if self.vary:
            return Summary(_THROUGHOUT if self.resilient else _NOT_THROUGHOUT, rows)
        headline = "Found an optimal resilient scheduler." if self.resilient else "No resilient scheduler exists."
        within = f"of {self.rule_count} rule{'s' * (self.rule_count != 1)}" if self.curve else "close to the optimum"
        approximate = "Found a resilient scheduler." if self.stopped_early else f"Found a resilient scheduler {within}."
        return Summary(approximate if self._is_approximate else headline, rows)

    def _rule_rows(self) -> list[tuple[str, str]]:
        if self.rule_count is None or self.availability is None or self.upper_bound is None:
            return []
        text = f"{self.rule_count:,}"
        if self.curve:
            text += f", {self.curve[-1].coins or 'none'} with a coin"
        if self.curve and self.optimal_rule_count:
            text += f", in place of the optimum's {self.optimal_rule_count:,}"
        if self._is_approximate and self.upper_bound:
            text += f"; {100 * loss_of(self.availability, self.upper_bound):.3g}% below the upper bound"
        return [("rules", text)]

    @property
    def _is_approximate(self) -> bool:
        both = self.availability, self.upper_bound
        return len({f"{each:.12g}" for each in both if each is not None}) > 1


def scheduler_fields(controlled: Controlled, promise: Promise, upper_bound: Number | None = None) -> dict[str, Any]:
    """The fields of a `Synthesis` that come from its scheduler."""
    evaluation = controlled.evaluation
    return {
        **availability_fields(controlled, upper_bound),
        "min_repair_probability": lowest_chance(evaluation),
        "errors_reached": len(evaluation.errors),
        "requirements": requirement_results(promise, evaluation),
        "clock": controlled.scheduler.clock_name,
        "scheduler": Scheduler(controlled),
    }


def problem_of(result: Synthesis) -> Problem:
    return result._problem


def promise_of(result: Synthesis) -> Promise:
    """Without the rounding of the public fields."""
    return result._promise


def _price(availability: float, upper_bound: float) -> str:
    return f"{upper_bound - availability:.3g} below {show_amount(upper_bound)}, the most that the estimates alone allow"


def _conflict_rows(conflict: Sequence[str]) -> list[tuple[str, str]]:
    if len(conflict) > 1:
        return [("in conflict", "\n".join([*conflict, "Any fewer of these can be met."]))]
    return [("fails", f"{text}, even on its own") for text in conflict]
