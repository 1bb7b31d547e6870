"""Getting there: which components to stay in, and how to reach them.

Each component is collapsed to one *site*, which may stop and earn its upper bound, or take any choice that leaves it.
That needs no ladder: an error with slack can afford to head for the way out now and then, until it is taken. Every
other hub is a site of its own, and its errors get their plans from a ladder, as in `gains`.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.layered.choosing import SAFEST
from prism_resilience.layered.equations import with_floor
from prism_resilience.layered.lumping import Lumped, lump
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, join_rows, starts, take_rows
from prism_resilience.numeric.attractors import almost_surely, likeliest_routes
from prism_resilience.numeric.elimination import Values, shift
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.linear import visits
from prism_resilience.numeric.long_run import zero_values
from prism_resilience.numeric.total_reward import maximise, under
from prism_resilience.progress import report
from prism_resilience.synthesis.shared.bound import Valuation, raised
from prism_resilience.synthesis.shared.gains import Gains, stalled
from prism_resilience.synthesis.shared.rungs import Offer, first_ladder, memoryless_risk, offer
from prism_resilience.synthesis.shared.territory import Territory

_MOST_ROUNDS = 100
_UNDAMPED = 10
"""Values that have not settled in the first rounds swing. An error then moves only halfway to what it is worth."""


class Journey(NamedTuple):
    choice: Ints
    """Per hub, its choice with no repair running or in a late one, or -1 where nothing is viable."""
    left: Mask
    """Per hub, whether it is in a component that is left."""
    offer: Offer | None
    """For the errors outside the components that `choice` alone does not repair in time."""
    arriving: Valuation | None


class _Menu(NamedTuple):
    """The sites and the lumped nodes as an MDP."""

    mdp: Mdp
    leak: Numbers
    reward: Numbers
    choice: Ints
    """Per choice, that of the outline, or -1."""


def travel(gains: Gains, gap: float) -> Journey:
    """A way to the components that loses at most about `gap`, beyond what is lost within them."""
    territory = gains.territory
    ground = territory.ground
    hubs = territory.ground.outline
    viable = territory.viable
    label = territory.label
    inside = label >= 0
    nothing = np.zeros(hubs.choices)
    outside = ~inside & (viable.ending >= 0)
    choice = np.where(inside, gains.choice, viable.ending)
    passing = outside[hubs.errors]

    def needs_plans(choice: Ints) -> bool:
        return bool(passing.any() and not memoryless_risk(ground, choice)[1][passing].all())

    found: Offer | None = None
    penalties: Numbers | None = None
    if np.ptp(gains.high) <= gap:
        found = offer(viable, nothing, choice, ground.for_all_regions(SAFEST)) if needs_plans(choice) else None
        return Journey(choice, np.zeros(hubs.hubs, bool), found, None)

    site = np.where(outside, len(gains.high) - 1 + np.cumsum(outside), label)
    values = zero_values(hubs.hubs, nothing)
    toll = np.zeros(len(passing))
    picked = None
    seen = np.zeros(hubs.hubs)
    bonus = 0.0
    for done in range(_MOST_ROUNDS):
        planned = mask(hubs.hubs, hubs.errors[toll < 0])
        flows = found.flows(with_floor(seen[hubs.errors]) * (toll < 0)) if found else None
        chain = lump(hubs, np.where(mask(hubs.hubs, hubs.errors), choice, -1), planned, flows)
        paid = toll if done < _UNDAMPED else toll + _excess(territory, values, toll) / 2
        menu = _menu(territory, site, chain, gains.high, values, paid)
        policy = _start(menu, picked)
        step, often = _solve(menu, policy, site[hubs.initial], FLOATING)
        for part in step:
            shift(values, np.where(site >= 0, part[site], 0.0))
        picked = menu.choice[policy[: site.max() + 1]]
        seen = np.where(site >= 0, often[site], 0.0)
        choice, left = _steer(gains, site, picked)
        report(f"choosing among the end components: at most {values.high[hubs.initial].min():.9g}")

        if penalties is None and needs_plans(choice):
            penalties = first_ladder(ground)
        lost = 0.0
        stale = False
        checked = Values(values.high.copy(), values.low.copy())
        if penalties is not None:
            found = offer(viable, hubs.advantage(values), choice, penalties)
            weight = seen[hubs.errors]
            # The bonus keeps each value above what its error is worth, however the last digits fall.
            affordable = gap / 8 / max(weight[passing & (found.relaxed < 0)].sum(), 1)
            stale = bonus > 2 * affordable
            bonus = affordable if not affordable / 2 <= bonus <= 2 * affordable else bonus
            hubs.settle(checked, np.minimum(found.relaxed, 0), passing)
            toll = np.minimum(found.relaxed + bonus, 0) * passing
            lost = float((weight * found.loss)[passing].sum())
        if (
            lost <= gap / 2
            and not stale
            and not raised(territory, checked).any()
            and _is_met(territory, values, toll, bonus)
        ):
            return Journey(choice, left, found, Valuation(values, penalties))
        if found:
            penalties = found.next_ladder(seen[hubs.errors], passing, gap / 3 if lost > gap / 2 else np.inf)
    raise stalled(float(gains.high.max() - gains.low.min()))


def _excess(territory: Territory, values: Values, toll: Numbers) -> Numbers:
    """Per error, by how much its value is above that of its late hub and its toll."""
    errors = territory.ground.outline.errors
    roots = territory.ground.outline.roots
    return np.asarray((values.high[errors] - values.high[roots]) + (values.low[errors] - values.low[roots]) - toll)


def _is_met(territory: Territory, values: Values, toll: Numbers, bonus: float) -> bool:
    """Whether no error's value is much above what it is worth."""
    viable = territory.viable.ending[territory.ground.outline.errors] >= 0
    return bool(bonus == 0 or (_excess(territory, values, toll)[viable] <= bonus).all())


def _menu(territory: Territory, site: Ints, chain: Lumped, stop: Numbers, values: Values, toll: Numbers) -> _Menu:
    """Its rewards are advantages over `values`, so its own values are their corrections."""
    hubs = territory.ground.outline
    inside = territory.label >= 0
    node = np.append(site, site.max() + 1 + np.arange(len(chain.duration) - hubs.hubs))
    moving = territory.viable.usable & ~territory.inner.usable
    plain = np.flatnonzero(moving & hubs.is_step)
    passing = moving[hubs.choice_start[hubs.errors]]
    repairs = np.append(hubs.errors[passing], np.arange(hubs.hubs, len(node)))
    someone = np.empty(len(stop), np.int64)
    someone[site[inside]] = np.flatnonzero(inside)
    stops = Rows(np.zeros(len(stop) + 1, np.int64), plain[:0], stop[:0])
    rows = join_rows([stops, hubs.branches(plain), take_rows(chain.moves.widened(), repairs)])
    owner = np.concatenate((site[someone], site[hubs.owner(plain)], node[repairs]))
    reward = hubs.advantage(values)[plain]
    lumped = np.zeros(len(node) - hubs.hubs)
    excess = _excess(territory, values, toll)[passing]
    reward = np.concatenate(((stop - values.high[someone]) - values.low[someone], reward, -excess, lumped))
    choice = np.concatenate((np.full(len(stop), -1), plain, np.full(len(repairs), -1)))
    order = np.argsort(owner, kind="stable")
    branch_start, target, probability = take_rows(rows, order)
    mdp = Mdp(starts(np.bincount(owner, minlength=node.max() + 1)), branch_start, node[target], probability)
    return _Menu(mdp, (order < len(stop)) * 1.0, reward[order], choice[order])


def _start(menu: _Menu, picked: Ints | None) -> Ints:
    """A policy that stops in the end: the one that the sites `picked` last, as far as it does."""
    policy = almost_surely(menu.mdp, np.ones(len(menu.leak), bool), menu.leak > 0)
    if picked is not None:
        wanted = np.append(picked, np.full(len(policy) - len(picked), -1))
        again = almost_surely(menu.mdp, menu.choice == np.repeat(wanted, np.diff(menu.mdp.choice_start)), menu.leak > 0)
        policy = np.where(again >= 0, again, policy)
    return policy


@kernel
def _solve(menu: _Menu, policy: Ints, initial: Ints, tolerance: Tolerances) -> tuple[Values, Numbers]:
    """Make `policy` optimal. Returns its values, and its visits from all `initial` sites together."""
    values = maximise(menu.mdp, menu.leak, np.ones(len(menu.leak), np.bool_), menu.reward, policy, tolerance)
    inflow = np.zeros(len(policy))
    for node in initial:
        inflow[node] = 1.0
    return values, visits(under(menu.mdp, menu.leak, policy, tolerance), inflow, tolerance)


def _steer(gains: Gains, site: Ints, picked: Ints) -> tuple[Ints, Mask]:
    """The choice of each hub, and whether its component is left. There, all lead to the one that leaves."""
    territory = gains.territory
    hubs = gains.territory.ground.outline
    inside = territory.label >= 0
    taken = picked[picked >= 0]
    left = inside & (picked[site] >= 0)
    choice = np.where(inside, gains.choice, territory.viable.ending)
    if left.any():
        goals = mask(hubs.hubs, hubs.owner(taken)) & inside
        choice[left] = likeliest_routes(hubs.written_out(), territory.inner.usable, goals)[0][left]
    choice[hubs.owner(taken)] = taken
    return choice, left
