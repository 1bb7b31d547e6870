"""What can be asked of a model: the best threshold for a bound, the least bound for a threshold, and why no more.

Of several requirements the first is varied, while the others hold.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.child.calling import OutOfTime, time_limit
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import FLOATING, fraction, number, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Number
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.bisection import first_true
from prism_resilience.numeric.graph import breadth_first, edges, mask, reverse, row_of, shortest_path
from prism_resilience.numeric.kernels import kernel
from prism_resilience.progress import report
from prism_resilience.synthesis.thresholds import ThresholdRange, TooCostlyError, narrowed
from prism_resilience.synthesis.time_limit import is_overdue, out_of_time
from prism_resilience.synthesis.viability import HALF, NO_LIMIT, LargestPart, Part, with_threshold


@dataclass(frozen=True)
class Bottleneck:
    """Why no scheduler is resilient: the error that even the best threshold runs into."""

    error: int
    path: list[int]
    """States from an initial one to the error."""
    chance: Number
    """The error's best chance of being on time; 0 if its repair may never end."""
    ends: bool
    after_others: bool
    """Whether the chance is that low only because the repair must steer clear of other errors."""
    best_threshold: Number
    conflict: tuple[int, ...] = (0,)
    """Requirements that cannot be met together, though any fewer can. The figures above are about the first."""
    held: tuple[int, ...] = ()
    """The other requirements that hold meanwhile."""
    nodes: tuple[int, ...] = ()
    """The path, as nodes of the unfolding."""
    highest: Number | None = None
    """If `best_threshold` is only known to be attainable: a threshold that is not."""


class Feasibility(NamedTuple):
    """What an engine can say about requirements on one model without optimising."""

    can_meet: Callable[[tuple[Requirement, ...]], bool]
    obstacle: Callable[[tuple[Requirement, ...]], Bottleneck]
    """What the first requirement runs into. It must be out of reach, and not for the other requirements alone."""


def at_each_error(largest: LargestPart) -> Feasibility:
    """For requirements that are not pooled."""
    return Feasibility(lambda requirements: largest(requirements).viable().holds, partial(_obstacle, largest))


def threshold_range(
    model: RepairModel, feasibility: Feasibility, requirements: tuple[Requirement, ...]
) -> ThresholdRange:
    """Where the highest threshold lies for which a resilient scheduler exists. It is 0 if there is none."""
    sure = with_threshold(requirements, Fraction(1))
    if feasibility.can_meet(sure):
        return ThresholdRange(number(1, model.exact), number(1, model.exact))
    if len(requirements) > 1 and not feasibility.can_meet(requirements[1:]):
        return ThresholdRange(number(0, model.exact), number(0, model.exact))
    found = feasibility.obstacle(sure)
    return ThresholdRange(found.best_threshold, found.highest or found.best_threshold)


def what_fails(feasibility: Feasibility, requirements: tuple[Requirement, ...]) -> Bottleneck:
    """The obstacle to the first requirement of a least conflict, while as many others hold as can."""
    if len(requirements) == 1:
        return feasibility.obstacle(requirements)

    def chosen(places: Sequence[int]) -> tuple[Requirement, ...]:
        return tuple(requirements[j] for j in places)

    # The verdict is known, and a time limit must not lose it.
    with time_limit(math.inf):
        conflict, held = _least_conflict(len(requirements), lambda places: feasibility.can_meet(chosen(places)))
        return replace(feasibility.obstacle(chosen((conflict[0], *held))), conflict=conflict, held=held)


def _least_conflict(count: int, can_meet: Callable[[Sequence[int]], bool]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of `count` requirements that cannot be met: a least conflict, and those that can hold if its first gives way."""
    conflict = next(([j] for j in range(count) if not can_meet([j])), list(range(count)))
    for j in conflict.copy():
        if len(conflict) > 2 and not can_meet([other for other in conflict if other != j]):
            conflict.remove(j)
    *others, last = conflict
    rest = [j for j in range(count) if j != last]
    return (last, *others), tuple(rest if rest and can_meet(rest) else others)


def within_gap(
    largest: LargestPart, requirements: tuple[Requirement, ...], found: Bottleneck, gap: float
) -> Bottleneck:
    """With the range of its best threshold no wider than `gap`. `found` is about `requirements`, not pooled."""
    if found.highest is None or found.highest - found.best_threshold <= gap:
        return found
    chosen = tuple(requirements[j] for j in (found.conflict[0], *found.held))
    known = ThresholdRange(*(Fraction(str(end)) for end in (found.best_threshold, found.highest)))
    return replace(_in_range(largest, chosen, known, gap), conflict=found.conflict, held=found.held)


def _obstacle(largest: LargestPart, requirements: tuple[Requirement, ...]) -> Bottleneck:
    try:
        return _from_least_risks(largest, requirements)
    except TooCostlyError as costly:
        known = ThresholdRange(costly.attainable, requirements[0].threshold)
    if len(requirements) > 1 and not is_overdue():
        # The other requirements are often no hindrance, and one alone needs no mixtures.
        alone = _obstacle(largest, requirements[:1]) if not _holds(largest, requirements[:1]) else None
        if alone and alone.highest is None:
            best = Fraction(str(alone.best_threshold))
            if not best or _holds(largest, with_threshold(requirements, best)):
                return alone
            known = known._replace(highest=best)
    return _in_range(largest, requirements, known, None)


def _holds(largest: LargestPart, requirements: tuple[Requirement, ...]) -> bool:
    return largest(requirements).viable().holds


def _in_range(
    largest: LargestPart, requirements: tuple[Requirement, ...], known: ThresholdRange, gap: float | None
) -> Bottleneck:
    """The error is one of those that go last before an initial state does, at the upper end of the range."""
    best, highest = narrowed(lambda threshold: _holds(largest, with_threshold(requirements, threshold)), known, gap)
    first, *others = with_threshold(requirements, fraction(highest))
    part = largest((first, *others))
    if first.threshold == 1 and first.errors is None:
        # With a mask of its own, threshold 1 fails at each error, and is not taken off the graph.
        part = largest((replace(first, errors=part.model.error), *others))
    while len(dropped := part.errors[part.slack < 0]) and (rest := part.without(dropped)).holds:
        part = rest
    path = _path(part.unfolding, part.usable, dropped)
    states = states_along(part.unfolding, path)
    own = mask(part.model.space.states, np.array(states[-1:]))
    alone = tuple(replace(each, errors=own) for each in (first, *others) if each.applies(np.array(states[-1:]))[0])
    after_others = bool((largest(alone).slack >= 0).all())
    best, highest = (number(end, part.model.exact) for end in (best, highest))
    return Bottleneck(states[-1], states, highest, True, after_others, best, nodes=tuple(path), highest=highest)


def _from_least_risks(largest: LargestPart, requirements: tuple[Requirement, ...]) -> Bottleneck:
    whole = largest(with_threshold(requirements, HALF))
    unfolding = whole.unfolding
    if not whole.holds:
        return endless(unfolding)
    if not whole.within(number(HALF, whole.model.exact)).holds:
        # The best threshold is below 1/2, where the chance of being on time is the one to sum.
        whole = largest(with_threshold(requirements, HALF / 2))
    if len(requirements) > 1:
        whole = whole.within(number(Fraction(3 * NO_LIMIT, 4), whole.model.exact))
    part, worst = _safest_part(whole)
    best = _chance(part, worst)

    # Ask for a little more, and see which errors go last before an initial state does.
    while (rest := part.without(dropped := part.errors[part.risk >= _just_below(part, worst)])).holds:
        part = rest
    path = _path(unfolding, part.usable, dropped)
    risk, free = (each.risk[np.searchsorted(each.errors, path[-1])] for each in (part, whole))
    states = states_along(unfolding, path)
    after_others = bool(free < _just_below(part, risk))
    return Bottleneck(states[-1], states, _chance(part, risk), True, after_others, best, nodes=tuple(path))


def least_bound(model: RepairModel, largest: LargestPart, requirements: tuple[Requirement, ...]) -> Fraction | None:
    """The least bound for which a resilient scheduler exists, or None if no bound suffices.

    `largest` must take requirements with any bound.
    """
    first, *others = requirements
    part = largest((*others, vacuous(model))).viable()
    # Where repairs can be made to end, a large enough bound is missed as rarely as one likes.
    if not (_can_bound_costs(part, first) if first.threshold == 1 else part.holds):
        return None
    del part
    return search_bound(model, requirements, at_each_error(largest).can_meet)


def vacuous(model: RepairModel) -> Requirement:
    """One that applies to no error, and so only asks that repairs end."""
    return Requirement(Fraction(0), HALF, errors=np.zeros_like(model.error))


def search_bound(
    model: RepairModel, requirements: tuple[Requirement, ...], can_meet: Callable[[tuple[Requirement, ...]], bool]
) -> Fraction | None:
    """The least bound of the first requirement. Unless its threshold is 1, some bound must suffice."""
    first, *others = requirements

    too_little: list[Fraction] = []
    sufficient: list[Fraction] = []

    def suffices(units: int) -> bool:
        bound = units * model.cost_unit
        report(f"trying the bound {float(bound):g}")
        try:
            is_met = can_meet((replace(first, bound=bound), *others))
        except OutOfTime:
            raise BoundSearchOutOfTime(too_little, sufficient) from None
        (sufficient if is_met else too_little).append(bound)
        return is_met

    low = -1
    high = 0
    # Once the others are past, a sure repair has no need to pay its way through any state twice.
    counted = max((each.last(model.cost_unit) for each in others), default=0)
    enough = counted + (model.space.states + 1) * int(model.cost.max())
    while not suffices(high):
        if first.threshold == 1 and high >= enough:
            return None
        low = high
        high = max(2 * high, int(model.cost[model.cost > 0].min()))
    return first_true(suffices, low, high) * model.cost_unit


class BoundSearchOutOfTime(OutOfTime):
    def __init__(self, too_little: list[Fraction], sufficient: list[Fraction]) -> None:
        sides = [f"above {numeral(max(too_little))}"] if too_little else []
        sides += [f"at most {numeral(min(sufficient))}"] if sufficient else []
        self.known = f"The least bound is {' and '.join(sides) or 'not yet known'}"
        super().__init__(*out_of_time(self.known).args)


def _safest_part(part: Part) -> tuple[Part, Number]:
    """The part whose worst risk is least, and that risk. Bisects over the risks that occur."""
    too_low: Number = -2
    while True:
        risk = part.risk
        if not len(risk):
            return part, number(0, part.model.exact)
        worst = risk.max()
        if is_overdue():
            raise TooCostlyError(_chance(part, worst))
        untried = np.sort(risk[(risk > too_low) & (risk < _just_below(part, worst))])
        if len(untried):
            limit = untried[len(untried) // 2]
            if (rest := part.within(limit)).holds:
                part = rest
            else:
                too_low = limit
            continue
        rest = part
        while rest.holds and (risky := rest.risk >= _just_below(part, worst)).any():
            rest = rest.without(rest.errors[risky])
        if not rest.holds:
            return part, worst
        part = rest


def _just_below(part: Part, risk: Number) -> Number:
    return risk - tolerances(part.risk).improvement * abs(risk)


def _chance(part: Part, risk: Number) -> Number:
    """The chance of being on time."""
    if risk == NO_LIMIT:
        return 0 * risk
    if not part.counts_misses:
        return abs(risk)
    return attainable_chance(risk)


def attainable_chance(miss: Number) -> Number:
    """1 - `miss`, where a float is rounded down so that it can be met as a threshold."""
    if not isinstance(miss, float):
        return 1 - miss
    chance = max(float(1 - miss), 0.0)
    while chance == 1 or (chance > 0 and float(1 - Fraction(repr(chance))) < miss * (1 - FLOATING.tie / 2)):
        chance = math.nextafter(chance, 0)
    return chance


def endless(unfolding: Unfolding) -> Bottleneck:
    """The nearest error whose repair cannot be made to end, wherever it might end."""
    everything = np.ones(len(unfolding.origin), bool)
    ending = _surely_reaching(unfolding, everything, unfolding.spent == IDLE)
    endless = unfolding.errors[~ending[unfolding.root[unfolding.errors]]]
    states = states_along(unfolding, _path(unfolding, everything, endless))
    zero = number(0, unfolding.model.exact)
    return Bottleneck(states[-1], states, zero, False, False, zero)


def _path(unfolding: Unfolding, usable: Mask, errors: Ints) -> list[int]:
    """Nodes from an initial one to the nearest of `errors`, through nodes that cannot avoid them."""
    left = usable.copy()
    left[unfolding.mdp.choice_start[errors]] = False
    doomed = almost_surely(unfolding.mdp, left, unfolding.spent[unfolding.owner] == IDLE) < 0
    graph = edges(unfolding.mdp, usable & doomed[unfolding.owner])
    sources = mask(unfolding.nodes, unfolding.initial)
    order = breadth_first(*graph, sources & doomed)[0]
    return shortest_path(*graph, sources & doomed, int(order[mask(unfolding.nodes, errors)[order]][0]))


def states_along(unfolding: Unfolding, path: list[int]) -> list[int]:
    steps = [node for node in path[:-1] if node >= unfolding.uncounted or unfolding.root[node] < 0]
    return [int(state) for state in unfolding.state[[*steps, path[-1]]]]


def _can_bound_costs(part: Part, requirement: Requirement) -> bool:
    """Whether the repairs that `requirement` applies to can be kept below some cost for certain, within `part`."""
    bare = part.unfolding
    idle = bare.spent == IDLE
    free = bare.model.cost[bare.origin] == 0
    while part.holds:
        # Grow the set of nodes whose further cost is bounded: by any choice into it, and by zero-cost ways into it.
        bounded = idle.copy()
        size = -1
        while size < (size := int(bounded.sum())):
            _attract(bare.mdp, part.usable, bounded)
            bounded = _surely_reaching(bare, part.usable & free, bounded)
        errors = bare.errors[(part.ending[bare.errors] >= 0) & requirement.applies(bare.state[bare.errors])]
        unbounded = errors[~bounded[bare.root[errors]]]
        if not len(unbounded):
            return True
        part = part.without(unbounded).viable()
    return False


def _surely_reaching(unfolding: Unfolding, usable: Mask, goals: Mask) -> Mask:
    """The nodes from which `goals` are reached with probability 1, whatever follows."""
    mdp = unfolding.mdp
    arrived = goals[unfolding.owner]
    source = np.repeat(unfolding.owner, np.diff(mdp.branch_start))
    halted = mdp._replace(target=np.where(goals[source], source, mdp.target))
    return almost_surely(halted, usable | arrived, arrived) >= 0


@kernel
def _attract(mdp: Mdp, usable: Mask, inside: Mask) -> None:
    """Add to `inside` each node that has a usable choice with all its targets inside, until there is none."""
    owner = row_of(mdp.choice_start)
    missing = np.zeros(len(usable), np.int64)
    first, entering = reverse(mdp.branch_start, mdp.target, len(inside))
    stack = [node for node in range(len(inside)) if inside[node]]
    for choice in entering:
        missing[choice] += 1
    while stack:
        node = stack.pop()
        for choice in entering[first[node] : first[node + 1]]:
            missing[choice] -= 1
            if missing[choice] == 0 and usable[choice] and not inside[owner[choice]]:
                inside[owner[choice]] = True
                stack.append(owner[choice])
