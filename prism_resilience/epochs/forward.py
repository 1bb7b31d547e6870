"""The forward pass: how often repairs take each choice, summed over the plans and the epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.plans import Group, Plans, epochs_after, in_lanes, lineup_of, stage_as_mdp, stage_policy
from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.repairs import Repairs, repeats_of
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.factored import span_of
from prism_resilience.numeric.graph import integers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import in_parallel, kernel, subroutine
from prism_resilience.numeric.lanes import if_above, lane_sum, load, prefetch, same, store
from prism_resilience.numeric.linear import visits
from prism_resilience.numeric.total_reward import under

_AHEAD = 12
"""Without lineups the cells of one epoch lie far apart in memory, so they are fetched this many nodes early."""


class Flows(NamedTuple):
    uses: Numbers
    """Per choice, how often it is taken within range."""
    overflow: Numbers
    """Per node, how often a repair leaves the range there."""


def flows(uncounted: UncountedMdp, ranges: EpochRanges, groups: Sequence[Plans], inflow: Numbers) -> Flows:
    """`inflow` has a row per error, and a column for each plan of the groups in turn. No plan may be trapped.

    The figures are good enough for weights: a billionth may be lost in a zero-cost cycle.
    """
    jobs = []
    begin = 0
    for plans in groups:
        own = inflow[:, begin : (begin := begin + plans.plans)]
        jobs += [(plans, group, own[:, group.plans].ravel()) for group in in_lanes(plans.plans, ranges)]
    row = np.cumsum(ranges.last > ranges.first) - 1
    found = in_parallel(lambda job: _forward(uncounted.repairs, ranges, row, *job, uncounted.roots, FLOATING), jobs)
    uses, overflow = found[0]
    for part in found[1:]:
        uses += part.uses
        overflow += part.overflow
    return Flows(uses, overflow)


@kernel
@never_from_the_end
def _forward(
    repairs: Repairs,
    ranges: EpochRanges,
    row: Ints,
    plans: Plans,
    group: Group,
    inflow: Numbers,
    roots: Ints,
    tolerance: Tolerances,
) -> Flows:
    """A row of `arrived` has a number per lane."""
    arrays, repeats, order, stage_start, turns, stiff = repairs
    matrix, state, idle, choice_start, option, _, from_late, costs, level, levels, _ = arrays
    totals, first, last, span, _ = ranges
    plan, lanes = group
    cell_epoch, cell_first, cell_start, cells, lineup, pick, stride, usual = plans
    slot = (row[len(row) - 1] + 1) * lanes
    arrived = np.zeros(span * slot)
    uses = np.zeros(len(option))
    overflow = np.zeros(len(row))
    after = np.empty(len(costs), np.int64)
    offset = np.empty(len(costs), np.int64)
    place = integers(len(row), -1)
    zero = same(0.0)
    half = same(0.5)
    for i in range(len(roots)):
        for lane in range(lanes):
            if last[roots[i]] > first[roots[i]]:
                arrived[row[roots[i]] * lanes + lane] += inflow[i * lanes + lane]
            else:
                overflow[roots[i]] += inflow[i * lanes + lane]
    for epoch in range(len(totals)):
        epochs_after(ranges, costs, epoch, after)
        for i in range(len(costs)):
            offset[i] = slot * (after[i] % span)
        now = slot * (epoch % span)
        for stage in range(len(stage_start) - 2, -1, -1):
            begin = stage_start[stage]
            end = stage_start[stage + 1]
            if epoch < first[order[begin]] or epoch >= last[order[begin]]:
                continue
            solved = turns[stage] == 0
            if stiff and solved:
                _visit_cycle(stiff, repairs, stage, epoch, row, now, arrived, plans, group, place, tolerance)
            for member in range((end - begin) * max(turns[stage] // 2, 1)):
                node = order[end - 1 - member % (end - begin)] if end > begin + 1 else order[begin]
                here = load(arrived, now + row[node] * lanes, lanes)
                cell = cell_epoch[epoch] - cell_first[node]
                soon = order[max(begin - _AHEAD, 0)]
                if not len(lineup):
                    prefetch(pick, (cell_start[soon] + cell_epoch[epoch] - cell_first[soon]) * stride + plan)
                if lane_sum(here) == 0:
                    continue
                taken = same(usual[node] - choice_start[node])
                if cell_epoch[epoch] >= 0 and 0 <= cell < cells[node]:
                    taken = load(pick, lineup_of(lineup, cell_start[node] + cell) * stride + plan, lanes)
                for choice in range(choice_start[node], choice_start[node + 1]):
                    flow = if_above(half, abs(taken - same(choice - choice_start[node])), here, zero)
                    flow = (1.0 if solved else repeats_of(repeats, choice)) * flow
                    used = lane_sum(flow)
                    if used == 0:
                        continue
                    uses[choice] += used
                    low, split, gap, high = span_of(matrix, state[node], option[choice])
                    for j in range(low, high):
                        k = j if j < split else j + gap
                        there = from_late[matrix.target[k]]
                        chance = matrix.probability[k]
                        cost = levels[k] if len(levels) else level[choice]
                        if there < idle or (solved and after[cost] == epoch and place[there] >= 0):
                            continue
                        if after[cost] >= last[there]:
                            overflow[there] += chance * used
                            continue
                        at = offset[cost] + row[there] * lanes
                        store(arrived, at, lanes, load(arrived, at, lanes) + chance * flow)
                store(arrived, now + row[node] * lanes, lanes, zero)
            for member in range(begin, end if end > begin + 1 else 0):
                place[order[member]] = -1
                store(arrived, now + row[order[member]] * lanes, lanes, zero)
    return Flows(uses, overflow)


@subroutine
def _visit_cycle(
    stiff: bool | None,
    repairs: Repairs,
    stage: int,
    epoch: int,
    row: Ints,
    now: int,
    arrived: Numbers,
    plans: Plans,
    group: Group,
    place: Ints,
    tolerance: Tolerances,
) -> None:
    """Turn what arrives in a zero-cost cycle into its visits, and mark its nodes in `place`."""
    if stiff is None:
        return
    members = repairs.order[repairs.stage_start[stage] : repairs.stage_start[stage + 1]]
    mdp, leak, _ = stage_as_mdp(repairs, stage, place)
    inflow = np.empty(len(members))
    for lane in range(group.lanes):
        entered = False
        for i in range(len(members)):
            inflow[i] = arrived[now + row[members[i]] * group.lanes + lane]
            place[members[i]] = i
            entered |= inflow[i] > 0
        if entered:
            policy = stage_policy(repairs, stage, mdp, plans, epoch, group.first + lane)
            seen = visits(under(mdp, leak, policy, tolerance), inflow, tolerance)
            for i in range(len(members)):
                arrived[now + row[members[i]] * group.lanes + lane] = seen[i]
