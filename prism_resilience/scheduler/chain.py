"""The Markov chain of a model under a scheduler, with all that each plan reaches written out."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numeric.arithmetic import floats, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, row_sums
from prism_resilience.numeric.graph import mask, reaching, shortest_path
from prism_resilience.numeric.long_run import averages, frequencies
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.scheduler.evaluation import Frequencies
from prism_resilience.scheduler.situations import DecisionTable, FinitePath, Situations, at_nodes


@dataclass(frozen=True, eq=False)
class Chain:
    """The reachable states of the chain, nearest to the initial ones first. One step is one step of the model.

    `mdp` keeps apart the choices that a coin mixes. A state at which the scheduler decides nothing has no choice.
    """

    unfolding: Unfolding
    mdp: Mdp
    choice: Ints
    """Per choice of `mdp`, the choice of the unfolding."""
    coin: Numbers
    """Per choice of `mdp`, the probability that the scheduler takes it."""
    drawn: Ints
    """Per choice of `mdp`, the plan that the same coin draws as a repair starts, or `NO_PLAN`."""
    node: Ints
    """Per state, the node of the unfolding. Where a repair starts it is (e, 0)."""
    error: Ints
    """Per state, the model's state of the error under repair. It is -1 where idle or late, and once a plan is drawn."""
    plan: Ints
    """Per state, the plan that was drawn among several, or `NO_PLAN`."""
    starts: Mask
    """Per state, whether a repair starts here."""
    initial: Ints

    def situations(self, states: Ints | slice = slice(None)) -> Situations:
        return at_nodes(self.unfolding, self.node[states], self.error[states], self.plan[states])

    def decision_table(self) -> DecisionTable:
        return DecisionTable(
            self.situations(), self.starts, Rows(self.mdp.choice_start, self.origin, self.coin), self.drawn
        )

    @property
    def origin(self) -> Ints:
        """Per choice of `mdp`, the choice of the model."""
        return self.unfolding.origin[self.choice]

    def moves(self, *, rounded: bool = False) -> Rows:
        """The transition matrix, with an entry per branch of `mdp`. If `rounded`, it has floats even if exact."""
        choice_start, branch_start, target, probability = self.mdp
        chance = np.repeat(self.coin, np.diff(branch_start)) * probability
        return Rows(branch_start[choice_start], target, floats(chance) if rounded else chance)

    def per_state(self, amount: Numbers) -> Numbers:
        """The mean of an amount per choice of the model."""
        return row_sums(self.mdp.choice_start, self.coin * amount[self.origin])

    def averages(self, amount: Numbers) -> Numbers:
        """Per initial state, the long-run average per unit of time of an amount per choice of the model."""
        time = self.per_state(self.unfolding.model.durations)
        total = self.per_state(amount)
        return averages(self.moves(), time, total, tolerances(total))[self.initial]

    @property
    def repair_starts(self) -> Ints:
        """The states at which a repair starts, in the order of their errors."""
        states = np.flatnonzero(self.starts)
        return states[np.argsort(self.error[states])]

    def error_frequencies(self) -> Frequencies:
        """In the order of `repair_starts`, and in floating point."""
        label, often = frequencies(self.moves(rounded=True))
        starts = self.repair_starts
        return Frequencies(label[starts], often[starts])

    def repair_times(self) -> tuple[Ints, Numbers]:
        """As `Scheduler.repair_times`, in floating point."""
        moves = self.moves(rounded=True)
        idle = self.unfolding.spent[self.node] == IDLE
        stuck = ~reaching(moves.start, moves.column, idle)
        ending = Subchain(moves, ~idle & ~stuck)
        time = ending.totals(floats(self.per_state(self.unfolding.model.durations))).high
        if stuck.any():
            time[ending.totals(row_sums(moves.start, moves.value * stuck[moves.column])).high > 0] = np.inf
            time[stuck] = np.inf
        starts = self.repair_starts
        return self.error[starts], time[starts]

    def run_to(self, goal: int) -> FinitePath:
        """A shortest run to the chain's state `goal`."""
        choice_start, branch_start, target, _ = self.mdp
        start = branch_start[choice_start]
        path = shortest_path(start, target, mask(len(self.node), self.initial), goal)
        steps = pairwise(path)
        branches = [start[here] + (target[start[here] : start[here + 1]] == there).argmax() for here, there in steps]
        taken = self.choice[np.searchsorted(branch_start, branches, "right") - 1]
        return FinitePath(self.unfolding.state[self.node[path]].tolist(), self.unfolding.origin[taken])
