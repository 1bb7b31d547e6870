"""Random real-clock plans, and what they achieve by dense matrix exponentials."""

import random
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from prism_resilience.api.options import read_options
from prism_resilience.api.problem import Problem
from prism_resilience.numeric.arrays import Rows, starts
from prism_resilience.scheduler.real.plans import Edge, RealClockPlans, Switches


def timed_of(model, **keywords):
    return Problem(model, read_options(keywords)).timed


def random_plans(timed, seed, bound):
    """Two plans that switch among the choices and a fair coin, at edges of both kinds."""
    dice = random.Random(seed)
    space = timed.jumps.space
    edges = (
        Edge(Fraction(0)),
        Edge(Fraction(0), True),
        Edge(Fraction(7, 10)),
        Edge(Fraction(1), True),
        Edge(bound + 1),
    )
    options, count = [], []
    for first, last in pairwise(space.choice_start.tolist()):
        own = [[choice] for choice in range(first, last)] + [list(range(first, last))] * (last > first + 1 and seed % 2)
        options += own
        count.append(len(own))
    switches = [
        (plan, state, edge, dice.randrange(count[state]))
        for plan in range(2)
        for state in range(space.states)
        for edge in range(len(edges) - 1)
        if count[state] > 1 and dice.random() < 0.6
    ]
    errors = int(timed.jumps.error.sum())
    return RealClockPlans(
        timed,
        bound,
        starts(np.array(count)),
        Rows(
            starts(np.array([len(each) for each in options])),
            np.concatenate(options),
            np.array([1 / len(each) for each in options for _ in each]),
        ),
        np.array([dice.randrange(each) for each in count]),
        np.array([dice.randrange(each) for each in count]),
        edges,
        Switches(*np.array(switches, np.int64).reshape(-1, 4).T.copy()),
        Rows(starts(2 * timed.jumps.error), np.tile([0, 1], errors), np.tile([0.25, 0.75], errors)),
    )


def by_matrices(plans, bound):
    """The availability, and per error the chance of being on time and how often it occurs. Repairs must end.

    A repair remembers its lumps, and its clock has the rest of the cost. A row of `value` has the payoff, the time,
    the chance of being on time, and the chance of ending in each state.
    """
    timed = plans.timed
    model = timed.jumps
    size = model.space.states
    horizon = max(plans.edges[-1].cost, bound)
    levels = int(horizon / model.cost_unit) + 2 if timed.has_lumps else 1
    costs = {edge.cost for edge in plans.edges} | {bound}
    times = sorted({max(cost - level * model.cost_unit, 0) for cost in costs for level in range(levels)})
    paying = np.tile(timed.paying & ~model.operational, levels)
    free = np.tile(timed.repairing, levels) & ~paying
    speed = np.tile(timed.rate / np.where(timed.paying, timed.cost_rate, 1), levels)[paying]

    def branches(state, place):
        _, branch_start, target, probability = model.space.mdp
        option = plans.option_start[state] + place
        for k in range(*plans.options.start[option : option + 2]):
            choice = plans.options.column[k]
            for j in range(*branch_start[choice : choice + 2]):
                yield choice, target[j], plans.options.value[k] * probability[j]

    def step(plan, accrued):
        """The jumps of the paying states and their rewards, and what gives the free states their values."""
        moves, reward = np.zeros((levels * size, levels * size)), np.zeros((levels * size, 3 + size))
        for row in np.flatnonzero(paying | free):
            level, state = divmod(row, size)
            edge = plans.edge_at(accrued + level * model.cost_unit)
            for choice, target, chance in branches(state, plans.places(np.array(state), plan, edge)):
                paid = min(level + model.cost[choice], levels - 1)
                reward[row, :2] += chance * np.array([model.payoff[choice], model.duration[choice]])
                if model.operational[target]:
                    reward[row, 2] += chance * (accrued + paid * model.cost_unit <= bound)
                    reward[row, 3 + target] += chance
                else:
                    moves[row, paid * size + target] += chance
        passing = np.linalg.solve(
            np.eye(free.sum()) - moves[free][:, free], np.c_[moves[free][:, paying], reward[free]]
        )
        jumps = np.c_[moves[paying][:, paying], reward[paying]] + moves[paying][:, free] @ passing
        return jumps, passing

    count = int(paying.sum())
    repair = np.zeros((size, 3 + size))
    for plan in range(plans.plans):
        jumps, _ = step(plan, horizon + 1)
        known = np.r_[np.linalg.solve(np.eye(count) - jumps[:, :count], jumps[:, count:]), np.eye(3 + size)]
        for start, end in reversed(list(pairwise(times))):
            generator = np.zeros((len(known), len(known)))
            generator[:count] = speed[:, None] * (step(plan, (start + end) / 2)[0] - np.eye(count, len(known)))
            known = expm(generator * float(end - start)) @ known
        value = np.zeros((levels * size, 3 + size))
        value[paying] = known[:count]
        value[free] = step(plan, Fraction(0))[1] @ known
        drawn = np.repeat(np.arange(size), np.diff(plans.draw.start))[plans.draw.column == plan]
        repair[drawn] += plans.draw.value[plans.draw.column == plan, None] * value[drawn]

    for state in np.flatnonzero(~model.error):
        for choice, target, chance in branches(state, plans.idle[state]):
            repair[state, :2] += chance * np.array([model.payoff[choice], model.duration[choice]])
            repair[state, 3 + target] += chance
    limit = (repair[:, 3:] + np.eye(size)) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    time = limit @ repair[:, 1]
    gain = limit @ repair[:, 0] / np.where(time > 0, time, 1)
    return (limit @ gain)[model.space.initial].min(), repair[:, 2], limit.diagonal()
