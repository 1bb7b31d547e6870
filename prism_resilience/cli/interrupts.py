"""Ends the process at once on Ctrl-C, with no half-written file and no child left behind.

Python runs a signal's handler only between bytecodes of the main thread, which may be inside a compiled kernel for
minutes. So a second thread learns of the signal through a pipe, and does the ending.
"""

import math
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from types import FrameType

from prism_resilience.child.process import stop_all
from prism_resilience.files import remove_unfinished

INTERRUPTED = 128 + signal.SIGINT
"""The exit status after Ctrl-C, as shells give it."""

_CLEAR_LINE = b"\r\x1b[2K"
_ECHO_SECONDS = 1.0
"""Wrappers such as `timeout` deliver one signal twice. So soon after the first, it must not end the saving."""

_graceful = threading.Event()
_raised_at = -math.inf
_handled: list[signal.Signals] = []


def end_on_signals() -> None:
    _handled.extend([signal.SIGINT, signal.SIGTERM])
    if sys.platform == "win32":
        # Its pipes cannot wake a thread, and nothing long runs there.
        return
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        _handled.append(signal.SIGHUP)
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing)
    leave_to_system(False)
    threading.Thread(target=_watch, args=(reading,), daemon=True).start()


def leave_to_system(leave: bool) -> None:
    """While a library holds the interpreter lock no thread can answer a signal, but the system can end the process."""
    if threading.current_thread() is threading.main_thread():
        for number in _handled:
            signal.signal(number, signal.SIG_DFL if leave else _on_signal)


@contextmanager
def raising_keyboard_interrupt() -> Iterator[None]:
    """For work that only waits, and has something to save: a signal raises KeyboardInterrupt, as is usual."""
    _graceful.set()
    try:
        yield
    finally:
        _graceful.clear()


def _on_signal(number: int, _: FrameType | None) -> None:
    global _raised_at
    if _is_echo():
        return
    if _graceful.is_set():
        _raised_at = monotonic()
        raise KeyboardInterrupt
    _end(number)


def _watch(reading: int) -> None:
    while True:
        number = os.read(reading, 1)[0]
        if number in _handled and not _graceful.is_set() and not _is_echo():
            _end(number)


def _is_echo() -> bool:
    return monotonic() - _raised_at < _ECHO_SECONDS


def _end(number: int) -> None:
    stop_all()
    remove_unfinished()
    with suppress(OSError):
        os.write(2, (_CLEAR_LINE if os.isatty(2) else b"") + b"Interrupted.\n")
    os._exit(128 + number)
