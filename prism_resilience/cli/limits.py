"""The verb `limits`."""

from typing import Annotated

from prism_resilience.cli.options import Clock, Engine, Exact, Json, ModelOptions, TimeLimit, Where, text_option
from prism_resilience.cli.terminal import finish

_Bound = Annotated[str | None, text_option("-R", "--bound", metavar="COST", help="Find the best threshold for it.")]
_Threshold = Annotated[
    str | None, text_option("-p", "--threshold", metavar="CHANCE", help="Find the least bound for it.")
]
_Gap = Annotated[
    str | None, text_option("--gap", metavar="WIDTH", help="How wide a range for the best threshold may be.")
]


def limits(
    options: ModelOptions,
    bound: _Bound = None,
    threshold: _Threshold = None,
    where: Where = None,
    gap: _Gap = None,
    time_limit: TimeLimit = None,
    exact: Exact = False,
    clock: Clock = None,
    engine: Engine = "decomposed",
    as_json: Json = False,
) -> None:
    """Find the best threshold for a bound, or the least bound for a threshold."""
    from prism_resilience.api import limits as api

    model = options.open(exact=exact)
    result = api.limits(
        model,
        bound,
        threshold,
        where=where,
        gap=gap,
        clock=clock,
        engine=engine,
        time_limit=time_limit,
        **options.keywords(),
    )
    finish(result, as_json)
