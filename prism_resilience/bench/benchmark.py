"""Measures `synthesize` on the case studies, each time as a whole fresh process, from start to self-checked answer."""

import json
import platform
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version

import psutil

from prism_resilience.api.curve import loss_of
from prism_resilience.bench.catalogue import Size, Study, study, workloads
from prism_resilience.bench.measuring import Measurement, measure
from prism_resilience.bench.peers import PEERS, PeerRun, run_peer
from prism_resilience.errors import InputError
from prism_resilience.numeric.kernels import cores
from prism_resilience.progress import report

COMPILING = "Compiling the numeric kernels"
_TIME_TO_COMPILE = 300
"""Seconds that a run may take beyond its limit to fill the cache. That run does not count."""
_LONGEST_LIMIT = 1_000_000


@dataclass(frozen=True)
class RunbookRun:
    """A run with `--max-rules`. Without an answer it has a `failure`, and none of the figures after that."""

    max_rules: int
    total_seconds: float
    ratio: float
    """Of that time to a plain synthesis."""
    failure: str | None = None
    rule_count: int | None = None
    optimal_rule_count: int | None = None
    coins: int | None = None
    """How many of the rules toss one, unless they are the optimum's own."""
    loss: float | None = None
    """As a share of the upper bound."""


@dataclass(frozen=True)
class Run:
    """One study at one size. Without an answer it has a `failure`, and none of the figures after that."""

    study: str
    size: str
    constants: Mapping[str, int]
    bound: float
    threshold: float
    exact: bool
    total_seconds: float
    peak_memory_bytes: int
    """Of the process and its Storm child together."""
    failure: str | None = None
    availability: float | None = None
    states: int | None = None
    unfolded_states: int | None = None
    unfolded_transitions: int | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)
    """By phase. "start" is the rest of the total: starting and ending Python, and imports."""
    peers: Mapping[str, PeerRun] = field(default_factory=dict)
    upper_bound: float | None = None
    runbooks: tuple[RunbookRun, ...] = ()
    processor_seconds: float = 0.0


def benchmark(
    names: Sequence[str],
    size: str,
    *,
    peers: Collection[str],
    exact: bool,
    time_limit: float,
    max_rules: Sequence[int] = (),
) -> Iterator[Run]:
    """Run the named studies, or all, one after another. The time limit holds for each process on its own."""
    chosen = chosen_sizes(names, size, exact, time_limit)
    for peer in peers:
        if peer not in PEERS:
            raise InputError(f"there is no peer {peer!r}; the peers are {', '.join(PEERS)}")
    report("warming the caches")
    _synthesize(study("paper"), study("paper").size("small"), exact, time_limit)
    for done, (each, instance) in enumerate(chosen):
        report(f"{each.name}, {instance.name}", done, len(chosen))
        run = _run(each, instance, exact, time_limit)
        # HiGHS has no exact arithmetic.
        for peer in [name for name in each.peers if name in peers and not (run.failure or (exact and name == "lp"))]:
            report(f"{each.name}, {instance.name}: the peer {peer}", done, len(chosen))
            result = run_peer(
                peer,
                each,
                instance,
                exact=exact,
                transitions=run.unfolded_transitions or 0,
                ours=run.total_seconds,
                time_limit=time_limit,
            )
            run = replace(run, peers={**run.peers, peer: result})
        for most in max_rules if not run.failure else ():
            report(f"{each.name}, {instance.name}: at most {most} rules", done, len(chosen))
            shortened = replace(instance, options=(*instance.options, f"--max-rules={most}"))
            runbook = _runbook(most, _synthesize(each, shortened, exact, time_limit), run.total_seconds, time_limit)
            run = replace(run, runbooks=(*run.runbooks, runbook))
        yield run


def check_time_limit(time_limit: float) -> None:
    if not 0 < time_limit <= _LONGEST_LIMIT:
        raise InputError(f"--time-limit must be a number of seconds above 0 and at most {_LONGEST_LIMIT:,}")


def chosen_sizes(names: Sequence[str], size: str, exact: bool, time_limit: float) -> list[tuple[Study, Size]]:
    check_time_limit(time_limit)
    named = [study(name, workloads) for name in dict.fromkeys(names)]
    return [(each, each.size(size)) for each in named or workloads() if named or each.exact or not exact]


def machine() -> dict[str, str | int]:
    """What the figures depend on."""
    system = {"system": f"{platform.system()} {platform.machine()}", "python": platform.python_version()}
    versions = {name: version(name) for name in ("prism-resilience", "stormpy", "scipy", "numba")}
    return {"cores": cores(), "memory_bytes": psutil.virtual_memory().total, **system, **versions}


def warm(command: Sequence[str], time_limit: float) -> Measurement:
    """A run that had no kernel to compile."""
    measured = measure(command, time_limit)
    if COMPILING in measured.err:
        if measured.status is None:
            report("compiling the kernels")
            measure(command, time_limit + _TIME_TO_COMPILE)
        report("once more, now that the kernels are compiled")
        measured = measure(command, time_limit)
    return measured


def failure_of(measured: Measurement, time_limit: float, expected: int = 0) -> str | None:
    if measured.status is None:
        return f"no answer within the time limit of {time_limit:g} s"
    return None if measured.status == expected else measured.err.strip() or f"exit status {measured.status}"


def _run(study: Study, size: Size, exact: bool, time_limit: float) -> Run:
    measured = _synthesize(study, size, exact, time_limit)
    requirement = float(size.bound), float(size.threshold)
    run = Run(study.name, size.name, size.constants, *requirement, exact, measured.seconds, measured.peak_bytes)
    if failure := failure_of(measured, time_limit):
        return replace(run, failure=failure)
    answer = json.loads(measured.out)
    figures = {name: answer[name] for name in ("availability", "states", "unfolded_states", "unfolded_transitions")}
    figures["processor_seconds"] = measured.processor_seconds
    figures["upper_bound"] = answer.get("upper_bound")
    phases = answer["seconds"]
    return replace(run, **figures, seconds={"start": measured.seconds - sum(phases.values()), **phases})


def _runbook(most: int, measured: Measurement, plain: float, time_limit: float) -> RunbookRun:
    run = RunbookRun(most, measured.seconds, measured.seconds / plain, failure_of(measured, time_limit))
    if run.failure:
        return run
    answer = json.loads(measured.out)
    return replace(
        run,
        rule_count=answer["rule_count"],
        optimal_rule_count=answer.get("optimal_rule_count"),
        coins=answer["curve"][-1]["coins"] if answer["curve"] else None,
        loss=loss_of(answer["availability"], answer["upper_bound"]),
    )


def _synthesize(study: Study, size: Size, exact: bool, time_limit: float) -> Measurement:
    command = ["-m", "prism_resilience", "synthesize", str(study.model), *size.arguments, "--json"]
    return warm([*command, "--exact"] if exact else command, time_limit)
