"""What cannot be combined. Every such refusal comes from this one table, and so does the manual's page about it."""

from collections.abc import Collection
from enum import Enum

from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise

DEFAULT_ENGINE = "decomposed"
"""Not an engine of its own: it leaves the choice to `pick_route`."""
PER_ERROR = "per-error"
SHARED = "shared"
LP = "lp"
ENGINES = (DEFAULT_ENGINE, PER_ERROR, SHARED, LP)
REAL_CLOCK_ENGINES = (DEFAULT_ENGINE, SHARED)


class Combinable(Enum):
    """A feature that some other may rule out. The value names it in a message."""

    PER_ERROR = "--engine per-error"
    SHARED = "--engine shared"
    LP = "--engine lp"
    EXACT = "--exact"
    POOLED = "--pooled"
    CONTINUOUS = "a model in continuous time"
    REAL_CLOCK = "--clock real"
    MAX_RULES = "--max-rules"
    TIME_LIMIT = "--time-limit"
    VARY = "--vary"
    SENSITIVITY = "sensitivity"
    OTHER_VALUES = "a saved scheduler at other values of its constants"
    TICKS = "a scheduler that counts ticks"
    CERTIFICATE = "--certificate"
    C = "the C export"


_TICKS_NEED_THEIR_RATES = "Ticks are made for one set of rates. Use a real clock."

REFUSED = {
    (Combinable.EXACT, Combinable.LP): "That engine works in floating point only. Use the default engine.",
    (Combinable.EXACT, Combinable.SHARED): "That engine works in floating point only. Use the default engine.",
    (Combinable.POOLED, Combinable.LP): "Its linear programs keep the promise at each error. Use the default engine.",
    (Combinable.REAL_CLOCK, Combinable.PER_ERROR): "That engine needs ticks. Use the default engine.",
    (Combinable.REAL_CLOCK, Combinable.LP): "That engine needs ticks. Use the default engine.",
    (Combinable.TIME_LIMIT, Combinable.MAX_RULES): "The search for rules cannot be cut short.",
    (Combinable.CERTIFICATE, Combinable.CONTINUOUS): "Its checker has no pass for rates.",
    (Combinable.CERTIFICATE, Combinable.VARY): "A certificate is for one value of each constant.",
    (Combinable.C, Combinable.TICKS): "Use a real clock, or the controller in Python.",
    (Combinable.VARY, Combinable.EXACT): "Its proof is in floating point, and rounds to the safe side.",
    (Combinable.VARY, Combinable.TIME_LIMIT): "A scheduler that is not yet proven would be of no use.",
    (Combinable.VARY, Combinable.TICKS): _TICKS_NEED_THEIR_RATES,
    (Combinable.SENSITIVITY, Combinable.EXACT): "It works in floating point only.",
    (Combinable.SENSITIVITY, Combinable.TICKS): _TICKS_NEED_THEIR_RATES,
    (Combinable.OTHER_VALUES, Combinable.EXACT): "Export it as rules (.toml), and give those.",
    (Combinable.OTHER_VALUES, Combinable.TICKS): _TICKS_NEED_THEIR_RATES,
}
"""Each pair, with the reason or what to do instead. Any other features work together."""

_ENGINE_FEATURE = {PER_ERROR: Combinable.PER_ERROR, SHARED: Combinable.SHARED, LP: Combinable.LP}


def features_of(engine: str, exact: bool, promise: Promise | None = None) -> set[Combinable]:
    if engine not in ENGINES:
        raise InputError(f"there is no engine {engine!r}; the engines are {', '.join(ENGINES[:-1])} and {ENGINES[-1]}")
    present = {feature: name == engine for name, feature in _ENGINE_FEATURE.items()}
    present[Combinable.EXACT] = exact
    if promise is not None:
        present[Combinable.POOLED] = promise.pooled
    return {feature for feature, is_present in present.items() if is_present}


def why_not(features: Collection[Combinable]) -> str | None:
    """Why these features cannot be combined, or None if they can."""
    for (first, second), reason in REFUSED.items():
        if first in features and second in features:
            return f"{first.value} does not work with {second.value}. {reason}"
    return None


def check_combination(features: Collection[Combinable]) -> None:
    if reason := why_not(features):
        raise InputError(reason)


def manual_table() -> str:
    """`REFUSED` in Markdown."""

    def shown(feature: Combinable) -> str:
        return f"`{feature.value}`" if feature.value.startswith("--") else feature.value

    rows = [f"| {shown(first)} | {shown(second)} | {reason} |" for (first, second), reason in REFUSED.items()]
    return "\n".join(["| this | does not work with | note |", "| --- | --- | --- |", *rows])
