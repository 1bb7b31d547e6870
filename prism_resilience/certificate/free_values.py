"""The checker's passes, with the values that it needs from a witness solved for as it asks."""

from fractions import Fraction
from math import inf

import numpy as np

from prism_resilience.certificate import check
from prism_resilience.certificate.instance import for_checker, for_solvers
from prism_resilience.certificate.potentials import as_mdp, best_totals, end_components, levelled, only
from prism_resilience.numeric.arithmetic import is_exact
from prism_resilience.numeric.arrays import Ints, Mdp, Numbers, Rows, entries, owners, row_sums
from prism_resilience.numeric.graph import mask, reaching

_OUTSIDE = -check.FAR / 1e30
"""Below this, a value is that of leaving a part."""


class Recorder(check.Prover):
    def __init__(self, model: check.Model) -> None:
        super().__init__(model)
        self.recorded: list[Numbers] = []

    def given(
        self, region: check.Region, total: Fraction, values: Numbers, targets: Numbers, reward: Numbers
    ) -> Numbers:
        """All columns are solved side by side, as one MDP."""
        count = values.shape[1]
        state, column, options = _decisions(region, total, count)
        # Each option's choices, and then the branches of those that cost nothing.
        free_row = np.full(len(region.choices), -1)
        free_row[region.free_rows] = np.arange(len(region.free_rows))
        option = owners(options.start)
        is_free = free_row[options.column] >= 0
        start, branch = entries(region.free.start, free_row[options.column[is_free]])
        source = option[is_free][owners(start)]
        target = region.free.column[branch]
        chance = options.value[is_free][owners(start)] * region.free.chance[branch]
        stays = region.open[target]
        at_once = np.where(is_free, reward[options.column, column[option]], values[options.column, column[option]])

        def summed(per_choice: Numbers, per_branch: Numbers) -> Numbers:
            first = np.searchsorted(source, np.arange(len(state) + 1))
            return row_sums(options.start, options.value * per_choice) + row_sums(first, chance * per_branch)

        after = np.where(stays, 0, targets[target, column[source]])
        node = (np.cumsum(region.open) - 1) * count
        rows = Rows(
            np.searchsorted(source, np.arange(len(state) + 1)), node[target] + column[source], for_solvers(chance)
        )
        mdp, order = as_mdp(int(region.open.sum()) * count, node[state] + column, only(rows, stays))
        leak = for_solvers(summed(1 * ~is_free, 1 * ~stays))
        size = summed(abs(at_once), abs(after))
        found = _solve(mdp, leak[order], summed(at_once, after)[order], size[order], region.free.terms)
        self.recorded.append(found)
        return found.reshape(-1, count)


def _decisions(region: check.Region, total: Fraction, count: int) -> tuple[Ints, Ints, Rows]:
    """What the open states may do in each column: the state, the column, and the chances of the region's choices."""
    behaviour = region.behaviour
    if isinstance(behaviour, check.GivenScheduler):
        picks = behaviour.picks(region, total)
        state, column = np.nonzero(region.open[:, None] & (picks >= 0))
        options = behaviour.options.take(picks[state, column])
        return state, column, Rows(options.start, np.searchsorted(region.choices, options.column), options.chance)
    choice, column = np.nonzero(region.open[region.owner, None].repeat(count, axis=1))
    sure = check.numbers([1] * len(choice), behaviour.model.exact, len(choice))
    return region.owner[choice], column, Rows(np.arange(len(choice) + 1), choice, sure)


def _solve(mdp: Mdp, leak: Numbers, reward: Numbers, size: Numbers, terms: int) -> Numbers:
    """The greatest total reward, raised by more than the checker's rounding. It is infinite where none is known."""
    owner = owners(mdp.choice_start)
    is_unbounded = reward == inf
    reward = for_solvers(np.where(is_unbounded, 0, reward))
    values, policy = best_totals(mdp, leak, reward)
    if not is_exact(values):
        # Where a cycle earns nothing there is no room, so its states must have the very same value.
        is_flat = (leak == 0) & ((size == 0) | ((reward <= 0) & (values[owner] < _OUTSIDE)))
        label, stays = end_components(mdp, is_flat)
        size = size + abs(values[owner]) + row_sums(mdp.branch_start, mdp.probability * abs(values[mdp.target]))
        room = np.where(stays | is_unbounded, 0, 8 * (terms + 8) / 2**52 * size)
        values = levelled(best_totals(mdp, leak, np.where(stays, 0, reward + room))[0], label)
        values = np.where(abs(values) < check.TINY, check.TINY * (values > 0), values)
    values = for_checker(values)
    unknown = (policy < 0) | mask(len(values), owner[is_unbounded])
    values[reaching(mdp.branch_start[mdp.choice_start], mdp.target, unknown)] = inf
    return values
