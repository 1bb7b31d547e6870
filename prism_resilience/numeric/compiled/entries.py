"""What is stored for a kernel, and under which name. It is the same on every machine of one architecture."""

import hashlib
import os
import pickle
import platform
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

from prism_resilience.numeric.compiled.fingerprint import fingerprint
from prism_resilience.numeric.compiled.registry import Routine
from prism_resilience.numeric.compiled.signatures import TupleType, Type
from prism_resilience.numeric.compiled.store import Store

PROCESSORS = ("x86-64-v4", "x86-64-v3", "x86-64") if platform.machine() == "x86_64" else ("generic",)
"""What code is made for, the best first. Version 3 has AVX2, and version 4 AVX-512."""
_VERSION_3 = ("avx", "avx2", "bmi", "bmi2", "cx16", "f16c", "fma", "lzcnt", "movbe", "popcnt", "sahf", "sse4.2")
_VERSION_4 = (*_VERSION_3, "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl")
_COMPILER_SOURCES = (
    "allocator.py",
    "compiler.py",
    "marshalling.py",
    "numba_patches.py",
    "numba_types.py",
    "../indexing.py",
    "../vectors.py",
)
"""An edit of one of these has every kernel compiled again."""


class Toolchain(NamedTuple):
    """What machine code depends on besides its source. It needs no Numba, so it outlasts Numba's version."""

    python: str | None
    system: str
    architecture: str
    compiler_digest: str
    bounds_check: str


class Entry(NamedTuple):
    """A kernel for one signature."""

    units: tuple[str, ...]
    """The names of its object files, and of the one function that each exports. The first is called."""
    result: Type
    helpers: tuple[str, ...]
    """The functions of Numba's own C library that it calls, which is rare."""


def entry_name(function: Routine, signature: TupleType) -> str:
    return f"{function.__name__}-{fingerprint(function, signature, toolchain())}"


def object_name(unit: str, processor: str) -> str:
    return f"{unit}.{processor}"


def read_entry(store: Store, name: str, processor: str) -> tuple[Entry, dict[str, bytes]] | None:
    """The entry with its object files, if all are whole."""
    if not (content := store.read(name)):
        return None
    entry: Entry = pickle.loads(content)
    object_files = {unit: code for unit in entry.units if (code := store.read(object_name(unit, processor)))}
    return (entry, object_files) if len(object_files) == len(entry.units) else None


@cache
def toolchain() -> Toolchain:
    sources = b"".join((Path(__file__).parent / file).read_bytes() for file in _COMPILER_SOURCES)
    return Toolchain(
        python=sys.implementation.cache_tag,
        system=sys.platform,
        architecture=platform.machine(),
        compiler_digest=hashlib.sha256(sources).hexdigest(),
        bounds_check=os.environ.get("NUMBA_BOUNDSCHECK", ""),
    )


@cache
def this_processor() -> str:
    """Numba's setting NUMBA_ENABLE_AVX=0 is honoured."""
    from llvmlite import binding

    if len(PROCESSORS) == 1 or os.environ.get("NUMBA_ENABLE_AVX") == "0":
        return PROCESSORS[-1]
    features = binding.get_host_cpu_features()
    needs = zip(PROCESSORS, (_VERSION_4, _VERSION_3, ()), strict=True)
    return next(processor for processor, names in needs if all(features.get(name) for name in names))
