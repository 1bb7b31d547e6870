"""What a scheduler's file says of the problem that it is for: the defaults of the verbs that read it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from prism_resilience.errors import InputError
from prism_resilience.language.evaluation import constant_value
from prism_resilience.language.printing import show
from prism_resilience.language.source import listing
from prism_resilience.model.agreement import read_requirement
from prism_resilience.model.assembly import nested_errors
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.selection import Selectors
from prism_resilience.numerals import numeral, read_number
from prism_resilience.scheduler.controlled import Controlled, StatedRule

KEYS = ("bound", "threshold", "constants", "selectors")
PROMISE_KEYS = ("require", "pooled", "vary")
"""Keys that a file has if its promise is more than a bound and a threshold for each error."""
EXTRAS = ("upper_bound", "max_rules", "rules")
"""Further keys that a file may have."""


@dataclass(frozen=True)
class Settings:
    bound: Fraction | None = None
    threshold: Fraction | None = None
    constants: Mapping[str, bool | int | str] = field(default_factory=dict)
    """Values for the constants that the model leaves open. A string is a number."""
    selectors: Mapping[str, str] = field(default_factory=dict)
    """By the fields of `Selectors`, less those that are left to their defaults."""
    assumed: Mapping[str, str] = field(default_factory=dict)
    """Selectors that spell those defaults out."""
    extras: Mapping[str, Any] = field(default_factory=dict)
    """The optional keys in `EXTRAS`, as JSON has them."""
    require: tuple[Requirement, ...] = ()
    """With these and no threshold, the bound says only how far the scheduler counts."""
    pooled: bool = False
    tick_rate: Fraction | None = None
    """In continuous time, the ticks per unit of cost by which the scheduler tells what a repair has spent."""
    vary: tuple[str, ...] = ()
    """As `--vary` takes them."""

    @property
    def promise(self) -> Promise:
        more = [] if self.bound is None or self.threshold is None else [Requirement(self.bound, self.threshold)]
        return Promise((*self.require, *more), self.pooled)


def settings_of(controlled: Controlled) -> Settings:
    """The bound is the one against which the scheduler counts."""
    program = controlled.model.program
    values = {name: constant_value(program, name) or 0 for name in program.given}
    constants = {name: _constant(value, program.types[name] == "bool") for name, value in values.items()}
    extras = _runbook(controlled)
    promise = controlled.promise
    single = controlled.promise.single
    threshold = single.threshold if single and single.condition is None else None
    require = tuple(Requirement(each.bound, each.threshold, each.condition) for each in promise.requirements)
    settings = Settings(controlled.bound, threshold, constants, *_selectors(controlled), extras)
    clock = controlled.scheduler.clock
    if (uniformised := clock.uniformised) and clock.accrues and not clock.real:
        settings = replace(
            settings, bound=promise.bound if uniformised.blind else uniformised.bound, tick_rate=uniformised.tick_rate
        )
    return replace(settings, require=() if threshold else require, pooled=promise.pooled, vary=controlled.vary)


def promise_members(settings: Settings) -> dict[str, Any]:
    """Those of the `PROMISE_KEYS` that say something."""
    members = {"require": [each.text for each in settings.require], "pooled": settings.pooled}
    members["vary"] = list(settings.vary)
    return {key: value for key, value in members.items() if value}


def _runbook(controlled: Controlled) -> dict[str, Any]:
    if controlled.max_rules is None:
        return {}
    rules = [
        {"when": rule.when, "choose": {name: numeral(chance) for name, chance in rule.mix}}
        for rule in controlled.stated
    ]
    return {"max_rules": controlled.max_rules} | ({"rules": rules} if rules else {})


def runbook_in(settings: Settings) -> tuple[tuple[StatedRule, ...], int | None]:
    """A file's `rules` and `max_rules`. They only help its reader, so damaged ones are left out."""
    most = settings.extras.get("max_rules")
    stated = []
    with suppress(TypeError, KeyError, AttributeError):
        for rule in settings.extras.get("rules", ()):
            mix = tuple((name, read_number(chance) or Fraction(0)) for name, chance in rule["choose"].items())
            stated.append(StatedRule(str(rule["when"]), mix))
    return tuple(stated), most if type(most) is int else None


def _selectors(controlled: Controlled) -> tuple[dict[str, str], dict[str, str]]:
    selection = controlled.selection
    repair = controlled.scheduler.clock.plain
    given = {role: str(text) for role, text in asdict(selection.selectors).items() if text is not None}
    named = {role: role for role in ("error", "operational", "cost", "payoff") if role not in selection.assumed}
    time = given.get("duration", "1")
    assumed = {role: show(selection.error) if role == "error" else time for role in selection.assumed}
    if "nested_errors" not in given:
        nested = nested_errors(selection, repair.error, repair.operational)
        (assumed if nested == "absorb" else named)["nested_errors"] = nested
    return named | given, assumed


def _constant(value: int | Fraction, is_bool: bool) -> bool | int | str:
    return bool(value) if is_bool else value if isinstance(value, int) else numeral(value)


def read_settings(document: Mapping[str, Any], fault: Callable[[tuple[str, ...], str], InputError]) -> Settings:
    """The settings among a file's keys. `fault` makes the error from the keys that lead to a wrong value."""
    bound = read_number(document.get("bound"))
    threshold = read_number(document.get("threshold"))
    if "bound" in document and (bound is None or bound < 0):
        raise fault(("bound",), 'the bound must be a number of at least 0, such as 12, 0.5 or "1/3"')
    if "threshold" in document and (threshold is None or not 0 < threshold <= 1):
        raise fault(("threshold",), 'the threshold must be above 0 and at most 1, such as 0.99 or "2/3"')
    constants = document.get("constants", {})
    selectors = document.get("selectors", {})
    for key, table in (("constants", constants), ("selectors", selectors)):
        if not isinstance(table, dict):
            raise fault((key,), f"the {key} must be a table of names and values")
    for name, value in constants.items():
        if not isinstance(value, int | float | Decimal | str):
            raise fault(("constants", name), f"the constant {name} must be a number, true or false")
    roles = [role.name for role in fields(Selectors)]
    for role, text in selectors.items():
        if role not in roles:
            raise fault(("selectors", role), f"unknown selector {role!r}; the selectors are {listing(roles)}")
        if not isinstance(text, str):
            raise fault(("selectors", role), f"the selector {role} must be text in quotes")
    given = {name: value if isinstance(value, int) else str(value) for name, value in constants.items()}
    left_out = document.get("assumed", [])
    if not (isinstance(left_out, list) and all(role in roles for role in left_out)):
        raise fault(("assumed",), '"assumed" must be an array of selectors')
    assumed = {role: text for role, text in selectors.items() if role in left_out}
    chosen = {role: text for role, text in selectors.items() if role not in left_out}
    extras = {key: document[key] for key in EXTRAS if key in document}
    pooled = document.get("pooled", False)
    if not isinstance(pooled, bool):
        raise fault(("pooled",), "pooled must be true or false")
    if not isinstance(texts := document.get("require", []), list):
        raise fault(("require",), 'require must be an array of requirements, such as ["sev=1: 15 @ 0.95"]')
    try:
        require = tuple(map(read_requirement, texts))
    except InputError as refusal:
        raise fault(("require",), str(refusal).splitlines()[0].removesuffix(".")) from None
    tick_rate = read_number(document.get("tick_rate"))
    if "tick_rate" in document and (tick_rate is None or not 0 < tick_rate < 10**300):
        raise fault(("tick_rate",), "the tick rate must be a number above 0: the ticks per unit of cost")
    if not (isinstance(vary := document.get("vary", []), list) and all(isinstance(text, str) for text in vary)):
        raise fault(("vary",), 'vary must be an array of ranges, such as ["q=0.4:0.6"]')
    return Settings(bound, threshold, given, chosen, assumed, extras, require, pooled, tick_rate, vary=tuple(vary))
