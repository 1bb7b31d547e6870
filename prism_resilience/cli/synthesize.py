"""The verb `synthesize`."""

from typing import Annotated

from prism_resilience.cli.commands import Option
from prism_resilience.cli.options import (
    Bound,
    Certificate,
    Clock,
    Engine,
    Exact,
    Gap,
    Json,
    ModelOptions,
    Report,
    StormLimit,
    Threshold,
    TimeLimit,
    Vary,
    text_option,
)
from prism_resilience.cli.terminal import attempting, finish, salvaged, wrote

_Export = Annotated[
    list[str] | None,
    text_option(
        "--export",
        metavar="FILE",
        help="Write the model under the scheduler (.prism), the scheduler (.json, .json.gz), its rules (.toml), its "
        "chain (.drn, .umb, .dot) or a controller in C (.c). Repeatable.",
    ),
]
_MaxRules = Annotated[
    str | None,
    text_option("--max-rules", metavar="N", help="Search for the best resilient scheduler that N rules can state."),
]
_Observe = Annotated[
    list[str] | None,
    text_option("--observe", metavar="a,b", help="The only variables, formulas and labels that those rules may read."),
]
_NoCoins = Annotated[bool, Option("--no-coins", help="None of those rules may toss a coin.")]
_Verify = Annotated[
    bool, Option("--verify", help="Have Storm confirm the result from the export, or check the certificate of a no.")
]


def synthesize(
    options: ModelOptions,
    bound: Bound = None,
    threshold: Threshold = None,
    export: _Export = None,
    certificate: Certificate = None,
    verify: _Verify = False,
    storm_limit: StormLimit = None,
    report: Report = None,
    max_rules: _MaxRules = None,
    observe: _Observe = None,
    no_coins: _NoCoins = False,
    vary: Vary = None,
    gap: Gap = None,
    time_limit: TimeLimit = None,
    exact: Exact = False,
    clock: Clock = None,
    engine: Engine = "decomposed",
    as_json: Json = False,
) -> None:
    """Find the optimal resilient scheduler, or show why none exists.

    \b
    prism-resilience synthesize server.prism --const W=10,Q=20 -R 12 -p 0.99 \\
        --export controlled.prism --verify
    """
    from prism_resilience.api import synthesize as api
    from prism_resilience.api.arguments import check_outputs, check_report_name
    from prism_resilience.api.certificates import certificate_files
    from prism_resilience.api.scheduler import exported_files

    exported = exported_files(export or [])
    reports = [] if report is None else [report]
    check_outputs([*exported, *reports], options.model)
    check_report_name(report)
    model = options.open(exact=exact)
    keywords = options.keywords()
    result = salvaged(
        lambda: api.synthesize(
            model,
            bound,
            threshold,
            vary=vary,
            gap=gap,
            max_rules=max_rules,
            observe=observe or None,
            no_coins=no_coins,
            clock=clock,
            engine=engine,
            time_limit=time_limit,
            export=export or [],
            certificate=certificate,
            verify=verify,
            storm_limit=storm_limit,
            **keywords,
        )
    )
    if report is not None:
        from prism_resilience.reports.page import write_report

        with attempting(report):
            write_report(result, report)
    reports += certificate_files(certificate)
    if result.resilient:
        finish(result, as_json, text=f"{result}{wrote([*exported, *reports])}")
    remark = "\nNothing is exported." if exported else ""
    finish(result, as_json, text=f"{result}{remark}{wrote(reports)}", status=1)
