"""Has Storm recompute, from an exported file, a scheduler's availability and the chances of each error's repair."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prism_resilience.child.calling import ChildKilled, ChildTimeout, OutOfTime, call
from prism_resilience.errors import LimitError, SolverError
from prism_resilience.export.cells import cell_model
from prism_resilience.export.comparison import Agreement, difference
from prism_resilience.export.explicit import label
from prism_resilience.export.heading import suffixes
from prism_resilience.export.prism import model_text
from prism_resilience.export.prism.joining import joints
from prism_resilience.export.prism.monitor import lumps_variable
from prism_resilience.export.shortfall import TELLING, confirm_shortfall
from prism_resilience.export.umb import write_archive
from prism_resilience.files import AnyPath, scratch_folder, writing, writing_bytes
from prism_resilience.language.portable import Portable
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.storm.accrued import AccruedBound
from prism_resilience.storm.cells import CellSummary, summarise
from prism_resilience.storm.checking import DEFAULT_PRECISION, Answers, Asked, Method, Question, check, check_shortfall

MAX_PRISM_STATES = 250_000
"""A larger chain goes to Storm as UMB."""
_MAX_EFFORT = 3 * 10**8
"""Storm evaluates every guard in every state, so a model with very many commands or branches goes as UMB sooner."""
_MAX_INITIAL = 2_000
"""Storm lists initial states one by one with an SMT solver, in quadratic time."""
_MAX_FACTORED = 200_000
"""Up to this many states the direct solver, which gives more digits, has the first turn."""

_TIGHT = 10 * FLOATING.check
_LOOSE = 2 * DEFAULT_PRECISION
_IN_CONTINUOUS_TIME = 4 * DEFAULT_PRECISION
"""Storm's bounds on time are good to its default precision, which is absolute."""
_TURNS = 5
_ROUTES = {"prism": "the PRISM export", "umb": "the chain as UMB", "cells": "a chain for each cell of the clock"}


@dataclass(frozen=True)
class Confirmation:
    """What Storm computed, and how. It agrees with our own figures."""

    route: str
    """The format in which Storm read the chain: `prism`, `umb` or, for a real clock, `cells`."""
    states: int
    method: str
    tolerance: float
    """The relative difference that was allowed."""
    availability: float
    min_repair_probability: float
    further: str = ""
    """Sentences on figures that are too small for the tolerance."""

    @property
    def exact(self) -> bool:
        return self.tolerance == 0

    def __str__(self) -> str:
        route = _ROUTES[self.route]
        within = "exactly" if self.exact else f"to {self.tolerance:.0e}".replace("e-0", "e-")
        return f"Storm confirms this {within}, from {route} ({self.states:,} states, {self.method}).{self.further}"


class _Exported(NamedTuple):
    route: str
    path: Path
    variables: list[str]
    errors: Callable[[Answers], list[int]]
    """Our state for each of Storm's errors, or -1."""


def cross_check(controlled: Controlled, written: AnyPath | None = None) -> Confirmation:
    """Confirm any scheduler, resilient or not, or raise `SolverError`. `written` is its PRISM export, if any."""
    with scratch_folder() as folder:
        return _CrossCheck(controlled, written, folder).run()


class _CrossCheck:
    def __init__(self, controlled: Controlled, written: AnyPath | None, folder: Path) -> None:
        self._controlled = controlled
        self._name = "the cells of the clock" if controlled.scheduler.clock.real else written or "the export"
        program = controlled.model.program
        self._continuous = program.continuous
        promise = controlled.promise
        self._accrues = controlled.scheduler.clock.accrues
        asked = [Asked(suffix) for suffix in suffixes(promise)]
        if is_real := controlled.scheduler.clock.real:
            self._file, summary = _by_cells(controlled, folder)
            self._states = len(summary.state)
            asked = [each._replace(on_time=own) for each, own in zip(asked, summary.on_time.T.tolist(), strict=True)]
        elif self._continuous:
            # An explicit chain cannot bound a cost that has both a rate and lumps.
            self._states = len(controlled.scheduler.decision_table.starts)
            self._file = _as_prism(controlled, written, folder)
            bounds = (_accrued_bound(controlled, each) for each in promise.requirements)
            asked = [each._replace(accrued=bound) for each, bound in zip(asked, bounds, strict=True)]
        else:
            self._states = len(controlled.scheduler.chain.node)
            self._file = _in_best_format(controlled, written, folder)
        self._question = Question(
            str(self._file.path),
            self._file.variables,
            asked,
            promise.pooled,
            self._continuous and not is_real,
            may_overlap=program.kind != "mdp",
        )

    def run(self) -> Confirmation:
        method, answers, agreement = self._consult()
        if found := self._difference(answers, agreement):
            raise SolverError(f"The cross-check failed: in {self._name}, {found} (Storm's {method}).")
        tolerance = agreement.tolerance
        shortfall = partial(call, check_shortfall, self._question)
        further = confirm_shortfall(self._controlled, tolerance, answers.states, shortfall)
        rarest = min(1 - each.threshold for each in self._controlled.promise.requirements)
        if agreement.absolute and answers.errors and TELLING * rarest < tolerance:
            further += "\nFor chances the tolerance is absolute, so it confirms few digits of a rare miss, or none."
        worst = min([1, *(each.on_time for chances in answers.chances for each in chances if each.applies)])
        how = "in continuous time" if self._continuous else method.value
        availability = float(answers.availability)
        return Confirmation(self._file.route, answers.states, how, tolerance, availability, float(worst), further)

    def _consult(self) -> tuple[Method, Answers, Agreement]:
        """Storm's best answers, and how closely they must match ours."""
        if self._controlled.model.exact and not self._continuous:
            return *self._first_to_finish([Method.EXACT], [None]), Agreement(0, 0)
        seconds = 10 + 1e-4 * self._states if self._continuous else 3 + 4e-5 * self._states
        methods = [Method.DIRECT, Method.ITERATION]
        if self._states > _MAX_FACTORED and not self._continuous:
            methods.reverse()
        method, answers = self._first_to_finish(methods, [seconds * 5**turn for turn in range(_TURNS)])
        if answers.flaws or not self._difference(answers, self._agreement(method)):
            return method, answers, self._agreement(method)
        # Storm subtracts a chance of staying from 1, which loses 12 digits if that of leaving is 1e-12.
        # So rationals decide.
        builds_exactly = self._file.route == "prism" and not self._continuous
        methods = [Method.EXACT, Method.ROUNDED] if builds_exactly else [Method.ROUNDED]
        try:
            method, answers = self._first_to_finish(methods, [seconds, 10 * seconds])
        except (SolverError, OutOfTime):
            return method, answers, self._agreement(Method.ITERATION)
        return method, answers, self._agreement(method)

    def _agreement(self, method: Method) -> Agreement:
        precision = _TIGHT
        if method is Method.ITERATION:
            # With durations, the availability is the quotient of two of Storm's answers.
            precision = _LOOSE if self._controlled.repair.duration is None else 2 * _LOOSE
        return Agreement(_IN_CONTINUOUS_TIME if self._continuous else precision, precision, self._accrues)

    def _first_to_finish(self, methods: Sequence[Method], limits: Sequence[float | None]) -> tuple[Method, Answers]:
        """No method suits every chain, so they take turns with more and more processor time. A failure is final."""
        failures: dict[Method, SolverError] = {}
        for seconds in limits:
            for method in methods:
                if method in failures and not isinstance(failures[method], ChildTimeout):
                    continue
                report(f"Storm checks the chain with its {method}")
                try:
                    return method, call(check, self._question, method, seconds)
                except SolverError as failure:
                    failures[method] = failure
        # Want of time or memory says nothing against the figures.
        crashes = [each for each in failures.values() if not isinstance(each, ChildTimeout | ChildKilled)]
        raise SolverError(f"The cross-check failed. {crashes[0]}") if crashes else failures[methods[0]]

    def _difference(self, answers: Answers, agreement: Agreement) -> str | None:
        return difference(self._controlled, answers, self._file.errors(answers), agreement)


def _accrued_bound(controlled: Controlled, requirement: Requirement) -> AccruedBound | None:
    uniformised = controlled.scheduler.clock.uniformised
    if uniformised is None or not uniformised.timed.accrues:
        return None
    if not uniformised.timed.has_lumps:
        return AccruedBound([float(requirement.bound)], None)
    unit = uniformised.timed.jumps.cost_unit
    left = [float(requirement.bound - total * unit) for total in range(requirement.bound // unit + 1)]
    return AccruedBound(left, lumps_variable(controlled))


def _in_best_format(controlled: Controlled, written: AnyPath | None, folder: Path) -> _Exported:
    """Storm takes less on trust from a PRISM file, but builds it more slowly."""
    space = controlled.model.space
    states = len(controlled.scheduler.chain.node)
    if states <= MAX_PRISM_STATES and len(space.initial) <= _MAX_INITIAL:
        moves = joints(controlled.model.program, space)[0]
        effort = states * (len(moves) + max((move.branches * len(move.commands) for move in moves), default=0))
        if effort <= _MAX_EFFORT:
            with suppress(LimitError):
                return _as_prism(controlled, written, folder)
    return _as_umb(controlled, folder)


def _as_prism(controlled: Controlled, written: AnyPath | None, folder: Path) -> _Exported:
    if written is None:
        with writing(written := folder / "chain.prism") as file:
            file.write(model_text(controlled))
    names = controlled.scheduler.clock.plain.space.values.keys()
    errors = controlled.evaluation.errors
    rows = np.array([controlled.repair.space.values[name][errors] for name in names], np.int64).T
    known = dict(zip(map(tuple, rows.tolist()), errors.tolist(), strict=True))
    variables = list(map(Portable(controlled.model.program).name, names))
    return _Exported("prism", Path(written), variables, lambda answers: [known.get(row, -1) for row in answers.values])


def _by_cells(controlled: Controlled, folder: Path) -> tuple[_Exported, CellSummary]:
    report("Storm follows the repairs cell by cell")
    path = folder / "repairs.umb"
    summary = call(summarise, cell_model(controlled), str(path))
    return _Exported("cells", path, [], lambda answers: summary.state[list(answers.errors)].tolist()), summary


def _as_umb(controlled: Controlled, folder: Path) -> _Exported:
    chain = label(controlled.scheduler.chain, controlled.promise)
    with writing_bytes(folder / "chain.umb") as file:
        write_archive(chain, file, {})
    error = controlled.scheduler.chain.error[chain.origin]
    return _Exported("umb", folder / "chain.umb", [], lambda answers: error[list(answers.errors)].tolist())
