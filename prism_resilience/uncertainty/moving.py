"""A scheduler on its model at other values of the constants. Its decisions stay, and the one evaluator judges it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import ResilienceWarning
from prism_resilience.loading import BuiltModel
from prism_resilience.model.assembly import repair_model
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.model import timed_model
from prism_resilience.model.timed.uniformised import UniformisedModel, clockless
from prism_resilience.numeric.arrays import Ints, Numbers, entries
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.scheduler.shared.scheduler import SharedScheduler
from prism_resilience.scheduler.storage import Stored, as_scheduler
from prism_resilience.scheduler.unfolded.scheduler import UnfoldedScheduler
from prism_resilience.uncertainty.parametric import ParametricModel
from prism_resilience.uncertainty.ranges import Point, read_by


@contextmanager
def quietly() -> Iterator[None]:
    """For work at other values. Its warnings were given for the model at its estimates."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResilienceWarning)
        yield


def moved(controlled: Controlled, built: BuiltModel, promise: Promise, limit: int) -> Controlled:
    """On `built`, which has the states and branches of its own model. `promise` is placed, and not yet posed."""
    model: BuiltModel | UniformisedModel = built
    uniformised = None
    with quietly():
        if built.program.continuous:
            model = uniformised = clockless(timed_model(built.program, built.space, controlled.selection))
            repair = uniformised.model
        else:
            repair = _with_numbers_of(built, controlled)
    if uniformised and isinstance(controlled.scheduler, RealClockScheduler):
        stored: Stored = replace(controlled.scheduler.stored, timed=uniformised.timed)
    else:
        stored = _stored_on(controlled.scheduler, repair)
    scheduler = as_scheduler(stored, uniformised)
    posed = scheduler.clock.posed(promise)
    found = Controlled.of(model, controlled.selection, posed, stored, evaluate(scheduler, posed, limit=limit))
    return replace(controlled, model=found.model, promise=posed, scheduler=found.scheduler, evaluation=found.evaluation)


def rewards_read(controlled: Controlled) -> set[str]:
    """The names behind the payoffs and the durations."""
    selection = controlled.selection
    return read_by(controlled.model.program, (item.value for item in (*selection.payoff, *(selection.duration or ()))))


def _with_numbers_of(built: BuiltModel, controlled: Controlled) -> RepairModel:
    before = controlled.model.program.constants
    read = rewards_read(controlled) & before.keys()
    if any(built.program.constants[name] is not before[name] for name in read):
        return repair_model(built.program, built.space, controlled.selection)
    return replace(controlled.repair, space=built.space)


def _stored_on(scheduler: Scheduler, model: RepairModel) -> Stored:
    if isinstance(scheduler, SharedScheduler):
        return replace(scheduler.shared, model=model)
    assert isinstance(scheduler, UnfoldedScheduler)
    unfolding = scheduler.decisions.unfolding
    source = model.space.mdp
    # The choice that starts a repair has no origin and one sure branch, which is put after those of the model.
    start = np.append(source.branch_start, source.branch_start[-1] + 1)
    origin = np.where(unfolding.origin < 0, len(start) - 2, unfolding.origin)
    probability: Numbers = np.append(source.probability, 1.0)[entries(start, origin)[1]]
    unfolding = replace(unfolding, model=model, mdp=unfolding.mdp._replace(probability=probability))
    return replace(scheduler.decisions, unfolding=unfolding)


class Varied:
    """A scheduler on its model at the estimates, with what it achieves at other values."""

    def __init__(self, controlled: Controlled, model: ParametricModel, limit: int) -> None:
        """`limit` is on unfolded states."""
        self.controlled = controlled
        self.model = model
        self.promise = controlled.promise
        self.limit = limit
        self._evaluations: dict[frozenset[tuple[str, float]], Evaluation] = {frozenset(): controlled.evaluation}

    def at(self, point: Point) -> Controlled:
        changed = self._changed(point)
        return moved(self.controlled, self.model.at(changed), self.promise, self.limit) if changed else self.controlled

    def evaluation(self, point: Point) -> Evaluation:
        key = frozenset(self._changed(point).items())
        if key not in self._evaluations:
            self._evaluations[key] = self.at(point).evaluation
        return self._evaluations[key]

    def slack(self, point: Point) -> float:
        """The least by which a threshold below 1 is beaten, as in `Evaluation.slack`. Others hold everywhere alike."""
        pairs = zip(self.evaluation(point).slacks(self.promise), self.promise.requirements, strict=True)
        return min((float(slack.min(initial=np.inf)) for slack, each in pairs if each.threshold < 1), default=np.inf)

    def fails(self, point: Point) -> bool:
        return bool(self.evaluation(point).failing(self.promise).any())

    @property
    def terms(self) -> Ints:
        """Per branch of the model in which the scheduler decides."""
        uniformised = self.controlled.scheduler.clock.uniformised
        return self.model.terms_of_jumps(uniformised.timed) if uniformised else self.model.branch_terms

    @cached_property
    def influential(self) -> set[str]:
        """The constants that may bear on the promise: those that a repair reads or, if pooled, any step."""
        space = self.model.built.space
        moves = space.move
        if not self.promise.pooled:
            is_down = ~self.controlled.scheduler.clock.plain.operational
            moves = moves[np.repeat(is_down, np.diff(space.move_start[space.choice_start]))]
        commands = {command for move in np.unique(moves).tolist() for command in space.moves[move].commands}
        return {name for weights in self.model.weights if weights.command in commands for name in weights.names}

    def _changed(self, point: Point) -> Point:
        estimates = self.model.estimates
        is_same = all(value == estimates[name] for name, value in point.items())
        return {} if is_same else point
