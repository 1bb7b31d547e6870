"""Requirements as users write them, `[CONDITION:] BOUND @ THRESHOLD`, and the errors that they apply to."""

import warnings
from dataclasses import replace

from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.files import clean_text
from prism_resilience.language.evaluation import States
from prism_resilience.language.program import Program
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.selection import errors_meant
from prism_resilience.numerals import read_number

_FORM = "Write [CONDITION:] BOUND @ THRESHOLD, such as '15 @ 0.95' or 'sev=1: 240 @ 99.9%'."
_LARGEST = 10**300


def read_requirement(given: object) -> Requirement:
    """The condition stays text, since only a model gives it a meaning."""
    if not isinstance(given, str):
        raise InputError(f"a requirement is text, not {given!r}. {_FORM}")
    text = " ".join(clean_text(given).split())

    def refusal(what: str) -> InputError:
        return InputError(f"the requirement '{text[:200]}' {what}.\n{_FORM}")

    head, at, chance = (part.strip() for part in text.rpartition("@"))
    condition, colon, cost = (part.strip() for part in head.rpartition(":"))
    bound = read_number(cost)
    threshold = read_number(chance.removesuffix("%").strip())
    if threshold is not None and chance.endswith("%"):
        threshold /= 100
    if not at:
        raise refusal("has no @")
    if colon and not condition:
        raise refusal("has no condition before its colon")
    if bound is None or not 0 <= bound <= _LARGEST:
        raise refusal(f"needs a bound from 0 to 1e300, such as 12, 0.5 or 1/3, and has '{cost[:60]}'")
    if threshold is None or not 0 < threshold <= 1:
        raise refusal(f"needs a threshold above 0 and at most 1, such as 0.99, 2/3 or 99%, and has '{chance[:60]}'")
    return Requirement(bound, threshold, condition or None)


def placed(requirement: Requirement, program: Program, model: RepairModel) -> Requirement:
    """With the states in which its condition holds. It is asked only at errors, so elsewhere it need have no value."""
    if requirement.condition is None:
        return requirement
    errors = model.error.copy()
    states = States(program, model.space.values).take(errors.nonzero()[0])
    errors[model.error] = states.evaluate(errors_meant(program, requirement.condition))
    if not errors.any():
        message = f"The requirement '{requirement.text}' matches no error, so it asks for nothing."
        warnings.warn(f"{message} Its condition is read in the state where a repair starts.", ResilienceWarning, 2)
    return replace(requirement, errors=errors)
