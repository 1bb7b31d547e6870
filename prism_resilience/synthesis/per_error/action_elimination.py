"""Shrinks the blocks of a large component before they are planned, with no loss of optimality.

At a given penalty on risk, a pass is the same for all errors, so one pass of the shared layers serves them all. Passes
at a ladder of penalties show between which two rungs each error's own penalty lies. Few choices can be best anywhere
between two rungs, and the errors there are planned on those choices alone. Each requirement has its own ladder, for
the errors that have no other.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import cores, in_parallel, kernel
from prism_resilience.synthesis.per_error.backward import Pass, Stages, backward_pass
from prism_resilience.synthesis.per_error.constraints import Demands
from prism_resilience.synthesis.per_error.epochs import Layers, restated, restricted
from prism_resilience.synthesis.per_error.improvement import best_plans
from prism_resilience.synthesis.per_error.mec import Components
from prism_resilience.synthesis.per_error.planning import Market, plan_errors
from prism_resilience.synthesis.per_error.smdp import Plans, Problem, safest_plan
from prism_resilience.synthesis.viability import NO_LIMIT

LEAST_OVERLAP = 4
MOST_RUNGS = 32
NODES_PER_RUNG = 200_000
"""The nodes of blocks that it takes to repay the fixed cost of a further rung."""
CROWDED_OVERLAP = 3
WIDE = 1.5
"""A further rung goes between two that are this factor apart, if the blocks there are so many times the layers."""
NODES_AT_ONCE = 3_000_000
"""How many nodes' results are held at one time, over all rungs."""
_FAR_RUNGS = 2


class Territory(NamedTuple):
    """The component with the largest blocks."""

    members: Mask
    usable: Mask
    """Per choice of the layers, whether a repair can take it and still end in the component."""
    safest: Ints
    overlap: float
    """How many times larger its blocks are, together, than the shared layers."""


class _Rung(NamedTuple):
    penalty: float
    passed: Pass


class _Group(NamedTuple):
    """Errors whose penalty lies between two rungs."""

    errors: Ints
    usable: Mask
    worth: Numbers
    span: float
    """The size of the largest value, which sets that of rounding."""
    low: _Rung
    high: _Rung


def largest_territory(problem: Problem, components: Components) -> Territory:
    stages = problem.layers.stages
    exits = problem.layers.exits
    inside = components.label >= 0
    sizes = np.bincount(components.label[inside], components.block_size[inside])
    members = components.label == sizes.argmax()
    usable = np.ones(len(stages.leak), bool)
    safest = safest_plan(problem)
    usable[np.searchsorted(exits.start, np.flatnonzero(~members[exits.column]), "right") - 1] = False
    if not usable.all():
        ending = almost_surely(stages.mdp, usable, np.diff(exits.start) > 0)
        safest = backward_pass(stages, usable, 0 * stages.leak, problem.tolerance.one, ending, problem.tolerance).policy
    return Territory(members, usable, safest, sizes.max() / max(len(safest), 1))


def typical_plan(problem: Problem, territory: Territory, market: Market) -> Ints:
    """Per node of the layers, the best choice at the median of the errors' penalties."""
    count = len(problem.demands.budget)
    worth = _worth(problem, territory, market)
    errors = territory.members & (problem.layers.root >= 0)
    risk = np.median(market.penalty.reshape(-1, count)[errors], axis=0) @ problem.demands.risk.reshape(count, -1)
    stages = problem.layers.stages._replace(risk=risk)
    policy = backward_pass(stages, territory.usable, worth, 1.0, territory.safest, problem.tolerance).policy
    return np.where(policy >= 0, policy, safest_plan(problem))


def planned(problem: Problem, territory: Territory | None, market: Market, among: Mask) -> tuple[list[Plans], Numbers]:
    """As `best_plans`, on shortlists where they pay."""
    found = []
    worth = 0 * market.charge
    among = among.copy()
    for j, alone, members in _classes(problem) if territory else ():
        penalty = market.penalty[j :: len(problem.demands.budget)]
        own = market._replace(penalty=penalty.copy())
        for groups in _groups(alone, territory, own, among & members) if territory else ():
            for errors, plans, gains in in_parallel(partial(_plan, alone, own), groups):
                among[errors] = False
                worth[errors] = gains
                found.append(plans)
        penalty[:] = own.penalty
    if found and not (among & (problem.layers.root >= 0)).any():
        return found, worth
    rest, gains = best_plans(problem, market, among)
    return found + rest, worth + gains


def _classes(problem: Problem) -> Iterator[tuple[int, Problem, Mask]]:
    """For no requirement and then for each: its number, the problem with no other, and the hubs that have no other."""
    demands = problem.demands
    layers = problem.layers
    hubs = len(problem.late)
    count = np.diff(demands.start)
    size = len(demands.budget)
    sole = np.where(count == 1, np.append(demands.requirement, 0)[demands.start[:-1]], np.where(count, size, -1))
    for own in np.unique(sole[(layers.root >= 0) & (sole < size)]).tolist():
        j = max(own, 0)
        risk, safest, least = (np.split(each, size)[j] for each in (demands.risk, demands.safest, demands.least))
        budget = np.array([demands.budget[j] if own >= 0 else NO_LIMIT], float)
        alone = Demands(budget, risk, safest, least, np.arange(hubs + 1), np.zeros(hubs, np.int64), demands.tight, None)
        stages = layers.stages._replace(risk=risk)
        yield j, problem._replace(layers=layers._replace(stages=stages), demands=alone), sole == own


def _groups(problem: Problem, territory: Territory, market: Market, among: Mask) -> Iterator[list[_Group]]:
    """The errors `among` the hubs by their rungs, a few rungs at a time. Each penalty is moved to between its rungs."""
    left = np.flatnonzero(among & territory.members & (problem.layers.root >= 0))
    if territory.overlap < LEAST_OVERLAP or not len(left):
        return
    span = float(abs(market.values.high[territory.members]).max())
    tolerance = problem.tolerance
    # A shared pass cannot measure values from each error's own, so it needs them to be small.
    if span * tolerance.improvement > tolerance.check * 100 * abs(market.charge[left[0]]) * problem.duration.max():
        return
    worth = _worth(problem, territory, market)
    penalties = _ladder(problem, territory, market.penalty[left], span)
    budget = problem.demands.budget[0]
    safe_enough = budget - 2 * tolerance.tie * abs(budget)
    at_once = max(cores(), NODES_AT_ONCE // len(territory.safest))
    most_errors = len(left) // (2 * cores()) + 64
    crowd = CROWDED_OVERLAP * len(left) / territory.overlap
    spare = len(penalties)
    low = None
    while penalties and len(left):
        groups = []
        rung = partial(_rung, problem, territory, worth)
        # The last rungs are for penalties that have risen far, and are rarely needed.
        at_once = min(at_once, max(len(penalties) - _FAR_RUNGS, cores()))
        waiting = in_parallel(rung, penalties[:at_once])[::-1]
        while waiting:
            high = waiting.pop()
            within = high.passed.risk[problem.layers.root[left]] <= safe_enough
            low = low or high
            if spare and within.sum() > crowd and high.penalty > WIDE * low.penalty:
                # The penalties have moved since the ladder was set up, and between such rungs most choices may be best.
                middle = math.sqrt(low.penalty) * math.sqrt(high.penalty) if low.penalty else high.penalty / 16
                waiting = [*waiting, high, rung(middle)]
                spare = spare - 1
                continue
            errors = left[within]
            left = left[~within]
            market.penalty[errors] = np.clip(market.penalty[errors], low.penalty, high.penalty)
            parts = np.array_split(errors, len(errors) // most_errors + 1)
            groups += [_Group(part, territory.usable, worth, span, low, high) for part in parts if len(part)]
            low = high
        yield sorted(groups, key=lambda group: -len(group.errors))
        penalties = penalties[at_once:]


def _worth(problem: Problem, territory: Territory, market: Market) -> Numbers:
    return _worth_of_choices(problem.layers, market.values.high, market.charge[territory.members.argmax()])


@kernel
@never_from_the_end
def _worth_of_choices(layers: Layers, value: Numbers, charge: float) -> Numbers:
    start, hub, chance = layers.exits
    worth = np.empty(len(layers.duration))
    for choice in range(len(worth)):
        total = 0.0
        for k in range(start[choice], start[choice + 1]):
            total += chance[k] * value[hub[k]]
        worth[choice] = total - charge * layers.duration[choice] + (layers.payoff[choice] if len(layers.payoff) else 0)
    return worth


def _rung(problem: Problem, territory: Territory, worth: Numbers, penalty: float) -> _Rung:
    return _Rung(
        penalty,
        backward_pass(problem.layers.stages, territory.usable, worth, penalty, territory.safest, problem.tolerance),
    )


def _ladder(problem: Problem, territory: Territory, penalties: Numbers, span: float) -> list[float]:
    """Rungs where the errors' penalties were last, or else over all that values of this span can justify."""
    affordable = territory.overlap * len(territory.safest) / NODES_PER_RUNG + 4
    count = int(min(MOST_RUNGS, territory.overlap / 2 + 2, affordable))
    penalties = penalties[penalties > 0]
    budget = problem.demands.budget[0]
    if span == 0 or budget in (0, NO_LIMIT):
        return [0.0]
    if not len(penalties):
        return [0.0, *np.geomspace(span / 10, span / abs(budget), count).tolist()]
    rungs = np.quantile(penalties, np.linspace(0, 1, count)[1:-1])
    return [0.0, *np.unique(np.append(rungs, penalties.max() * np.array([1.1, 4, 64]))).tolist()]


def _plan(problem: Problem, market: Market, group: _Group) -> tuple[Ints, Plans, Numbers]:
    """Plan a group's errors on layers that hold only the choices that they may need."""
    errors, usable, worth, span, low, high = group
    roots = problem.layers.root[errors]
    doubt = problem.tolerance.improvement
    met, kept = _contenders(problem.layers.stages, usable, worth, low, high, roots, span, doubt)
    own = restricted(problem.layers, met, kept, errors)
    safest = restated(own, high.passed.policy)
    least = high.passed.risk[own.node]
    demands = problem.demands._replace(risk=own.stages.risk, safest=safest, least=least)
    anywhere = market._replace(part=market.part[:0], usual=restated(own, market.usual))
    plans, gains = plan_errors(problem._replace(layers=own, demands=demands), anywhere, errors)
    return errors, plans._replace(picks=plans.picks._replace(column=own.choice[plans.picks.column])), gains


@kernel
@never_from_the_end
def _contenders(
    stages: Stages, usable: Mask, worth: Numbers, low: _Rung, high: _Rung, roots: Ints, span: float, doubt: float
) -> tuple[Mask, Mask]:
    """The choices that may be best at some penalty between two rungs, and the nodes that `roots` reach by them.

    A choice's score is convex in the penalty, so at most the chord between the rungs. The best is at least that of
    either rung's plan, two lines. The chord can only rise above both at an end or where they cross.
    """
    choice_start, branch_start, target, probability = stages.mdp
    risk = stages.risk
    cheap, (risky, risky_worth, risky_risk) = low
    dear, (safe, safe_worth, safe_risk) = high
    met = np.zeros(len(safe), np.bool_)
    kept = np.zeros(len(usable), np.bool_)
    stack = np.empty(len(safe), np.int64)
    for root in roots:
        met[root] = True
    # Nodes are taken from the last to the first, as they lie in memory. Only in a cycle does one have to be stacked.
    top = len(met)
    held = 0
    while held > 0 or top > 0:
        if held > 0:
            node = stack[held - 1]
            held = held - 1
        else:
            node = top = top - 1
            if not met[node]:
                continue
        best_low = risky_worth[node] - cheap * risky_risk[node]
        best_high = safe_worth[node] - dear * safe_risk[node]
        risky_lag = max(best_high - (risky_worth[node] - dear * risky_risk[node]), 0.0)
        safe_lag = max(best_low - (safe_worth[node] - cheap * safe_risk[node]), 0.0)
        rounding = doubt * (span + abs(best_low) + abs(best_high))
        for choice in range(choice_start[node], choice_start[node + 1]):
            if not usable[choice]:
                continue
            lag_low = best_low - (worth[choice] - cheap * risk[choice]) - rounding
            lag_high = best_high - (worth[choice] - dear * risk[choice]) - rounding
            for k in range(branch_start[choice], branch_start[choice + 1]):
                lag_low -= probability[k] * (risky_worth[target[k]] - cheap * risky_risk[target[k]])
                lag_high -= probability[k] * (safe_worth[target[k]] - dear * safe_risk[target[k]])
            crosses = risky_lag * lag_low + safe_lag * lag_high < risky_lag * safe_lag
            if lag_low < 0 or lag_high < 0 or crosses or choice == risky[node] or choice == safe[node]:
                kept[choice] = True
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    if target[k] > top and not met[target[k]]:
                        stack[held] = target[k]
                        held += 1
                    met[target[k]] = True
    return met, kept
