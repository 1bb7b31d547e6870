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
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.storage import as_scheduler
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
    stored = controlled.scheduler.with_numbers_of(repair, uniformised)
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
