"""The paper's two linear programs, and their solution by HiGHS.

Both have a variable per choice, its *flow*, and share two kinds of row:

    balance    per node s     flow out of s - flow into s
    weights    per error e    sum of flow times wgt_e, where a repair earns 1 - p if on time and -p if not

The weights of e sum to 0 or more exactly if its on-time flow is at least p times its inflow, which is constraint (4).
An error has such a row for each requirement that applies to it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from prism_resilience.child.calling import call
from prism_resilience.errors import SolverError
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners
from prism_resilience.synthesis.lp.transformed import Transformed
from prism_resilience.synthesis.viability import budget_of, exit_risk

Setting: TypeAlias = tuple[str, Mapping[str, float]]

STRICT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
"""The least that HiGHS takes. They are absolute."""
SETTINGS: tuple[Setting, ...] = (("highs-ds", STRICT), ("highs-ds", {"presolve": False}), ("highs-ipm", STRICT))
"""Methods with their options. Each ends at a vertex, and does well on some programs on which the others do not."""
PIVOTS_PER_VARIABLE = 20
"""After so many the simplex method is taken to cycle, as it can among very small numbers."""
MAGNIFIED = 1e4
"""The total flow and the largest payoff that HiGHS is given, so that it sees flows and gains below its tolerances."""


class UntrustedError(SolverError):
    """HiGHS gave no answer that can be relied on."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"the lp engine cannot be trusted on this model: {reason}. That happens where probabilities or flows are "
            "too small for the LP solver. The default engine (--engine decomposed) has no such limit"
        )

    def __reduce__(self) -> tuple[type[SolverError], tuple[str]]:
        return SolverError, (str(self),)


class LpSolution(NamedTuple):
    """An optimal solution, and one of the dual program."""

    objective: float
    flow: Numbers
    """Per choice."""
    value: Numbers
    """Per node, the dual of its balance."""
    multiplier: Numbers
    """Per node, the dual of its weights if it is an error."""


@dataclass(frozen=True, eq=False)
class Programs:
    transformed: Transformed
    asked: Promise | Requirement
    settings: Sequence[Setting] = SETTINGS
    """Tried in turn, until one gives a solution."""

    @cached_property
    def source(self) -> Ints:
        """Per branch, the node that it leaves."""
        return self.transformed.owner[owners(self.transformed.mdp.branch_start)]

    @cached_property
    def error(self) -> Ints:
        """Per choice, the error whose block it is in, or -1."""
        return self.transformed.block[self.transformed.owner]

    @cached_property
    def weight(self) -> Numbers:
        """Per requirement and choice, the expected wgt_e of its error, as a share of the smaller of p and 1 - p."""
        mdp = self.transformed
        rows = []
        state = mdp.unfolding.state[mdp.node[self.error]]
        finishing = mdp.per_choice(mdp.finishes)
        for requirement in as_promise(self.asked).requirements:
            budget = budget_of(requirement, exact=False)
            weight = finishing * (budget - exit_risk(mdp.unfolding, requirement, mdp.choice)) / (abs(budget) or 1)
            rows.append(np.where((self.error >= 0) & requirement.applies(state), weight, 0.0))
        return np.array(rows)

    @cached_property
    def steps_per_time(self) -> float:
        """A generous bound on the steps per unit of time, in the long run."""
        duration = self.transformed.duration
        if duration.min() > 0:
            return float(1 / duration.min())
        program = self.long_run_program(np.ones(len(duration), bool), objective=np.ones(len(duration)))
        return 2 * self._solve(program, 1.0).objective * float(1 / duration.max())

    @cached_property
    def base(self) -> float:
        """No scheduler earns less per unit of time, and it is at most 0. Availabilities here count from it."""
        payoff = self.transformed.payoff
        duration = self.transformed.duration
        instant = float(payoff[duration == 0].min(initial=0.0))
        return float((payoff[duration > 0] / duration[duration > 0]).min(initial=0.0)) + (
            instant and instant * self.steps_per_time
        )

    @cached_property
    def payoff(self) -> Numbers:
        """Per choice, what it earns above the base."""
        return self.transformed.payoff - self.base * self.transformed.duration

    @cached_property
    def balance(self) -> sparse.csc_array:
        """Self-loops are left out on both sides, so that a small chance of moving on keeps its digits."""
        _, branch_start, target, probability = self.transformed.mdp
        moves = target != self.source
        choice = owners(branch_start)[moves]
        chance = probability[moves]
        places = np.concatenate((self.source[moves], target[moves])), np.tile(choice, 2)
        return sparse.csc_array((np.concatenate((chance, -chance)), places), (self.transformed.nodes, len(self.error)))

    @cached_property
    def weights(self) -> sparse.csc_array:
        """Per requirement a row per node, which is empty unless the node is an error that it applies to."""
        requirement, choice = np.nonzero(self.weight)
        uncounted = self.transformed.uncounted
        places = requirement * uncounted + self.error[choice], choice
        return sparse.csc_array(
            (self.weight[requirement, choice], places), (len(self.weight) * uncounted, len(self.error))
        )

    def long_run_program(
        self, kept: Mask, total: float = 1.0, objective: Numbers | None = None, measure: Numbers | None = None
    ) -> dict[str, Any]:
        """L_Q for the MDP Q of the `kept` choices, as arguments for `linprog`.

            maximise  objective . x   such that   balance x = 0,   weights x >= 0,   measure . x <= total,   x >= 0

        By default these are the payoff, and the duration as a share of the longest. With the last as an inequality
        the program is always feasible, and its dual proves that nothing is left.
        """
        duration = self.transformed.duration
        measure = duration / duration.max() if measure is None else measure
        return {
            "c": -(self.payoff if objective is None else objective)[kept],
            "A_eq": self.balance[:, kept],
            "b_eq": np.zeros(self.transformed.nodes),
            "A_ub": sparse.vstack([-self.weights[:, kept], sparse.csc_array(measure[None, kept])]),
            "b_ub": np.append(np.zeros(self.weights.shape[0]), total),
        }

    def long_run(self, kept: Mask) -> LpSolution:
        """The stationary flow on the `kept` choices with the highest availability."""
        solution = self.stationary(kept, self.payoff)
        return solution._replace(objective=solution.objective / self.transformed.duration.max())

    def stationary(self, kept: Mask, objective: Numbers, measure: Numbers | None = None) -> LpSolution:
        """The solution of `long_run_program` for a total of 1."""
        unit = self._unit(objective)
        solution = self._solve(self.long_run_program(kept, MAGNIFIED, objective / unit, measure), unit)
        flow = np.zeros(len(kept))
        flow[kept] = solution.flow / MAGNIFIED
        return solution._replace(objective=solution.objective / MAGNIFIED, flow=flow)

    def until_goal(self, reward: Numbers, stop_reward: Numbers) -> LpSolution:
        """The resiliency linear program. Its flows are those of the choices, then those of tau at each idle node.

            maximise  reward . y + stop_reward . tau   such that
            (1) balance y + tau = inflow,   (2) y, tau >= 0,   (4) weights y >= 0

        Constraint (3), that all flow reaches the goal, is the sum of the rows (1). The paper's flow starts at the
        initial state. Ours starts at every node: one scheduler is optimal from all, and no error's flow is small.
        """
        mdp = self.transformed
        stops = np.flatnonzero(self.transformed.idle)
        objective = np.concatenate((reward, stop_reward[stops]))
        unit = self._unit(objective)
        rows = self.weights.shape[0]
        program = {
            "c": -objective / unit,
            "A_eq": sparse.hstack([self.balance, sparse.eye_array(mdp.nodes, format="csc")[:, stops]]),
            "b_eq": (np.arange(mdp.nodes) < mdp.uncounted).astype(float),
            "A_ub": sparse.hstack([-self.weights, sparse.csc_array((rows, len(stops)))]),
            "b_ub": np.zeros(rows),
        }
        return self._solve(program, unit)

    @staticmethod
    def _unit(objective: Numbers) -> float:
        return float(abs(objective).max(initial=0.0) or 1.0) / MAGNIFIED

    def _solve(self, program: dict[str, Any], unit: float) -> LpSolution:
        # When HiGHS fails it prints to standard output, whatever its options say. A child process keeps that in.
        try:
            solution = call(_minimise, program, self.settings)
        except SolverError as crash:
            raise UntrustedError("HiGHS crashed or ran out of memory") from crash
        if solution is None:
            raise UntrustedError("HiGHS did not solve one of its linear programs")
        objective, flow, value, multiplier = solution
        multiplier = np.maximum(-multiplier[: self.weights.shape[0]], 0)
        return LpSolution(-objective * unit, np.maximum(flow, 0), -value * unit, multiplier * unit)


def _minimise(program: dict[str, Any], settings: Sequence[Setting]) -> LpSolution | None:
    from scipy.optimize import linprog

    patience = {"maxiter": PIVOTS_PER_VARIABLE * len(program["c"]) + 1000}
    for method, options in settings:
        result: Any = linprog(**program, method=method, options={**options, **patience})  # type: ignore[call-overload]
        if result.success:
            return LpSolution(result.fun, result.x, result.eqlin.marginals, result.ineqlin.marginals)
    return None
