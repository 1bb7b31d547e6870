"""Has Storm recompute, from an exported file, a scheduler's availability and the fate of each error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prism_resilience.child.calling import ChildKilled, ChildTimeout, OutOfTime, call
from prism_resilience.errors import LimitError, SolverError
from prism_resilience.export.explicit import label
from prism_resilience.export.prism import model_text
from prism_resilience.export.prism.joining import joints
from prism_resilience.export.shortfall import confirm_shortfall
from prism_resilience.export.umb import write_archive
from prism_resilience.files import AnyPath, scratch_folder, writing, writing_bytes
from prism_resilience.language.portable import Portable
from prism_resilience.numeric.arithmetic import FLOATING, fraction
from prism_resilience.numeric.arrays import Number
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Outcome
from prism_resilience.storm.checking import DEFAULT_PRECISION, Answers, Fates, Method, check_chain, check_shortfall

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


@dataclass(frozen=True)
class Confirmation:
    """What Storm computed, and how. It agrees with our own figures."""

    route: str
    """The format in which Storm read the chain: `prism` or `umb`."""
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
        route = "the PRISM export" if self.route == "prism" else "the chain as UMB"
        within = "exactly" if self.exact else f"to {self.tolerance:.0e}".replace("e-0", "e-")
        return f"Storm confirms this {within}, from {route} ({self.states:,} states, {self.method}).{self.further}"


class _File(NamedTuple):
    route: str
    path: Path
    variables: list[str]
    errors: Callable[[Answers], list[int]]
    """The model's state for each of Storm's errors, or -1."""


def cross_check(controlled: Controlled, written: AnyPath | None = None) -> Confirmation:
    """Confirm any scheduler, resilient or not, or raise `SolverError`. `written` is its PRISM export, if any."""
    with scratch_folder() as folder:
        file = _as_prism(controlled, written, folder) or _as_umb(controlled, folder)
        method, answers, tolerance = _consult(controlled, file)
        if difference := _difference(controlled, file, answers, tolerance):
            raise SolverError(f"The cross-check failed: in {written or 'the export'}, {difference} (Storm's {method}).")
        further = confirm_shortfall(
            controlled, tolerance, answers.states, partial(call, check_shortfall, str(file.path))
        )
    worst = float(min([1, *(chance for each in answers.fates for chance in compress(each.on_time, each.applies))]))
    return Confirmation(
        file.route, answers.states, method.value, tolerance, float(answers.availability), worst, further
    )


def _as_prism(controlled: Controlled, written: AnyPath | None, folder: Path) -> _File | None:
    """None if the chain is too large for this route."""
    space = controlled.model.space
    states = len(controlled.scheduler.chain.node)
    if states > MAX_PRISM_STATES or len(space.initial) > _MAX_INITIAL:
        return None
    moves = joints(controlled.model.program, space)[0]
    effort = states * (len(moves) + max((move.branches * len(move.commands) for move in moves), default=0))
    if effort > _MAX_EFFORT:
        return None
    if written is None:
        try:
            with writing(written := folder / "chain.prism") as file:
                file.write(model_text(controlled))
        except LimitError:
            return None
    errors = controlled.evaluation.errors
    rows = np.array([column[errors] for column in space.values.values()], np.int64).T
    known = dict(zip(map(tuple, rows.tolist()), errors.tolist(), strict=True))
    variables = list(map(Portable(controlled.model.program).name, space.values))
    return _File("prism", Path(written), variables, lambda answers: [known.get(row, -1) for row in answers.values])


def _as_umb(controlled: Controlled, folder: Path) -> _File:
    chain = label(controlled.scheduler.chain, controlled.promise)
    with writing_bytes(folder / "chain.umb") as file:
        write_archive(chain, file, {})
    error = controlled.scheduler.chain.error[chain.origin]
    return _File("umb", folder / "chain.umb", [], lambda answers: error[list(answers.errors)].tolist())


def _consult(controlled: Controlled, file: _File) -> tuple[Method, Answers, float]:
    """Storm's best answers, and how closely they must match ours."""
    if controlled.model.exact:
        return *_first_to_finish(controlled, file, [Method.EXACT], [None]), 0.0
    states = len(controlled.scheduler.chain.node)
    seconds = 3 + 4e-5 * states
    methods = [Method.DIRECT, Method.ITERATION] if states <= _MAX_FACTORED else [Method.ITERATION, Method.DIRECT]
    method, answers = _first_to_finish(controlled, file, methods, [seconds * 5**turn for turn in range(5)])
    # With durations, the availability is the quotient of two of Storm's answers.
    loose = _LOOSE if controlled.repair.duration is None else 2 * _LOOSE
    tolerance = _TIGHT if method is Method.DIRECT else loose
    if answers.flaws or not _difference(controlled, file, answers, tolerance):
        return method, answers, tolerance
    # Storm subtracts a chance of staying from 1, which loses 12 digits if that of leaving is 1e-12. Rationals decide.
    methods = [Method.EXACT, Method.ROUNDED] if file.route == "prism" else [Method.ROUNDED]
    try:
        return *_first_to_finish(controlled, file, methods, [seconds, 10 * seconds]), _TIGHT
    except (SolverError, OutOfTime):
        return method, answers, loose


def _first_to_finish(
    controlled: Controlled, file: _File, methods: Sequence[Method], limits: Sequence[float | None]
) -> tuple[Method, Answers]:
    """No method suits every chain, so they take turns with more and more processor time. A failure is final."""
    may_overlap = controlled.model.program.kind == "dtmc"
    promise = controlled.promise
    asked = [""] if promise.plain else [f"_{j + 1}" for j in range(len(promise.requirements))], promise.pooled
    failures: dict[Method, SolverError] = {}
    for seconds in limits:
        for method in methods:
            if method in failures and not isinstance(failures[method], ChildTimeout):
                continue
            report(f"Storm checks the chain with its {method}")
            try:
                return method, call(check_chain, str(file.path), method, file.variables, may_overlap, seconds, *asked)
            except SolverError as failure:
                failures[method] = failure
    # Want of time or memory says nothing against the figures.
    crashes = [each for each in failures.values() if not isinstance(each, ChildTimeout | ChildKilled)]
    raise SolverError(f"The cross-check failed. {crashes[0]}") if crashes else failures[methods[0]]


def _difference(controlled: Controlled, file: _File, answers: Answers, tolerance: float) -> str | None:
    """The first thing in which Storm contradicts us."""
    if answers.flaws:
        return answers.flaws[0]
    ours = controlled.evaluation
    space = controlled.model.space
    promise = controlled.promise
    errors = file.errors(answers)
    if sorted(errors) != sorted(ours.errors.tolist()):
        return f"repairs start in other states than ours ({len(errors):,} against {len(ours.errors):,})"
    order = np.argsort(ours.errors)
    for theirs, mine in enumerate(order[np.searchsorted(ours.errors, errors, sorter=order)].tolist()):
        repair = f"the repair of the error ({space.describe(errors[theirs])})"
        if answers.ends[theirs] != ours.ends[mine]:
            return f"{repair} {'always ends' if answers.ends[theirs] else 'may never end'}"
        for requirement, outcome, fates in zip(promise.requirements, ours.outcomes, answers.fates, strict=True):
            if fate := _other_fate(fates, theirs, outcome, mine, requirement.threshold, tolerance):
                return f"{repair} {fate}" + f", for the requirement {requirement.text}" * (not promise.plain)
    # An availability far below the payoffs is what rounding leaves of 0. Payoffs of both signs may cancel altogether.
    share = 2 if (controlled.repair.payoff < 0).any() else DEFAULT_PRECISION
    least = share * controlled.repair.largest_payoff if tolerance else 0
    if not _close(answers.availability, ours.availability, least, tolerance):
        return f"the availability is {_against(answers.availability, ours.availability)}"
    return None


def _other_fate(fates: Fates, theirs: int, outcome: Outcome, mine: int, threshold: Fraction, tolerance: float) -> str:
    """How Storm contradicts us on one error and one requirement, if it does."""
    (applies, on_time, miss), (judged, _, share) = ((each[mine] for each in chances) for chances in outcome)
    if fates.applies[theirs] != applies:
        return "counts" if fates.applies[theirs] else "does not count"
    if not applies:
        return ""
    if not _close(fates.on_time[theirs], on_time, threshold, tolerance):
        return f"is on time with probability {_against(fates.on_time[theirs], on_time)}"
    if not _close(fates.miss[theirs], miss, 1 - threshold, tolerance):
        return f"misses the bound with probability {_against(fates.miss[theirs], miss)}"
    if fates.never_misses[theirs] != (miss == 0):
        return "never misses the bound" if fates.never_misses[theirs] else "may miss the bound"
    if fates.pooled_miss:
        pooled = fates.pooled_miss[theirs]
        if (pooled is not None) != judged:
            return "does not recur" if judged else "recurs"
        # It is the quotient of two of Storm's answers.
        if pooled is not None and not _close(pooled, share, 1 - threshold, 2 * tolerance):
            return f"recurs where the share of misses is {_against(pooled, share)}"
    return ""


def _close(theirs: float | Fraction, ours: Number, least: float | Fraction, tolerance: float) -> bool:
    """Whether they agree relative to ours, or to `least` if that is larger. Near underflow no digits are left."""
    if not tolerance:
        return theirs == fraction(ours)
    return bool(abs(float(theirs) - ours) <= tolerance * max(abs(ours), float(least), FLOATING.tiny**0.5))


def _against(theirs: float | Fraction, ours: Number) -> str:
    if float(theirs) == float(ours):
        return f"about {float(ours):.15g}, but not the same fraction as ours"
    return f"{float(theirs):.15g}, not {float(ours):.15g}"
