"""The answer of a synthesis: a scheduler with its figures, or what stands in the way of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import TypeAlias

from prism_resilience.api.curve import RuleList, loss_of
from prism_resilience.api.display import (
    Summarised,
    Summary,
    assumed_rows,
    show_amount,
    show_chance,
    show_exact,
)
from prism_resilience.api.figures import chance
from prism_resilience.api.outages import Outages
from prism_resilience.api.problem import Problem
from prism_resilience.api.promises import RequirementResult, on_time_rows, requirement_rows
from prism_resilience.api.scheduler import Scheduler
from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.requirement import Promise
from prism_resilience.model.state_space import StateSpace
from prism_resilience.synthesis import limits

State: TypeAlias = Mapping[str, int | bool]

_APPROACHED = "The optimum mixes closed sets of states. This scheduler comes near by switching between them rarely."
_PATH_ENDS = 6
"""How many states a summary shows at each end of a long path."""
_FEW_VARIABLES = 6
"""With more, a step of a path shows only those that it changes."""


@dataclass(frozen=True)
class Obstacle:
    """The error that even the best threshold runs into."""

    error: State
    path: tuple[State, ...] = field(repr=False)
    """From an initial state to the error."""
    best_chance: float
    """Its best chance of a repair on time; 0 if its repair cannot be made to end."""
    reason: str
    conflict: tuple[str, ...] | None = None
    """Of several requirements, the one that fails or those that conflict. The figures are about the first."""
    share_of_repairs: float | None = None
    """If the error keeps recurring, its share of all repairs under a scheduler that repairs as safely as it can."""
    chance: float | None = None
    """Otherwise, the probability that it occurs."""
    ways_out: tuple[str, ...] | None = field(default=None, repr=False)
    """Promises that leave it out, as sentences."""
    actions: tuple[str, ...] = field(default=(), repr=False)
    """Per step of `path`, the action that leads there."""


@dataclass(frozen=True, kw_only=True)
class Synthesis(Summarised, Outages):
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
    tick_rate: float | None = field(default=None, repr=False)
    """In continuous time, the ticks per unit of cost by which the scheduler tells the time, if it needs to."""
    max_rules: int | None = field(default=None, repr=False)
    rule_count: int | None = field(default=None, repr=False)
    """With `max_rules`, how many rules state the scheduler."""
    optimal_rule_count: int | None = field(default=None, repr=False)
    """With `max_rules`, how many state the optimum, unless that is too large to count them."""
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
    verified: bool | None = None
    verified_by: str | None = field(default=None, repr=False)
    """What Storm was given: the export as `prism`, or a large chain as `umb`."""
    verification: str | None = field(default=None, repr=False)
    """What Storm confirmed, or why it did not, as a sentence."""
    seconds: Mapping[str, float] = field(repr=False)
    scheduler: Scheduler | None = field(default=None, repr=False, metadata={"json": False})
    _promise: Promise = field(repr=False)
    _problem: Problem = field(repr=False, compare=False)

    def _summary(self) -> Summary:
        rows = requirement_rows(self._promise, self.requirements)
        rows += assumed_rows(self.assumed)
        if self.availability is not None and self.min_repair_probability is not None:
            rows.append(self._availability_row(self.availability, self.availability_exact))
            if self.upper_bound is not None and self._is_approximate:
                rows.append(("upper bound", f"{show_amount(self.upper_bound)}: no resilient scheduler does better"))
                rows += [("", _APPROACHED)] * (self.pooled and not self._problem.program.continuous)
            rows += self._rule_rows() + self._outage_rows()
            worst = show_chance(self.min_repair_probability, digits=9)
            rows += on_time_rows(self._promise, self.errors_reached, worst)
        if self.obstacle is not None and self.best_threshold is not None:
            best = show_best_threshold(self.best_threshold, self.best_threshold_exact)
            rows += _conflict_rows(self.obstacle.conflict or ())
            rows.append(
                ("best threshold", best + "".join(f"\nfor {text}" for text in (self.obstacle.conflict or ())[:1]))
            )
            rows += ceiling_rows(self.best_threshold, self.threshold_upper_bound)
            rows += obstacle_rows(self.obstacle)
        if self.tick_rate:
            rows.append(("clock", f"the scheduler counts random ticks, {self.tick_rate:,g} to a unit of cost"))
        if self.verification:
            rows.append(("verified", self.verification))
        rows.append(("states", f"{self.states:,} in the model, {self.unfolded_states:,} unfolded by spent cost"))
        headline = "Found an optimal resilient scheduler." if self.resilient else "No resilient scheduler exists."
        within = f"of {self.rule_count} rule{'s' * (self.rule_count != 1)}" if self.curve else "close to the optimum"
        approximate = f"Found a resilient scheduler {within}."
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


def problem_of(result: Synthesis) -> Problem:
    return result._problem


def promise_of(result: Synthesis) -> Promise:
    """Without the rounding of the public fields."""
    return result._promise


def _conflict_rows(conflict: Sequence[str]) -> list[tuple[str, str]]:
    if len(conflict) > 1:
        return [("in conflict", "\n".join([*conflict, "Any fewer of these can be met."]))]
    return [("fails", f"{text}, even on its own") for text in conflict]


def obstacle_from(found: limits.Obstacle, space: StateSpace, pooled: bool = False) -> Obstacle:
    best = chance(found.chance) if found.ends else 0.0
    if not found.ends:
        reason = "no scheduler ends its repair with probability 1, whatever the bound"
    elif pooled:
        reason = "it keeps recurring, and its repairs are among those that miss the bound"
    else:
        reason = f"its repair is on time with probability at most {show_chance(best)}"
        if found.after_others:
            reason += ", as it must steer clear of worse errors"
    path = tuple(map(space.valuation, found.path))
    return Obstacle(space.valuation(found.error), path, best, reason, actions=space.actions_along(found.path))


def obstacle_rows(obstacle: Obstacle) -> list[tuple[str, str]]:
    rows = [("blocking error", f"{describe_state(obstacle.error)}\n{obstacle.reason}")]
    if obstacle.share_of_repairs is not None and obstacle.share_of_repairs < 1:
        rows.append(
            ("how likely", f"a share of {show_chance(obstacle.share_of_repairs, 3)} of all repairs starts there")
        )
    elif obstacle.chance is not None:
        rows.append(("how likely", f"it occurs with probability {show_chance(obstacle.chance, 3)}"))
    rows.append(("path", show_path(obstacle.path, obstacle.actions)))
    return rows + [("ways out", "\n".join(obstacle.ways_out or ()))] * bool(obstacle.ways_out)


def ceiling_rows(best: float, highest: float | None) -> list[tuple[str, str]]:
    if highest is None or highest - best <= 1e-9 * min(best, 1 - best):
        return []
    return [("upper bound", f"{show_chance(highest)}: no higher threshold can be met, even with an exact clock")]


def show_best_threshold(value: float, exact: Fraction | None) -> str:
    return show_exact(show_chance(value), exact) if value else "0: no threshold can be met with this bound"


def show_path(path: Sequence[State], actions: Sequence[str]) -> str:
    """A state to a line, after the action that leads there. The middle of a long path is left out."""
    if len(path[0]) > _FEW_VARIABLES:
        changes = [{name: value for name, value in new.items() if old[name] != value} for old, new in pairwise(path)]
        path = [path[0], *(changed or state for changed, state in zip(changes, path[1:], strict=True))]
    steps = list(zip(("", *actions), path, strict=True))
    shown = *steps[:_PATH_ENDS], *steps[_PATH_ENDS:][-_PATH_ENDS:]
    lines = [f"[{action}] " * bool(action) + describe_state(state) for action, state in shown]
    if len(path) > len(lines):
        lines.insert(_PATH_ENDS, f"... {len(path) - len(lines):,} more")
    return "\n-> ".join(lines)
