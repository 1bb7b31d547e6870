"""Measures a scheduler one block at a time: each error's repair is a transient chain, and the nodes make another."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import Tolerances, filled, fraction, tolerances
from prism_resilience.numeric.arrays import (
    Ints,
    Mask,
    Mdp,
    Number,
    Numbers,
    Rows,
    entries,
    join_rows,
    owners,
    row_sums,
    starts,
    take_rows,
)
from prism_resilience.numeric.elimination import System
from prism_resilience.numeric.graph import breadth_first, grown, integers, mask, reachable, reverse
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import batches, in_parallel, kernel, subroutine
from prism_resilience.numeric.linear import acyclic_visits, visits
from prism_resilience.numeric.long_run import LongRun, averages, cut, frequencies
from prism_resilience.scheduler.evaluation import (
    Average,
    Frequencies,
    Performance,
    UndecidedError,
)
from prism_resilience.scheduler.unfolded.decisions import Decisions, PlanNodes, Tables, follow, tables
from prism_resilience.scheduler.unfolded.inducing import induce


class _Drawn(NamedTuple):
    """Repairs, each by its node (e, 0), the plan that it follows, and the chance that the error draws this plan."""

    root: Ints
    plan: Ints
    chance: Numbers


class _Terms(NamedTuple):
    """What is added up along a repair."""

    spent: Ints
    origin: Ints
    overruns: Mask
    cost: Ints
    duration: Numbers
    payoff: Numbers
    last: Ints
    """Per requirement, the highest total that may be on time."""
    start: Ints
    """Per requirement, where its soft deadline begins in the two arrays below, or -1."""
    late: Numbers
    on_time: Numbers


class _Repairs(NamedTuple):
    """Per plan that an error draws: the chance of each node at which the block is left, and of never leaving (the
    column after them). All figures are weighted by the chance of the draw.
    """

    exits: Rows
    duration: Numbers
    payoff: Numbers
    on_time: Numbers
    """An entry per requirement for each."""
    miss: Numbers
    undecided: Ints


def measure(decisions: Decisions, requirements: Sequence[Requirement], guess: LongRun | None = None) -> Performance:
    """`guess` is per uncounted node."""
    unfolding = decisions.unfolding
    count = len(requirements)
    model = unfolding.model
    uncounted = unfolding.uncounted
    errors = unfolding.errors
    tolerance = tolerances(model.payoff)
    one = filled(1, 1, model.payoff)
    operational = model.operational[unfolding.state[:uncounted]]
    draws = take_rows(decisions.draws, errors)
    parts = _solve_blocks(decisions, errors, requirements)

    # The chain of nodes, in which a whole repair is one move, and a last node for repairs that never leave a block.
    plain = take_rows(decisions.shared, np.arange(uncounted))
    first, branches = entries(unfolding.mdp.branch_start, plain.column)
    chance = np.repeat(plain.value, np.diff(first)) * unfolding.mdp.probability[branches]
    row = np.arange(uncounted + 1)
    row[errors] = uncounted + 1 + np.arange(len(errors))
    steps_of_nodes = Rows(first[plain.start], unfolding.mdp.target[branches], chance)
    trap = Rows(np.array([0, 1]), np.array([uncounted]), one)
    moves = join_rows([steps_of_nodes, trap, *(part.exits for part in parts)])
    moves = take_rows(
        moves._replace(start=moves.start[np.append(np.arange(uncounted + 1), uncounted + 1 + draws.start)]), row
    )
    taken = unfolding.origin[plain.column]
    chosen = np.diff(plain.start) > 0
    duration = filled(uncounted + 1, 1, one)
    if model.duration is not None:
        duration[:-1][chosen] = row_sums(plain.start, plain.value * model.duration[taken])[chosen]
    payoff = np.append(row_sums(plain.start, plain.value * model.payoff[taken]), 0 * one)
    undecided = np.where(np.diff(moves.start) == 0, np.arange(uncounted + 1), -1)
    lasts, earns, on_time, miss, gaps = (np.concatenate(field) for field in list(zip(*parts, strict=True))[1:])
    duration[errors] = row_sums(draws.start, lasts)
    payoff[errors] = row_sums(draws.start, earns)
    np.maximum.at(undecided, errors[owners(draws.start)], gaps)

    met = reachable(moves.start, moves.column, mask(uncounted + 1, unfolding.initial))
    if (undecided[met] >= 0).any():
        raise UndecidedError(unfolding, int(undecided[met].max()))
    reached = cut(moves, met, met).moves
    seen = met[errors]
    if met[uncounted] and model.payoff[~np.repeat(model.operational, np.diff(model.space.choice_start))].any():
        # A repair that never leaves its block may go on earning there, which only the whole chain shows.
        availability = induce(decisions).averages(model.payoff).min()
    else:
        average = filled(uncounted + 1, 0, one)
        guess = guess.at(np.flatnonzero(met)) if guess and not met[uncounted] else None
        average[met] = averages(reached, duration[met], payoff[met], tolerance, guess)
        availability = average[unfolding.initial].min()
    states = unfolding.state[errors[seen]]
    ends = _repairs_end(moves, np.append(operational, False))
    chances = [
        (row_sums(draws.start, on_time[j::count])[seen], row_sums(draws.start, miss[j::count])[seen])
        for j in range(count)
    ]

    def error_frequencies() -> Frequencies:
        label, often = frequencies(reached)
        node = (np.cumsum(met) - 1)[errors[seen]]
        return Frequencies(label[node], often[node])

    return Performance(availability, met[:uncounted], states, ends[errors[seen]], chances, error_frequencies)


def late_chances(decisions: Decisions, error: int, requirements: Sequence[Requirement]) -> Numbers:
    """Per requirement, for a repair that starts at the state `error`."""
    errors = decisions.unfolding.errors
    parts = _solve_blocks(decisions, errors[decisions.unfolding.state[errors] == error], requirements)
    per_plan = np.concatenate([part.miss for part in parts]).reshape(-1, len(requirements))
    return np.asarray(per_plan.sum(axis=0))


def average_in_blocks(decisions: Decisions, amount: Numbers) -> Average:
    """The highest over the initial states. `measure` gives the lowest, so it gets the amount as a loss."""
    unfolding = replace(decisions.unfolding, model=replace(decisions.model, payoff=-amount))
    found = measure(replace(decisions, unfolding=unfolding), [Requirement(unfolding.bound, Fraction(1))])
    return Average(-fraction(found.availability))


def _solve_blocks(decisions: Decisions, errors: Ints, requirements: Sequence[Requirement]) -> list[_Repairs]:
    """The repairs under each plan that these uncounted nodes draw, in batches."""
    unfolding = decisions.unfolding
    model = unfolding.model
    scheduler = tables(decisions)
    terms = _terms(unfolding, requirements)
    operational = model.operational[unfolding.state[: unfolding.uncounted]]
    draws = take_rows(decisions.draws, errors)
    roots = unfolding.root[errors][owners(draws.start)]

    def repairs(batch: Ints) -> _Repairs:
        drawn = _Drawn(roots[batch], draws.column[batch], draws.value[batch])
        return _repairs(scheduler, terms, operational, drawn, tolerances(model.payoff))

    return in_parallel(repairs, batches(np.arange(len(roots)), unfolding.mdp.probability))


def _terms(unfolding: Unfolding, requirements: Sequence[Requirement]) -> _Terms:
    model = unfolding.model
    deadlines = [each.deadline for each in requirements]
    start = np.where(
        [each is None for each in deadlines],
        -1,
        starts(np.array([len(each.late) if each else 0 for each in deadlines]))[:-1],
    )
    return _Terms(
        unfolding.spent,
        unfolding.origin,
        unfolding.overruns,
        model.cost,
        model.durations,
        model.payoff,
        np.array([each.last(model.cost_unit) for each in requirements], np.int64),
        start,
        np.concatenate([model.payoff[:0], *(each.late for each in deadlines if each)]),
        np.concatenate([model.payoff[:0], *(each.on_time for each in deadlines if each)]),
    )


def _repairs_end(moves: Rows, operational: Mask) -> Mask:
    """Per uncounted node, whether an operational one follows with probability 1."""
    pending = np.where(np.repeat(operational, np.diff(moves.start)), -1, moves.column)
    backwards = reverse(moves.start, pending, len(operational))
    return ~reachable(*backwards, ~reachable(*backwards, operational))


@kernel
@never_from_the_end
def _repairs(scheduler: Tables, terms: _Terms, operational: Mask, drawn: _Drawn, tolerance: Tolerances) -> _Repairs:
    _, branch_start, target, probability = scheduler.mdp
    uncounted = len(operational)
    size = len(drawn.root)
    kind = probability.dtype
    place = integers(len(scheduler.mdp.choice_start) - 1, -1)
    slot = integers(uncounted + 1, -1)
    start = np.zeros(size + 1, np.int64)
    column = np.empty(1, np.int64)
    value = np.empty(1, kind)
    spent, origin, overruns, cost, lasts, earns, last, soft, late, timely = terms
    judges = len(terms.last)
    duration = np.zeros(size, kind)
    payoff = np.zeros(size, kind)
    on_time = np.zeros(size * judges, kind)
    miss = np.zeros(size * judges, kind)
    undecided = integers(size, -1)
    count = 0
    for i in range(size):
        plan = follow(scheduler, drawn.plan[i], drawn.root[i : i + 1], place)
        first, choice, coin = plan.decision
        seen, trapped = _visits(_block_chain(scheduler.mdp, uncounted, plan, place), drawn.chance[i], tolerance)
        most = count + min(uncounted, len(target)) + 1
        column = grown(column, most)
        value = grown(value, most)
        never = tolerance.zero
        for row in range(len(plan.node)):
            place[plan.node[row]] = -1
            if first[row] == first[row + 1]:
                undecided[i] = plan.node[row]
            if trapped[row]:
                never += seen[row]
                duration[i] += seen[row]
                continue
            for k in range(first[row], first[row + 1]):
                uses = seen[row] * coin[k]
                taken = origin[choice[k]]
                leaving = tolerance.zero
                duration[i] += uses * lasts[taken]
                payoff[i] += uses * earns[taken]
                for branch in range(branch_start[choice[k]], branch_start[choice[k] + 1]):
                    there = target[branch]
                    if there < uncounted:
                        flow = max(uses * probability[branch], tolerance.tiny)
                        leaving += flow
                        if slot[there] < start[i]:
                            slot[there] = count
                            column[count] = there
                            value[count] = 0
                            count += 1
                        value[slot[there]] += flow
                total = spent[plan.node[row]] + cost[taken]
                for j in range(judges if leaving > 0 else 0):
                    if total > last[j] or overruns[choice[k]]:
                        miss[i * judges + j] += leaving
                    elif soft[j] < 0:
                        on_time[i * judges + j] += leaving
                    else:
                        on_time[i * judges + j] += leaving * timely[soft[j] + total]
                        if late[soft[j] + total] > 0:
                            miss[i * judges + j] += max(leaving * late[soft[j] + total], tolerance.tiny)
        if never > 0:
            for j in range(judges):
                miss[i * judges + j] += never
            column[count] = uncounted
            value[count] = never
            count += 1
        start[i + 1] = count
    exits = Rows(start, column[:count].copy(), value[:count].copy())
    return _Repairs(exits, duration, payoff, on_time, miss, undecided)


@subroutine
@never_from_the_end
def _block_chain(mdp: Mdp, uncounted: int, plan: PlanNodes, place: Ints) -> System:
    """The chain on the nodes of a plan, which is left on entering an uncounted node."""
    _, branch_start, target, probability = mdp
    first, choice, coin = plan.decision
    size = len(plan.node)
    count = 0
    for taken in choice:
        count += branch_start[taken + 1] - branch_start[taken]
    start = np.zeros(size + 1, np.int64)
    column = np.empty(count, np.int64)
    value = np.empty(count, coin.dtype)
    leak = np.zeros(size, coin.dtype)
    count = 0
    for row in range(size):
        for k in range(first[row], first[row + 1]):
            for branch in range(branch_start[choice[k]], branch_start[choice[k] + 1]):
                if target[branch] < uncounted:
                    leak[row] += coin[k] * probability[branch]
                else:
                    column[count] = place[target[branch]]
                    value[count] = coin[k] * probability[branch]
                    count += 1
        start[row + 1] = count
    return System(Rows(start, column[:count], value[:count]), leak)


@subroutine
def _visits(system: System, chance: Number, tolerance: Tolerances) -> tuple[Numbers, Mask]:
    """The visits to each node if the first is entered with this chance, and which nodes cannot leave.

    A run is cut short on entering one of those.
    """
    (start, column, _), leak = system
    inflow = np.zeros(len(leak), leak.dtype)
    trapped = np.zeros(len(leak), np.bool_)
    inflow[0] = chance
    seen = acyclic_visits(system, inflow, tolerance)
    if len(seen):
        return seen, trapped
    leaves = np.empty(len(leak), np.bool_)
    for node in range(len(leak)):
        leaves[node] = leak[node] > 0
    before, source = reverse(start, column, len(leak))
    parent = breadth_first(before, source, leaves)[1]
    for node in range(len(leak)):
        if parent[node] < 0:
            trapped[node] = True
            leak[node] = tolerance.one
            for k in range(start[node], start[node + 1]):
                column[k] = node
    return visits(system, inflow, tolerance), trapped
