"""The options that verbs share, one by one and in groups."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

from prism_resilience.cli.commands import Argument, Option
from prism_resilience.errors import InputError

if TYPE_CHECKING:
    from prism_resilience.api.model import Model


def text_option(*flags: str, metavar: str, help: str) -> Any:
    return Option(*flags, metavar=metavar, help=help, show_default=False)


def count_option(flag: str, help: str, *, show_default: bool = False) -> Any:
    """An option that takes a whole number of at least 1, such as `1e6`."""

    def parse(text: str) -> int:
        from prism_resilience.api.arguments import read_count

        return read_count(text, flag)

    return Option(flag, metavar="N", help=help, show_default=show_default, parser=parse)


Bound = Annotated[
    str | None,
    text_option("-R", "--bound", metavar="COST", help="The most that a repair may cost. Default: repair_bound."),
]
Threshold = Annotated[
    str | None,
    text_option(
        "-p", "--threshold", metavar="CHANCE", help="How likely it must stay within that. Default: repair_threshold."
    ),
]
GivenScheduler = Annotated[str, Argument(metavar="SCHEDULER", help="A saved one (.json, .json.gz) or rules (.toml).")]
GivenBound = Annotated[
    str | None,
    text_option(
        "-R",
        "--bound",
        metavar="COST",
        help="The most that a repair may cost. Default: the scheduler's, or repair_bound.",
    ),
]
GivenThreshold = Annotated[
    str | None,
    text_option(
        "-p",
        "--threshold",
        metavar="CHANCE",
        help="How likely it must stay within that. Default: the scheduler's, or repair_threshold.",
    ),
]
GivenExport = Annotated[
    list[str] | None,
    text_option(
        "--export",
        metavar="FILE",
        help="Write the scheduler as exact rules (.toml), or in any other format of synthesize. Repeatable.",
    ),
]
Engine = Annotated[
    str,
    Option(
        "--engine",
        metavar="NAME",
        help="Force per-error, shared or lp. The default, decomposed, picks one of the first two.",
    ),
]
Where = Annotated[
    str | None,
    text_option(
        "--where", metavar="IF", help="The errors that -R and -p are for, while each --require holds. Default: all."
    ),
]
TimeLimit = Annotated[
    str | None,
    text_option("--time-limit", metavar="SECONDS", help="Stop the search after so long, and give what is known."),
]
Certificate = Annotated[
    str | None,
    text_option(
        "--certificate", metavar="FOLDER", help="Write a proof of the answer there, and a program that checks it."
    ),
]
StormLimit = Annotated[
    str | None,
    text_option("--storm-limit", metavar="SECONDS", help="Leave the figures unconfirmed after so long. Default: 120."),
]
Clock = Annotated[
    str | None,
    text_option("--clock", metavar="KIND", help="How a scheduler tells cost that accrues: real (default) or ticks."),
]
GivenClock = Annotated[
    str | None,
    text_option("--clock", metavar="KIND", help="real or ticks. Default: ticks if the file has a tick_rate."),
]
Vary = Annotated[
    list[str] | None,
    text_option(
        "--vary", metavar="NAME=RANGE", help="Prove it for a range of a constant: q=0.4:0.6, q=20% or q=x2. Repeatable."
    ),
]
Exact = Annotated[bool, Option("--exact", help="Compute with fractions, with no rounding anywhere.")]
Gap = Annotated[
    str | None,
    text_option("--gap", metavar="SHARE", help="Stop once proven within this share of the largest payoff of the best."),
]
Report = Annotated[str | None, text_option("--report", metavar="FILE", help="Write a self-contained HTML page.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]


def _selector(flag: str, metavar: str, what: str, otherwise: str = "") -> Any:
    default = f'"{flag}", or else {otherwise}' if otherwise else f'"{flag}"'
    return text_option(f"--{flag}", metavar=metavar, help=f"{what} Default: {default}.")


@dataclass(frozen=True)
class SourceOptions:
    """What it takes to build a model."""

    model: Annotated[str, Argument(metavar="MODEL", help="An mdp, dtmc, ctmc or ma: PRISM, JANI, DRN or UMB.")]
    const: Annotated[
        list[str] | None, text_option("--const", metavar="N=3,M=0.5", help="Values of open constants. Repeatable.")
    ] = None
    max_states: Annotated[int | None, count_option("--max-states", "Refuse a larger model. Default: 10 million.")] = (
        None
    )

    def constants(self) -> dict[str, str]:
        return split_constants(self.const or [])

    def open(self, defaults: Mapping[str, Any] | None = None, *, exact: bool = False) -> "Model":
        """The model, not yet built. `defaults` are values of constants that `--const` overrides."""
        from prism_resilience.api.model import open_model

        constants = {**(defaults or {}), **self.constants()}
        return open_model(self.model, constants, max_states=self.max_states, exact=exact)


@dataclass(frozen=True)
class ModelOptions(SourceOptions):
    """What it takes to see a model as one with repair. None stands for an option that is not given."""

    max_unfolded: Annotated[
        int | None,
        count_option("--max-unfolded", "Refuse more unfolded states. Default: 200 million."),
    ] = None
    error: Annotated[
        str | None, _selector("error", "LABEL", "Where a repair starts: a label or condition.", "any outage")
    ] = None
    operational: Annotated[str | None, _selector("operational", "LABEL", "Where it ends.")] = None
    cost: Annotated[str | None, _selector("cost", "REWARD", "What repairs cost: rewards or an expression.", "time")] = (
        None
    )
    payoff: Annotated[str | None, _selector("payoff", "REWARD", "What steps earn, or lose.", "time")] = None
    duration: Annotated[
        str | None,
        text_option("--duration", metavar="REWARD", help="How long each step of an mdp or dtmc takes. Default: 1."),
    ] = None
    control: Annotated[
        list[str] | None,
        text_option("--control", metavar="a,b", help="Actions of a ctmc that the scheduler may hold back. Repeatable."),
    ] = None
    nested_errors: Annotated[
        str | None,
        text_option(
            "--nested-errors", metavar="refuse|absorb", help="absorb makes an error during a repair a step of it."
        ),
    ] = None
    payoff_in: Annotated[
        str | None,
        text_option("--payoff-in", metavar="operational|all", help="Where payoff counts. Default: operational."),
    ] = None
    time_unit: Annotated[
        str | None, text_option("--time-unit", metavar="WORD", help="What to call a unit of cost, such as min.")
    ] = None
    require: Annotated[
        list[str] | None,
        text_option(
            "--require",
            metavar="'[IF:] R @ P'",
            help="At errors where IF holds, repair within R with probability P, as in 'sev=1: 15 @ 0.95'. Repeatable.",
        ),
    ] = None
    pooled: Annotated[
        bool | None,
        Option(
            "--pooled/--no-pooled", help="Thresholds are long-run shares of all matching repairs.", show_default=False
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The fields of this class, under the names that the library's verbs take."""
        return {each.name: getattr(self, each.name) for each in fields(self)[len(fields(SourceOptions)) :]}


def split_constants(options: Sequence[str], *, lists: bool = False) -> dict[str, str]:
    """The names and values in each `N=3,M=0.5`. With `lists`, a value may have commas, as in `N=2,4,M=0.5`."""
    constants: dict[str, str] = {}
    for option in options:
        for item in filter(str.strip, re.split(",(?=[^,]*=|$)" if lists else ",", option)):
            name, equals, value = (part.strip() for part in item.partition("="))
            if not (name and equals and value):
                raise InputError(f"--const {option}: expected NAME=VALUE, as in N=3,M=0.5, but found '{item.strip()}'")
            if constants.setdefault(name, value) != value:
                raise InputError(f"--const {name} is given twice, as {constants[name]} and as {value}")
    return constants
