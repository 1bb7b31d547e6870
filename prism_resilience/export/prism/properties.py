"""The queries that check an exported model against its requirement."""

from fractions import Fraction

from prism_resilience.export.heading import availability_figure, chance_figure, heading, lowest_figure, prism_number
from prism_resilience.export.signs import is_signed
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.storm.checking import AVAILABILITY, ENDS, ON_TIME, miss, on_time

_MARGIN = Fraction(1, 10**5)
"""An optimal coin meets the threshold with nothing to spare, and checkers are good to about six digits by default."""


def properties_text(controlled: Controlled) -> str:
    evaluation = controlled.evaluation
    lines = [
        *(f"// {line}" for line in heading(controlled)),
        "",
        *_availability(controlled),
        "",
        "// No error is reached whose repair may go on for ever.",
        f'"repairs_end": P<=0 [ F ("error" & P<1 [ {ENDS} ]) ];',
        "",
        *_on_time(controlled),
    ]
    if len(evaluation.errors) and controlled.promise.plain:
        lines += [
            "",
            f"// The lowest chance of a repair on time: {chance_figure(evaluation)}",
            f'"min_repair_probability": filter(min, P=? [ {ON_TIME} ], "error");',
        ]
    return "".join(f"{line}\n" for line in lines)


def _availability(controlled: Controlled) -> list[str]:
    several = len(controlled.model.space.initial) > 1
    figure = availability_figure(controlled)
    per = "step" if controlled.repair.duration is None else "unit of time"
    lines = [f"// Payoff per {per} in the long run{', at the worst start' * several}: {figure}"]
    if signed := is_signed(controlled):
        lines.append("// PRISM refuses a negative reward. The payoff per step is the gains less the losses.")
    if controlled.repair.duration is None and not signed:
        return [
            *lines,
            '"availability": ' + (f'filter(min, {AVAILABILITY}, "init");' if several else f"{AVAILABILITY};"),
        ]
    names = ["gains", "losses"] if signed else ["payoff"]
    if controlled.repair.duration is not None:
        lines.append(
            "// Divide it by the duration per step. Where a run can end in several closed classes, do so in each."
        )
        names.append("duration")
    return [*lines, *(f'"{name}_per_step": R{{"{name}"}}=? [ S ];' for name in names)]


def _on_time(controlled: Controlled) -> list[str]:
    promise = controlled.promise
    evaluation = controlled.evaluation
    lines = []
    for j, (requirement, outcome) in enumerate(zip(promise.requirements, evaluation.outcomes, strict=True), 1):
        suffix = "" if promise.plain else f"_{j}"
        lines += [""] * (j > 1) + [f"// Requirement {j}."] * (not promise.plain)
        if promise.pooled:
            lines += _shares(suffix, requirement.threshold)
            continue
        broken = (
            evaluation.failing(promise).any()
            if promise.plain
            else (outcome.own.slack(requirement.threshold) < -FLOATING.check * (not controlled.model.exact)).any()
        )
        lines += _every_error(suffix, requirement.threshold, bool(broken))
        if not promise.plain and outcome.own.counts.any():
            lines.append(f"// The lowest chance of such a repair on time: {lowest_figure(outcome.own)}")
            lines.append(f'"achieved{suffix}": filter(min, P=? [ {on_time(suffix)} ], "error{suffix}");')
    return lines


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
