"""One self-contained HTML page about a synthesis or a sweep. It has no script and loads nothing."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from fractions import Fraction
from html import escape
from importlib.resources import files
from pathlib import Path

from prism_resilience.analysis.explanation import Rule
from prism_resilience.analysis.outages import pays_uptime
from prism_resilience.analysis.repair_cost import repair_cost
from prism_resilience.api.arguments import check_outputs, check_report_name
from prism_resilience.api.display import is_a_price, show_attainable, show_brief, show_chance, show_short, summary_of
from prism_resilience.api.estimates import estimates_matter
from prism_resilience.api.explain import explanation_of
from prism_resilience.api.explanation import Explanation, show_conditions
from prism_resilience.api.figures import chance
from prism_resilience.api.obstacles import obstacle_rows
from prism_resilience.api.outages import NOT_UPTIME, time_unit
from prism_resilience.api.problem import Problem
from prism_resilience.api.promises import RequirementResult, requirement_rows, show_demand
from prism_resilience.api.results import Synthesis, problem_of, promise_of
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.api.sensitivity import notes, sensitivity_of, table_rows
from prism_resilience.api.synthesize import answer
from prism_resilience.drawing import PAGE_WIDTH, embedded
from prism_resilience.errors import InputError, ResilienceError, ResilienceWarning
from prism_resilience.files import AnyPath, writing
from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.requirement import Requirement
from prism_resilience.numerals import numeral, show_value
from prism_resilience.progress import report
from prism_resilience.reports import cost_plot
from prism_resilience.reports.runbook import curve, runbook
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.sweeps import plot
from prism_resilience.sweeps.points import PointSolver, SweepPoint, Task, swept_constants, task_of
from prism_resilience.sweeps.table import Sweep, describe, html_of, html_table, job_of, varied
from prism_resilience.version import __version__

FURTHER_SOLVES_UP_TO = 500_000
"""The unfolded states up to which a report solves further requirements for its plots."""
_SHOWN_RULES = 300
_SHOWN_CASES = 5
_SHOWN_TEXT = 100_000


def write_report(result: Synthesis | Sweep, path: AnyPath) -> None:
    """Write the result of `synthesize` or `sweep` as one HTML page, with plots and the explained scheduler."""
    if not isinstance(result, Synthesis | Sweep):
        raise InputError(f"a report is about the result of synthesize or sweep, not {type(result).__name__}")
    model = problem_of(result).model if isinstance(result, Synthesis) else job_of(result).model
    check_outputs([path], model.path)
    check_report_name(path)
    report("writing the report")
    with warnings.catch_warnings():
        # They were given with the result, or are about requirements that the user did not ask for.
        warnings.simplefilter("ignore", ResilienceWarning)
        body = "\n".join(_synthesis(result) if isinstance(result, Synthesis) else _sweep(result))
    name = escape(Path(model.path).name)
    kind = "Synthesis" if isinstance(result, Synthesis) else "Sweep"
    style = files(__package__).joinpath("page.css").read_text("utf-8")
    with writing(path) as page:
        page.write(
            f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{name}: resilience report</title>\n<style>\n{style}</style>\n</head>\n<body><main>\n"
            f'<p class="kind">{kind} report</p>\n<h1>{name}</h1>\n{body}\n'
            f"<footer>Written by prism-resilience {__version__}.</footer>\n</main></body>\n</html>\n"
        )


def _synthesis(result: Synthesis) -> Iterator[str]:
    problem = problem_of(result)
    summary = summary_of(result)
    promise = promise_of(result)
    demand = (
        _demand(promise.requirements, promise.unit)
        if promise.plain
        else "Every repair must end, and meet the requirements below."
    )
    verdict = _verdict(summary.headline, demand, result.resilient)
    if result.scheduler is None:
        yield verdict
        assert result.obstacle and result.best_threshold is not None
        blamed = _blamed(result)
        if not promise.plain:
            yield _facts(requirement_rows(promise))
        asked = show_brief(chance(blamed.threshold))
        best = show_attainable(result.best_threshold, result.best_threshold_exact)
        yield _cards([("Threshold asked for", asked), ("Best threshold at this bound", best)])
        yield "<h2>What stands in the way</h2>" + _facts(obstacle_rows(result.obstacle))
        yield from _trade_off(result)
    else:
        sheet, *rest = _scheduler(result, controlled_by(result.scheduler))
        yield f'<section class="sheet">{verdict}{sheet}</section>{_PRINT_ALL}<section class="further">'
        yield from (*_trade_off(result), *_estimates(result, controlled_by(result.scheduler)), *rest)
    above = {name for name, _ in obstacle_rows(result.obstacle)} if result.obstacle else set()
    shown = [row for row in summary.rows if row[0] not in above]
    yield from _details(problem, shown, problem.model.constants)
    yield "</section>" * result.resilient


_PRINT_ALL = '<input type="checkbox" id="whole"><label for="whole" class="note">Print what follows too</label>'


def _blamed(result: Synthesis) -> Requirement:
    """The requirement that a "no" is about, or else the last one that binds."""
    requirements = promise_of(result).requirements
    conflict = result.obstacle and result.obstacle.conflict
    if conflict:
        return next(each for each in requirements if each.text == conflict[0])
    binding = [each for each, kept in zip(requirements, result.requirements, strict=True) if kept.binds]
    return (binding or requirements)[-1]


def _sweep(sweep: Sweep) -> Iterator[str]:
    points = sweep.points
    feasible = [point for point in points if point.resilient]
    claim = "The scheduler is resilient" if sweep.scheduler else "A resilient scheduler exists"
    headline = f"{claim} at {len(feasible):,} of {len(points):,} points."
    demand = _demand([task_of(point).requirement for point in points]) if points and not varied(sweep) else ""
    yield _verdict(headline, demand or " ".join(varied(sweep)), bool(feasible))
    yield "<h2>The scheduler at each point</h2>" if sweep.scheduler else "<h2>What resilience costs</h2>"
    if points and sweep.scheduler:
        yield embedded(plot.draw(points, width=PAGE_WIDTH, given=True), "The availability at each point")
    elif points:
        yield embedded(plot.draw(points, width=PAGE_WIDTH), "The optimal availability at each point")
        yield _JOINED
    yield html_of(sweep)
    if feasible and not sweep.scheduler:
        strictest = max(
            feasible, key=lambda point: (task_of(point).requirement.threshold, -task_of(point).requirement.bound)
        )
        try:
            yield from list(_featured(sweep, strictest))
        except ResilienceError as obstacle:
            yield _text(f"The scheduler for {describe(strictest)} is left out: {obstacle}", "note")
    if usable := next((point for point in points if not point.failure), None):
        fixed = {name: value for name, value in task_of(usable).setting.items() if name not in swept_constants(points)}
        yield from _details(job_of(sweep).problem(task_of(usable).setting), [], fixed)


_JOINED = (
    '<p class="note">Each marker is an optimum. The lines only join them: the optimum may jump in between. '
    "The bars show where a resilient scheduler exists.</p>"
)


def _featured(sweep: Sweep, point: SweepPoint) -> Iterator[str]:
    problem = job_of(sweep).problem(task_of(point).setting)
    promise = problem.promise_with(task_of(point).requirement)
    yield "<h2>The strictest requirement that can be met</h2>"
    small = problem.solver.is_within(promise.bound, FURTHER_SOLVES_UP_TO)
    if sweep.unfinished or not small:
        yield _text(f"It is {describe(point)}. Run synthesize --report there to see its scheduler.")
        return
    result = answer(problem, promise)[0]
    assert result.scheduler
    yield _text(f"The rest of this page is about the point {describe(point)}.")
    yield from _scheduler(result, controlled_by(result.scheduler))


def _trade_off(result: Synthesis) -> Iterator[str]:
    """The optimum at this bound for thresholds around the one asked for."""
    yield "<h2>What resilience costs</h2>"
    if result.unfolded_states > FURTHER_SOLVES_UP_TO:
        yield _text("A model of this size is not solved again for other thresholds. Run sweep to compare them.", "note")
        return
    problem = problem_of(result)
    varying = _blamed(result)
    promise = promise_of(result)
    bound = varying.bound
    asked = varying.threshold
    if problem.exact or problem.options.engine != "decomposed" or problem.options.require:
        # A plot needs neither exact values nor the lp engine, which would take far longer.
        others = tuple(replace(each, errors=None) for each in promise.requirements if each is not varying)
        problem = Problem(problem.model, replace(problem.options, exact=False, engine="decomposed", require=others))
    solver = PointSolver(problem)
    points = []
    for threshold in _thresholds_around(asked):
        task = Task({}, Requirement(bound, threshold, varying.condition))
        try:
            points.append(solver.point(task))
        except ResilienceError as error:
            points.append(task.failed(error))
    which = "" if promise.single else f" That is for {varying.text}, while the other requirements hold."
    which += " It is at the estimates alone, with no regard to their ranges." * bool(result.vary)
    yield _text(f"The optimal availability for other thresholds, at the same bound of {numeral(bound)}.{which}")
    yield (embedded(plot.draw(points, asked, PAGE_WIDTH), "The optimal availability against the threshold") + _JOINED)


def _estimates(result: Synthesis, controlled: Controlled) -> Iterator[str]:
    """How far each constant may be off. That takes some dozens of evaluations for each."""
    problem = problem_of(result)
    if result.unfolded_states > FURTHER_SOLVES_UP_TO or not estimates_matter(problem, promise_of(result)):
        return
    yield "<h2>How far the estimates may be off</h2>"
    try:
        found = sensitivity_of(controlled, problem, controlled.vary)
    except ResilienceError as obstacle:
        yield _text(f"This is left out: {obstacle}", "note")
        return
    head, *rows = table_rows(found)
    yield embedded(found.plot(), "How far each constant may move before the promise breaks")
    yield html_table(head, rows, "figures") + _text(" ".join(notes(found)), "note")


def _thresholds_around(asked: Fraction) -> list[Fraction]:
    """Tenths or, for a threshold close to 1, chances of a miss from a hundred times larger to twenty times smaller."""
    if asked < Fraction(19, 20) or asked == 1:
        return sorted({asked, *(Fraction(k, 10) for k in range(1, 11))})
    misses = ((1 - asked) * Fraction(10) ** k / share for k in range(-1, 3) for share in (1, 2))
    return sorted(1 - miss for miss in misses if miss < 1)


def _scheduler(result: Synthesis, controlled: Controlled) -> Iterator[str]:
    """The main figures with the rules, and then the sections on repair costs, coins and errors."""
    explanation = explanation_of(controlled)
    promises = "" if controlled.promise.plain else _promises(controlled, explanation)
    cards = _result_cards(result, explanation.unconstrained_availability, pays_uptime(controlled.repair))
    yield cards + "".join(runbook(explanation)) + promises
    yield from curve(explanation, result.upper_bound or explanation.availability)
    yield "<h2>What a repair costs</h2>"
    for j, requirement in enumerate(controlled.promise.requirements):
        if controlled.evaluation.outcomes[j].own.counts.any():
            costs = repair_cost(controlled, j)
            which = f" for {requirement.text}" * bool(promises)
            state = controlled.describe(costs.error)
            yield _text(f"At the error that is on time least often{which}: {state}.")
            yield embedded(
                cost_plot.draw(requirement, costs), "The distribution of the repair's cost against the bound"
            )
    if not len(controlled.evaluation.errors):
        yield _text("The scheduler reaches no error.")
    yield "<h2>The scheduler</h2>"
    yield from _exact_rules(explanation)
    yield "<h3>Coins</h3>" + _text(f"Cases in which a coin is tossed: {explanation.coin_count or 'none'}.")
    if explanation.coins:
        yield _some(["case", "choose"], [(coin.when, coin.action) for coin in explanation.coins])
    binding = f"{explanation.binding_count:,} of the {explanation.error_count:,} that the scheduler reaches"
    yield "<h3>Errors that bind</h3>" + _text(f"Errors that meet the threshold with nothing to spare: {binding}.")
    if explanation.binding_errors:
        yield _some(
            ["error", "on time"],
            [(describe_state(e.error), show_chance(e.on_time)) for e in explanation.binding_errors],
        )


def _promises(controlled: Controlled, explanation: Explanation) -> str:
    """A column that has no figure at all is left out."""
    promise = controlled.promise
    kept = explanation.requirements
    unit = time_unit(controlled) or ""

    def column(show: Callable[[float], str], values: Iterable[float | None]) -> list[str]:
        return ["" if value is None else show(value).strip() for value in values]

    columns = {
        "requirement": [show_demand(requirement, promise) for requirement in promise.requirements],
        "achieved": [_achieved(each) for each in kept],
        "one repair in": column(lambda rate: f"{1 / rate:,.6g} {unit}", (each.outage_rate or None for each in kept)),
        "mean time": column(lambda mean: f"{mean:,.4g} {unit}", (each.mean_time_to_repair for each in kept)),
        "downtime": column(_percent, (each.downtime for each in kept)),
        "price": column(show_short, (each.price for each in kept)),
    }
    shown = {title: cells for title, cells in columns.items() if any(cells)}
    table = html_table(list(shown), list(zip(*shown.values(), strict=True)), "promises")
    note = "A price is the availability that the optimum would gain without the requirement, while the others hold."
    return f"<h2>The requirements</h2>{table}{_text(note, 'note') if 'price' in shown else ''}"


def _achieved(result: RequirementResult) -> str:
    if result.achieved is None:
        return "no repair counts"
    return show_chance(result.achieved, 4) + ", binds" * bool(result.binds)


def _exact_rules(explanation: Explanation) -> Iterator[str]:
    """In the model's own language."""
    rules = explanation.rules
    yield _text("A case is a state with a choice, and a value of the memory.")
    if rules:
        which = "All" if len(rules) <= _SHOWN_RULES else f"The first {_SHOWN_RULES} of the"
        yield _folded(f"{which} {len(rules):,} exact rules", _rule_table(rules[:_SHOWN_RULES]))


def _rule_table(rules: Sequence[Rule]) -> str:
    rows = [(when, rule.action, f"{rule.cases:,}") for when, rule in zip(show_conditions(rules), rules, strict=True)]
    return html_table(["when", "choose", "cases"], rows, "rules")


def _details(problem: Problem, rows: list[tuple[str, str]], constants: Mapping[str, object]) -> Iterator[str]:
    values = ", ".join(f"{name}={show_value(value)}" for name, value in constants.items())
    selectors = [(role.replace("_", " "), text) for role, text in asdict(problem.selection.selectors).items() if text]
    rows = [*rows, *([("constants", values)] if values else []), *(row for row in selectors if row[0] != row[1])]
    yield "<h2>Details</h2>" + _facts([*rows, ("arithmetic", "exact" if problem.exact else "floating point")])
    if len(text := problem.program.source.text) <= _SHOWN_TEXT:
        yield _folded("The model", f"<pre>{escape(text)}</pre>")


def _demand(requirements: Sequence[Requirement], unit: str | None = None) -> str:
    def span(values: set[Fraction]) -> str:
        return " to ".join(map(numeral, sorted({min(values), max(values)})))

    bounds = f"{span({each.bound for each in requirements})} {unit or ''}".strip()
    thresholds = span({each.threshold for each in requirements})
    return f"Every repair must end, and cost at most R = {bounds} with probability at least p = {thresholds}."


def _result_cards(result: Synthesis, unconstrained: float, is_uptime: bool) -> str:
    assert result.availability is not None and result.min_repair_probability is not None
    optimum = result.upper_bound if result.curve and result.upper_bound is not None else result.availability
    worst = show_brief(result.min_repair_probability)

    def lost(best: float, got: float) -> str:
        if not is_a_price(best, got):
            return "none"
        return f"{100 * (best - got) / best:.3g}%" if best > 0 else show_short(best - got)

    return _cards(
        [
            ("Availability" if is_uptime else f"Availability ({NOT_UPTIME})", show_brief(result.availability)),
            *([] if result.downtime is None else [("Downtime", _percent(result.downtime))]),
            ("With no requirement", show_brief(unconstrained)),
            ("Price of resilience", lost(unconstrained, optimum)),
            *[("Price of few rules", lost(optimum, result.availability))] * bool(result.curve),
            *[("On time at the worst error", worst if result.errors_reached else "no error")]
            * promise_of(result).plain,
        ]
    )


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _verdict(headline: str, demand: str, good: bool) -> str:
    return f'<p class="verdict{"" if good else " no"}"><strong>{escape(headline)}</strong><br>{escape(demand)}</p>'


def _cards(pairs: Iterable[tuple[str, str]]) -> str:
    return '<dl class="cards">' + "".join(f"<div><dt>{a}</dt><dd>{escape(b)}</dd></div>" for a, b in pairs) + "</dl>"


def _facts(pairs: Iterable[tuple[str, str]]) -> str:
    rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in pairs)
    return f'<div class="facts"><table>{rows}</table></div>'


def _some(head: list[str], rows: Sequence[tuple[str, str]]) -> str:
    first = rows[:_SHOWN_CASES]
    rest = rows[_SHOWN_CASES:]
    more = _folded(f"The next {len(rest)}", html_table(head, rest, "rules")) if rest else ""
    return html_table(head, first, "rules") + more


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def _text(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"
