"""The backward pass for given plans: what a repair from each error earns in all.

    total(s, r) = reward(choice) + E[total(t, r + cost)]

Rewards should be advantages over the values of the nodes, so that the sums stay small however large those values are.
Only the epochs that one step can reach are held.
"""

import numpy as np

from prism_resilience.epochs.plans import Group, Plans, epochs_after, in_lanes, lineup_of, stage_as_mdp, stage_policy
from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.repairs import Repairs, read, repeats_of, room_for_branches
from prism_resilience.epochs.rows import Ends, Epoch, all_late, has_moved, kept, rows_ahead, rows_of
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances
from prism_resilience.numeric.arrays import Ints, Mdp, Numbers
from prism_resilience.numeric.factored import span_of
from prism_resilience.numeric.graph import breadth_first, integers, reverse
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import in_parallel, kernel, subroutine
from prism_resilience.numeric.lanes import if_above, load, same, store
from prism_resilience.numeric.total_reward import total, under


def follow(
    uncounted: UncountedMdp, ranges: EpochRanges, plans: Plans, reward: Numbers, ends: Ends | None = None
) -> Numbers:
    """A row per error and a column per plan. With no `ends`, only the rewards within range count."""
    ends = ends or Ends(np.zeros(len(ranges.totals)), np.zeros(uncounted.nodes), 0.0)
    row = rows_of(uncounted, ranges, ends)

    def one_pass(group: Group) -> Numbers:
        found, trapped = _follow(uncounted.repairs, ranges, row, plans, group, reward, ends, uncounted.roots, FLOATING)
        if trapped:
            raise PrecisionError("a plan can stay for ever among free steps, which it takes an unfolding to judge")
        return found.reshape(len(uncounted.roots), group.lanes)

    return np.hstack(in_parallel(one_pass, in_lanes(plans.plans, ranges)))


@kernel
@never_from_the_end
def _follow(
    repairs: Repairs,
    ranges: EpochRanges,
    row: Ints,
    plans: Plans,
    group: Group,
    reward: Numbers,
    ends: Ends,
    roots: Ints,
    tolerance: Tolerances,
) -> tuple[Numbers, bool]:
    """A row of `value` has a total per lane."""
    arrays, repeats, order, stage_start, turns, stiff = repairs
    matrix, state, _, choice_start, option, _, _, costs, level, levels, _ = arrays
    target = matrix.target
    probability = matrix.probability
    ahead = rows_ahead(arrays, row)
    totals, first, last, span, late_slot = ranges
    plan, lanes = group
    trapped = False
    cell_epoch, cell_first, cell_start, cells, lineup, pick, stride, usual = plans
    value = all_late(row, max(span, late_slot + 1), lanes, lanes, ends)
    after = np.empty(len(costs), np.int64)
    offset = np.empty(len(costs), np.int64)
    place = integers(len(row), -1)
    slot = len(value) // max(span, late_slot + 1)
    zero = same(0.0)
    half = same(0.5)
    tiny = same(tolerance.tiny)
    for epoch in range(len(totals) - 1, -1, -1):
        epochs_after(ranges, costs, epoch, after)
        for i in range(len(costs)):
            offset[i] = slot * (after[i] % span if after[i] < len(totals) else late_slot)
        now = slot * (epoch % span)
        store(value, now, lanes, same(ends.ending[epoch]))
        for stage in range(len(stage_start) - 1):
            begin = stage_start[stage]
            end = stage_start[stage + 1]
            if epoch < first[order[begin]] or epoch >= last[order[begin]]:
                continue
            for member in range(begin, end if end > begin + 1 else 0):
                store(value, now + row[order[member]] * lanes, lanes, zero)
            if stiff and turns[stage] == 0:
                at = Epoch(epoch, now, offset)
                trapped |= _solve_cycle(stiff, repairs, stage, at, row, value, plans, group, reward, place, tolerance)
                continue
            for _ in range(1 if end == begin + 1 else 4 * turns[stage] + end - begin):
                moved = False
                for member in range(begin, end):
                    node = order[member]
                    own = now + row[node] * lanes
                    cell = cell_epoch[epoch] - cell_first[node]
                    is_cell = cell_epoch[epoch] >= 0 and 0 <= cell < cells[node]
                    if not is_cell and usual[node] < 0:
                        continue
                    cell = lineup_of(lineup, cell_start[node] + cell) * stride + plan if is_cell else 0
                    found = zero
                    previous = -1
                    taken = load(pick, cell, lanes) if is_cell else same(usual[node] - choice_start[node])
                    before = load(value, own, lanes) if end > begin + 1 else zero
                    # Neighbouring plans mostly agree, and a choice is worked out once for each run of them.
                    for lane in range(lanes if is_cell else 1):
                        choice = choice_start[node] + pick[cell + lane] if is_cell else usual[node]
                        if choice == previous:
                            continue
                        times = repeats_of(repeats, choice)
                        base = offset[level[choice]]
                        if times != 1:
                            # A free self-loop must add nothing.
                            store(value, own, lanes, zero)
                            trapped |= times == 0
                        earned = same(reward[choice])
                        previous = choice
                        low, split, gap, high = span_of(matrix, state[node], option[choice])
                        for j in range(low, high):
                            k = j if j < split else j + gap
                            there = (offset[levels[k]] if len(levels) else base) + ahead[target[k]] * lanes
                            earned = earned + probability[k] * load(value, there, lanes)
                        found = if_above(half, abs(taken - same(choice - choice_start[node])), times * earned, found)
                    store(value, own, lanes, kept(found, tiny, zero))
                    moved = moved or (end > begin + 1 and has_moved(before, load(value, own, lanes)))
                if not moved:
                    break
    at_roots = np.empty(len(roots) * lanes)
    for i in range(len(roots)):
        store(at_roots, i * lanes, lanes, load(value, row[roots[i]] * lanes, lanes))
    return at_roots, trapped


@subroutine
def _solve_cycle(
    stiff: bool | None,
    repairs: Repairs,
    stage: int,
    epoch: Epoch,
    row: Ints,
    value: Numbers,
    plans: Plans,
    group: Group,
    reward: Numbers,
    place: Ints,
    tolerance: Tolerances,
) -> bool:
    """Solve a zero-cost cycle by elimination, lane by lane. Returns whether a plan is trapped in it."""
    if stiff is None:
        return False
    room = room_for_branches(repairs.arrays)
    lanes = group.lanes
    members = repairs.order[repairs.stage_start[stage] : repairs.stage_start[stage + 1]]
    mdp, leak, origin = stage_as_mdp(repairs, stage, place)
    earned = np.empty(len(leak))
    for lane in range(lanes):
        policy = stage_policy(repairs, stage, mdp, plans, epoch.number, group.first + lane)
        if _is_trap(mdp, leak, policy, tolerance):
            return True
        for node in range(len(members)):
            i = policy[node]
            if i >= 0:
                earned[i] = reward[origin[i]]
                for k in range(read(repairs.arrays, members[node], origin[i], room)):
                    there = epoch.offset[room.level[k]] + row[room.target[k]] * lanes + lane
                    earned[i] += room.probability[k] * value[there]
        found = total(mdp, leak, earned, policy, tolerance).high
        for i in range(len(members)):
            own = epoch.now + row[members[i]] * lanes + lane
            store(value, own, 1, kept(same(found[i]), same(tolerance.tiny), same(0.0)))
    return False


@subroutine
def _is_trap(mdp: Mdp, leak: Numbers, policy: Ints, tolerance: Tolerances) -> bool:
    (start, column, _), leaves = under(mdp, leak, policy, tolerance)
    left = np.empty(len(policy), np.bool_)
    for node in range(len(policy)):
        left[node] = leaves[node] > 0
    before, source = reverse(start, column, len(policy))
    return len(breadth_first(before, source, left)[0]) < len(policy)
