"""The verb `bench`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

from prism_resilience.cli.commands import Argument, Option
from prism_resilience.cli.interrupts import INTERRUPTED, raising_keyboard_interrupt
from prism_resilience.cli.options import Exact, Json, text_option
from prism_resilience.cli.terminal import finish, say
from prism_resilience.errors import InputError

_Names = Annotated[
    list[str] | None,
    Argument(metavar="[STUDY]...", help="Case studies, as `examples` lists them. Default: all."),
]
_Size = Annotated[str, Option("--size", metavar="small|medium|large|huge", help="The size of each study.")]
_Peers = Annotated[
    bool, Option("--peers", help="Also time Storm with no requirement, and the paper's long-run LP in HiGHS.")
]
_Peer = Annotated[str | None, text_option("--peer", metavar="NAME,...", help="As --peers, but only these.")]
_MaxRules = Annotated[
    str | None,
    text_option("--max-rules", metavar="N,...", help="Also search for so few rules, and show what they lose."),
]
_Cold = Annotated[bool, Option("--cold", help="Instead, time each verb with an empty cache and with a full one.")]
_Suites = Annotated[
    str | None,
    text_option(
        "--suite",
        metavar="NAME,...",
        help="Instead, run some of: start, shapes, refusals, sweep, certificate, clock, clock-growth, estimates.",
    ),
]
_TimeLimit = Annotated[float, Option("--time-limit", metavar="SECONDS", help="For each run and each peer.")]


def bench(
    names: _Names = None,
    size: _Size = "small",
    peers: _Peers = False,
    peer: _Peer = None,
    max_rules: _MaxRules = None,
    cold: _Cold = False,
    suites: _Suites = None,
    exact: Exact = False,
    time_limit: _TimeLimit = 600,
    as_json: Json = False,
) -> None:
    """Measure time and memory on the case studies.

    Each run is a fresh process, from its start to the self-checked answer, with the compiled kernels cached.

    \b
    prism-resilience bench server rover --size large --peers
    """
    from prism_resilience.api.arguments import read_count
    from prism_resilience.bench.benchmark import benchmark
    from prism_resilience.bench.cold import first_runs
    from prism_resilience.bench.peers import PEERS
    from prism_resilience.bench.suites import run_suites
    from prism_resilience.bench.tables import show_first_runs, show_runs, show_trials

    chosen = peer.split(",") if peer is not None else PEERS if peers else ()
    if cold and (chosen or max_rules is not None):
        raise InputError("--cold times this program's own verbs, and takes neither --peers nor --max-rules")
    if suites is not None:
        if names or size != "small" or chosen or max_rules is not None or cold or exact:
            raise InputError("--suite has models of its own, and takes only --time-limit and --json")
        _report(run_suites(suites.split(","), time_limit), show_trials, as_json)
    elif cold:
        _report(first_runs(names or [], size, exact=exact, time_limit=time_limit), show_first_runs, as_json)
    else:
        lengths = [] if max_rules is None else [read_count(each, "--max-rules") for each in max_rules.split(",")]
        runs = benchmark(names or [], size, peers=chosen, exact=exact, time_limit=time_limit, max_rules=lengths)
        _report(runs, show_runs, as_json)


def _report(coming: Iterable[Any], show: Callable[[list[Any], Mapping[str, str | int]], str], as_json: bool) -> None:
    from prism_resilience.bench.benchmark import machine

    runs = []
    status = 0
    try:
        with raising_keyboard_interrupt():
            for run in coming:
                runs.append(run)
                status = 3 if run.failure else status
    except KeyboardInterrupt:
        say("Interrupted. Only the finished runs are shown.")
        status = INTERRUPTED
    setting = machine()
    finish({"runs": runs, "machine": setting}, as_json, text=show(runs, setting), status=status)
