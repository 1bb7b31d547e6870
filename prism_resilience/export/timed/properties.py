"""The queries that check an exported ctmc or ma against its promise."""

import numpy as np

from prism_resilience.export.heading import availability_figure, heading, lowest_figure, prism_number
from prism_resilience.export.signs import is_signed
from prism_resilience.export.timed.recall import literal
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.twin import Twin
from prism_resilience.scheduler.controlled import Controlled

_NO_QUERY = "// No query of PRISM or Storm bounds a cost that is not the time. --verify has Storm change the clock."


def suffixes(promise: Promise) -> list[str]:
    """Per requirement, what its labels end in."""
    return [""] if promise.plain else [f"_{j}" for j in range(1, len(promise.requirements) + 1)]


def properties_text(controlled: Controlled, twin: Twin, kind: str) -> str:
    timed = twin.timed
    evaluation = controlled.evaluation
    least = "min" * (kind == "ma")
    rates = np.unique(timed.cost_rate[timed.repairing & (timed.rate > 0)]).tolist()
    lines = [
        *(f"// {line}" for line in heading(controlled)),
        "",
        f"// Payoff per unit of time in the long run: {availability_figure(controlled)}",
    ]
    if is_signed(controlled):
        lines.append("// PRISM refuses a negative reward. The payoff is the gains less the losses.")
        lines += [f'"{name}": R{{"{name}"}}{least}=? [ S ];' for name in ("gains", "losses")]
    else:
        lines.append(f'"availability": filter(min, R{{"payoff"}}{least}=? [ S ], "init");')
    if len(evaluation.errors):
        lines += ["", "// The lowest chance that a repair ends, which must be 1."]
        lines.append(f'"repairs_end": filter(min, P{least}=? [ F "operational" ], "error");')
    promise = controlled.promise
    for requirement, outcome, suffix in zip(promise.requirements, evaluation.outcomes, suffixes(promise), strict=True):
        if not outcome.own.counts.any():
            continue
        lines += [
            "",
            f"// The lowest chance of a repair within {prism_number(requirement.bound)}: {lowest_figure(outcome.own)}",
        ]
        if timed.accrues and (len(rates) > 1 or timed.has_lumps):
            lines.append(_NO_QUERY)
            continue
        path = f'!"operational" U "on_time{suffix}"'
        if timed.accrues:
            path = f'F<=({prism_number(requirement.bound / literal(rates[0]).value)}) "operational"'
        lines.append(f'"min_repair_probability{suffix}": filter(min, P{least}=? [ {path} ], "error{suffix}");')
    return "".join(f"{line}\n" for line in lines)
