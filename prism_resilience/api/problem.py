"""A model with its options, on the way to an answer. Each step is taken once, when it is first needed."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import TypeVar

from prism_resilience import loading
from prism_resilience.api.arguments import Amount, read_bound, read_count, read_gap, read_threshold
from prism_resilience.api.model import Model, built, program_of
from prism_resilience.api.options import Options
from prism_resilience.errors import InputError, OutOfMemoryError, PrecisionError, ResilienceWarning
from prism_resilience.language.evaluation import constant_value
from prism_resilience.model.agreement import placed
from prism_resilience.model.assembly import assumptions, repair_model
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, as_promise, repair_starts
from prism_resilience.model.selection import Selectors, errors_meant, select
from prism_resilience.model.timed.model import TimedModel, timed_model
from prism_resilience.model.timed.size import what_drives_work
from prism_resilience.model.unfolding import MAX_UNFOLDED, Unfolding, out_of_memory, what_drives_size
from prism_resilience.numeric.arrays import Mask
from prism_resilience.progress import phase
from prism_resilience.synthesis.combinations import Combinable, check_combination, features_of, why_not
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solver import DiscreteSolver, Solver

Result = TypeVar("Result")

RETRY_EXACTLY_UP_TO = 20_000
"""The unfolded states up to which exact arithmetic is quick enough to take over without being asked."""


class Problem:
    """Making one checks the model and the selectors, and builds nothing."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model = model
        self.options = options
        limit = options.max_unfolded
        self._given_limit = None if limit is None else read_count(limit, "--max-unfolded")
        self.limit = self._given_limit or MAX_UNFOLDED
        self.gap = None if options.gap is None else read_gap(options.gap)
        self.program = program_of(model, options.exact)
        self.selection = select(self.program, Selectors(**options.selectors))
        for requirement in options.require:
            self.check_condition(requirement.condition)
        self.seconds: dict[str, float] = {}
        self._meant: dict[str | None, Mask | None] = {}

    @property
    def exact(self) -> bool:
        return self.program.exact

    @property
    def built(self) -> loading.BuiltModel:
        return built(self.model, self.exact)

    @cached_property
    def timed(self) -> TimedModel:
        """Only in continuous time."""
        space = self.built.space
        with phase("label", self.seconds):
            return timed_model(self.program, space, self.selection)

    @cached_property
    def solver(self) -> Solver:
        """The one place where the kind of time picks a method."""
        if not self.program.continuous:
            return DiscreteSolver(self.router)
        from prism_resilience.synthesis.timed.backend import Backend
        from prism_resilience.synthesis.timed.solver import TimedSolver

        backend = Backend(self.options.engine, self._given_limit, self.seconds, self.options.has_real_clock)
        return TimedSolver(self.timed, backend)

    @property
    def repair(self) -> RepairModel:
        """In continuous time it is the chain of jumps, which has the lumps for its only costs."""
        return self.solver.model

    @cached_property
    def assumed(self) -> dict[str, str]:
        return assumptions(self.selection, self.solver.source)

    @cached_property
    def router(self) -> Router:
        """Only in discrete time."""
        space = self.built.space
        with phase("label", self.seconds):
            model = repair_model(self.program, space, self.selection)
        return Router(model, self._given_limit, self.seconds, self.options.engine)

    def unfolding(self, bound: Fraction) -> Unfolding:
        return self.router.unfolding(bound)

    def size(self, bound: Fraction) -> tuple[int, int]:
        return self.router.size(bound)

    def default(self, name: str) -> Amount | None:
        """The model's own `bound` or `threshold`, if it has one."""
        return constant_value(self.program, f"repair_{name}")

    def bound(self, given: Amount | None) -> Fraction:
        return read_bound(self._required("bound", "-R") if given is None else given)

    def threshold(self, given: Amount | None) -> Fraction:
        return read_threshold(self._required("threshold", "-p") if given is None else given)

    def check_condition(self, condition: str | None) -> None:
        if condition is not None:
            errors_meant(self.program, condition)

    def check_combination(self, promise: Promise, *further: Combinable) -> None:
        """Refuse what does not work together. This builds nothing."""
        features = {*features_of(self.options.engine, self.exact, promise), *further}
        if self.options.clock == "real" and self.program.continuous:
            features.add(Combinable.REAL_CLOCK)
        check_combination(features)

    def promise(self) -> Promise:
        """Each `--require`, and then -R with -p. The model's constants stand in only where there is no `--require`."""
        options = self.options
        if options.require and (options.bound is None) != (options.threshold is None):
            raise InputError("beside --require, -R and -p make one more requirement. Give both of them, or neither.")
        if options.require and options.bound is None:
            return self.promise_of(*options.require)
        return self.promise_with(Requirement(self.bound(options.bound), self.threshold(options.threshold)))

    def promise_with(self, requirement: Requirement) -> Promise:
        return self.promise_of(*self.options.require, requirement)

    def promise_about(self, requirement: Requirement) -> Promise:
        """Placed, and with `requirement` first: the one whose bound or threshold a `Solver` is asked for."""
        return self.placed(self.promise_of(requirement, *self.options.require))

    def promise_of(self, *requirements: Requirement) -> Promise:
        return Promise(requirements, bool(self.options.pooled), self.selection.selectors.time_unit)

    def placed(self, asked: Promise | Requirement) -> Promise:
        """With the errors that each condition means. This builds the model."""
        promise = as_promise(asked)
        for each in promise.requirements:
            if each.condition is not None and each.condition not in self._meant:
                self._meant[each.condition] = self._errors_meant(each)
        placings = (replace(each, errors=self._meant.get(each.condition)) for each in promise.requirements)
        return replace(promise, requirements=tuple(placings))

    def settle(self, work: Callable[["Problem"], Result], bound: Fraction) -> Result:
        """`work` on this problem or, if floating point cannot settle it and the model is small, in exact arithmetic."""
        try:
            return self._in_either_arithmetic(work, bound)
        except OutOfMemoryError:
            raise
        except MemoryError:
            # The message is made outside the handler, which holds on to the arrays of the work.
            pass
        raise out_of_memory(self._what_drives_size(bound))

    def _what_drives_size(self, bound: Fraction) -> str:
        if "solver" not in vars(self):
            return "The states alone take that much. Use a smaller model"
        if self.program.continuous and self.timed.accrues:
            return what_drives_work(self.timed, bound)
        return what_drives_size(self.repair, bound)

    def _in_either_arithmetic(self, work: Callable[["Problem"], Result], bound: Fraction) -> Result:
        try:
            return work(self)
        except PrecisionError as doubt:
            if self.exact or why_not(features_of(self.options.engine, exact=True)):
                raise
            is_quick = self.solver.exact_can_take_over(bound, RETRY_EXACTLY_UP_TO)
            if is_quick is None:
                raise
            if not is_quick:
                mend = "" if "--exact" in str(doubt) else "\nFloating point is not enough here; try --exact."
                raise PrecisionError(f"{doubt}{mend}") from None
            try:
                answer = work(self._exactly)
            except InputError as obstacle:
                raise PrecisionError(f"{doubt}\nExact arithmetic cannot take over: {obstacle}") from None
        warnings.warn("Floating point was not enough, so exact arithmetic took over.", ResilienceWarning, stacklevel=4)
        return answer

    @cached_property
    def _exactly(self) -> "Problem":
        problem = Problem(self.model, replace(self.options, exact=True))
        problem.seconds = self.seconds
        return problem

    def _errors_meant(self, requirement: Requirement) -> Mask | None:
        errors = placed(requirement, self.program, self.repair).errors
        if errors is not None and errors.any() and not (errors & repair_starts(self.repair)).any():
            warnings.warn(
                f"No repair starts where {requirement.condition} holds, so a requirement for it asks for nothing. "
                f"Such states, like ({self.built.space.describe(int(errors.argmax()))}), occur only during a repair "
                "that began elsewhere, and a condition is read in the state where a repair starts.",
                ResilienceWarning,
                stacklevel=2,
            )
        return errors

    def _required(self, name: str, flag: str) -> Amount:
        value = self.default(name)
        if value is None:
            raise InputError(f"no {name} is given. Give one with {flag}, or as the model's constant repair_{name}.")
        return value
