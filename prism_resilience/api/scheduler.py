"""A scheduler as users hold it."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from prism_resilience.api.arguments import check_outputs, read_output
from prism_resilience.api.display import show_brief
from prism_resilience.files import AnyPath
from prism_resilience.scheduler.controlled import Controlled

if TYPE_CHECKING:
    from prism_resilience.api.controller import Controller


class Scheduler:
    """A strategy for one model: what to do in each state, given the running repair and what it has cost."""

    def __init__(self, controlled: Controlled) -> None:
        self._controlled = controlled

    def export(self, path: AnyPath) -> None:
        """Write the scheduler, or the model under it. The extension picks the format.

        .prism            the model under the scheduler, as a dtmc, with a .props file beside it
        .json, .json.gz   the scheduler itself, to load or run later
        .toml             the scheduler as rules
        .drn, .umb        the Markov chain, for Storm
        .dot              a drawing of a small chain
        .c                the controller, in C99

        A chain cannot hold a real clock. So for the first and the fourth, a scheduler with ticks stands in for one that
        reads it, and a warning gives the figures of both.
        """
        from prism_resilience import export

        checked_exports([path], self._controlled.model.source.name)
        if not (self._controlled.scheduler.clock.real and export.needs_ticks(path)):
            export.write(self._controlled, path)
            return
        from prism_resilience.api.ticks import warn_of_ticks

        export.write(self._with_ticks, path)
        warn_of_ticks(path, self._controlled, self._with_ticks)

    def controller(self, seed: int | None = None) -> "Controller":
        """A controller that runs this scheduler and keeps its memory. `seed` fixes the coins."""
        from prism_resilience.api.controller import Controller
        from prism_resilience.scheduler.saved.table import tabulate

        return Controller(tabulate(self._controlled), seed)

    @cached_property
    def _with_ticks(self) -> Controlled:
        from prism_resilience.api.ticks import with_ticks

        return with_ticks(self._controlled)

    def __repr__(self) -> str:
        name = self._controlled.model.source.name
        availability = show_brief(self._controlled.availability)
        return f"<Scheduler for {name}, availability {availability}>"


def controlled_by(scheduler: Scheduler) -> Controlled:
    return scheduler._controlled


def checked_exports(export: AnyPath | Iterable[AnyPath] | None, *inputs: AnyPath) -> list[AnyPath]:
    """The paths to export to: none, one or several. None of their files may be among `inputs`."""
    if export is None:
        return []
    paths = [export] if isinstance(export, str) or not isinstance(export, Iterable) else list(export)
    check_outputs(exported_files(paths), *inputs)
    return paths


def exported_files(paths: Iterable[AnyPath]) -> list[Path]:
    """Every file that exports to `paths` make. Refuses an unknown format."""
    files = []
    for path in map(read_output, paths):
        from prism_resilience import export

        export.check_format(path)
        files += [Path(path), *export.companions(path)]
    return files


def clock_rows(clock: str | None, tick_rate: float | None) -> list[tuple[str, str]]:
    """The row of a summary that says how the scheduler tells the spent cost, if it does."""
    if tick_rate:
        return [("clock", f"the scheduler counts random ticks, {tick_rate:,g} to a unit of cost")]
    return [("clock", "real: the scheduler reads what a repair has cost so far")] * (clock == "real")
