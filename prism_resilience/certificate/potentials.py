"""Values that no move raises on average, with room for the checker's rounding."""

from collections.abc import Callable

import numpy as np

from prism_resilience.certificate.check import NotProven
from prism_resilience.certificate.instance import Instance, for_checker
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances, filled, is_exact, numbers, tolerances
from prism_resilience.numeric.arrays import (
    Ints,
    Mask,
    Mdp,
    Number,
    Numbers,
    Rows,
    join_rows,
    owners,
    row_sums,
    starts,
    take_rows,
)
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.graph import edges, mask, strong_components
from prism_resilience.numeric.total_reward import maximise

Moves = tuple[Ints, Rows]
"""The node of each, and its successors."""

_MOST_ROUNDS = 500


def sharp(like: Numbers) -> Tolerances:
    """With no improvement passed over that the checker could see."""
    return tolerances(like) if is_exact(like) else FLOATING._replace(improvement=1e-15)


def end_components(mdp: Mdp, usable: Mask) -> tuple[Ints, Mask]:
    """Per node its maximal end component or -1, and the choices that stay in one."""
    owner = owners(mdp.choice_start)
    choice = owners(mdp.branch_start)
    stays = usable.copy()
    while True:
        label = strong_components(*edges(mdp, stays))[0]
        leaving = stays[choice] & (label[owner[choice]] != label[mdp.target])
        if not leaving.any():
            return np.where(mask(len(label), owner[stays]), label, -1), stays
        stays[choice[leaving]] = False


def levelled(values: Numbers, label: Ints) -> Numbers:
    """The nodes that have the same label, other than -1, all get the highest of their values."""
    highest = np.full(len(values) + 1, -np.inf)
    np.maximum.at(highest, label, values)
    return np.where(label >= 0, highest[label], values)


def as_mdp(nodes: int, owner: Ints, rows: Rows) -> tuple[Mdp, Ints]:
    """With the rows as choices, and for each choice its row."""
    order = np.argsort(owner, kind="stable")
    return Mdp(starts(np.bincount(owner, minlength=nodes)), *take_rows(rows, order)), order


def only(rows: Rows, kept: Mask) -> Rows:
    """With these entries."""
    return Rows(
        starts(np.bincount(owners(rows.start)[kept], minlength=len(rows.start) - 1)),
        rows.column[kept],
        rows.value[kept],
    )


def best_totals(mdp: Mdp, leak: Numbers, reward: Numbers) -> tuple[Numbers, Ints]:
    """The greatest total reward until the MDP is left, and a policy for it, which is -1 where none leaves."""
    usable = np.ones(len(leak), bool)
    policy = almost_surely(mdp, usable, np.asarray(leak > 0))
    if not usable.any():
        return filled(len(policy), 0, leak), policy
    values = maximise(mdp, leak, usable, reward, policy, sharp(leak))
    return values.high + values.low, policy


def irregular(count: int, like: Numbers) -> Numbers:
    """Between 1 and 2, and so unlike each other that sums of them do not tie."""
    values = 1 + np.random.default_rng(0).integers(2**30, size=count) / 2**30
    return numbers(values, exact=True) if is_exact(like) else values


def least_potential(
    moves: Moves,
    label: Ints,
    stop: Numbers,
    bonus: Number | Numbers,
    more: Callable[[Numbers, Numbers], Moves] | None = None,
) -> Numbers:
    """Per node. Nodes with the same `label` share a value. It is at least their `stop`, if they are among so many.

    Each move that leaves its label lowers the mean by at least the `bonus`, given that it does. For the values so far
    and a bonus per node, `more` gives moves that do not.
    """
    alone = label < 0
    group = np.where(alone, label.max() + np.cumsum(alone), label)
    count = int(group.max()) + 1
    extra = irregular(count, stop)
    extra[group] *= bonus
    stopping = Rows(np.zeros(len(stop) + 1, np.int64), group[:0], stop[:0])
    owner, rows = moves
    for _ in range(_MOST_ROUNDS):
        leaving = only(rows, group[rows.column] != group[owner][owners(rows.start)])
        kept = np.flatnonzero(np.diff(leaving.start))
        start, target, chance = take_rows(leaving, kept)
        leaving = Rows(start, group[target], chance / row_sums(start, chance)[owners(start)])
        mdp, order = as_mdp(count, np.append(np.arange(len(stop)), group[owner[kept]]), join_rows([stopping, leaving]))
        leak = np.append(filled(len(stop), 1, stop), filled(len(kept), 0, stop))
        reward = np.append(stop + extra[: len(stop)], extra[group[owner[kept]]])
        values = best_totals(mdp, leak[order], reward[order])[0][group]
        if more is None or not len((found := more(values, extra[group]))[0]):
            return values
        owner = np.append(owner, found[0])
        rows = join_rows([rows, found[1]])
    raise NotProven("the best way among the end components is not found")


def room_for_instants(instance: Instance, margin: Number) -> Numbers:
    """Per node, what to add to a bias so that steps of no time share in a `margin` per unit of time."""
    repair = instance.repair
    duration = repair.durations
    instant = np.flatnonzero(duration == 0)
    if not len(instant) or margin == 0:
        return np.zeros(2 * repair.space.states, duration.dtype)
    whole = repair.space.mdp
    owner = owners(whole.choice_start)[instant]
    rows = take_rows(Rows(*whole[1:]), instant)
    goes_on = mask(repair.space.states, owner)[rows.column]
    mdp, order = as_mdp(repair.space.states, owner, only(rows, goes_on))
    in_a_row = best_totals(mdp, row_sums(rows.start, rows.value * ~goes_on)[order], filled(len(order), 1, duration))[0]
    return for_checker(np.tile(in_a_row * (margin * duration[duration > 0].min() / (2 * in_a_row.max())), 2))
