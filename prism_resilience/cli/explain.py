"""The verb `explain`."""

from prism_resilience.cli.options import (
    Exact,
    GivenBound,
    GivenClock,
    GivenExport,
    GivenScheduler,
    GivenThreshold,
    Json,
    ModelOptions,
)
from prism_resilience.cli.terminal import finish, salvaged, wrote


def explain(
    options: ModelOptions,
    scheduler: GivenScheduler,
    bound: GivenBound = None,
    threshold: GivenThreshold = None,
    export: GivenExport = None,
    clock: GivenClock = None,
    exact: Exact = False,
    as_json: Json = False,
) -> None:
    """Say what a scheduler does, and what its resilience costs.

    \b
    prism-resilience explain paper.prism scheduler.json --export rules.toml
    """
    from prism_resilience.api import explain as api
    from prism_resilience.api.scheduler import exported_files

    model = options.open(exact=exact)
    exports = export or []
    result = salvaged(
        lambda: api.explain(model, scheduler, bound, threshold, clock=clock, export=exports, **options.keywords())
    )
    finish(result, as_json, text=f"{result}{wrote(exported_files(exports))}")
