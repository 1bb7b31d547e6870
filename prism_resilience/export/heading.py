"""What every export says of itself: the model, the requirement and the result."""

from fractions import Fraction

from prism_resilience.language.printing import show
from prism_resilience.language.syntax import Literal
from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Chances, Evaluation

_LONGEST_FRACTION = 200
"""In bits. A longer one tells a reader nothing."""
_NEAR = Fraction(1, 10**8)


def heading(controlled: Controlled) -> list[str]:
    """Lines of printable text, which are safe in a comment."""
    promise = controlled.promise
    evaluation = controlled.evaluation
    name = controlled.model.source.name.replace("\\", "/").rpartition("/")[2]
    verdict = "NOT resilient" if evaluation.failing(promise).any() else "resilient"
    per = "" if controlled.repair.duration is None else " per unit of time"
    lines = [
        f"{printable(name)} under a scheduler, written by prism-resilience.",
        *_requirements(promise, evaluation),
        f"Result: {verdict}, with availability {availability_figure(controlled)}{per}.",
    ]
    if len(evaluation.errors) and promise.plain:
        lines.append(f"The lowest chance of a repair on time is {lowest_figure(evaluation.outcomes[0].own)}.")
    if not evaluation.ends.all():
        lines.append("Some repair may never end.")
    return lines


def _requirements(promise: Promise, evaluation: Evaluation) -> list[str]:
    lines = []
    for j, (requirement, outcome) in enumerate(zip(promise.requirements, evaluation.outcomes, strict=True), 1):
        bound = prism_number(requirement.bound)
        threshold = prism_number(requirement.threshold)
        if promise.plain:
            return [f"Requirement: every repair ends, and costs at most {bound} with probability at least {threshold}."]
        where = "" if requirement.condition is None else f" where {printable(requirement.condition)}"
        if promise.pooled:
            demand = f"of the repairs{where}, a long-run share of at least {threshold} costs at most {bound}"
        else:
            demand = f"every repair{where} costs at most {bound} with probability at least {threshold}"
        achieved = f"Achieved: {lowest_figure(outcome.judged)}" if outcome.judged.counts.any() else "No repair counts"
        lines.append(f"Requirement {j}: {demand}. {achieved}.")
    return [*lines, "Every repair must also end."]


def suffixes(promise: Promise) -> list[str]:
    """Per requirement, what its labels and queries end in."""
    return [""] if promise.plain else [f"_{j}" for j in range(1, len(promise.requirements) + 1)]


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def prism_number(value: Fraction) -> str:
    """The number as PRISM text, without rounding."""
    return show(Literal(value)).removesuffix(".0") if value.denominator == 1 else show(Literal(value))


def availability_figure(controlled: Controlled) -> str:
    if controlled.shortfall.is_small:
        return controlled.shortfall.text()
    return figure(controlled.evaluation.availability if controlled.model.exact else controlled.availability)


def lowest_figure(chances: Chances) -> str:
    """Near 1 it is told by the chance of a miss, which keeps its digits."""
    miss = chances.miss[chances.counts].max()
    return f"1 - {figure(miss)}" if 0 < fraction(miss) < _NEAR else figure(chances.lowest)


def figure(value: Number) -> str:
    """A result to twelve digits, or as a fraction if it is exact and short."""
    if not isinstance(value, float) and fraction(value).denominator.bit_length() <= _LONGEST_FRACTION:
        return str(value)
    return f"{float(fraction(value)):.12g}"
