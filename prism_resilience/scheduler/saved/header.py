"""The keys of a saved scheduler that come before its states, and the versions of the format."""

import json
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from prism_resilience.errors import InputError
from prism_resilience.language.source import listing
from prism_resilience.numerals import numeral
from prism_resilience.scheduler.saved.clock import SavedClock, clock_members, read_clock
from prism_resilience.scheduler.saved.digest import Digest
from prism_resilience.scheduler.saved.settings import KEYS, Settings, promise_members, read_settings

FORMAT = "prism-resilience scheduler"
VERSION = 3
"""The newest. A scheduler is written in the oldest version that can state it."""
REQUIRED = frozenset({"format", "version", "model", "digest", "exact", "variables", *KEYS})

_SELECTORS_OF_1 = frozenset({"error", "operational", "cost", "payoff", "nested_errors"})
_KEYS_OF_1 = REQUIRED | {"availability", "assumed", "upper_bound", "gap", "max_rules", "rules"}
"""With those that are for the reader only, which any version may have."""


@dataclass(frozen=True)
class Header:
    model: str
    """The name of the model's file, for messages."""
    digest: Digest
    variables: dict[str, str]
    """Each with its type, `int` or `bool`, in the order in which states list their values."""
    settings: Settings
    bound: Fraction
    exact: bool
    clock: SavedClock | None = None
    """In continuous time, where `bound` is on the counted cost and the settings have the real one."""


def members_of(header: Header, further: dict[str, Any]) -> dict[str, Any]:
    """The header as JSON, with `further` keys. The version follows from the keys and the selectors that are there."""
    settings = header.settings
    assert settings.bound is not None
    members: dict[str, Any] = {
        "format": FORMAT,
        "version": 1,
        "model": header.model,
        "digest": {part: value for part, value in header.digest._asdict().items() if part != "durations" or value},
        "constants": settings.constants,
        "selectors": {**settings.selectors, **settings.assumed},
        **({"assumed": list(settings.assumed)} if settings.assumed else {}),
        "bound": numeral(settings.bound),
        **({} if settings.threshold is None else {"threshold": numeral(settings.threshold)}),
        **promise_members(settings),
        "exact": header.exact,
        **settings.extras,
        **({"tick_rate": numeral(settings.tick_rate)} if settings.tick_rate else {}),
        **({"clock": clock_members(header.clock)} if header.clock else {}),
        "variables": [{"name": name, "type": kind} for name, kind in header.variables.items()],
        **further,
    }
    if not (members.keys() <= _KEYS_OF_1 and members["selectors"].keys() <= _SELECTORS_OF_1):
        members["version"] = 3 if header.clock and header.clock.edges else 2
    return members


class Inconsistent(InputError):
    """The file is JSON, but breaks a rule of the format."""


def inconsistent(place: str, what: str) -> Inconsistent:
    return Inconsistent(f"{place}: the scheduler is inconsistent: {what}.")


def check_version(members: dict[str, Any], name: str) -> None:
    version = members.get("version")
    if type(version) is not int or version < 1:
        raise inconsistent(name, 'its "version" must be a whole number of at least 1')
    if version > VERSION:
        raise InputError(
            f"{name}: the scheduler is saved in version {version} of the format, which is newer than version "
            f"{VERSION} that this program reads. Upgrade prism-resilience."
        )


def read_header(members: dict[str, Any], name: str) -> Header:
    if members.get("format") != FORMAT:
        raise InputError(
            f'{name}: this is not a saved scheduler: it lacks "format": "{FORMAT}". '
            "Make one with synthesize --export FILE.json."
        )
    check_version(members, name)
    stands_in = {"threshold"} if members["version"] > 1 and members.get("require") else set()
    if missing := sorted(REQUIRED - stands_in - members.keys()):
        raise inconsistent(name, f"it has no {listing(map(json.dumps, missing))}")
    # Version 1 ignores further keys, whatever they have come to mean since.
    known = members if members["version"] > 1 else {key: members[key] for key in _KEYS_OF_1 & members.keys()}
    settings = read_settings(known, lambda _, what: inconsistent(name, what))
    try:
        variables = {each["name"]: each["type"] for each in members["variables"]}
        parts = {**Digest._field_defaults, **members["digest"]}
        digest = Digest(*(kind(parts[part]) for part, kind in Digest.__annotations__.items()))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise inconsistent(name, 'its "variables" or its "digest" are not as the format has them') from None
    if not digest.is_well_formed:
        raise inconsistent(name, 'its "digest" is damaged')
    well_typed = all(isinstance(variable, str) and kind in ("int", "bool") for variable, kind in variables.items())
    if not (well_typed and 0 < len(variables) == len(members["variables"])):
        raise inconsistent(name, 'each of its "variables" needs a name of its own and the type "int" or "bool"')
    if not isinstance(members["exact"], bool) or settings.bound is None:
        raise inconsistent(name, '"exact" must be true or false')
    clock = read_clock(known["clock"], variables, members["version"] > 2) if "clock" in known else None
    is_muddled = clock and clock.edges and (settings.tick_rate or clock.lumps or "plans" not in known)
    if is_muddled or (clock is None and known.keys() & {"clock", "tick_rate"}):
        raise inconsistent(name, 'its "clock" is not as the format has it')
    counted = clock.counts_to if clock else settings.bound
    return Header(str(members["model"]), digest, variables, settings, counted, members["exact"], clock)
