"""Measures each verb with an empty cache and with a full one: what a first run costs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from prism_resilience.bench.benchmark import COMPILING, chosen_sizes, failure_of
from prism_resilience.bench.catalogue import Size, Study
from prism_resilience.bench.measuring import measure
from prism_resilience.files import scratch_folder
from prism_resilience.numeric.kernels import compile_all
from prism_resilience.progress import report


@dataclass(frozen=True)
class FirstRun:
    """One verb on one study, as a whole fresh process."""

    study: str
    size: str
    verb: str
    cold_seconds: float
    warm_seconds: float
    waited: bool
    """Whether the cold run waited for kernels to be compiled."""
    failure: str | None = None


def first_runs(names: Sequence[str], size: str, *, exact: bool, time_limit: float) -> Iterator[FirstRun]:
    """Each cold run has a cache of its own, but a study's verbs share that of kernels, which a wheel leaves empty.

    So from source it shows which verb waits for the compiler, and that no later one does.
    """
    chosen = chosen_sizes(names, size, exact, time_limit)
    compile_all()
    for done, (study, instance) in enumerate(chosen):
        with scratch_folder() as folder:
            for verb, arguments in _commands(study, instance, folder, exact).items():
                report(f"{study.name}, {instance.name}: {verb}", done, len(chosen))
                command = ["-m", "prism_resilience", verb, str(study.model), *arguments]
                empty = {"XDG_CACHE_HOME": folder / verb, "MPLCONFIGDIR": folder / verb, "NUMBA_CACHE_DIR": folder}
                cold = measure(command, time_limit, {name: str(path) for name, path in empty.items()})
                # The first of these may yet have something to put into the user's cache.
                warm = min((measure(command, time_limit) for _ in range(2)), key=lambda each: each.seconds)
                failure = failure_of(cold, time_limit) or failure_of(warm, time_limit)
                yield FirstRun(
                    study.name, instance.name, verb, cold.seconds, warm.seconds, COMPILING in cold.err, failure
                )


def _commands(study: Study, size: Size, folder: Path, exact: bool) -> dict[str, list[str]]:
    saved = str(folder / "scheduler.json")
    arithmetic = ["--exact"] * exact
    no_gap = [
        word for pair in zip(size.options[::2], size.options[1::2], strict=True) if pair[0] != "--gap" for word in pair
    ]
    return {
        "build": size.constant_arguments,
        "synthesize": [*size.arguments, *arithmetic, "--export", saved],
        "verify": [saved, *arithmetic, "--no-storm"],
        "explain": [saved, *arithmetic],
        "simulate": [saved, "--seed", "1"],
        "limits": [*size.constant_arguments, "-R", size.bound, *no_gap, *arithmetic],
        "sweep": [*size.arguments, *arithmetic, "--plot", str(folder / "sweep.png")],
    }
