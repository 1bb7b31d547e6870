"""The backward pass that chooses: for each of some multipliers, the plan that maximises  value - multiplier * risk.

    value(s, r) = reward(choice) + E[value(t, r + cost)]        risk(s, r) = E[risk(t, r + cost)]

The value is 0 where a repair ends or leaves the range, so rewards are advantages over the values of the nodes.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.plans import (
    Plans,
    cell_of,
    epochs_after,
    in_lanes,
    memoryless,
    stage_as_mdp,
    stage_policy,
)
from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.repairs import Repairs, read, repeats_of, room_for_branches
from prism_resilience.epochs.rows import Ends, Epoch, all_late, has_moved, kept, rows_ahead, rows_of
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, starts
from prism_resilience.numeric.graph import integers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import in_parallel, kernel, subroutine
from prism_resilience.numeric.lanes import if_above, load, same, store
from prism_resilience.numeric.total_reward import maximise, total

SAFEST = 1e250
"""The multiplier at which value decides only between choices of the same risk."""
_SAME_RISK = 1e-13
"""Risks that differ by less than this share are taken to be equal."""


class Best(NamedTuple):
    value: Numbers
    risk: Numbers
    """A row per error, and a column per multiplier."""
    groups: list[Plans]
    """Of n groups, the k-th has the plans for every n-th multiplier from the k-th on."""

    @property
    def order(self) -> Ints:
        """For the plans of one group after another, the places of their multipliers."""
        every = np.arange(self.value.shape[1])
        return np.concatenate([every[first :: len(self.groups)] for first in range(len(self.groups))])


class Multipliers(NamedTuple):
    size: Numbers
    """A row per region, and a column per plan."""
    region: Ints
    """Per node."""
    risk: Numbers
    """A row per epoch, and a column per plan: the risk of ending there."""
    overrun: float
    """The risk of leaving the range."""


class _Task(NamedTuple):
    reward: Numbers
    usable: Mask
    multiplier: Numbers
    """Region by region, one per lane."""
    region: Ints
    ending: Numbers
    """Epoch by epoch, one risk per lane."""
    margin: float


def best_plans(
    uncounted: UncountedMdp,
    ranges: EpochRanges,
    reward: Numbers,
    usable: Mask,
    choice: Ints,
    multipliers: Multipliers,
    margin: float = 0.0,
    record: bool = True,
) -> Best:
    """`choice` must end every repair. It is kept unless another is better by more than `margin`."""
    cells = (ranges.last - ranges.first) * ((np.diff(uncounted.choice_start) > 1) & (choice >= 0)) * record
    sizes, region, ending, overrun = multipliers
    count = sizes.shape[1]
    risk = Ends(ending[:, 0].copy(), np.full(uncounted.nodes, overrun), overrun)
    start = starts(cells)
    row = rows_of(uncounted, ranges, risk)
    passes = len(in_lanes(count, ranges))
    found = np.empty((len(uncounted.roots), 2, count))

    def one_pass(first: int) -> Plans:
        own = sizes[:, first::passes].flatten()
        lanes = len(range(first, count, passes))
        pick = np.zeros(start[-1] * lanes, np.uint16)
        plans = memoryless(ranges, choice, lanes)._replace(first=ranges.first, start=start, cells=cells, pick=pick)
        task = _Task(reward, usable, own, region, ending[:, first::passes].flatten(), margin)
        at_roots = _choose(uncounted.repairs, ranges, row, plans, task, risk, uncounted.roots, FLOATING)
        found[:, :, first::passes] = at_roots.reshape(len(found), 2, lanes)
        return plans

    groups = in_parallel(one_pass, range(passes))
    return Best(found[:, 0], found[:, 1], groups)


@kernel
@never_from_the_end
def _choose(
    repairs: Repairs,
    ranges: EpochRanges,
    row: Ints,
    plans: Plans,
    task: _Task,
    ends: Ends,
    roots: Ints,
    tolerance: Tolerances,
) -> Numbers:
    """A row of `value` has a total reward per lane and then a risk per lane. No option may mix choices."""
    arrays, repeats, order, stage_start, turns, stiff = repairs
    (_, branch_start, common_start, target, probability), state, _, choice_start, option = arrays[:5]
    costs = arrays.costs
    level = arrays.level
    ahead = rows_ahead(arrays, row)
    reward, usable, multiplier, region, ending, margin = task
    totals, first, last, span, late_slot = ranges
    _, _, cell_start, cells, _, pick, lanes, usual = plans
    width = 2 * lanes
    value = all_late(row, max(span, late_slot + 1), 2 * lanes, lanes, ends)
    after = np.empty(len(costs), np.int64)
    offset = np.empty(len(costs), np.int64)
    place = integers(len(row), -1)
    slot = len(value) // max(span, late_slot + 1)
    zero = same(0.0)
    half = same(0.5)
    tiny = same(tolerance.tiny)
    enough = same(margin)
    for epoch in range(len(totals) - 1, -1, -1):
        epochs_after(ranges, costs, epoch, after)
        for i in range(len(costs)):
            offset[i] = slot * (after[i] % span if after[i] < len(totals) else late_slot)
        now = slot * (epoch % span)
        store(value, now + lanes, lanes, load(ending, epoch * lanes, lanes))
        for stage in range(len(stage_start) - 1):
            begin = stage_start[stage]
            end = stage_start[stage + 1]
            if epoch < first[order[begin]] or epoch >= last[order[begin]]:
                continue
            for member in range(begin, end if end > begin + 1 else 0):
                if usual[order[member]] >= 0:
                    store(value, now + row[order[member]] * width, lanes, zero)
                    store(value, now + row[order[member]] * width + lanes, lanes, zero)
            if stiff and turns[stage] == 0:
                _solve_cycle(
                    stiff, repairs, stage, Epoch(epoch, now, offset), row, value, plans, task, place, tolerance
                )
                continue
            for again in range(1 if end == begin + 1 else 4 * turns[stage] + end - begin):
                moved = False
                for member in range(begin, end):
                    node = order[member]
                    least = choice_start[node]
                    incumbent = usual[node]
                    own = now + row[node] * width
                    if incumbent < 0:
                        continue
                    cell = (cell_start[node] + epoch - first[node]) * lanes
                    multipliers = load(multiplier, region[node] * lanes, lanes)
                    best_value = best_risk = taken = bonus = old_value = old_risk = common_value = common_risk = zero
                    known = -1
                    if end > begin + 1:
                        old_value = load(value, own, lanes)
                        old_risk = load(value, own + lanes, lanes)
                    # Within a cycle the last pick wins ties, or rounding could keep the risk from ever settling.
                    held = load(pick, cell, lanes) if again > 0 and cells[node] > 0 else same(-1.0)
                    for turn in range(choice_start[node + 1] - least):
                        # The incumbent goes first, so that it wins ties.
                        choice = incumbent if turn == 0 else least if least + turn == incumbent else least + turn
                        if not usable[choice]:
                            continue
                        times = repeats_of(repeats, choice)
                        base = offset[level[choice]]
                        if times != 1:
                            # A free self-loop must add nothing.
                            store(value, own, lanes, zero)
                            store(value, own + lanes, lanes, zero)
                        if base != known:
                            known = base
                            common_value = zero
                            common_risk = zero
                            for k in range(common_start[state[node]], common_start[state[node] + 1]):
                                there = base + ahead[target[k]] * width
                                common_value = common_value + probability[k] * load(value, there, lanes)
                                common_risk = common_risk + probability[k] * load(value, there + lanes, lanes)
                        earned = common_value + same(reward[choice])
                        risk = common_risk
                        this = same(choice - least)
                        for k in range(branch_start[option[choice]], branch_start[option[choice] + 1]):
                            there = base + ahead[target[k]] * width
                            earned = earned + probability[k] * load(value, there, lanes)
                            risk = risk + probability[k] * load(value, there + lanes, lanes)
                        earned = times * earned
                        risk = times * risk
                        extra = if_above(half, abs(held - this), 4.0 * enough, zero)
                        wins = half
                        if turn > 0:
                            more = if_above(abs(risk - best_risk), _SAME_RISK * abs(risk), risk - best_risk, zero)
                            wins = (earned - best_value) + (extra - bonus - enough) - multipliers * more
                        best_value = if_above(wins, zero, earned, best_value)
                        bonus = if_above(wins, zero, extra, bonus)
                        best_risk = if_above(wins, zero, risk, best_risk)
                        taken = if_above(wins, zero, this, taken)
                    store(value, own, lanes, best_value)
                    store(value, own + lanes, lanes, kept(best_risk, tiny, zero))
                    if cells[node] > 0:
                        store(pick, cell, lanes, taken)
                    if end > begin + 1 and not moved:
                        moved = has_moved(old_risk, load(value, own + lanes, lanes))
                        moved = moved or (again < turns[stage] and has_moved(old_value, load(value, own, lanes)))
                if not moved:
                    break
    at_roots = np.empty(len(roots) * width)
    for i in range(len(roots)):
        for j in range(width):
            at_roots[i * width + j] = value[row[roots[i]] * width + j]
    return at_roots


@subroutine
def _solve_cycle(
    stiff: bool | None,
    repairs: Repairs,
    stage: int,
    epoch: Epoch,
    row: Ints,
    value: Numbers,
    plans: Plans,
    task: _Task,
    place: Ints,
    tolerance: Tolerances,
) -> None:
    """Solve a zero-cost cycle by policy iteration, lane by lane."""
    if stiff is None:
        return
    room = room_for_branches(repairs.arrays)
    lanes = plans.plans
    members = repairs.order[repairs.stage_start[stage] : repairs.stage_start[stage + 1]]
    mdp, leak, origin = stage_as_mdp(repairs, stage, place)
    earned = np.empty(len(leak))
    risk = np.empty(len(leak))
    usable = np.empty(len(leak), np.bool_)
    policy = stage_policy(repairs, stage, mdp, plans, epoch.number, -1)
    for lane in range(lanes):
        for node in range(len(members)):
            for i in range(mdp.choice_start[node], mdp.choice_start[node + 1]):
                earned[i] = task.reward[origin[i]]
                risk[i] = 0.0
                usable[i] = task.usable[origin[i]]
                for k in range(read(repairs.arrays, members[node], origin[i], room)):
                    there = epoch.offset[room.level[k]] + row[room.target[k]] * 2 * lanes + lane
                    earned[i] += room.probability[k] * value[there]
                    risk[i] += room.probability[k] * value[there + lanes]
        multiplier = task.multiplier[task.region[members[0]] * lanes + lane]
        _improve(mdp, leak, usable, earned, risk, multiplier, policy, tolerance)
        values = total(mdp, leak, earned, policy, tolerance).high
        risks = total(mdp, leak, risk, policy, tolerance).high
        for i in range(len(members)):
            own = epoch.now + row[members[i]] * 2 * lanes + lane
            cell = cell_of(plans, members[i], epoch.number)
            value[own] = values[i]
            store(value, own + lanes, 1, kept(same(risks[i]), same(tolerance.tiny), same(0.0)))
            if cell >= 0 and policy[i] >= 0:
                plans.pick[cell + lane] = policy[i] - mdp.choice_start[i]


@subroutine
def _improve(
    mdp: Mdp,
    leak: Numbers,
    usable: Mask,
    value: Numbers,
    risk: Numbers,
    multiplier: float,
    policy: Ints,
    tolerance: Tolerances,
) -> None:
    """Improve `policy` until it is the best for this multiplier."""
    choice_start, branch_start, target, probability = mdp
    score = np.empty(len(leak))
    for choice in range(len(leak)):
        score[choice] = value[choice] - multiplier * risk[choice] if multiplier < SAFEST else -risk[choice]
    safety = maximise(mdp, leak, usable, score, policy, tolerance).high
    if multiplier < SAFEST:
        return
    for node in range(len(policy)):
        for choice in range(choice_start[node], choice_start[node + 1]):
            # Judged by what it adds given that it moves on, or a choice that rarely does would always pass.
            lost = leak[choice] * safety[node] - score[choice]
            terms = abs(score[choice])
            for k in range(branch_start[choice], branch_start[choice + 1]):
                lost += probability[k] * (safety[node] - safety[target[k]])
                terms += probability[k] * abs(safety[node] - safety[target[k]])
            usable[choice] &= choice == policy[node] or lost <= _SAME_RISK * terms
    maximise(mdp, leak, usable, value, policy, tolerance)
