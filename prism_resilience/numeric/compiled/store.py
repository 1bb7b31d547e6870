"""Files of compiled code, each whole or ignored. Whatever goes wrong with them costs a compilation and no more."""

import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from prism_resilience.errors import InputError
from prism_resilience.files import cache_folder, writing_bytes

SHIPPED = Path(__file__).with_name("shipped")
"""Where a wheel has its entries."""
LONGEST_WAIT = 300.0
"""Seconds to wait for another process that makes the same entry. It may have been suspended."""
_DIGEST_BYTES = 32


class Store:
    """Reads what was shipped and what is cached in `folder`. What cannot be written there is kept in `unsaved`."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.unsaved: dict[str, bytes] = {}

    def read(self, name: str) -> bytes | None:
        for place in filter(None, (SHIPPED, self.folder)):
            with suppress(OSError):
                data = (place / name).read_bytes()
                content = data[_DIGEST_BYTES:]
                if data[:_DIGEST_BYTES] == _digest(name, content):
                    return content
        return self.unsaved.get(name)

    def write(self, name: str, content: bytes) -> None:
        self.unsaved[name] = content
        if self.folder:
            with suppress(OSError, InputError):
                self.folder.mkdir(parents=True, exist_ok=True)
                with writing_bytes(self.folder / name) as file:
                    file.write(_digest(name, content) + content)
                del self.unsaved[name]

    @contextmanager
    def lock(self, name: str, seconds: float = LONGEST_WAIT) -> Iterator[bool]:
        """Wait while another process makes this entry; False if it still does. Two may safely write the same one."""
        with ExitStack() as stack:
            is_free = True
            with suppress(OSError):
                if self.folder:
                    self.folder.mkdir(parents=True, exist_ok=True)
                    path = self.folder / f"{name}.lock"
                    file = stack.enter_context(path.open("ab"))
                    is_free = _acquire(file, seconds)
                    if is_free:
                        stack.callback(_remove, path)
            yield is_free


def default_folder() -> Path | None:
    """Numba's own if one is set, else the user's."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    root = Path(chosen).absolute() if chosen else cache_folder()
    return root and root / "kernels"


def _acquire(file: BinaryIO, seconds: float) -> bool:
    """Lock the file until it is closed. False if another process still holds it after so many seconds."""
    import fcntl

    deadline = time.monotonic() + seconds
    while True:
        with suppress(BlockingIOError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.02)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
