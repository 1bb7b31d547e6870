"""The step that moves the gains and values towards those of the present choices and mixtures.

With r the residuals and P the policy's moves, it solves

    (I - P + forgetting * duration) x + rise * duration = r,

and adds x to the values and the rise to the gain. Without the forgetting that would be the evaluation of policy
iteration, in which a poor policy of a stiff model has values of 1e20, and one with two closed classes has none. With
it, each new residual is an average of the old ones, so the lower end of the bracket never falls.
"""

from dataclasses import dataclass

import numpy as np

from prism_resilience.epochs.equations import minimise, with_floor
from prism_resilience.epochs.lumping import Lumped, lump
from prism_resilience.epochs.solvers import ByMoves, CycleSolver
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.numeric.elimination import Values, shift
from prism_resilience.numeric.kernels import side_by_side
from prism_resilience.numeric.memory import release_memory
from prism_resilience.synthesis.shared.search import Residuals, Search

ROUGH = 1e-2
"""The share of the largest payoff above which residuals show a policy that is still far from the best."""
_LOOSE_GOAL = 3e-3
_LUMPED_GOAL = 1e-4
_EXACT_GOAL = 1e-7
"""The share of the residuals that a solve may leave."""
_GROWTH = 200
"""The factor by which a round may spread the values."""
_SERVES = 0.25
"""A lumped chain is used again if the last round has cut the residuals to this share."""


@dataclass(eq=False)
class LumpedCorrection:
    """Takes the lumped chain for P. That needs no further pass, but can overshoot, as it forgets the spent cost."""

    search: Search
    solver: CycleSolver | None = None
    unsettled: float = 0.0
    """In the round before."""

    def __call__(self, residuals: Residuals, is_needed: bool) -> None:
        search = self.search
        if not residuals.unsettled < min(_SERVES * self.unsettled, ROUGH * search.scale):
            self.solver = None
        self.unsettled = residuals.unsettled
        needs_frequency = search.response is not None and self.solver is None
        if not (is_needed or needs_frequency):
            return
        solver = self._solver()

        def correct() -> None:
            rise, step = solver.cycles(residuals.per_node + search.leeway, self._goal)
            search.gain = search.gain + rise
            shift(search.values, step)

        if needs_frequency:
            side_by_side(correct, self.find_frequency)
        else:
            correct()
        if search.response and solver.sweeps:
            # It is soon made again, and would be held beside the next plans.
            self.solver = None

    def find_frequency(self) -> None:
        self.search.frequency = self._solver().frequency(self._goal)

    @property
    def _goal(self) -> float:
        """With plans, the chain is itself further from the truth than the loose goal. A stiff model needs the other."""
        is_settling = self.search.response is not None and self.unsettled < self.search.scale
        return _LOOSE_GOAL if is_settling else _LUMPED_GOAL

    def _solver(self) -> CycleSolver:
        search = self.search
        if self.solver is None:
            chain = _lumped(search, rough=True)
            often = search.frequency if search.response else None
            forgetting = _forgetting(search, self.unsettled)
            self.solver = CycleSolver(chain, search.mecs.label, forgetting, search.fills_in, often)
            search.fills_in = self.solver.fills_in
        return self.solver


@dataclass(eq=False)
class ExactCorrection:
    """Solves the true equations by iteration, with a pass per step. The lumped chain only suggests the steps."""

    search: Search

    def __call__(self, residuals: Residuals, is_needed: bool) -> None:
        search = self.search
        nodes = search.uncounted.nodes
        forgetting = _forgetting(search, residuals.unsettled)
        solver = self._solver(forgetting)
        whole = np.zeros(nodes + search.mecs.count)
        left = residuals.per_node.copy()

        def direction(residual: Numbers) -> tuple[Numbers, Numbers]:
            rise, step = solver.cycles(residual, _EXACT_GOAL)
            return np.concatenate((step, rise)), self._change(step, rise, forgetting)

        def take(step: Numbers) -> Numbers:
            if step.any():
                whole[:] += step
                left[:] += self._change(step[:nodes], step[nodes:], forgetting)
            return left.copy()

        largest = float(abs(left).max())
        if minimise(direction, take, len(whole), _EXACT_GOAL * largest) > largest / 2 and solver.fills_in:
            solver.try_harder()
            minimise(direction, take, len(whole), _EXACT_GOAL * largest)
        shift(search.values, whole[:nodes])
        search.gain = search.gain + whole[nodes:] * ~search.is_held
        search.fee = search.fee + whole[nodes:] * search.is_held
        search.frequency = solver.frequency(_EXACT_GOAL)
        hold_at_floors(search)

    def find_frequency(self) -> None:
        self.search.frequency = self._solver(_forgetting(self.search, self.search.width)).frequency(_LUMPED_GOAL)

    def _solver(self, forgetting: float) -> CycleSolver:
        search = self.search
        by_moves = ByMoves(search.is_held, search.pays_fee)
        return CycleSolver(_lumped(search, rough=False), search.mecs.label, forgetting, search.fills_in, None, by_moves)

    def _change(self, step: Numbers, rise: Numbers, forgetting: float) -> Numbers:
        """What a correction adds to the residuals."""
        search = self.search
        response = search.response
        is_held = search.is_held

        def repair_values(advantage: Numbers) -> Numbers:
            return response.totals(advantage) if response else np.zeros(len(search.uncounted.errors))

        advantage = search.advantages(Values(step.copy(), np.zeros(len(step))), 0.0, rise * ~is_held, repair_values)
        duration = np.where(is_held[search.mecs.label], search.pays_fee, search.uncounted.duration(search.choice))
        return search.taken(advantage, rise * is_held) - forgetting * duration * step * (search.choice >= 0)


def hold_at_floors(search: Search) -> None:
    """Below its floor, a gain would make repairs that never end look best. So it is held there until it is earned."""
    floor = search.mecs.floors.rate
    search.is_held = np.where(search.is_held, search.fee <= 0, search.gain < floor)
    search.gain = np.maximum(search.gain, floor)
    search.fee = search.fee * search.is_held


def _forgetting(search: Search, unsettled: float) -> float:
    """A rate at which the values grow only by a factor. It falls with the residuals, so the last rounds are quick."""
    longest = search.uncounted.longest
    size = float(np.ptp(search.values.high)) + search.scale * longest
    return max(min(unsettled, search.scale) / max(_GROWTH * size, FLOATING.tiny), FLOATING.horizon / longest)


def _lumped(search: Search, rough: bool) -> Lumped:
    """If `rough`, the response gives up its plans, as the round that needs a chain is not the last."""
    uncounted = search.uncounted
    flows = None
    planned = np.zeros(uncounted.nodes, bool)
    release_memory(uncounted.nodes)
    if search.response:
        flows = search.response.flows(with_floor(search.frequency[uncounted.errors]), rough=rough)
        planned = search.response.planned
        search.response = search.response.without_plans() if rough else search.response
        release_memory(uncounted.nodes)
    chain = lump(uncounted, search.choice, planned, flows)
    del flows
    release_memory(uncounted.nodes)
    return chain
