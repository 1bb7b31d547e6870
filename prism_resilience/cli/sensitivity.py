"""The verb `sensitivity`."""

from typing import Annotated

from prism_resilience.cli.options import GivenBound, GivenScheduler, GivenThreshold, Json, ModelOptions, text_option
from prism_resilience.cli.terminal import attempting, finish, wrote

_Vary = Annotated[
    list[str] | None,
    text_option("--vary", metavar="NAME[=RANGE]", help="Only this constant, with its range in the plot. Repeatable."),
]
_Plot = Annotated[
    list[str] | None, text_option("--plot", metavar="FILE", help="Draw a tornado plot: .png, .svg or .pdf. Repeatable.")
]
_Csv = Annotated[str | None, text_option("--csv", metavar="FILE", help="Write the constants as a table.")]


def sensitivity(
    options: ModelOptions,
    scheduler: GivenScheduler,
    bound: GivenBound = None,
    threshold: GivenThreshold = None,
    vary: _Vary = None,
    plot: _Plot = None,
    csv: _Csv = None,
    as_json: Json = False,
) -> None:
    """Show which estimate matters, and where it breaks the promise.

    It ranks the constants of type double that no guard, update, label or cost reads.

    \b
    prism-resilience sensitivity model.prism rules.toml -R 2 -p 0.8 --plot tornado.pdf
    """
    from prism_resilience.api import sensitivity as api
    from prism_resilience.api.arguments import check_outputs
    from prism_resilience.drawing import plot_format

    outputs = [path for path in (csv, *(plot or [])) if path is not None]
    for path in plot or []:
        plot_format(path)
    check_outputs(outputs, options.model, scheduler)
    result = api.sensitivity(options.open(), scheduler, bound, threshold, vary=vary, **options.keywords())
    if csv is not None:
        with attempting(csv):
            result.write_csv(csv)
    for path in plot or []:
        with attempting(path):
            result.plot(path)
    finish(result, as_json, text=f"{result}{wrote(outputs)}")
