"""All that a verb is told about the problem, as one value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from typing import Any, TypedDict, TypeVar

from prism_resilience.api.arguments import Amount
from prism_resilience.errors import InputError
from prism_resilience.files import clean_text
from prism_resilience.language.source import suggestion
from prism_resilience.model.agreement import read_requirement
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.selection import Selectors
from prism_resilience.scheduler.saved.settings import Settings
from prism_resilience.synthesis.combinations import REAL_CLOCK_ENGINES

Axis = TypeVar("Axis")
CLOCKS = ("real", "ticks")


class Keywords(TypedDict, total=False):
    """The keywords that every verb takes. Each is a field of `Selectors` or of `Options`. None leaves the default."""

    error: str | None
    operational: str | None
    cost: str | None
    payoff: str | None
    duration: str | None
    control: str | Iterable[str] | None
    nested_errors: str | None
    payoff_in: str | None
    time_unit: str | None
    require: str | Iterable[str] | None
    pooled: bool | None


@dataclass(frozen=True)
class Options:
    """As they were given: `Problem` checks them, and fills in the model's defaults for those that are None."""

    bound: Amount | None = None
    threshold: Amount | None = None
    selectors: Mapping[str, str] = field(default_factory=dict)
    engine: str = "decomposed"
    exact: bool | None = None
    max_unfolded: int | None = None
    gap: Amount | None = None
    require: tuple[Requirement, ...] = ()
    pooled: bool | None = None
    clock: str | None = None
    vary: tuple[str, ...] | None = None
    """One of `CLOCKS`. It matters only where cost accrues at a rate."""

    def __post_init__(self) -> None:
        if self.clock is not None and self.clock not in CLOCKS:
            raise InputError(f"there is no clock {self.clock!r}; the clocks are {' and '.join(CLOCKS)}")

    @property
    def has_real_clock(self) -> bool:
        """Whether a synthesis gives one where cost accrues. The engines that unfold the model need ticks."""
        return self.clock == "real" or (self.clock is None and self.engine in REAL_CLOCK_ENGINES)

    def varying(
        self, bound: Axis, threshold: Axis, where: object
    ) -> tuple["Options", Axis | Fraction, Axis | Fraction, str | None]:
        """The options that hold, and the bound, threshold and condition that vary: by default those given last."""
        if not isinstance(where, str | None):
            raise InputError(f"where must be a condition as text, not {where!r}")
        if bound is None and threshold is None and where is None and self.require:
            *others, last = self.require
            return replace(self, require=tuple(others)), last.bound, last.threshold, last.condition
        if bound is None and threshold is None and self.require:
            raise InputError("--where says which errors -R and -p are for, and neither is given.")
        return self, bound, threshold, where and " ".join(clean_text(where).split())

    def with_defaults(self, saved: Settings) -> "Options":
        """What is not given comes from a scheduler's file. Requirements that are given replace all of the file's."""
        selectors = {**saved.selectors, **self.selectors}
        pooled = saved.pooled if self.pooled is None else self.pooled
        options = replace(self, selectors=selectors, pooled=pooled)
        if self.require or (saved.require and None not in (self.bound, self.threshold)):
            return options
        if saved.require and saved.threshold is None:
            if self.bound is None and self.threshold is None:
                return replace(options, require=saved.require)
            raise InputError(
                "the scheduler's file has its requirements as --require, so a bound or a threshold alone changes none "
                "of them. Give both -R and -p, or --require, to judge it by those instead."
            )
        return replace(
            options,
            bound=saved.bound if self.bound is None else self.bound,
            threshold=saved.threshold if self.threshold is None else self.threshold,
            require=saved.require,
        )


def read_options(keywords: Mapping[str, Any], **named: Any) -> Options:
    """`keywords` are a verb's `Keywords`, and `named` the options that its signature spells out."""
    for name in keywords:
        if name not in (known := Keywords.__annotations__):
            hint = "Give them to load()." if name == "constants" else suggestion(name, [*known, "bound", "threshold"])
            raise InputError(f"there is no argument {name!r}. {hint}".strip())
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(control := given.get("control"), Iterable) and not isinstance(control, str):
        actions = ",".join(map(str, given.pop("control")))
        given |= {"control": actions} if actions else {}
    texts = given.get("require", ())
    given["require"] = tuple(
        map(read_requirement, [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else texts)
    )
    if not isinstance(given.get("pooled", False), bool):
        raise InputError(f"pooled must be True or False, not {given['pooled']!r}")
    selectors = {role.name: str(given.pop(role.name)) for role in fields(Selectors) if role.name in given}
    return Options(selectors=selectors, **given, **named)
