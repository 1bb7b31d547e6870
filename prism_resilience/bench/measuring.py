"""Runs Python in a fresh process, and measures its time and the memory of it and all its children."""

import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import psutil

_SAMPLE_SECONDS = 0.05
"""Sampling more often would take noticeable time from what is measured."""


class Measurement(NamedTuple):
    status: int | None
    """None if the time limit ended the process."""
    out: str
    err: str
    seconds: float
    peak_bytes: int
    processor_seconds: float = 0.0


def measure(arguments: Sequence[str], time_limit: float, environment: Mapping[str, str] | None = None) -> Measurement:
    """Run `python ARGUMENTS`, with the same installation of this package as here."""
    before = os.times()
    measured = _watched(arguments, time_limit, environment)
    after = os.times()
    used = after.children_user + after.children_system - before.children_user - before.children_system
    return measured._replace(processor_seconds=used)


def _watched(arguments: Sequence[str], time_limit: float, environment: Mapping[str, str] | None) -> Measurement:
    path = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    start = perf_counter()
    with subprocess.Popen(
        [sys.executable, "-P", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        env=os.environ | {**(environment or {}), "PYTHONPATH": os.pathsep.join(path)},
    ) as process:
        watch = _MemoryWatch(psutil.Process(process.pid))
        watch.start()
        try:
            out, err = process.communicate(timeout=time_limit)
            return Measurement(process.returncode, out, err, perf_counter() - start, watch.peak)
        except subprocess.TimeoutExpired as cut:
            err = (cut.stderr or b"").decode(errors="replace")
            return Measurement(None, "", err, perf_counter() - start, watch.peak)
        finally:
            watch.done.set()
            process.kill()


class _MemoryWatch(threading.Thread):
    """Samples the resident memory of a process and its children, summed."""

    def __init__(self, process: psutil.Process) -> None:
        super().__init__(daemon=True)
        self.process = process
        self.peak = 0
        self.done = threading.Event()

    def run(self) -> None:
        while not self.done.wait(_SAMPLE_SECONDS):
            # A process may end at any moment.
            with suppress(psutil.Error, OSError):
                family = [self.process, *self.process.children(recursive=True)]
                self.peak = max(self.peak, *map(_high_water, family), sum(each.memory_info().rss for each in family))


def _high_water(process: psutil.Process) -> int:
    """The peak of one process where Linux records it, which counts a spike between two samples too."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_bytes().splitlines():
            if line.startswith(b"VmHWM"):
                return int(line.split()[1]) * 1024
    return 0
