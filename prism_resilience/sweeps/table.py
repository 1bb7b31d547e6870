"""The result of a sweep, as a table: for the terminal, a notebook or a CSV file."""

import csv
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context
from html import escape
from typing import TYPE_CHECKING

from prism_resilience.api.arguments import check_outputs
from prism_resilience.api.display import assumed_rows, ratio, show_attainable, show_chance, show_short
from prism_resilience.files import AnyPath, writing
from prism_resilience.numerals import numeral, show_value
from prism_resilience.sweeps.points import SweepJob, SweepPoint, swept_constants, task_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("availability", "min_repair_probability", "best_threshold", "unconstrained_availability")
_EXACT = ("availability_exact", "best_threshold_exact")
_WIDEST_GRID = 7
"""The most thresholds or bounds that a table sets side by side."""


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The result of `sweep`: its points by constants, then bound, then threshold, each in the order given."""

    points: tuple[SweepPoint, ...]
    unfinished: int
    """How many points are missing because the sweep was interrupted."""
    assumed: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What stands in for the labels and rewards that the model leaves out."""
    condition: str | None = None
    """The errors that the points' bounds and thresholds are for, unless they are for all."""
    held: tuple[str, ...] | None = None
    """The other requirements, which hold at every point."""
    pooled: bool | None = None
    scheduler: str | None = None
    """The file of the scheduler whose figures the points have, unless they have the optimum's."""
    _job: SweepJob = field(repr=False, compare=False)

    def plot(self, path: AnyPath | None = None) -> "Figure":
        """Availability against the threshold, for each bound. With `path` it is saved too: .png, .svg or .pdf."""
        from prism_resilience import drawing
        from prism_resilience.sweeps import plot

        figure = plot.draw(self.points, given=bool(self.scheduler))
        if self.unfinished:
            figure.supxlabel(_missing(self), fontsize=9)
        if path is not None:
            check_outputs([path], *self._inputs())
            drawing.save(figure, path)
        return figure

    def write_csv(self, path: AnyPath) -> None:
        """A row for each point, and a column for each constant and each field."""
        check_outputs([path], *self._inputs())
        figures = list(_FIGURES[:2] if self.scheduler else _FIGURES)
        if _widest_gap(self) > 0:
            figures.append("upper_bound")
        if any(map(_is_range, self.points)):
            figures.append("threshold_upper_bound")
        if self._job.options.exact:
            figures += _EXACT
        own = ["bound", "threshold", "resilient", *figures, "failure"]
        constants = self.points[0].constants if self.points else {}
        with writing(path) as file:
            table = csv.writer(file)
            table.writerow([*(f"const {name}" if name in own else name for name in constants), *own])
            for point in self.points:
                plain = [*point.constants.values(), point.bound, point.threshold, point.resilient]
                cells = ["" if value is None else show_value(value) for value in plain]
                for name in figures:
                    value = getattr(point, name)
                    cells.append("" if value is None else ratio(value) if name in _EXACT else repr(value))
                # A message starts with the model's file name, which a spreadsheet might take for a formula.
                table.writerow([*cells, f"failed: {point.failure}" if point.failure else ""])

    def _inputs(self) -> list[str]:
        return [self._job.model.path, *filter(None, [self.scheduler])]

    def __str__(self) -> str:
        rows = _rows(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows] if self.points else []
        return "\n".join([_caption(self), *lines, *varied(self), *_notes(self)])

    def _repr_html_(self) -> str:
        from prism_resilience import drawing

        return (drawing.embedded(self.plot(), "Plot of the sweep") if self.points else "") + html_of(self)


def _caption(sweep: Sweep) -> str:
    if sweep.scheduler:
        return f"The scheduler {sweep.scheduler} at each point. On time is its lowest chance of a repair on time."
    return "The optimal availability. A dash means that no resilient scheduler exists."


def varied(sweep: Sweep) -> list[str]:
    """What bound and threshold are about, unless that is each error, and how near the figures are to the best."""
    notes = []
    if sweep.condition is not None:
        notes.append(f"Bound and threshold are for the errors where {sweep.condition}.")
    if sweep.held:
        notes.append(f"Also required: {'; '.join(sweep.held)}.")
    if gap := _widest_gap(sweep):
        notes.append(f"Each figure is a resilient scheduler's own, and at most {gap:.2g} below the optimum.")
    if any(map(_is_range, sweep.points)):
        notes.append("Each best threshold can be met. A slightly higher one may be too, up to threshold_upper_bound.")
    if sweep.pooled:
        notes.append("Thresholds are long-run shares of the repairs.")
    return notes


def _is_range(point: SweepPoint) -> bool:
    """Whether the best threshold is in doubt by more than rounding."""
    if point.best_threshold is None or point.threshold_upper_bound is None:
        return False
    return point.threshold_upper_bound - point.best_threshold > 1e-9


def _widest_gap(sweep: Sweep) -> float:
    """Rounded up to two digits, or 0 if every figure is optimal to the usual accuracy."""
    pairs = [(point.availability, point.upper_bound) for point in sweep.points]
    gaps = [high - low for low, high in pairs if low is not None and high is not None and high - low > 1e-9 * abs(high)]
    return float(Context(2, ROUND_CEILING).create_decimal(max(gaps, default=0)))


def job_of(sweep: Sweep) -> SweepJob:
    return sweep._job


def html_of(sweep: Sweep) -> str:
    head, *rows = _rows(sweep)
    notes = "".join(f'<p style="white-space:pre-wrap">{escape(note)}</p>' for note in (*varied(sweep), *_notes(sweep)))
    return f"<p>{escape(_caption(sweep))}</p>{html_table(head, rows)}{notes}"


def html_table(head: Iterable[str], rows: Iterable[Iterable[str]], kind: str = "figures") -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="{kind}"><table><thead>{line("th", head)}</thead><tbody>{body}</tbody></table></div>'


def describe(point: SweepPoint) -> str:
    constants = (f"{name}={show_value(value)}" for name, value in task_of(point).setting.items())
    return ", ".join([*constants, f"R={numeral(task_of(point).requirement.bound)}", _heading(point)])


def _rows(sweep: Sweep) -> list[list[str]]:
    """The header and the rows: a column for each threshold if they are few, else for each bound if those are."""
    names = swept_constants(sweep.points)
    if sweep.scheduler:
        head = [*names, "bound", "threshold", "availability", "on time", "resilient"]
        return [head, *(_evaluated_row(point, names) for point in sweep.points)]
    thresholds = list(dict.fromkeys(map(_heading, sweep.points)))
    wide = len(thresholds) <= _WIDEST_GRID
    if not wide and not names and len({point.bound for point in sweep.points}) <= _WIDEST_GRID:
        return _rows_by_threshold(sweep.points)
    groups: dict[tuple[str, ...], dict[str, SweepPoint]] = {}
    for point in sweep.points:
        key = [*(show_value(task_of(point).setting[name]) for name in names), numeral(task_of(point).requirement.bound)]
        key += [] if wide else [numeral(task_of(point).requirement.threshold)]
        groups.setdefault(tuple(key), {})[_heading(point) if wide else "availability"] = point
    columns = thresholds if wide else ["availability"]
    head = [*names, "bound", *([] if wide else ["threshold"]), *columns, "best threshold"]
    rows = []
    for label, group in groups.items():
        rows.append([*label, *(_cell(group.get(name)) for name in columns), _best_threshold(group.values())])
        if names:
            rows[-1].append(_unconstrained(group.values()))
    return [[*head, "unconstrained"] if names else head, *rows]


def _evaluated_row(point: SweepPoint, names: list[str]) -> list[str]:
    task = task_of(point)
    place = [*(task.setting[name] for name in names), task.requirement.bound, task.requirement.threshold]
    chance = "" if point.min_repair_probability is None else show_chance(point.min_repair_probability, digits=6)
    return [*map(show_value, place), _cell(point), chance, {True: "yes", False: "NO", None: ""}[point.resilient]]


def _rows_by_threshold(points: Iterable[SweepPoint]) -> list[list[str]]:
    columns: dict[str, dict[str, SweepPoint]] = {}
    for point in points:
        requirement = task_of(point).requirement
        columns.setdefault(f"R={numeral(requirement.bound)}", {})[numeral(requirement.threshold)] = point
    thresholds = dict.fromkeys(threshold for column in columns.values() for threshold in column)
    return [
        ["threshold", *columns],
        *([threshold, *(_cell(column.get(threshold)) for column in columns.values())] for threshold in thresholds),
        ["best threshold", *(_best_threshold(column.values()) for column in columns.values())],
    ]


def _heading(point: SweepPoint) -> str:
    return f"p={numeral(task_of(point).requirement.threshold)}"


def _cell(point: SweepPoint | None) -> str:
    if point is None:
        return ""
    return "failed" if point.failure else "-" if point.availability is None else show_short(point.availability)


def _best_threshold(points: Iterable[SweepPoint]) -> str:
    for point in points:
        if point.best_threshold is not None:
            return show_attainable(point.best_threshold, point.best_threshold_exact)
    return ""


def _unconstrained(points: Iterable[SweepPoint]) -> str:
    known = [point.unconstrained_availability for point in points if point.unconstrained_availability is not None]
    return show_short(known[0]) if known else ""


def _notes(sweep: Sweep) -> list[str]:
    notes = [f"Assumed: {text}." for _, text in assumed_rows(sweep.assumed)]
    if not swept_constants(sweep.points) and (best := _unconstrained(sweep.points)):
        notes.append(f"With no requirement, the best availability is {best}.")
    failures: dict[str, list[str]] = {}
    for point in sweep.points:
        if point.failure:
            failures.setdefault(point.failure, []).append(describe(point))
    for failure, (first, *others) in failures.items():
        notes.append(f"Failed at {first}{f', and at {len(others):,} more' if others else ''}:\n{failure}")
    if sweep.unfinished:
        notes.append(_missing(sweep))
    return notes


def _missing(sweep: Sweep) -> str:
    return f"Interrupted: {sweep.unfinished:,} of {len(sweep.points) + sweep.unfinished:,} points are missing."
