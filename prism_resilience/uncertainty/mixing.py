"""A coin among schedulers that were designed for different points, tossed as a repair starts.

One action may be good where a constant is low and another where it is high, so that only a coin holds at both ends. No
optimum for a single point tosses that coin. An error's chance of a miss is linear in it, so a linear program finds it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import InputError
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numeric.arrays import Ints, Numbers, Rows, join_rows, owners, starts, take_rows
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.real.plans import Edge, RealClockPlans, Switches, memoryless_plans
from prism_resilience.scheduler.storage import Stored, by_storage
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.scheduler.unfolded.scheduler import UnfoldedScheduler
from prism_resilience.uncertainty.moving import Varied
from prism_resilience.uncertainty.ranges import Point

_MOST_ENTRIES = 10_000_000
_LEAST_WEIGHT = 1e-9


def mixed(parts: Sequence[Varied], points: Sequence[Point], allowed: Numbers) -> Controlled | None:
    """A mixture with at most the `allowed` misses per requirement at these points, if one is found. It is not proven.

    Outside the plans it does what the first part does. The promise is for each error.
    """
    first = parts[0].controlled
    errors = np.unique(np.concatenate([part.controlled.evaluation.errors for part in parts]))
    if (weight := _weights(parts, errors, points, allowed)) is None:
        return None
    schedulers = [part.controlled.scheduler for part in parts]
    unfolded = (by_storage(each, lambda own: own.decisions, _nothing, _nothing) for each in schedulers)
    decisions = [each for each in unfolded if each]
    real = (by_storage(each, _on_a_real_clock, _nothing, lambda own: own.stored) for each in schedulers)
    plans = [each for each in real if each]
    stored: Stored | None = None
    if len(decisions) == len(parts) and not any(each.clock.blind for each in schedulers):
        stored = _mixed_decisions(decisions, errors, weight)
    elif len(plans) == len(parts):
        stored = _mixed_plans([replace(each, bound=first.promise.bound) for each in plans], errors, weight)
    if stored is None:
        return None
    try:
        evaluation = evaluate(stored, first.promise, limit=parts[0].limit)
    except InputError:
        # Together they reach a situation that the first does not decide.
        return None
    model = first.scheduler.clock.uniformised or first.model
    return Controlled.of(model, first.selection, first.promise, stored, evaluation)


def _nothing(_: Scheduler) -> None:
    return None


def _on_a_real_clock(scheduler: UnfoldedScheduler) -> RealClockPlans | None:
    """None unless it never looks at the clock, and has one choice per state."""
    uniformised = scheduler.clock.uniformised
    if not (uniformised and uniformised.blind):
        return None
    decisions = scheduler.decisions
    unfolding = decisions.unfolding
    start, choice, coin = decisions.shared
    if len(decisions.own.column) or (coin < 1).any():
        return None
    node = owners(start)
    idle, late = np.full((2, scheduler.model.space.states), -1)
    for place, is_own in ((idle, unfolding.spent[node] == IDLE), (late, unfolding.spent[node] >= 0)):
        place[unfolding.state[node[is_own]]] = (choice - unfolding.mdp.choice_start[node])[is_own]
    return memoryless_plans(uniformised.timed, scheduler.bound, idle, late)


def _weights(parts: Sequence[Varied], errors: Ints, points: Sequence[Point], allowed: Numbers) -> Numbers | None:
    """Per error and part. The parts' availabilities stand in for what each earns at that error."""
    from scipy.optimize import linprog
    from scipy.sparse import block_diag, eye, kron

    load = np.zeros((len(errors), len(points), len(allowed), len(parts)))
    is_known = np.zeros((len(errors), len(parts)))
    for k, part in enumerate(parts):
        own = np.searchsorted(errors, part.controlled.evaluation.errors)
        is_known[own, k] = 1
        for i, point in enumerate(points):
            for j, (chances, _) in enumerate(part.evaluation(point).outcomes):
                load[own, i, j, k] = chances.counts * chances.miss / allowed[j] if allowed[j] > 0 else 0
    value = np.array([float(part.controlled.evaluation.availability) for part in parts])
    limits: Any = block_diag(load.reshape(len(errors), -1, len(parts)))
    sums: Any = kron(eye(len(errors)), np.ones((1, len(parts))))
    ranges: Any = np.column_stack((0 * is_known.ravel(), is_known.ravel()))
    found = linprog(
        np.tile((value.max() - value) / (np.ptp(value) or 1), len(errors)),
        limits,
        np.ones(limits.shape[0]),
        sums,
        np.ones(len(errors)),
        ranges,
    )
    if found.x is None or not found.success:
        return None
    weight: Numbers = np.where(found.x > _LEAST_WEIGHT, found.x, 0).reshape(len(errors), -1)
    return np.asarray(weight / weight.sum(axis=1, keepdims=True))


def _drawn(draws: Sequence[Rows], plans: Sequence[int], rows: Ints, weight: Numbers) -> Rows:
    """The draws of all parts in one, with their plans numbered one part after another. `rows` go with `weight`."""
    found = []
    for draw, first, share in zip(draws, starts(np.array(plans)), weight.T, strict=False):
        start, plan, chance = take_rows(draw, rows)
        found.append((rows[owners(start)], first + plan, chance * share[owners(start)]))
    row, plan, chance = map(np.concatenate, zip(*found, strict=True))
    kept = np.flatnonzero(chance > 0)
    kept = kept[np.argsort(row[kept], kind="stable")]
    return Rows(starts(np.bincount(row[kept], minlength=len(draws[0].start) - 1)), plan[kept], chance[kept])


def _mixed_decisions(parts: Sequence[Decisions], errors: Ints, weight: Numbers) -> Decisions | None:
    unfolding = parts[0].unfolding
    if any(not np.array_equal(each.unfolding.state, unfolding.state) for each in parts):
        return None
    nodes = unfolding.errors[np.searchsorted(unfolding.state[unfolding.errors], errors)]
    plans = [len(each.own.start) - 1 for each in parts]
    draw = _drawn([each.draws for each in parts], plans, nodes, weight)
    used, number = np.unique(draw.column, return_inverse=True)
    if len(used) * len(unfolding.origin) > _MOST_ENTRIES:
        return None
    deciding = np.array([np.diff(each.shared.start) > 0 for each in parts]).argmax(axis=0)
    shared = take_rows(
        join_rows([each.shared for each in parts]), deciding * unfolding.nodes + np.arange(unfolding.nodes)
    )

    # A plan also has to state what its part's shared table said.
    part = owners(starts(np.array(plans)))[used]
    own = take_rows(join_rows([each.own for each in parts]), used)
    coin = np.zeros((len(parts), len(unfolding.origin)))
    for k, each in enumerate(parts):
        coin[k, each.shared.column] = each.shared.value
    coin = coin[part]
    is_own = np.zeros((len(used), unfolding.nodes), bool)
    is_own[owners(own.start), unfolding.owner[own.column]] = True
    coin[is_own[:, unfolding.owner]] = 0
    coin[owners(own.start), own.column] = own.value
    coin[:, unfolding.spent[unfolding.owner] < 0] = 0
    plan, choice = np.nonzero(coin)
    stated = Rows(starts(np.bincount(plan, minlength=len(used))), choice.copy(), coin[plan, choice])
    return Decisions(unfolding, shared, stated, draw._replace(column=number))


def _mixed_plans(parts: Sequence[RealClockPlans], errors: Ints, weight: Numbers) -> RealClockPlans | None:
    first = parts[0]
    if any(not np.array_equal(a, b) for each in parts for a, b in zip(each.options, first.options, strict=True)):
        return None
    edges = tuple(sorted({edge for each in parts for edge in each.edges} | {Edge(first.bound, above=True)}))
    draw = _drawn([each.draw for each in parts], [each.plans for each in parts], errors, weight)
    used, number = np.unique(draw.column, return_inverse=True)
    states = np.flatnonzero(first.timed.repairing & (np.diff(first.option_start) > 1))
    if len(used) * len(states) * len(edges) > _MOST_ENTRIES:
        return None
    idle, late = (_first_decided([getattr(each, name) for each in parts]) for name in ("idle", "late"))
    every = [(each, plan) for each in parts for plan in range(each.plans)]
    place = np.empty((len(used), len(states), len(edges)), np.int64)
    place[:, :, 0] = late[states]
    for row, (each, plan) in enumerate(every[k] for k in used.tolist()):
        passed = np.array([sum(own <= edge for own in each.edges) - 1 for edge in edges[:-1]], np.int64)
        taken = each.places(states[:, None], np.array(plan), passed)
        place[row, :, 1:] = np.where(taken >= 0, taken, late[states, None])
    plan, state, edge = np.nonzero(np.diff(place, axis=2))
    switches = Switches(plan.copy(), states[state], edge.copy(), place[plan, state, edge + 1])
    return replace(first, idle=idle, late=late, edges=edges, switches=switches, draw=draw._replace(column=number))


def _first_decided(places: Sequence[Ints]) -> Ints:
    table = np.array(places)
    return np.asarray(table[(table >= 0).argmax(axis=0), np.arange(table.shape[1])])
