"""A model together with the scheduler that controls it: what is exported, explained, simulated and saved."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from prism_resilience.errors import LimitError
from prism_resilience.language.evaluation import describe_state
from prism_resilience.loading import Model
from prism_resilience.model.assembly import assumptions
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.selection import Selection
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.scheduler import survey
from prism_resilience.scheduler.conduct import Conduct
from prism_resilience.scheduler.conversion import as_decisions, judged_by
from prism_resilience.scheduler.decisions import Decisions
from prism_resilience.scheduler.evaluation import Evaluation, averages
from prism_resilience.scheduler.evaluation.chain import Chain, chain_fits, induce
from prism_resilience.scheduler.evaluation.result import Average
from prism_resilience.scheduler.evaluation.shared import Reach, reach_of
from prism_resilience.scheduler.evaluation.shortfall import Shortfall, shortfall_of
from prism_resilience.scheduler.memory import Memory, memory_of
from prism_resilience.scheduler.naming import Mix
from prism_resilience.scheduler.paths import shortest_run
from prism_resilience.scheduler.shared import SharedPlans
from prism_resilience.scheduler.timed import plain_model, twin_of

LARGE_FROM = 500_000
"""The states of a chain from which shared plans are rather read from their tables."""
_BYTES_PER_STATE = 1_000
"""While a chain with a handful of branches to a state is written out."""
_UNFOLDED_PER_STATE = 15
"""So many transitions of an unfolding take as much memory as that."""
_BYTES_PER_SITUATION = 400
_SHALLOW = 100
_ENOUGH_DIGITS = 1e-6


class Stated(NamedTuple):
    """A rule, in words."""

    when: str
    mix: Mix


class Step(NamedTuple):
    """What a resilient list of so many rules achieves."""

    rules: int
    availability: float
    coins: int


@dataclass(frozen=True, eq=False)
class Controlled:
    """A model under a scheduler, which need not be resilient, and what that scheduler achieves."""

    model: Model
    selection: Selection
    asked: Promise | Requirement
    form: Decisions | SharedPlans
    evaluation: Evaluation
    stated: tuple[Stated, ...] = ()
    """The rules that the scheduler came from, if it did. They are shown only after a check against its decisions."""
    max_rules: int | None = None
    curve: tuple[Step, ...] = ()
    """The lists that the search for `stated` found, shortest first."""

    @property
    def promise(self) -> Promise:
        return as_promise(self.asked)

    @property
    def requirement(self) -> Requirement:
        """For what takes no other promise."""
        return self.promise.only("What was asked for")

    @property
    def repair(self) -> RepairModel:
        return self.form.model

    @property
    def bound(self) -> Fraction:
        """How far the spent cost is counted. The promise's bounds may be lower."""
        return self.form.bound

    @cached_property
    def assumed(self) -> dict[str, str]:
        return assumptions(self.selection, plain_model(self.model, self.repair))

    @cached_property
    def shortfall(self) -> Shortfall:
        return shortfall_of(self.repair, self.evaluation.availability, self.highest_average)

    @property
    def availability(self) -> float:
        """As results give it: 1 only if it is 1."""
        return self.shortfall.availability

    def highest_average(self, amount: Numbers) -> Average:
        """Per unit of time in the long run, of an amount per choice, at the worst initial state."""
        if not (amount != 0).any():
            return Average(Fraction(0))
        if isinstance(self.form, SharedPlans):
            found = averages.in_tables(self.form, amount)
            if found.error <= _ENOUGH_DIGITS * abs(found.value) or self.is_large:
                return found
        else:
            unfolding = self.form.unfolding
            # Iteration crawls along a chain with many layers, which a block takes in one pass.
            is_deep = unfolding.bound / self.repair.cost_unit > max(len(unfolding.errors), _SHALLOW)
            if is_deep or not self.chain_fits(2 * unfolding.nodes):
                return averages.in_blocks(self.form, amount)
        # Where few plans serve all errors, one solve of the chain is also quicker than one for each error.
        return averages.in_chain(self.chain, amount)

    def valuation(self, state: int) -> dict[str, int | bool]:
        """By the user's own variables: a twin has further ones."""
        twin = twin_of(self.model)
        return twin.timed.source.valuation(int(twin.origin[state])) if twin else self.model.space.valuation(state)

    def describe(self, state: int) -> str:
        return describe_state(self.valuation(state))

    @cached_property
    def memory(self) -> Memory:
        return memory_of(self.model.program, self.repair, self.bound, self.form.plans)

    @cached_property
    def decisions(self) -> Decisions:
        """On an unfolding, which is made on first use if the scheduler needs none itself."""
        if isinstance(self.form, Decisions):
            return self.form
        return as_decisions(
            self.form, judged_by(unfold(self.repair, self.bound), self.promise.reach(self.repair.cost_unit))
        )

    @cached_property
    def reach(self) -> Reach:
        """All that shared plans reach."""
        assert isinstance(self.form, SharedPlans)
        return reach_of(self.form, whole=True)

    @cached_property
    def is_large(self) -> bool:
        """Whether it has shared plans whose chain is better not written out."""
        return isinstance(self.form, SharedPlans) and not self.chain_fits(LARGE_FROM)

    @cached_property
    def chain(self) -> Chain:
        """Written out on first use, since it holds every plan at once."""
        if isinstance(self.form, SharedPlans) and not self.chain_fits(_memory() // _BYTES_PER_STATE):
            raise self._too_large()
        return induce(self.decisions)

    def chain_fits(self, most: int) -> bool:
        """Whether the chain has at most about so many states, and the unfolding behind it is not far larger."""
        if isinstance(self.form, Decisions):
            return chain_fits(self.form, self.evaluation.met, most)
        layers = self.reach.layers
        space = self.repair.space
        unfolded = (layers.pairs + self.reach.outline.hubs) * space.transitions.count // space.states
        return max(self.reach.situations, unfolded // _UNFOLDED_PER_STATE) <= most

    @cached_property
    def conduct(self) -> Conduct:
        if isinstance(self.form, Decisions):
            return self.chain.conduct()
        if self.reach.situations > _memory() // _BYTES_PER_SITUATION:
            raise self._too_large()
        return survey.conduct_of(self.reach)

    @cached_property
    def concise_conduct(self) -> Conduct:
        """`conduct` or, for a large scheduler, one that holds `onward` and is no larger than its tables."""
        return survey.changes_of(self.reach) if self.is_large else self.conduct

    def run_to(self, error: int) -> tuple[list[int], tuple[str, ...]]:
        """The model's states along a shortest run to a start of a repair at `error`, and the actions between them."""
        if isinstance(self.form, SharedPlans):
            states, choices = shortest_run(self.reach, error)
            space = self.repair.space
            return states, tuple(space.action_names[action] for action in space.action[choices])
        start = int((self.chain.starts & (self.chain.error == error)).argmax())
        return self.chain.path_to(start), self.chain.actions_to(start)

    def _too_large(self) -> LimitError:
        return LimitError(
            f"The chain of this scheduler has about {self.reach.situations:,} states, and does not fit in memory. "
            "The scheduler itself is much smaller: export it as .json, .json.gz or .prism."
        )


def _memory() -> int:
    import psutil

    return int(psutil.virtual_memory().available)
