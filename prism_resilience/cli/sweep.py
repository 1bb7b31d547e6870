"""The verb `sweep`."""

from contextlib import nullcontext
from typing import Annotated

from prism_resilience.cli.interrupts import INTERRUPTED, raising_keyboard_interrupt
from prism_resilience.cli.options import (
    Clock,
    Engine,
    Exact,
    Gap,
    Json,
    ModelOptions,
    Report,
    Where,
    count_option,
    split_constants,
    text_option,
)
from prism_resilience.cli.terminal import attempting, finish, salvaged, wrote

_Bounds = Annotated[
    list[str] | None, text_option("-R", "--bound", metavar="COSTS", help="A list or range: 2,4,8 or 0:4 or 2:2:10.")
]
_Thresholds = Annotated[
    list[str] | None, text_option("-p", "--threshold", metavar="CHANCES", help="Likewise: 0.5,0.9,1 or 0.5:0.1:1.")
]
_Plot = Annotated[
    list[str] | None, text_option("--plot", metavar="FILE", help="Draw the result: .png, .svg or .pdf. Repeatable.")
]
_Csv = Annotated[str | None, text_option("--csv", metavar="FILE", help="Write the points as a table.")]
_Scheduler = Annotated[
    str | None, text_option("--scheduler", metavar="FILE", help="Evaluate these rules in place of optimising.")
]
_Jobs = Annotated[int, count_option("--jobs", "Solve in N processes.", show_default=True)]
_Cluster = Annotated[str | None, text_option("--cluster", metavar="ADDRESS", help="Solve on this Dask scheduler.")]
_Wait = Annotated[int, count_option("--cluster-wait", "Give up after N seconds with no worker.", show_default=True)]


def sweep(
    options: ModelOptions,
    bound: _Bounds = None,
    threshold: _Thresholds = None,
    scheduler: _Scheduler = None,
    where: Where = None,
    plot: _Plot = None,
    csv: _Csv = None,
    report: Report = None,
    jobs: _Jobs = 1,
    cluster: _Cluster = None,
    cluster_wait: _Wait = 60,
    gap: Gap = None,
    exact: Exact = False,
    clock: Clock = None,
    engine: Engine = "decomposed",
    as_json: Json = False,
) -> None:
    """Show what resilience costs, over bounds, thresholds and constants.

    A range is first:last or first:step:last, and includes its end. --const takes lists and ranges too. Ctrl-C keeps
    the points that are finished.

    \b
    prism-resilience sweep server.prism --const W=4:2:8,Q=6 -R 4:4:12 \\
        -p 0.9,0.99,0.999 --plot cost.pdf
    """
    from prism_resilience.api.arguments import check_outputs, check_report_name
    from prism_resilience.api.model import open_model
    from prism_resilience.drawing import plot_format
    from prism_resilience.sweeps import sweep as api
    from prism_resilience.sweeps.grid import is_several
    from prism_resilience.sweeps.points import failed_on_input

    outputs = [path for path in (csv, *(plot or []), report) if path is not None]
    for path in plot or []:
        plot_format(path)
    check_outputs(outputs, options.model, *filter(None, [scheduler]))
    check_report_name(report)
    constants = split_constants(options.const or [], lists=True)
    # A single point is solved in this process, and leaves nothing to save.
    has_several = any(map(is_several, [*constants.values(), ",".join(bound or []), ",".join(threshold or [])]))
    try:
        with raising_keyboard_interrupt() if has_several else nullcontext():
            result = salvaged(
                lambda: api.sweep(
                    open_model(options.model, max_states=options.max_states, exact=exact),
                    bound or None,
                    threshold or None,
                    constants=constants,
                    scheduler=scheduler,
                    where=where,
                    jobs=jobs,
                    cluster=cluster,
                    cluster_wait=cluster_wait,
                    gap=gap,
                    clock=clock,
                    engine=engine,
                    **options.keywords(),
                )
            )
    except api.SweepInterrupted as interruption:
        result = interruption.sweep
    if not result.points:
        raise KeyboardInterrupt
    failed = [point for point in result.points if point.failure]
    status = (
        INTERRUPTED if result.unfinished else max((2 if failed_on_input(point) else 3 for point in failed), default=0)
    )
    if csv is not None:
        with attempting(csv):
            result.write_csv(csv)
    for path in plot or []:
        with attempting(path):
            result.plot(path)
    if report is not None:
        from prism_resilience.reports.page import write_report

        with attempting(report):
            write_report(result, report)
    finish(
        result,
        as_json,
        text=f"{result}{wrote(outputs)}",
        status=status,
        remark=f"{len(failed):,} of {len(result.points):,} points failed." if failed else None,
    )
