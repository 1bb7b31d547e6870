"""Which MECs to stay in, and how to reach them, if every error within a MEC is taken to have slack.

Leaving a MEC then needs no multipliers: an error can afford to head for the way out now and then, until it is taken.
Errors outside the MECs get their plans from masters. Their repairs enter the quotient as a lumped chain, with a *price*
that makes up the difference to their relaxed values. Rounds solve the quotient and renew plans and prices. They stop
when the values are a witness of the upper bound and the mixtures lose at most half the aim.
"""

from dataclasses import dataclass, field

import numpy as np

from prism_resilience.epochs.equations import with_floor
from prism_resilience.epochs.lumping import Lumped, lump
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, take_rows
from prism_resilience.numeric.elimination import Values, shift
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.long_run import zero_values
from prism_resilience.progress import report
from prism_resilience.synthesis.quotient import StoppingMdp, collapse, representatives, routes_to
from prism_resilience.synthesis.shared.assembling import Followed, without_memory
from prism_resilience.synthesis.shared.bound import NodeValues, raised
from prism_resilience.synthesis.shared.master import Master, Response, respond
from prism_resilience.synthesis.shared.mec import Decomposition
from prism_resilience.synthesis.shared.oracle import budgets
from prism_resilience.synthesis.shared.part import SharedPart
from prism_resilience.synthesis.shared.stopping import (
    MOST_ROUNDS,
    Moves,
    Way,
    proper_policy,
    solve_stopping,
    stopping_mdp,
)

_UNDAMPED = 10
"""Values that have not settled in the first rounds swing. An error then moves only halfway to what it is worth."""


def best_way(decomposition: Decomposition, staying: Ints, earned: Numbers, aim: float) -> Way | None:
    """One that loses at most about `aim`, or None if the rounds do not settle.

    `staying` has each member's choice for staying in its MEC, and `earned` what each MEC then earns.
    """
    viable = decomposition.viable
    inside = decomposition.label >= 0
    choice = np.where(inside, staying, viable.ending)
    passing = (~inside & (viable.ending >= 0))[viable.uncounted.errors]
    if np.ptp(earned) > aim:
        return _Rounds(decomposition, staying, earned, aim, passing).run()
    followed = []
    if passing.any() and (needs_plan := passing & viable.needs_plan(choice)).any():
        followed = [Followed(each.draws.scaled(needs_plan), viable.ending >= 0) for each in viable.safest_with_plans()]
    return Way(choice, inside, followed, float(earned.max()), None)


@dataclass(eq=False)
class _Rounds:
    decomposition: Decomposition
    staying: Ints
    earned: Numbers
    aim: float
    passing: Mask
    """Per error, whether it is viable and in no MEC."""
    masters: tuple[Master, ...] = ()
    response: Response | None = None
    margin: float = 0.0
    """It keeps each price above what its error is worth, however the last digits fall."""
    picked: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """Per node of the quotient, the choice of the uncounted MDP that it takes, or -1."""

    def __post_init__(self) -> None:
        self.viable = self.decomposition.viable
        self.inner = self.decomposition.groups[0].part
        self.uncounted = self.viable.uncounted
        self.inside = self.decomposition.label >= 0
        self.quotient = collapse(self.decomposition.label, ~self.inside & (self.viable.ending >= 0))
        self.values = zero_values(self.uncounted.nodes, self.earned)
        self.visits = np.zeros(self.uncounted.nodes)
        self.price = np.zeros(len(self.passing))

    def run(self) -> Way | None:
        uncounted = self.uncounted
        for done in range(MOST_ROUNDS):
            self._solve(self.price if done < _UNDAMPED else self.price + self._excess(self.price) / 2)
            choice, left = self._steer()
            value = float(self.values.high[uncounted.initial].min())
            report(f"choosing among the end components: at most {value:.9g}")
            if not self.masters and self.passing.any() and (self.viable.needs_plan(choice) & self.passing).any():
                self.masters = self.viable.first_masters(self.passing)
            if self._renew_plans(choice):
                followed = self._plans_on_the_way(choice) + _plans_for_leaving(self.inner, self.viable, choice, left)
                return Way(choice, self.inside & ~left, followed, value, NodeValues(self.values, self.masters))
        return None

    def _solve(self, price: Numbers) -> None:
        """Find the best policy of the quotient, its values and its visits."""
        uncounted = self.uncounted
        node = self.quotient.node
        flows = None
        if self.response:
            flows = self.response.flows(with_floor(self.visits[uncounted.errors]) * (self.price < 0), rough=True)
        start = np.where(mask(uncounted.nodes, uncounted.errors), self.viable.ending, -1)
        chain = lump(uncounted, start, mask(uncounted.nodes, uncounted.errors[self.price < 0]), flows)
        stopping = self._stopping_mdp(chain, price)
        policy = proper_policy(stopping, self.picked)
        step, often = solve_stopping(stopping, policy, node[uncounted.initial], FLOATING)
        for part in step:
            shift(self.values, np.where(node >= 0, part[node], 0.0))
        self.picked = stopping.choice[policy[: len(self.quotient.is_mec)]]
        self.visits = np.where(node >= 0, often[node], 0.0)

    def _renew_plans(self, choice: Ints) -> bool:
        """Says whether the rounds can stop. If not, it sets new prices and multipliers."""
        uncounted = self.uncounted
        if not self.masters:
            return not raised(self.decomposition, self.values).any()
        response = self.response = respond(self.masters, self.viable.oracle(choice, uncounted.advantage(self.values)))
        weight = self.visits[uncounted.errors]
        affordable = self.aim / 8 / max(weight[response.relaxed < 0].sum(), 1)
        was_too_wide = self.margin > 2 * affordable
        if not affordable / 2 <= self.margin <= 2 * affordable:
            self.margin = affordable
        self.price = np.minimum(response.relaxed + self.margin, 0)
        relaxed = Values(self.values.high.copy(), self.values.low.copy())
        uncounted.settle(relaxed, np.minimum(response.relaxed, 0), self.passing)
        loses_little = weight @ response.loss <= self.aim / 2
        is_tight = not was_too_wide and (self._excess(self.price)[self.passing] <= self.margin).all()
        if loses_little and is_tight and not raised(self.decomposition, relaxed).any():
            return True
        allowed = np.inf if loses_little else self.aim / 3
        response.refine_cells(weight, allowed)
        self.masters = response.refined(weight, allowed)
        return False

    def _excess(self, price: Numbers) -> Numbers:
        """Per error, by how much its value is above that of its late node and its price."""
        high, low = self.values
        errors = self.uncounted.errors
        roots = self.uncounted.roots
        return np.asarray((high[errors] - high[roots]) + (low[errors] - low[roots]) - price)

    def _stopping_mdp(self, chain: Lumped, price: Numbers) -> StoppingMdp:
        """On the quotient and the lumped nodes. Rewards are advantages, so its own values correct the present ones."""
        uncounted = self.uncounted
        lumped = np.arange(uncounted.nodes, len(chain.duration))
        node = np.append(self.quotient.node, len(self.quotient.is_mec) + np.arange(len(lumped)))
        steps = np.flatnonzero(self.viable.usable & ~self.inner.usable & uncounted.is_step)
        repairs = np.append(uncounted.errors[self.passing], lumped)
        stops = representatives(self.quotient)[: len(self.earned)]
        for_stopping = (self.earned - self.values.high[stops]) - self.values.low[stops]
        for_repairs = np.pad(-self._excess(price)[self.passing], (0, len(lumped)))
        return stopping_mdp(
            node,
            Moves(stops, None, for_stopping, np.full(len(stops), -1)),
            Moves(uncounted.owner(steps), uncounted.branches(steps), uncounted.advantage(self.values)[steps], steps),
            Moves(repairs, take_rows(chain.moves.widened(), repairs), for_repairs, np.full(len(repairs), -1)),
        )

    def _steer(self) -> tuple[Ints, Mask]:
        """The choice of each node, and whether its MEC is left. There, all lead to the one that leaves."""
        uncounted = self.uncounted
        taken = self.picked[self.picked >= 0]
        left = self.inside & (self.picked[self.quotient.node] >= 0)
        choice = np.where(self.inside, self.staying, self.viable.ending)
        if left.any():
            goals = mask(uncounted.nodes, uncounted.owner(taken)) & self.inside
            choice[left] = routes_to(goals, uncounted.written_out(), self.inner.usable)[0][left]
        choice[uncounted.owner(taken)] = taken
        return choice, left

    def _plans_on_the_way(self, choice: Ints) -> list[Followed]:
        if not self.response:
            return []
        needs_plan = self.viable.needs_plan(choice)
        return [Followed(draws.scaled(needs_plan), self.viable.ending >= 0) for draws in self.response.draws]


def _plans_for_leaving(inner: SharedPart, viable: SharedPart, choice: Ints, left: Mask) -> list[Followed]:
    """These errors head for the way out as often as their slack allows, and else repair as safely as they can."""
    if not left.any() or not (short := left[inner.uncounted.errors] & viable.needs_plan(choice)).any():
        return []
    heading = np.zeros(len(short))
    followed = []
    for errors, (draws, risks, _) in zip(inner.classes, inner.safest_with_plans(), strict=True):
        safe = np.column_stack([draws.mean(risk) for risk in np.moveaxis(risks, 2, 0)])
        added = viable.oracle(choice).memoryless_risks(errors) - safe
        room = np.maximum(budgets(errors.requirements) - safe, 0)
        heading[errors.errors] = np.divide(room, added, out=np.ones(room.shape), where=added > room).min(axis=1)
        followed.append(Followed(draws.scaled((1 - heading) * short), left))
    plain = without_memory(viable, choice, np.flatnonzero(short))
    return [*followed, plain._replace(draws=plain.draws.scaled(heading))]
