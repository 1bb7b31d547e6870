"""How a scheduler tells what a repair has cost, and how the model that it decides in relates to the user's."""

from fractions import Fraction

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.scheduler.situations import FinitePath


class Clock:
    """In discrete time, a scheduler adds up the costs of its steps, and decides in the user's own model."""

    uniformised: UniformisedModel | None = None
    """In continuous time, the uniformised model in which it decides."""
    accrues = False
    """Whether cost accrues at a rate. Chances of being on time are then sums of exponentials, and never rational."""
    tick_rate: Fraction | None = None
    """If it counts random ticks in place of that cost, how many come per unit."""
    blind = False
    """Whether cost accrues and it does not count that."""
    real = False
    """Whether it reads the real spent cost, with what has accrued."""

    def __init__(self, plain: RepairModel) -> None:
        self.plain = plain
        """The user's own states with their labels."""

    def posed(self, promise: Promise) -> Promise:
        """A promise about the user's model, as one about the scheduler's."""
        return promise

    def valuation(self, state: int) -> dict[str, int | bool]:
        """A state of the scheduler's model, by the user's own variables."""
        return self.plain.space.valuation(state)

    def in_source(self, run: FinitePath) -> tuple[list[dict[str, int | bool]], tuple[str, ...]]:
        """A run of the scheduler's model as one of the user's: its states, and the actions between them."""
        space = self.plain.space
        names = space.shown_actions
        actions = tuple(names[action] for action in space.action[run.choices])
        return list(map(space.valuation, run.states)), actions


class ContinuousClock(Clock):
    """It adds up the costs of actions, and counts ticks for the cost that accrues, if it looks at that."""

    uniformised: UniformisedModel

    def __init__(self, uniformised: UniformisedModel) -> None:
        super().__init__(uniformised.timed.plain)
        self.uniformised = uniformised
        self.accrues = uniformised.timed.accrues
        self.tick_rate = uniformised.tick_rate
        self.blind = uniformised.blind

    def posed(self, promise: Promise) -> Promise:
        return self.uniformised.posed(promise)

    def valuation(self, state: int) -> dict[str, int | bool]:
        return self.uniformised.timed.source.valuation(int(self.uniformised.origin[state]))

    def in_source(self, run: FinitePath) -> tuple[list[dict[str, int | bool]], tuple[str, ...]]:
        source = self.uniformised.timed.source
        states = self.uniformised.in_source(run.states)
        return list(map(source.valuation, states)), source.actions_along(states)


class RealClock(ContinuousClock):
    """It reads the real spent cost, and decides in the chain of jumps."""

    real = True

    def __init__(self, uniformised: UniformisedModel) -> None:
        super().__init__(uniformised)
        self.blind = False
