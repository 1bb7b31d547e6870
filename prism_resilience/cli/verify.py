"""The verb `verify`."""

from typing import Annotated

from prism_resilience.cli.commands import Option
from prism_resilience.cli.options import (
    Certificate,
    Exact,
    GivenBound,
    GivenClock,
    GivenExport,
    GivenScheduler,
    GivenThreshold,
    Json,
    ModelOptions,
    StormLimit,
    Vary,
)
from prism_resilience.cli.terminal import finish, salvaged, wrote

_NoVary = Annotated[bool, Option("--no-vary", help="Ignore the ranges in the scheduler's file.")]
_NoStorm = Annotated[bool, Option("--no-storm", help="Give this program's own figures, without Storm's confirmation.")]


def verify(
    options: ModelOptions,
    scheduler: GivenScheduler,
    bound: GivenBound = None,
    threshold: GivenThreshold = None,
    vary: Vary = None,
    no_vary: _NoVary = False,
    export: GivenExport = None,
    certificate: Certificate = None,
    no_storm: _NoStorm = False,
    storm_limit: StormLimit = None,
    clock: GivenClock = None,
    exact: Exact = False,
    as_json: Json = False,
) -> None:
    """Check whether a scheduler is resilient, and give its availability.

    Storm confirms the figures. The scheduler's file gives the defaults for the constants and the other options.

    \b
    prism-resilience verify paper.prism rules.toml -R 2 -p 0.8
    """
    from prism_resilience.api import verify as api
    from prism_resilience.api.certificates import certificate_files
    from prism_resilience.api.scheduler import exported_files

    model = options.open(exact=exact)
    exports = export or []
    result = salvaged(
        lambda: api.verify(
            model,
            scheduler,
            bound,
            threshold,
            vary=vary or (() if no_vary else None),
            export=exports,
            clock=clock,
            certificate=certificate,
            storm=not no_storm,
            storm_limit=storm_limit,
            **options.keywords(),
        )
    )
    remark = "\nIt gets no certificate." if certificate is not None and not result.resilient else ""
    files = [*exported_files(exports), *certificate_files(certificate if result.resilient else None)]
    finish(result, as_json, text=f"{result}{remark}{wrote(files)}", status=0 if result.resilient else 1)
