"""Certificates for the verbs: the claim that a result makes, and the arithmetic in which it is proven."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

from prism_resilience.api.applying import apply_file
from prism_resilience.api.model import is_prism_text, source_text
from prism_resilience.api.problem import RETRY_EXACTLY_UP_TO, Problem
from prism_resilience.certificate import check
from prism_resilience.certificate.instance import Instance, matched
from prism_resilience.certificate.writing import certificate_of, write_certificate
from prism_resilience.child.calling import ChildKilled, OutOfTime, call, time_limit
from prism_resilience.errors import InputError, LimitError, SolverError
from prism_resilience.export.verdict import STORM_LIMIT
from prism_resilience.files import AnyPath, clean_text, scratch_folder
from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Number
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.files import SavedFile
from prism_resilience.scheduler.saved.table import tabulate
from prism_resilience.storm.certifying import built_by_storm
from prism_resilience.synthesis.combinations import Combinable, check_combination
from prism_resilience.synthesis.witness import LazyDual

TOLERANCES = (1e-8, 1e-6)
"""Shares of the largest payoff and of the allowed chance of a miss. The second is for where the first is not proven."""


def confirmed_no(
    problem: Problem, promise: Promise, certifier: "Certifier | None", seconds: float | None
) -> tuple[bool, str]:
    """Whether the certificate of a "no" is proven, and a sentence about that. `seconds` are for Storm's build."""
    try:
        with time_limit(seconds or STORM_LIMIT):
            certificate = (certifier or Certifier(problem, promise)).refusal
    except OutOfTime:
        return False, "Not confirmed: Storm takes too long to build the model. Allow more with --storm-limit."
    except InputError as failure:
        return False, f"Not confirmed, as that takes a certificate. {failure}"
    return True, f"A certificate proves this on the model as Storm builds it, in {certificate['arithmetic']}."


class Certifier:
    """Making one has Storm build the user's own text, and refuses a model that Storm reads otherwise."""

    def __init__(self, problem: Problem, promise: Promise) -> None:
        self._problem = problem
        self._promise = promise
        if problem.program.continuous:
            check_combination({Combinable.CERTIFICATE, Combinable.CONTINUOUS})
        if not is_prism_text(problem.model):
            raise InputError("--certificate needs a model in the PRISM language, which the checker has Storm build.")
        self._instance = self._instance_of(problem)

    def write(
        self, folder: AnyPath, controlled: Controlled | None, proof: tuple[Number, LazyDual | None] | None
    ) -> None:
        """For a scheduler and perhaps an upper bound with its witness, or for a "no"."""
        write_certificate(self._of(controlled, *(proof or (None, None))) if controlled else self.refusal, folder)

    @cached_property
    def refusal(self) -> check.Json:
        """The certificate of a "no"."""
        claim = {"resilient": False, "availability": None, "upper_bound": None, "tolerance": 0, **self._settings}
        return self._first_proven(
            [lambda: certificate_of(self._instance, claim, None), lambda: certificate_of(self._exactly(), claim, None)]
        )

    def _of(self, controlled: Controlled, upper_bound: Number | None, dual: LazyDual | None) -> check.Json:
        """The certificate of a resilient scheduler."""
        scheduler = controlled.scheduler
        figures = {"resilient": True, **_stated("availability", controlled.availability), "upper_bound": None}
        if controlled.model.exact:
            figures |= _stated("availability", fraction(controlled.evaluation.availability))
        if upper_bound is not None:
            figures |= _stated("upper_bound", upper_bound if isinstance(upper_bound, float) else fraction(upper_bound))

        def claim(share: float) -> check.Json:
            tolerance = float(f"{share * float(self._instance.scale):.2g}")
            return figures | {"tolerance": tolerance, "threshold_tolerance": share} | self._settings

        def in_fractions() -> check.Json:
            instance = self._exactly()
            with warnings.catch_warnings(action="ignore"):
                file = SavedFile("<scheduler>", tabulate(controlled))
                same = apply_file(self._problem.model, file, replace(self._problem.options, exact=True))
            return certificate_of(instance, claim(TOLERANCES[0]), same.scheduler)

        if controlled.model.exact:
            return self._first_proven([lambda: certificate_of(self._exactly(), claim(0), scheduler)])
        tight, loose = (
            lambda share=share: certificate_of(self._instance, claim(share), scheduler, dual) for share in TOLERANCES
        )
        return self._first_proven([tight, in_fractions, loose])

    def _first_proven(self, attempts: list[Callable[[], check.Json]]) -> check.Json:
        report("Finding the certificate")
        reasons = []
        for attempt in attempts:
            try:
                return attempt()
            except (check.NotProven, SolverError, InputError) as failure:
                reasons.append(str(failure))
        mend = "" if self._problem.exact else " Floating point may not be enough for a proof; try --exact."
        raise LimitError(f"No certificate was found: {reasons[0].rstrip('.')}.{mend}")

    def _exactly(self) -> Instance:
        problem = self._problem
        if problem.exact:
            return self._instance
        check.require(
            problem.solver.is_within(self._promise.bound, RETRY_EXACTLY_UP_TO), "it is too large for fractions"
        )
        with warnings.catch_warnings(action="ignore"):
            return self._instance_of(Problem(problem.model, replace(problem.options, exact=True)))

    def _instance_of(self, problem: Problem) -> Instance:
        repair = problem.repair
        promise = problem.placed(self._promise)
        claim = self._settings
        report("Building the model with Storm")
        try:
            with scratch_folder() as folder:
                (folder / "model.prism").write_text(source_text(problem.model), "utf-8")
                built = call(built_by_storm, check.build, str(folder / "model.prism"), claim, problem.exact)
            check.require(not isinstance(built, str), str(built) if isinstance(built, str) else "")
            states = {name: values.astype(int).tolist() for name, values in repair.space.values.items()}
            model = check.Model(built, claim, states)
            for j, requirement in enumerate(promise.requirements):
                errors = repair.error.nonzero()[0]
                model.require(model.applies[errors, j] == requirement.applies(errors), errors, "a condition differs")
            return Instance(model, repair, promise, matched(model, repair), problem.limit)
        except (check.NotProven, SolverError, ChildKilled) as failure:
            raise InputError(
                f"--certificate does not work with a model that Storm reads otherwise than PRISM, as it does "
                f"{problem.model.path}: {str(failure).strip().rstrip('.')}."
            ) from None

    @cached_property
    def _settings(self) -> check.Json:
        problem = self._problem
        selectors = problem.selection.selectors
        program = problem.program

        def text(given: object) -> str:
            return " ".join(clean_text(str(given)).split())

        def role(name: str, otherwise: str) -> str:
            return otherwise if name in problem.selection.assumed else text(getattr(selectors, name) or name)

        operational = role("operational", "")
        duration = text(selectors.duration or 1)
        return {
            "requirements": [
                {"condition": each.condition, **_stated("bound", each.bound), **_stated("threshold", each.threshold)}
                for each in self._promise.requirements
            ],
            "pooled": self._promise.pooled,
            "constants": dict(_constants(problem)),
            "error": role("error", f'!"{operational}"' if operational in program.labels else f"!({operational})"),
            "operational": operational,
            "cost": role("cost", duration),
            "payoff": role("payoff", duration),
            "payoff_in": selectors.payoff_in or "operational",
            "duration": duration,
        }


def _constants(problem: Problem) -> Iterator[tuple[str, str]]:
    for name in problem.program.given:
        yield name, str(getattr(problem.program.constants[name], "value", None)).lower()


def _stated(key: str, value: float | Fraction) -> check.Json:
    """As a JSON number, and as a fraction too where that number is only its rounding."""
    if isinstance(value, float) or Fraction(repr(float(value))) == value:
        return {key: int(value) if isinstance(value, Fraction) and value.denominator == 1 else float(value)}
    return {key: float(value), f"{key}_exact": value}
