"""The verb `simulate`."""

from typing import Annotated

from prism_resilience.cli.options import (
    GivenBound,
    GivenClock,
    GivenScheduler,
    GivenThreshold,
    Json,
    ModelOptions,
    count_option,
    text_option,
)
from prism_resilience.cli.terminal import finish, salvaged, wrote

_Steps = Annotated[int, count_option("--steps", "The length of the run.", show_default=True)]
_Seed = Annotated[int | None, text_option("--seed", metavar="N", help="Fixes the run. Default: drawn, and shown.")]
_Trace = Annotated[str | None, text_option("--trace", metavar="FILE", help="Write the run as CSV, a row per step.")]


def simulate(
    options: ModelOptions,
    scheduler: GivenScheduler,
    bound: GivenBound = None,
    threshold: GivenThreshold = None,
    steps: _Steps = 1_000_000,
    seed: _Seed = None,
    trace: _Trace = None,
    clock: GivenClock = None,
    as_json: Json = False,
) -> None:
    """Run a model under a scheduler, and estimate its availability.

    \b
    prism-resilience simulate paper.prism scheduler.json --steps 1000 --seed 1 --trace run.csv
    """
    from prism_resilience.api import simulate as api

    model = options.open()
    keywords = options.keywords()
    result = salvaged(
        lambda: api.simulate(
            model, scheduler, bound, threshold, clock=clock, steps=steps, seed=seed, trace=trace, **keywords
        )
    )
    finish(result, as_json, text=f"{result}{wrote([trace] if trace else [])}")
