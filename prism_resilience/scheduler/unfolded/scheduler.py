"""Decisions on an unfolding, as a `Scheduler`."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, entries
from prism_resilience.numeric.long_run import LongRun
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.clock import Clock
from prism_resilience.scheduler.evaluation import Average, Performance
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.listing import DecisionListing
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.situations import DecisionTable, FinitePath
from prism_resilience.scheduler.unfolded import blocks
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.scheduler.unfolded.inducing import chain_fits, induce
from prism_resilience.scheduler.unfolded.listing import list_decisions

_SHALLOW = 100
"""Up to so many totals of spent cost, iteration on the chain is quick."""


class UnfoldedScheduler(Scheduler):
    def __init__(self, decisions: Decisions, clock: Clock, met: Mask | None) -> None:
        super().__init__(decisions.model, decisions.bound, decisions.plans, clock)
        self.decisions = decisions
        self._met = np.ones(decisions.unfolding.uncounted, bool) if met is None else met

    def measure(self, requirements: Sequence[Requirement], limit: int, guess: LongRun | None = None) -> Performance:
        return blocks.measure(self.decisions, requirements, guess)

    def late_chances(self, error: int, requirements: Sequence[Requirement]) -> Numbers:
        return blocks.late_chances(self.decisions, error, requirements)

    def highest_average(self, amount: Numbers) -> Average:
        if not (amount != 0).any():
            return Average(Fraction(0))
        unfolding = self.decisions.unfolding
        # Iteration crawls along a chain with many totals, which a block takes in one pass.
        is_deep = self.bound / self.model.cost_unit > max(len(unfolding.errors), _SHALLOW)
        if is_deep or not self.chain_fits(2 * unfolding.nodes):
            return blocks.average_in_blocks(self.decisions, amount)
        # Where few plans serve all errors, one solve of the chain is quicker than one for each error.
        return Average(fraction(self.chain.averages(amount).max()))

    @cached_property
    def decision_table(self) -> DecisionTable:
        return self.chain.decision_table()

    @property
    def totals(self) -> Ints:
        spent = self.decisions.unfolding.spent
        return np.unique(spent[spent >= 0])

    def with_numbers_of(self, model: RepairModel, uniformised: UniformisedModel | None) -> Decisions:
        unfolding = self.decisions.unfolding
        source = model.space.mdp
        # The choice that starts a repair has no origin and one sure branch, which is put after those of the model.
        start = np.append(source.branch_start, source.branch_start[-1] + 1)
        origin = np.where(unfolding.origin < 0, len(start) - 2, unfolding.origin)
        probability: Numbers = np.append(source.probability, 1.0)[entries(start, origin)[1]]
        unfolding = replace(unfolding, model=model, mdp=unfolding.mdp._replace(probability=probability))
        return replace(self.decisions, unfolding=unfolding)

    def listed(self, names: ChoiceNames) -> DecisionListing:
        return list_decisions(self.decisions, names)

    def unfolding(self, limit: int) -> Unfolding:
        return self.decisions.unfolding

    def usual_choices(self) -> tuple[Ints, Ints]:
        start, choice, _ = self.decisions.shared
        node = np.flatnonzero(np.diff(start))
        return node, choice[start[node]]

    @cached_property
    def chain(self) -> Chain:
        return induce(self.decisions)

    def chain_fits(self, most: int) -> bool:
        return chain_fits(self.decisions, self._met, most)

    def run_to(self, error: int) -> FinitePath:
        chain = self.chain
        return chain.run_to(int((chain.starts & (chain.error == error)).argmax()))
