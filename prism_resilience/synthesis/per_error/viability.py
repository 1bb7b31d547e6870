"""The least risks on an unfolding, from one backward pass per requirement for all errors.

An error with several requirements is then looked at alone, for a mixture of plans that meets them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from prism_resilience.child.calling import current_deadline
from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numeric.arithmetic import Tolerances, filled, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers, Rows, starts
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.graph import edges, grown, mask, reachable
from prism_resilience.numeric.kernels import batches, in_parallel, kernel
from prism_resilience.synthesis.per_error.backward import Pass, backward_pass
from prism_resilience.synthesis.per_error.block import open_block, workspace
from prism_resilience.synthesis.per_error.cascade import cascade
from prism_resilience.synthesis.per_error.constraints import Constraints
from prism_resilience.synthesis.per_error.epochs import UnfoldedEpochs, arrange
from prism_resilience.synthesis.per_error.tiers import best_tiered_plan, plan_of_most_slack
from prism_resilience.synthesis.time_limit import NO_HURRY, NO_VERDICT, check_time
from prism_resilience.synthesis.viability import NO_LIMIT, Part, budget_of, exit_risk, may_miss, slack_of


@dataclass(frozen=True, eq=False)
class UnfoldedPart(Part):
    """A part of an unfolding, and the safest plans in it."""

    whole: Unfolding

    @property
    def unfolding(self) -> Unfolding:
        return self.whole

    @cached_property
    def epochs(self) -> UnfoldedEpochs:
        return arrange(self.unfolding, self.usable, self.requirements[0])

    @cached_property
    def errors(self) -> Ints:
        return np.flatnonzero(self.epochs.root >= 0)

    @cached_property
    def applies(self) -> Mask:
        """Per SMDP node and requirement, whether the SMDP node is an error that must meet it and might not."""
        unfolding = self.unfolding
        applies = np.zeros((self.unfolding.uncounted, len(self.requirements)), bool)
        for j, requirement in enumerate(self.requirements):
            applies[self.errors, j] = requirement.applies(unfolding.state[self.errors]) & (not _is_sure(requirement))
        return applies

    @cached_property
    def needed(self) -> Mask:
        """`applies`, less what another requirement implies at the same error."""
        needed = self.applies.copy()
        for (i, strict), (j, loose) in permutations(enumerate(self.requirements), 2):
            hard = strict.deadline is None and loose.deadline is None
            if hard and strict.bound <= loose.bound and strict.threshold >= loose.threshold:
                needed[:, j] &= ~(needed[:, i] | _is_sure(strict))
        return needed

    @cached_property
    def constraints(self) -> Constraints:
        unfolding = self.unfolding
        epochs = self.epochs
        like = self.unfolding.mdp.probability
        stages = epochs.stages
        place = np.full(len(self.usable), -1)
        place[epochs.choice] = np.arange(len(stages.risk))
        start = place[self.ending[epochs.node]]
        one = filled(1, 1, like)[0]
        del place
        everything = np.ones(len(stages.risk), bool)
        nothing = filled(len(stages.risk), 0, like)
        others = [stages.leak * exit_risk(unfolding, each, epochs.choice) for each in self.requirements[1:]]
        passes = [
            backward_pass(stages._replace(risk=risk), everything, nothing, one, start, tolerances(like))
            for risk in (stages.risk, *others)
        ]
        return Constraints(
            np.array([budget_of(each, unfolding.model.exact) for each in self.requirements], like.dtype),
            np.concatenate([stages.risk, *others]) if others else stages.risk,
            np.concatenate([each.policy for each in passes]) if others else passes[0].policy,
            np.concatenate([each.risk for each in passes]) if others else passes[0].risk,
            *_rows(self.needed),
            np.ones(unfolding.uncounted, bool),
            bool(self.needed.sum(axis=1).max() > 1) or None,
        )

    @property
    def safest(self) -> Pass:
        """For the first requirement alone."""
        nodes = len(self.epochs.node)
        constraints = self.constraints
        return Pass(constraints.safest[:nodes], 0 * constraints.least[:nodes], constraints.least[:nodes])

    @cached_property
    def least(self) -> Numbers:
        """Per one of `errors` and per requirement, the least risk with no regard to the others."""
        least = self.constraints.least.reshape(len(self.requirements), len(self.epochs.node))
        return least[:, self.epochs.root[self.errors]].T

    @cached_property
    def slack(self) -> Ints:
        applies = self.needed[self.errors]
        slack = np.where(applies, slack_of(self.least, self.constraints.budget), 1).min(axis=1)
        if (tiered := (applies.sum(axis=1) > 1) & (slack >= 0)).any():
            room = self._per_error(_slacks, self.constraints, self.errors[tiered])
            slack[tiered] = (room > 0).astype(int) - (room < 0)
        return np.asarray(slack)

    @cached_property
    def risk(self) -> Numbers:
        applies = self.applies.copy()
        like = self.least
        first = applies[self.errors, 0]
        applies[:, 0] = False
        risk = np.where(first, self.least[:, 0], filled(1, 0 if self.counts_misses else -1, like))
        if (held := applies[self.errors].any(axis=1)).any():
            start, requirement = _rows(applies)
            others = self.constraints._replace(start=start, requirement=requirement, tiered=True)
            least = self._per_error(_least_risks, others, self.errors[held])
            risk[held] = np.where(first[held] | (least == NO_LIMIT), least, risk[held])
        return risk

    def plans_of_most_slack(self, errors: Ints) -> Rows:
        """Per error, how often its plan with the most slack takes each choice of the unfolding."""
        epochs = self.epochs
        start, choice, uses = _plans_of_most_slack(epochs, self.constraints, errors, tolerances(epochs.steps))
        return Rows(start, epochs.choice[choice], uses * epochs.steps[choice])

    def restricted(self, usable: Mask) -> "UnfoldedPart":
        return largest_part(self.unfolding, self.requirements, usable)

    def without_chain(self, errors: Ints, first_budget: Number | None) -> "UnfoldedPart":
        unfolding = self.unfolding
        usable = self.usable.copy()
        constraints = self.constraints
        usable[unfolding.mdp.choice_start[errors]] = False
        tolerance = tolerances(constraints.budget)
        limits = constraints.budget + tolerance.tie * abs(constraints.budget)
        limits[0] = limits[0] if first_budget is None else first_budget
        for j, least in enumerate(np.split(constraints.least, len(limits))):
            risk = filled(unfolding.nodes, 0, least)
            root = np.where(self.applies[:, j], unfolding.root, -1)
            risk[self.epochs.node] = least
            ending = exit_risk(unfolding, self.requirements[j], np.arange(len(usable)))
            cascade(unfolding.mdp, usable, ending, risk, root, limits[j], tolerance)
        return self.restricted(usable)

    def _per_error(self, work: Callable[..., Numbers], constraints: Constraints, errors: Ints) -> Numbers:
        epochs = self.epochs
        tolerance = tolerances(constraints.budget)
        goal = replace(NO_HURRY, deadline=current_deadline())

        def in_time(batch: Ints) -> Numbers:
            check_time(goal, NO_VERDICT)
            return work(epochs, constraints, batch, tolerance)

        return np.concatenate(in_parallel(in_time, batches(errors, epochs.stages.mdp.probability)))


def largest_part(
    unfolding: Unfolding, requirements: tuple[Requirement, ...], allowed: Mask | None = None
) -> UnfoldedPart:
    """The largest part, among the `allowed` choices, in which every repair can end."""
    mdp = unfolding.mdp
    usable = np.ones(len(unfolding.origin), bool) if allowed is None else allowed.copy()
    for requirement in filter(_is_sure, requirements):
        usable &= ~may_miss(unfolding, requirement)
    ending = almost_surely(mdp, usable, np.repeat(unfolding.spent == IDLE, np.diff(mdp.choice_start)))
    met = reachable(*edges(mdp, usable), mask(unfolding.nodes, unfolding.initial))
    usable &= np.repeat(met, np.diff(mdp.choice_start))
    return UnfoldedPart(requirements, usable, np.where(met, ending, -1), unfolding)


def _is_sure(requirement: Requirement) -> bool:
    """Threshold 1 for all errors is decided on the graph: no chance is small enough."""
    return requirement.threshold == 1 and requirement.errors is None


def _rows(applies: Mask) -> tuple[Ints, Ints]:
    return starts(applies.sum(axis=1)), np.flatnonzero(applies) % applies.shape[1]


@kernel
def _slacks(epochs: UnfoldedEpochs, constraints: Constraints, errors: Ints, tolerance: Tolerances) -> Numbers:
    work = workspace(epochs)
    slack = np.empty(len(errors), constraints.budget.dtype)
    for i in range(len(errors)):
        slack[i] = open_block(epochs, constraints, errors[i], errors[:0], work, tolerance).slack
    return slack


@kernel
def _least_risks(epochs: UnfoldedEpochs, others: Constraints, errors: Ints, tolerance: Tolerances) -> Numbers:
    """Each error's least risk in the epochs while it meets the `others`."""
    work = workspace(epochs)
    least = np.empty(len(errors), others.budget.dtype)
    zero = tolerance.zero
    for i in range(len(errors)):
        block = open_block(epochs, others, errors[i], errors[:0], work, tolerance)
        least[i] = tolerance.one * NO_LIMIT
        if block.slack >= 0:
            reward = np.empty(len(block.choice), least.dtype)
            multipliers = others.budget.copy()
            for j in range(len(multipliers)):
                multipliers[j] = zero
            for k in range(len(reward)):
                reward[k] = -epochs.stages.risk[block.choice[k]]
            uses = best_tiered_plan(others.tiered, block, others, errors[i], reward, multipliers, zero, True, tolerance)
            least[i] = zero
            for k in range(len(reward)):
                least[i] -= uses[k] * reward[k]
    return least


@kernel
def _plans_of_most_slack(epochs: UnfoldedEpochs, constraints: Constraints, errors: Ints, tolerance: Tolerances) -> Rows:
    work = workspace(epochs)
    start = np.zeros(len(errors) + 1, np.int64)
    count = 0
    choice = np.empty(1, np.int64)
    often = np.empty(1, constraints.budget.dtype)
    for i in range(len(errors)):
        block = open_block(epochs, constraints, errors[i], errors[:0], work, tolerance)
        uses = plan_of_most_slack(block, constraints, errors[i], tolerance)
        choice = grown(choice, count + len(uses))
        often = grown(often, count + len(uses))
        for k in range(len(uses)):
            if uses[k] > 0:
                choice[count] = block.choice[k]
                often[count] = uses[k]
                count += 1
        start[i + 1] = count
    return Rows(start, choice[:count], often[:count])


@dataclass(frozen=True, eq=False)
class Viability:
    unfolding: Unfolding
    promise: Promise
    part: UnfoldedPart

    @property
    def resilient(self) -> bool:
        return self.part.holds

    @property
    def usable(self) -> Mask:
        return self.part.usable

    @property
    def tied(self) -> Ints:
        return self.part.tied

    @cached_property
    def safe(self) -> Ints:
        """Per viable node, a choice that ends repairs and is safest for the first requirement; elsewhere -1."""
        safe = self.part.ending.copy()
        epochs = self.part.epochs
        safe[epochs.node] = epochs.choice[self.part.constraints.safest[: len(epochs.node)]]
        return safe


def assess(unfolding: Unfolding, asked: Promise | Requirement) -> Viability:
    """For a promise that is not pooled."""
    promise = as_promise(asked)
    if promise.pooled:
        raise InputError("--pooled does not work with this verb or this kind of model.")
    return Viability(unfolding, promise, largest_part(unfolding, promise.requirements).viable())
