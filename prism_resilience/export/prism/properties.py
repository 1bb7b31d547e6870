"""The queries that check an exported model against its promise."""

from collections.abc import Iterator
from fractions import Fraction

from prism_resilience.export.heading import availability_figure, heading, lowest_figure, prism_number, suffixes
from prism_resilience.export.prism.clock import ExportedClock
from prism_resilience.export.signs import is_signed
from prism_resilience.numeric.arithmetic import tolerances
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.storm.checking import ENDS, miss, on_time

_MARGIN = Fraction(1, 10**5)
"""An optimal coin meets the threshold with nothing to spare, and checkers are good to about six digits by default."""
_NO_QUERY = "// No query of PRISM or Storm bounds a cost that is not the time. --verify has Storm change the clock."


def properties_text(controlled: Controlled, kind: str, clock: ExportedClock) -> str:
    """`kind` is the type of the exported model."""
    lines = [
        *(f"// {line}" for line in heading(controlled)),
        "",
        *_availability(controlled, kind),
        *_repairs_end(controlled, kind),
        *_requirements(controlled, kind, clock),
    ]
    return "".join(f"{line}\n" for line in lines)


def _asking(kind: str) -> str:
    """An ma leaves no choice open, but Storm wants to be told which way to resolve one."""
    return "min=?" if kind == "ma" else "=?"


def _availability(controlled: Controlled, kind: str) -> Iterator[str]:
    def average(name: str) -> str:
        return f'R{{"{name}"}}{_asking(kind)} [ S ]'

    several = len(controlled.repair.space.initial) > 1
    per = "step" if controlled.repair.duration is None else "unit of time"
    yield f"// Payoff per {per} in the long run{', at the worst start' * several}: {availability_figure(controlled)}"
    names = ["payoff"]
    if is_signed(controlled):
        yield "// PRISM refuses a negative reward. The payoff is the gains less the losses."
        names = ["gains", "losses"]
    if controlled.selection.duration is not None:
        yield "// Divide it by the duration per step. Where a run can end in several closed classes, do so in each."
        names.append("duration")
    if len(names) > 1:
        per_step = "_per_step" if kind == "dtmc" else ""
        yield from (f'"{name}{per_step}": {average(name)};' for name in names)
    elif several:
        yield f'"availability": filter(min, {average("payoff")}, "init");'
    else:
        yield f'"availability": {average("payoff")};'


def _repairs_end(controlled: Controlled, kind: str) -> list[str]:
    if kind == "dtmc":
        comment = "// No error is reached whose repair may go on for ever."
        return ["", comment, f'"repairs_end": P<=0 [ F ("error" & P<1 [ {ENDS} ]) ];']
    if not len(controlled.evaluation.errors):
        return []
    comment = "// The lowest chance that a repair ends, which must be 1."
    return ["", comment, f'"repairs_end": filter(min, P{_asking(kind)} [ {ENDS} ], "error");']


def _requirements(controlled: Controlled, kind: str, clock: ExportedClock) -> Iterator[str]:
    """Only a dtmc gets verdicts and shares. The operator S of a ctmc weighs by time, and a share counts repairs."""
    promise = controlled.promise
    evaluation = controlled.evaluation
    for requirement, outcome, suffix in zip(promise.requirements, evaluation.outcomes, suffixes(promise), strict=True):
        threshold = requirement.threshold
        yield ""
        if suffix:
            yield f"// Requirement {suffix[1:]}."
        if kind == "dtmc" and promise.pooled:
            yield from _shares(suffix, threshold)
            continue
        if kind == "dtmc":
            broken = (outcome.own.slack(threshold) < -tolerances(outcome.own.miss).check).any()
            yield from _every_error(suffix, threshold, bool(broken) or not evaluation.ends.all())
        if outcome.own.counts.any():
            name = "achieved" if suffix and kind == "dtmc" else "min_repair_probability"
            path = clock.on_time_path(requirement.bound, suffix)
            bound = prism_number(requirement.bound)
            yield f"// The lowest chance of a repair within {bound}: {lowest_figure(outcome.own)}"
            yield f'"{name}{suffix}": filter(min, P{_asking(kind)} [ {path} ], "error{suffix}");' if path else _NO_QUERY


def _shares(suffix: str, threshold: Fraction) -> list[str]:
    return [
        f"// The first of these is at least {prism_number(threshold)} times the second, from every state.",
        f'"on_time_per_step{suffix}": S=? [ "on_time{suffix}" ];',
        f'"repairs_per_step{suffix}": S=? [ "error{suffix}" ];',
    ]


def _every_error(suffix: str, threshold: Fraction, broken: bool) -> list[str]:
    """A checker's iteration comes from below and may stop well short, so each verdict is asked from its safe side."""
    name = f'"repairs_on_time{suffix}"'
    error = f'"error{suffix}"'
    plain = f"P<=0 [ F ({error} & P<{prism_number(threshold)} [ {on_time(suffix)} ]) ];"
    lines = ["// No error is reached whose repair is too seldom on time."]
    if threshold == 1 or broken:
        return [*lines, "// This allows no tolerance.", f"{name}: {plain}"]
    most = (1 - threshold) * (1 + _MARGIN)
    too_often = f"P>{prism_number(most)}" if most < 1 else "P>=1"
    return [
        *lines,
        f"// The chance of a miss may exceed 1 - p by a share of {float(_MARGIN):.5f}, for rounding.",
        f"// With no tolerance, for an exact engine: {plain}",
        f"{name}: P<=0 [ F ({error} & {too_often} [ {miss(suffix)} ]) ];",
    ]
