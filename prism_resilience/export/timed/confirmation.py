"""Has Storm recompute, from the exported ctmc or ma, a scheduler's availability and the fate of each error."""

from functools import partial
from pathlib import Path

import numpy as np

from prism_resilience.child.calling import ChildTimeout, call
from prism_resilience.errors import SolverError
from prism_resilience.export.confirmation import Confirmation
from prism_resilience.export.shortfall import TELLING, confirm_shortfall
from prism_resilience.export.timed.prism import export_texts, lumps_variable
from prism_resilience.files import AnyPath, scratch_folder, writing
from prism_resilience.language.portable import Portable
from prism_resilience.model.timed.twin import Twin
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.storm.checking import DEFAULT_PRECISION
from prism_resilience.storm.timed import Answers, Question, check_timed, check_timed_shortfall

_TOLERANCE = 4 * DEFAULT_PRECISION
"""Storm's bounds on time are good to its default precision, which is absolute."""
_TURNS = 5


def cross_check_timed(controlled: Controlled, twin: Twin, written: AnyPath | None) -> Confirmation:
    """As `cross_check`."""
    timed = twin.timed
    unit = twin.timed.jumps.cost_unit
    bounds = [
        float(each.bound) - float(unit) * np.arange(each.bound // unit + 1 if timed.has_lumps else 1)
        for each in controlled.promise.requirements
    ]
    variables = list(map(Portable(twin.program).name, timed.source.values))
    lumps = lumps_variable(controlled) if timed.has_lumps else None
    with scratch_folder() as folder:
        path = folder / "model.prism" if written is None else Path(written)
        if written is None:
            with writing(path) as file:
                file.write(export_texts(controlled, twin)[0])
        answers = _consult(
            controlled,
            path,
            Question(variables, [np.maximum(each, 0).tolist() for each in bounds], timed.accrues, lumps, True),
        )
        if difference := _difference(controlled, twin, answers):
            raise SolverError(f"The cross-check failed: in {written or 'the export'}, {difference}.")
        ask = partial(call, check_timed_shortfall, str(path))
        further = confirm_shortfall(controlled, _TOLERANCE, answers.states, ask)
    if any(TELLING * (1 - each.threshold) < _TOLERANCE for each in controlled.promise.requirements) and answers.errors:
        further += "\nFor chances the tolerance is absolute, so it confirms few digits of a rare miss, or none."
    worst = min([1.0, *(chance for each in answers.on_time for chance in each)])
    how = "in continuous time" + "; each error's own chance, but not the pooled shares" * controlled.promise.pooled
    return Confirmation("prism", answers.states, how, _TOLERANCE, answers.availability, worst, further)


def _consult(controlled: Controlled, path: Path, question: Question) -> Answers:
    """No method suits every model, so the two take turns with more and more processor time."""
    seconds = 10 + 1e-4 * len(controlled.scheduler.decision_table.starts)
    failures = dict[bool, SolverError]()
    for turn in range(_TURNS):
        for direct in (True, False):
            if direct not in failures or isinstance(failures[direct], ChildTimeout):
                report("Storm checks the model in continuous time")
                try:
                    return call(check_timed, str(path), question._replace(direct=direct), seconds * 5**turn)
                except SolverError as failure:
                    failures[direct] = failure
    raise SolverError(f"The cross-check failed. {failures[True]}")


def _difference(controlled: Controlled, twin: Twin, answers: Answers) -> str | None:
    """The first thing in which Storm contradicts us."""
    if answers.flaws:
        return answers.flaws[0]
    ours = controlled.evaluation
    source = twin.timed.source
    errors = twin.origin[ours.errors]
    rows = np.array([column[errors] for column in source.values.values()], np.int64).T
    place = {row: mine for mine, row in enumerate(map(tuple, rows.tolist()))}
    if sorted(answers.values) != sorted(place):
        return f"repairs start in other states than ours ({len(answers.values):,} against {len(place):,})"
    for theirs, mine in enumerate(map(place.__getitem__, answers.values)):
        pairs = zip(answers.on_time, (outcome.own for outcome in ours.outcomes), strict=True)
        chances = [(each[theirs], float(own.on_time[mine])) for each, own in pairs if own.counts[mine]]
        chance, own = max(chances, key=lambda pair: abs(pair[0] - pair[1]), default=(1.0, 1.0))
        if answers.ends[theirs] != ours.ends[mine]:
            fate = "always ends" if answers.ends[theirs] else "may never end"
        elif not abs(chance - own) <= _TOLERANCE:
            fate = f"is on time with probability {chance:.15g}, not {own:.15g}"
        else:
            continue
        return f"the repair of the error ({source.describe(int(errors[mine]))}) {fate}"
    own = float(ours.availability)
    if not abs(answers.availability - own) <= _TOLERANCE * max(
        abs(own), DEFAULT_PRECISION * float(twin.model.largest_payoff)
    ):
        return f"the availability is {answers.availability:.15g}, not {own:.15g}"
    return None
