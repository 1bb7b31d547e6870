"""The command: arguments in, text out. Each verb imports the library inside its function, so `--help` is quick."""

import gc
import logging
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import NoReturn

import click

from prism_resilience.child.calling import warm_up
from prism_resilience.cli import (
    bench,
    build,
    examples,
    explain,
    limits,
    sensitivity,
    simulate,
    sweep,
    synthesize,
    verify,
)
from prism_resilience.cli.commands import command
from prism_resilience.cli.interrupts import end_on_signals
from prism_resilience.cli.terminal import say, watching
from prism_resilience.errors import InputError, ResilienceError
from prism_resilience.version import __version__

VERBS: tuple[Callable[..., None], ...] = (
    synthesize.synthesize,
    limits.limits,
    sweep.sweep,
    verify.verify,
    sensitivity.sensitivity,
    explain.explain,
    simulate.simulate,
    build.build,
    examples.examples,
    bench.bench,
)


_OVERVIEW = """Optimal resilient control strategies for PRISM models of systems that fail and get repaired.

A scheduler is resilient if every error's repair ends, and costs at most the bound R with a probability of at least the
threshold p. Among those, this finds the one with the highest long-run availability.

\b
Try it:
  prism-resilience examples paper
  prism-resilience synthesize paper.prism -R 2 -p 0.8 --verify

Exit status: 0 done, 1 the answer is no, 2 bad input or past a limit, 3 the program failed.
"""


class _Verbs(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def application() -> click.Group:
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
    verbs = _Verbs(commands=list(map(command, VERBS)), help=_OVERVIEW, context_settings=settings)
    return click.version_option(__version__, message="prism-resilience %(version)s")(verbs)


def run(arguments: Sequence[str]) -> int:
    """Run the command in this process and return its exit status."""
    try:
        with watching():
            if _opens_a_model(arguments):
                # Storm loads in its process while the library loads in this one.
                warm_up("stormpy")
            application()(list(arguments), prog_name="prism-resilience")
    except SystemExit as ending:
        return int(ending.code or 0)
    except Exception as error:
        if "--debug" in arguments:
            traceback.print_exc()
        status, message = _explain(error)
        say(message)
        return status
    return 0


def main() -> NoReturn:
    end_on_signals()
    # The kernels have threads of their own. Those of BLAS would only spin beside them, and slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Loading Numba makes many objects that all stay.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    if "--debug" not in sys.argv:
        # Dask and Matplotlib log to standard error.
        logging.disable()
    status = run(sys.argv[1:])
    # Spares the interpreter a last walk over everything that Numba has loaded.
    gc.freeze()
    sys.exit(status)


def _opens_a_model(arguments: Sequence[str]) -> bool:
    verbs = {verb.__name__ for verb in VERBS} - {"examples", "bench"}
    return len(arguments) > 1 and arguments[0] in verbs and not {"-h", "--help"} & set(arguments)


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, MemoryError):
        return 2, "Out of memory. --debug shows in which step. Leave that step out, or use a machine with more memory."
    if isinstance(error, ResilienceError):
        return 3, f"prism-resilience failed: {error}"
    cause = f"{type(error).__name__}: {error}"
    return 3, f"prism-resilience failed: {cause}\nThis is a fault in the program; --debug shows where."
