"""The main loop of a child process: reads a pickled call, makes it, and writes back how it ended."""

import contextlib
import os
import pickle
import resource
import threading
import traceback
from collections.abc import Callable
from importlib import import_module
from typing import Any

from prism_resilience.child.process import Reply
from prism_resilience.errors import LimitError, ResilienceError, SolverError
from prism_resilience.progress import Progress, listening

_LARGE = 300 * 2**20
"""Bytes of peak memory."""


def serve(lifeline: str, preload: str) -> None:
    requests = os.fdopen(0, "rb")
    replies = os.fdopen(os.dup(1), "wb")
    # Storm and HiGHS log to standard output.
    os.dup2(2, 1)
    _die_with_parent(int(lifeline))
    with contextlib.suppress(ImportError, ValueError):
        import_module(preload)
    lock = threading.Lock()

    def send(message: Reply | Progress) -> None:
        with lock:
            pickle.dump(message, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()

    while requests.peek(1):
        send(Reply(*_attempt(requests, send), has_grown=_peak_memory() > _LARGE))
    os._exit(0)


def _attempt(requests: Any, send: Callable[[Progress], None]) -> tuple[Any, ResilienceError | None]:
    try:
        folder, function, arguments, reports = pickle.load(requests)
        os.chdir(folder)
        with listening(send if reports else None):
            return function(*arguments), None
    except ResilienceError as error:
        return None, error
    except MemoryError:
        return None, LimitError("Storm ran out of memory. Use a smaller model, or a machine with more memory.")
    except Exception as error:
        failure = SolverError(f"Storm failed: {' '.join(str(error).split())[:300] or type(error).__name__}")
        # A note shows in a traceback, and not in the message.
        failure.add_note(f"In Storm's process:\n{traceback.format_exc()}")
        return None, failure


def _die_with_parent(lifeline: int) -> None:
    """Have the system end this process when the pipe's other end closes.

    A watching thread would not do: Storm holds the interpreter lock while it works.
    """
    import ctypes
    import fcntl
    import signal

    # By default SIGIO ends a process on Linux, but is ignored on macOS. A handler in Python would wait for the lock.
    system = ctypes.CDLL(None)
    system.signal(int(signal.SIGIO), system._exit)
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        os.read(lifeline, 1)
        os._exit(0)


def _peak_memory() -> int:
    with contextlib.suppress(OSError), open("/proc/self/status", "rb") as status:  # noqa: PTH123
        # On Linux the other figure starts from the parent's.
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith((b"VmHWM", b"VmRSS")))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
