"""What the benchmark measures besides the case studies. Each figure is of fresh processes, with the kernels cached."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from statistics import median

from prism_resilience.bench.benchmark import check_time_limit, failure_of, warm
from prism_resilience.bench.catalogue import study
from prism_resilience.errors import InputError
from prism_resilience.files import scratch_folder
from prism_resilience.progress import report

_SHAPES = {
    "many_variables": ((2, 0.9, 9), (2, 0.9, 16)),
    "many_components": ((2, 0.9, 3_000), (2, 0.9, 30_000)),
    "free_search": ((2, 0.9, 10_000), (2, 0.9, 100_000)),
    "long_bound": ((40_000, 0.95, 20_000), (400_000, 0.95, 200_000)),
    "busy": ((20, 0.999, 32_768), (20, 0.999, 327_680)),
}
"""Models that make a naive solver quadratic, with the bound, the threshold and N at two sizes, ten times apart."""
_AGREEMENTS = (
    ("pumps.sm", "--control hire -R 4 -p 0.95 --gap 1e-6"),
    (
        "database.sm",
        "--control failover,restore,page --payoff-in all --require sev1:15@0.95 --require sev1:60@0.999 "
        "--require sev2:240@0.95 --gap 1e-5",
    ),
    (
        "oncall.sm --const=K=8",
        "--control restore,page --payoff-in all --require 15@0.9 --require 60@0.995 --pooled --gap 1e-5",
    ),
    ("hall.ma --const=N=5", "-R 6 -p 0.85 --gap 1e-4"),
)
"""Models for a real clock, each with its promise."""
_BOUNDS = ("8", "12", "16")
_THRESHOLDS = ("0.9", "0.99", "0.999")
_STARTS = 5

Command = Sequence[str]


@dataclass(frozen=True)
class Trial:
    suite: str
    case: str
    total_seconds: float
    processor_seconds: float
    peak_memory_bytes: int
    failure: str | None = None
    ratio: float | None = None
    """Of that time to the one of the trial before, where the two are compared."""


@dataclass(frozen=True)
class _Case:
    name: str
    commands: Sequence[Command]
    compared: bool = False
    """With the case before."""
    status: int = 0
    total: Callable[[list[float]], float] = sum
    prints_seconds: bool = False
    """Whether only a part of the process counts, which times itself."""


def run_suites(names: Sequence[str], time_limit: float) -> Iterator[Trial]:
    check_time_limit(time_limit)
    for name in names:
        if name not in SUITES:
            raise InputError(f"there is no suite {name!r}; the suites are {', '.join(SUITES)}")
    for suite in dict.fromkeys(names):
        before = None
        for case in SUITES[suite]():
            report(f"{suite}: {case.name}")
            runs = [warm(command, time_limit) for command in case.commands]
            failure = next(filter(None, (failure_of(run, time_limit, case.status) for run in runs)), None)
            is_partial = case.prints_seconds and not failure
            seconds = case.total([float(run.out) if is_partial else run.seconds for run in runs])
            peak = max(run.peak_bytes for run in runs)
            trial = Trial(suite, case.name, seconds, case.total([run.processor_seconds for run in runs]), peak, failure)
            if case.compared and before and not (failure or before.failure):
                trial = replace(trial, ratio=seconds / before.total_seconds)
            yield (before := trial)


def _start() -> Iterator[_Case]:
    imports = ["-c", "import numpy, scipy.sparse.linalg, stormpy"]
    yield _Case("importing NumPy, SciPy's solvers and stormpy", [imports] * _STARTS, total=median)
    paper = _command("synthesize", study("paper").model, *study("paper").size("small").arguments)
    yield _Case("the paper's example", [paper] * _STARTS, compared=True, total=median)


def _shapes() -> Iterator[_Case]:
    for name, sizes in _SHAPES.items():
        for larger, (bound, threshold, n) in enumerate(sizes):
            command = _command("synthesize", _shape(name), "-R", bound, "-p", threshold, f"--const=N={n}")
            yield _Case(f"{name}, N={n}", [command], compared=bool(larger))


def _refusals() -> Iterator[_Case]:
    server = [study("server").model, *study("server").size("huge").constant_arguments]
    for name, model, bound in (
        ("an endless model", [_shape("endless")], 5),
        ("the huge server, R=100000", server, 100_000),
        ("long_bound, R=1000000000", [_shape("long_bound"), "--const=N=200000"], 10**9),
    ):
        yield _Case(name, [_command("synthesize", *model, "-R", bound, "-p", 0.99)], status=2)


def _sweep() -> Iterator[_Case]:
    server = [study("server").model, *study("server").size("medium").constant_arguments]
    grid = _command("sweep", *server, "-R", ",".join(_BOUNDS), "-p", ",".join(_THRESHOLDS))
    points = [_command("synthesize", *server, "-R", bound, "-p", p) for bound, p in product(_BOUNDS, _THRESHOLDS)]
    yield _Case(f"the medium server, a sweep of {len(points)} points", [grid])
    yield _Case("the same points in separate runs", points, compared=True)


def _clock() -> Iterator[_Case]:
    for model, promise in _AGREEMENTS:
        name, *constants = model.split()
        source = [_shape_file(name), *constants]
        yield _Case(f"building {model}", [_command("build", *source)])
        yield _Case(f"solving {model}", [_command("synthesize", *source, *promise.split())], compared=True)


def _clock_growth() -> Iterator[_Case]:
    """From one case to the next, the states or the bound about double or triple."""
    for larger, (n, bound) in enumerate(((3, 6), (4, 6), (5, 6), (5, 12))):
        words = [f"--const=N={n}", "-R", bound, "-p", 0.85 if bound == 6 else 0.98, "--gap", 1e-3]
        command = _command("synthesize", _shape_file("hall.ma"), *words)
        yield _Case(f"hall.ma, N={n}, R={bound}", [command], compared=bool(larger))


def _estimates() -> Iterator[_Case]:
    script = ["-m", "prism_resilience.bench.slopes"]
    yield _Case("webshop, N=80: one evaluation alone", [[*script, "evaluation", "80"]], prints_seconds=True)
    yield _Case("the slopes of its ten constants", [[*script, "slopes", "80"]], compared=True, prints_seconds=True)
    plant = _command("synthesize", study("plant").model, "--const=N=8", "-R", 20, "-p", 0.9, "--gap", "1e-5")
    yield _Case("plant, N=8: synthesize", [plant])
    yield _Case("the same with three ranges", [[*plant, "--vary=fail=20%,mended=10%,patched=10%"]], compared=True)


def _certificate(size: str = "medium") -> Iterator[_Case]:
    plant = study("plant")
    solve = ["synthesize", plant.model, *plant.size(size).arguments]
    with scratch_folder() as folder:
        yield _Case(f"the {size} plant, with --certificate", [_command(*solve, "--certificate", folder)])
        yield _Case("the same without", [_command(*solve)])
        check = [str(folder / "check.py"), str(plant.model), str(folder / "certificate.json")]
        yield _Case("checking the certificate, with Storm's build", [check], compared=True)


def _shape(name: str) -> Path:
    return _shape_file(f"{name}.prism")


def _shape_file(name: str) -> Path:
    return Path(__file__).with_name("shapes") / name


def _command(*words: object) -> Command:
    return ["-m", "prism_resilience", *map(str, words), "--json"]


SUITES = {
    "start": _start,
    "shapes": _shapes,
    "refusals": _refusals,
    "sweep": _sweep,
    "certificate": _certificate,
    "clock": _clock,
    "clock-growth": _clock_growth,
    "estimates": _estimates,
}
