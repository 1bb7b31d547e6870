"""What stands in the way of a resilient scheduler, as results show it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from prism_resilience.analysis.permanent import loss
from prism_resilience.api.display import show_attainable, show_chance, show_exact
from prism_resilience.api.figures import chance
from prism_resilience.errors import InputError, PrecisionError
from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.requirement import Promise
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numerals import numeral
from prism_resilience.synthesis import limits
from prism_resilience.synthesis.solver import Solver

State: TypeAlias = Mapping[str, int | bool]

_PATH_ENDS = 6
"""How many states a summary shows at each end of a long path."""
_FEW_VARIABLES = 6
"""With more, a step of a path shows only those that it changes."""
_REPLACEMENT = (
    "Every repair must end. To model a replacement, add a command that leads from there\n"
    "to an operational state, with the time or the cost that it takes."
)


@dataclass(frozen=True)
class PermanentOutage:
    """How an outage comes to last for ever, under the scheduler that is most likely to end each repair."""

    before: State | None
    action: str
    state: State
    """The step from `before` after which no operational state can be reached. The model may start there."""
    chance: float
    """That the repair of the blocking error never ends."""
    chance_per_outage: float | None = None
    """The same over all errors, by how often they occur."""
    mean_time: float | None = None
    """Until some outage is permanent. None, like `chance_per_outage`, if that may never happen."""
    on_time: float | None = None
    """A chance of a repair on time that can be had at the blocking error, with a permanent outage counted as late."""
    _bound: Fraction | None = field(default=None, repr=False)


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
    permanent: PermanentOutage | None = field(default=None, repr=False)
    """If its repair cannot be made to end."""


def explained(found: limits.Bottleneck, solver: Solver, promise: Promise, *, has_bound: bool = True) -> Obstacle:
    """In the model's own words. Without `has_bound`, the bounds of `promise` mean nothing."""
    space = solver.source.space
    best = chance(found.chance) if found.ends else 0.0
    permanent = None
    if not found.ends:
        reason = "no scheduler ends its repair with probability 1, whatever the bound"
        error = np.array([found.error])
        bounds = [each.bound for each in promise.requirements if has_bound and each.applies(error)[0]]
        with suppress(InputError, PrecisionError):
            permanent = _permanent_outage(found, solver, next(iter(bounds), None))
    elif promise.pooled:
        reason = "it keeps recurring, and its repairs are among those that miss the bound"
    else:
        reason = f"its repair is on time with probability at most {show_chance(best)}"
        if found.after_others:
            reason += ", as it must steer clear of worse errors"
    path = tuple(map(space.valuation, found.path))
    actions = space.actions_along(found.path)
    return Obstacle(space.valuation(found.error), path, best, reason, actions=actions, permanent=permanent)


def _permanent_outage(found: limits.Bottleneck, solver: Solver, bound: Fraction | None) -> PermanentOutage:
    space = solver.source.space
    lost = loss(solver.model, found.error, space.states)
    *earlier, state = found.path[:-1] + lost.path
    on_time = None
    if bound is not None:
        with suppress(InputError, PrecisionError):
            on_time = chance(solver.best_chance(found.error, bound)) if len(lost.path) > 1 else 0.0
    return PermanentOutage(
        before=space.valuation(earlier[-1]) if earlier else None,
        action=_action_between(space, earlier[-1], state) if earlier else "",
        state=space.valuation(state),
        chance=lost.chance,
        chance_per_outage=1 / lost.mean_outages if lost.mean_outages else None,
        mean_time=lost.mean_time,
        on_time=on_time,
        _bound=bound,
    )


def _action_between(space: StateSpace, here: int, there: int) -> str:
    """A race is one choice with many actions, so there the moves are looked at."""
    choice = space.choice_start[here]
    if space.jumps is None or space.rate is None or space.rate[choice] == 0:
        return space.actions_along([here, there])[0]
    start, target, _ = space.jumps
    own = range(space.move_start[choice], space.move_start[choice + 1])
    actions = [space.moves[space.move[k]].action for k in own if there in target[start[k] : start[k + 1]]]
    return " or ".join(dict.fromkeys(filter(None, actions)))


def obstacle_rows(obstacle: Obstacle) -> list[tuple[str, str]]:
    rows = [("blocking error", f"{describe_state(obstacle.error)}\n{obstacle.reason}")]
    if obstacle.share_of_repairs is not None and obstacle.share_of_repairs < 1:
        rows.append(
            ("how likely", f"a share of {show_chance(obstacle.share_of_repairs, 3)} of all repairs starts there")
        )
    elif obstacle.chance is not None:
        rows.append(("how likely", f"it occurs with probability {show_chance(obstacle.chance, 3)}"))
    rows.append(("path", show_path(obstacle.path, obstacle.actions)))
    if obstacle.permanent:
        rows += _permanent_rows(obstacle.permanent, obstacle.error)
    if obstacle.ways_out:
        rows.append(("ways out", "\n".join(obstacle.ways_out)))
    return rows


def _permanent_rows(outage: PermanentOutage, error: State) -> list[tuple[str, str]]:
    has_repair = outage.state != error
    if outage.before is not None and has_repair:
        step = show_path([outage.before, outage.state], [outage.action])
        rows = [("permanent", f"{step}\nFrom there no operational state can be reached.")]
    else:
        rows = [("permanent", "No operational state can be reached from this error.")]
    own = show_chance(outage.chance, 4)
    chances = [f"a repair of this error never ends with probability {own} at least"] if has_repair else []
    if outage.chance_per_outage is not None and (overall := show_chance(outage.chance_per_outage, 4)) != own:
        chances.append(f"{overall} per outage, over all errors")
    if chances:
        rows.append(("its chance", "\n".join(chances)))
    if outage.mean_time is not None:
        rows.append(("mean time", f"{outage.mean_time:,.6g} units of time from the start until then"))
    if has_repair and outage.on_time is not None and outage._bound is not None:
        on_time = f"a repair of this error can cost at most {numeral(outage._bound)} with probability"
        rows.append(("as it stands", f"{on_time} {show_chance(outage.on_time, 5)}"))
    return [*rows, ("way out", _REPLACEMENT)]


def ceiling_rows(best: float, highest: float | None) -> list[tuple[str, str]]:
    if highest is None or highest - best <= 1e-9 * min(best, 1 - best):
        return []
    return [("upper bound", f"{show_chance(highest)}: no higher threshold can be met")]


def show_best_threshold(value: float, exact: Fraction | None) -> str:
    return show_exact(show_attainable(value, exact), exact) if value else "0: no threshold can be met with this bound"


def show_path(path: Sequence[State], actions: Sequence[str]) -> str:
    """A state to a line, after the action that leads there. The middle of a long path is left out."""
    if len(path[0]) > _FEW_VARIABLES:
        changes = [{name: value for name, value in new.items() if old[name] != value} for old, new in pairwise(path)]
        path = [path[0], *(changed or state for changed, state in zip(changes, path[1:], strict=True))]
    steps = list(zip(("", *actions), path, strict=True))
    shown = *steps[:_PATH_ENDS], *steps[_PATH_ENDS:][-_PATH_ENDS:]
    lines = [f"[{action}] {describe_state(state)}" if action else describe_state(state) for action, state in shown]
    if len(path) > len(lines):
        lines.insert(_PATH_ENDS, f"... {len(path) - len(lines):,} more")
    return "\n-> ".join(lines)
