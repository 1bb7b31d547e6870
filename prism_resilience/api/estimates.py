"""What `--vary` adds to a verb: the ranges of some constants, and what holds throughout them."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeAlias

from prism_resilience.api.arguments import Amount
from prism_resilience.api.display import show_chance
from prism_resilience.api.figures import lowest_of
from prism_resilience.api.problem import Problem, Result
from prism_resilience.errors import InputError, LimitError, PrecisionError, ResilienceWarning
from prism_resilience.files import clean_text
from prism_resilience.language.syntax import Type
from prism_resilience.loading import BuiltModel
from prism_resilience.model.requirement import Promise
from prism_resilience.progress import phase
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.synthesis.combinations import Combinable, check_combination
from prism_resilience.uncertainty.ranges import Box, VariableConstants, read_by, show_point

if TYPE_CHECKING:
    from prism_resilience.uncertainty.moving import Varied
    from prism_resilience.uncertainty.parametric import ParametricModel
    from prism_resilience.uncertainty.proof import Proof

Ranges: TypeAlias = str | Iterable[str] | Mapping[str, str | tuple[Amount, Amount]]
"""`"q=0.4:0.6"`, `"q=20%"` or `"q=x2"`; several of those; or a mapping such as `{"q": (0.4, 0.6), "life": "x2"}`."""


@dataclass(frozen=True, kw_only=True)
class WorstCase:
    """The values in the ranges at which a scheduler was found to have the least to spare."""

    constants: Mapping[str, float]
    min_repair_probability: float
    """There, the lowest chance of a repair on time or, if pooled, the lowest long-run share."""
    achieved: tuple[float, ...] = field(default=(), repr=False)
    """The same per requirement."""


@dataclass(frozen=True, kw_only=True)
class OverRanges:
    """The fields of a result that only `vary` gives. Its other figures are at the estimates."""

    vary: Mapping[str, tuple[float, float]] | None = field(default=None, repr=False)
    worst: WorstCase | None = field(default=None, repr=False)
    proven_repair_probability: float | None = field(default=None, repr=False)
    """At no values in the ranges is `worst.min_repair_probability` lower."""
    _proven: tuple[float, ...] = field(default=(), repr=False)

    def _range_rows(self) -> list[tuple[str, str]]:
        if not self.vary:
            return []
        rows = [("ranges", ", ".join(f"{name} {low:.9g} to {high:.9g}" for name, (low, high) in self.vary.items()))]
        if self.worst is not None:
            figure = f"on time with {_listed(self.worst.achieved)}, at " if self.worst.achieved else ""
            rows.append(("worst case", figure + show_point(self.worst.constants)))
        if any(self._proven):
            rows.append(("proven", f"on time with at least {_listed(map(_shown_below, self._proven))} throughout"))
        return rows


def _listed(chances: Iterable[float]) -> str:
    return ", ".join(show_chance(each, digits=9) for each in chances)


def _shown_below(chance: float) -> float:
    """Rounded down to the digits that a summary shows."""
    scale: int = 10 ** min(9 + (int(-math.log10(1 - chance)) if chance < 1 else 0), 15)
    return math.floor(Fraction(chance) * scale) / scale


class ProblemAt(Problem):
    """A problem whose model has other numbers on the same state space."""

    def __init__(self, problem: Problem, built: BuiltModel) -> None:
        super().__init__(problem.model, problem.options)
        self.program = built.program
        self.seconds = problem.seconds
        self._built = built

    @property
    def built(self) -> BuiltModel:
        return self._built

    def settle(self, work: Callable[[Problem], Result], bound: Fraction) -> Result:
        """Exact arithmetic cannot take over, since it would read the estimates."""
        return work(self)


def read_ranges(given: Ranges | None) -> tuple[str, ...] | None:
    """As the values of `--vary`. One text may have several, with commas between them."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        given = [f"{name}={_extent(extent)}" for name, extent in given.items()]
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f'vary takes ranges such as "q=0.4:0.6" or {{"q": (0.4, 0.6)}}, not {given!r}')
    return tuple(part.strip() for text in texts for part in clean_text(text).split(","))


def _extent(given: object) -> str:
    return ":".join(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else str(given)


def box_of(problem: Problem, promise: Promise, texts: Iterable[str]) -> Box:
    """Refuses wrong ranges, and what does not work with them. This builds nothing."""
    problem.check_combination(promise, Combinable.VARY)
    return VariableConstants(problem.program, problem.selection, promise).box(list(texts))


def parametric(problem: Problem, names: Collection[str], box: Box | None = None) -> "ParametricModel":
    """With a `box`, refuses it unless the model is valid throughout."""
    from prism_resilience.uncertainty.parametric import ParametricModel
    from prism_resilience.uncertainty.validity import check_box

    built = problem.built
    with phase("ranges", problem.seconds):
        model = ParametricModel(built, names)
        if box is not None:
            check_box(model, box)
    return model


def varied(
    controlled: Controlled, model: "ParametricModel", problem: Problem, wanted: Combinable = Combinable.VARY
) -> "Varied":
    from prism_resilience.uncertainty.moving import Varied

    if controlled.scheduler.clock.tick_rate:
        check_combination({wanted, Combinable.TICKS})
    if problem.exact:
        check_combination({wanted, Combinable.EXACT})
    if controlled.model.exact:
        raise PrecisionError(f"floating point is not enough for this model, and {wanted.value} has no other arithmetic")
    return Varied(controlled, model, problem.limit)


def proven(controlled: Controlled, problem: Problem) -> tuple[Controlled, dict[str, Any]]:
    """Over its ranges: the scheduler, at the worst values if it fails there, and the fields of `OverRanges`."""
    from prism_resilience.uncertainty.proof import prove

    box = box_of(problem, controlled.promise, controlled.vary)
    scheduler = varied(controlled, parametric(problem, box.names, box), problem)
    proof = prove(scheduler, box)
    if proof.holds is None:
        raise LimitError(undecided(box, proof))
    if proof.holds and proof.is_tie:
        warnings.warn(
            f"at {show_point(proof.worst)} the chance of being on time equals the threshold within rounding, and is "
            "taken to meet it",
            ResilienceWarning,
            stacklevel=3,
        )
    return controlled if proof.holds else scheduler.at(proof.worst), range_fields(box, proof)


def range_fields(box: Box, proof: "Proof") -> dict[str, Any]:
    """Those of `OverRanges`."""
    achieved = tuple(lowest_of(outcome.judged) for outcome in proof.evaluation.outcomes)
    bounds = (max(math.nextafter(1 - miss, 0), 0.0) if miss else 1.0 for miss in proof.misses.tolist())
    proven = tuple(map(min, bounds, achieved))
    worst = WorstCase(constants=proof.worst, min_repair_probability=min(achieved), achieved=achieved)
    return {"vary": box.ranges(), "worst": worst, "proven_repair_probability": min(proven), "_proven": proven}


def undecided(box: Box, proof: "Proof") -> str:
    """Both figures, for a promise that is neither proven nor refuted."""
    found = OverRanges(**range_fields(box, proof))
    assert found.worst is not None
    return (
        f"after splitting the ranges into {proof.parts:,} parts, which is the limit, the promise is neither proven "
        f"nor refuted. The worst values found are {show_point(proof.worst)}, where repairs are on time with "
        f"{_listed(found.worst.achieved)}, and all that is proven is {_listed(map(_shown_below, found._proven))}.\n"
        "Vary fewer constants, narrow their ranges, or move the threshold out from between those figures."
    )


def estimates_matter(problem: Problem, promise: Promise) -> bool:
    """Whether a probability or rate reads a constant that could vary."""
    program = problem.program
    if not any(program.types[name] == Type.DOUBLE for name in program.constants):
        return False
    read = read_by(program, (update.probability for command in program.commands for update in command.updates))
    return not read.isdisjoint(VariableConstants(program, problem.selection, promise).names())
