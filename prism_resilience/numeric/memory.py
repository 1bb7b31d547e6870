"""Keeps the process near the size of the arrays that it still holds."""

import ctypes
import sys
from functools import cache
from typing import Any

WORTHWHILE = 200_000
"""The array length from which freed memory adds up to more than it costs to fetch it again."""
_HUGE = 1_000_000
"""From here on the allocator is also told, for the rest of the process, to keep less."""
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
"""The numbers of its settings. Setting the first stops the second from rising by itself."""


def release_memory(length: int) -> None:
    """Return freed memory to the system after work on arrays of this length.

    The GNU C library keeps what each thread has freed for that thread alone, which doubles the peak.
    """
    if length >= WORTHWHILE and (library := _gnu_library()):
        if length >= _HUGE:
            # Left to itself it comes to keep 64 MB at the end of each thread's heap, which trimming does not reach.
            library.mallopt(_TRIM_THRESHOLD, 2**23)
            library.mallopt(_MMAP_THRESHOLD, 2**25)
        library.malloc_trim(0)


@cache
def _gnu_library() -> Any:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None
