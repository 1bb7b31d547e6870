"""Which estimate matters to a scheduler, and where it breaks the promise."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Unpack

from prism_resilience.api.arguments import Amount, check_outputs
from prism_resilience.api.display import Summary, assumed_rows, show_amount, show_chance
from prism_resilience.api.estimates import Ranges, parametric, read_ranges, varied
from prism_resilience.api.figures import lowest_chance, lowest_of
from prism_resilience.api.given import as_file, input_files
from prism_resilience.api.model import Model, as_model
from prism_resilience.api.moving import put_on
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.problem import Problem
from prism_resilience.api.promises import RequirementResult, promise_fields, requirement_rows
from prism_resilience.api.scheduler import Scheduler
from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath, writing
from prism_resilience.model.requirement import Promise
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.synthesis.combinations import Combinable
from prism_resilience.uncertainty.breaks import FACTORS, breaks_at, last_valid
from prism_resilience.uncertainty.moving import Varied
from prism_resilience.uncertainty.ranges import VariableConstants, check_format
from prism_resilience.uncertainty.slopes import Slopes, slopes, tightest
from prism_resilience.uncertainty.validity import check_box

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_RANGE = "20%"
_COLUMNS = ("value", "availability_slope", "on_time_slope", "breaks_below", "breaks_above")
_ENDS = ("low", "high", "availability_at_low", "availability_at_high", "on_time_at_low", "on_time_at_high")


@dataclass(frozen=True, kw_only=True)
class ConstantEffect:
    """What one constant does, with all others at their estimates."""

    value: float
    availability_slope: float
    on_time_slope: float
    """Of the chance of being on time, for the requirement and the error with the least slack."""
    breaks_below: float | None
    breaks_above: float | None
    """None if the promise holds to a factor of 100, or to the end of the valid values. `value` if it fails there."""
    low: float = field(repr=False)
    high: float = field(repr=False)
    """Its range in the plot: the one that is given, or else 20% to either side as far as that is valid."""
    availability_at_low: float = field(repr=False)
    availability_at_high: float = field(repr=False)
    on_time_at_low: float = field(repr=False)
    on_time_at_high: float = field(repr=False)
    """The lowest chance under that same requirement."""


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """The result of `sensitivity`. Its own figures are at the estimates."""

    resilient: bool
    availability: float
    min_repair_probability: float
    constants: Mapping[str, ConstantEffect]
    """First the one that breaks the promise by the smallest factor, then by their effect on it and on availability."""
    bound: float | None
    threshold: float | None
    requirements: tuple[RequirementResult, ...] = field(default=(), repr=False)
    tightest: int = field(default=0, repr=False)
    """The place among those of the requirement with the least slack."""
    pooled: bool = field(default=False, repr=False)
    assumed: Mapping[str, str] = field(default_factory=dict, repr=False)
    _promise: Promise = field(repr=False)
    _inputs: tuple[AnyPath, ...] = field(default=(), repr=False)

    def plot(self, path: AnyPath | None = None) -> "Figure":
        """The tornado plot. With `path` it is saved too: .png, .svg or .pdf."""
        from prism_resilience import drawing
        from prism_resilience.uncertainty.tornado import Bars, tornado

        own = self.requirements[self.tightest]
        effects = self.constants.values()
        labels = [f"{name}\n{each.low:.4g} to {each.high:.4g}" for name, each in self.constants.items()]
        on_time = [(each.on_time_at_low, each.on_time_at_high) for each in effects]
        availability = [(each.availability_at_low, each.availability_at_high) for each in effects]
        title = f"{'share' if self.pooled else 'chance'} of repairs within {own.bound:g}"
        figure = tornado(
            labels,
            Bars(title, 1 if own.achieved is None else own.achieved, on_time, own.threshold),
            Bars("availability", self.availability, availability),
        )
        if path is not None:
            check_outputs([path], *self._inputs)
            drawing.save(figure, path)
        return figure

    def write_csv(self, path: AnyPath) -> None:
        """A row for each constant."""
        check_outputs([path], *self._inputs)
        with writing(path) as file:
            table = csv.writer(file)
            table.writerow(["constant", *_COLUMNS, *_ENDS])
            for name, effect in self.constants.items():
                table.writerow([name, *(getattr(effect, column) for column in (*_COLUMNS, *_ENDS))])

    def __str__(self) -> str:
        rows = table_rows(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        return "\n".join([self._summary().text(), "", *lines, *notes(self)])

    def _repr_html_(self) -> str:
        from prism_resilience import drawing

        plot = drawing.embedded(self.plot(), "Tornado plot of the constants")
        return f"{plot}<pre>{escape(str(self))}</pre>"

    def _summary(self) -> Summary:
        rows = [*requirement_rows(self._promise, self.requirements), *assumed_rows(self.assumed)]
        rows.append(("availability", show_amount(self.availability)))
        if self._promise.plain:
            rows.append(
                ("on time", f"with probability {show_chance(self.min_repair_probability, 9)} at the worst error")
            )
        name, effect = next(iter(self.constants.items()))
        if not self.resilient:
            return Summary("The scheduler is NOT resilient, even at the estimates.", rows)
        if (nearest := _nearest_break(effect)) is None:
            return Summary("No single constant breaks the promise.", rows)
        how = "rises" if nearest == effect.breaks_above else "falls"
        share = abs(nearest / effect.value - 1) if effect.value else 1
        by = "at all" if share < 1e-6 else f"by {100 * share:.3g}%" if effect.value else f"to {nearest:.6g}"
        return Summary(f"The promise breaks if {name} {how} {by}.", rows)


def table_rows(result: Sensitivity) -> list[list[str]]:
    """The header, and a row per constant."""

    def shown(breaks: float | None, value: float) -> str:
        if breaks is None:
            return "-"
        return f"{breaks:.6g} ({round(100 * (breaks / value - 1), 3) + 0.0:+.4g}%)" if value else f"{breaks:.6g}"

    rows = [["constant", "value", "breaks below", "breaks above", "on-time slope", "availability slope"]]
    for name, each in result.constants.items():
        breaks = (shown(end, each.value) for end in (each.breaks_below, each.breaks_above))
        rows.append([name, f"{each.value:.6g}", *breaks, f"{each.on_time_slope:.4g}", f"{each.availability_slope:.4g}"])
    return rows


def notes(result: Sensitivity) -> list[str]:
    about = "" if result._promise.single else f" The on-time slope is that of requirement {result.tightest + 1}."
    return [
        f"A dash: the promise holds to a factor of {FACTORS[-1]}, or to the end of the valid values.",
        f"Each constant moves alone; verify --vary proves the promise for all together.{about}",
    ]


def sensitivity(
    model: Model | AnyPath,
    scheduler: Scheduler | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    vary: Ranges | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Sensitivity:
    """For each constant that could vary: the slopes of a scheduler's figures, and the values that break its promise.

    `vary` names the constants to look at, each with or without a range for the plot. The other arguments are those
    of `verify`.
    """
    named = read_ranges(vary) or ()
    options = read_options(keywords, bound=bound, threshold=threshold, max_unfolded=max_unfolded, vary=named)
    file = as_file(scheduler)
    controlled, problem = put_on(as_model(model), file, options)
    check_format(problem.program, "sensitivity")
    return sensitivity_of(controlled, problem, named, tuple(input_files(model, scheduler)))


def sensitivity_of(
    controlled: Controlled, problem: Problem, named: tuple[str, ...] = (), inputs: tuple[AnyPath, ...] = ()
) -> Sensitivity:
    """`named` are values of `--vary`, and `inputs` the files that no output may replace."""
    promise = controlled.promise
    problem.check_combination(promise, Combinable.SENSITIVITY)
    candidates = VariableConstants(problem.program, problem.selection, promise)
    given = candidates.box([text for text in named if "=" in text])
    box = candidates.box(named or candidates.names(), _USUAL_RANGE)
    if not box.names:
        raise InputError(
            f"{problem.program.source.name}: sensitivity needs a constant of type double that no guard, update, label "
            "or cost reads, and the model has none. Give each estimate a name, as in: const double repair_rate = 0.5;"
        )
    moving = varied(controlled, parametric(problem, box.names), problem, Combinable.SENSITIVITY)
    for text in given.texts():
        check_box(moving.model, candidates.box([text]))
    report("Finding the slopes")
    found = slopes(moving, box.names)
    place = worst.requirement if (worst := tightest(moving)) else 0
    effects = {}
    for done, (name, ends) in enumerate(box.ranges().items()):
        report(f"Finding where {name} breaks the promise", done, len(box.names))
        effects[name] = _effect(moving, name, ends, found[name], place)
    return Sensitivity(
        resilient=not moving.fails({}),
        availability=controlled.availability,
        min_repair_probability=lowest_chance(controlled.evaluation),
        constants=dict(sorted(effects.items(), key=lambda item: _rank(item[1]))),
        **promise_fields(promise, controlled.evaluation),
        tightest=place,
        assumed=controlled.assumed,
        _promise=promise,
        _inputs=inputs,
    )


def _effect(moving: Varied, name: str, ends: tuple[float, float], own: Slopes, place: int) -> ConstantEffect:
    value = moving.model.estimates[name]
    low, high = (last_valid(moving.model, name, value, end) for end in ends)
    at_low, at_high = (moving.evaluation({name: end}) for end in (low, high))
    return ConstantEffect(
        value=value,
        availability_slope=own.availability,
        on_time_slope=own.on_time,
        breaks_below=breaks_at(moving, name, upwards=False),
        breaks_above=breaks_at(moving, name, upwards=True),
        low=low,
        high=high,
        availability_at_low=float(at_low.availability),
        availability_at_high=float(at_high.availability),
        on_time_at_low=lowest_of(at_low.outcomes[place].judged),
        on_time_at_high=lowest_of(at_high.outcomes[place].judged),
    )


def _factor(effect: ConstantEffect, breaks: float) -> float:
    sizes = abs(effect.value), abs(breaks)
    return max(sizes) / min(sizes) if min(sizes) else 1 + max(sizes)


def _nearest_break(effect: ConstantEffect) -> float | None:
    found = [each for each in (effect.breaks_below, effect.breaks_above) if each is not None]
    return min(found, key=lambda each: _factor(effect, each), default=None)


def _rank(effect: ConstantEffect) -> tuple[float, float, float]:
    """A scheduler with nothing to spare breaks at once under many constants, and rounding must not rank those."""
    nearest = _nearest_break(effect)
    factor = float("inf") if nearest is None else round(_factor(effect, nearest), 4)
    return factor, -abs(effect.on_time_slope * effect.value), -abs(effect.availability_slope * effect.value)
