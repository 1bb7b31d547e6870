"""A model's file as bytes, or as the files of a UMB archive, however it is packed.

One that is too large is refused as soon as that shows: by its header, by the size that the system or an archive
states, or by how far its start has expanded.
"""

import json
import os
import re
import zlib
from contextlib import suppress
from importlib import import_module
from io import BufferedReader
from lzma import LZMAError
from typing import IO, TypeAlias

from prism_resilience.errors import InputError, LimitError
from prism_resilience.files import MAX_TEXT_BYTES, PIECE, read_at_most, too_large

Archive: TypeAlias = dict[str, bytes]

MAX_LISTED_BYTES = 4_000_000_000
"""Of a DRN or UMB file, unpacked."""

DRN = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s|//[^\r\n]*+)*+@\w")
_TAR = re.compile(rb"(?s:.){256}\0ustar[\0 ]")
_TAR_BLOCK = 512
_PACKERS = ((rb"\x1f\x8b", "gzip"), (rb"\xfd7zXZ", "lzma"), (rb"BZh\d1AY&SY", "bz2"))
_DRN_STATES = re.compile(rb"@nr_states[:\s]+(\d{1,30})\s")
_UMB_TARGET_BITS = 64
_SAMPLE = 64 * PIECE
"""How much a packed DRN file is unpacked between two estimates of its size."""


def unpack(raw: BufferedReader, name: str, max_states: int) -> bytes | Archive:
    packer = next((module for mark, module in _PACKERS if re.match(mark, raw.peek())), None)
    try:
        stream = _Stream(import_module(packer).open(raw) if packer else raw)
        if _TAR.match(stream.start):
            return _from_tar(stream, name, max_states)
        limit = _limit(stream.start, name, max_states)
        if packer and limit == MAX_LISTED_BYTES:
            return _expanded(stream, raw, name)
        if not packer and os.fstat(raw.fileno()).st_size > limit:
            raise too_large(name, "model", limit)
        return read_at_most(stream, limit, name, "model")  # type: ignore[arg-type]
    except (EOFError, zlib.error, LZMAError):
        raise InputError(f"{name}: the model is packed, and cut off or damaged") from None


class _Stream:
    """Reads a file once from its beginning, which it shows in advance. So a pipe will do."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.start = file.read(PIECE)
        self.position = 0

    def read(self, size: int) -> bytes:
        piece = self.start[self.position : self.position + size] or self._file.read(size)
        self.position += len(piece)
        return piece


def _limit(start: bytes, name: str, max_states: int) -> int:
    """The most bytes of a text that starts so."""
    if not DRN.match(start):
        return MAX_TEXT_BYTES
    if states := _DRN_STATES.search(start.partition(b"@model")[0]):
        _check_states(int(states[1]), name, max_states)
    return MAX_LISTED_BYTES


def _check_states(states: int, name: str, max_states: int) -> None:
    if states > max_states:
        raise LimitError(
            f"{name}: the model has more than {max_states:,} states: its header says {states:,}. "
            "Raise the limit with --max-states."
        )


def _expanded(stream: _Stream, raw: BufferedReader, name: str) -> bytes:
    """A DRN file looks alike throughout, so the rest will expand about as the latest sample has."""
    packed_size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
    pieces = []
    packed_before = 0
    while piece := stream.read(PIECE):
        pieces.append(piece)
        if stream.position > MAX_LISTED_BYTES:
            raise too_large(name, "model", MAX_LISTED_BYTES)
        if packed_size and stream.position % _SAMPLE == 0:
            ratio = _SAMPLE / max(raw.tell() - packed_before, 1)
            packed_before = raw.tell()
            if stream.position + ratio * (packed_size - packed_before) > MAX_LISTED_BYTES:
                limit = f"the limit of {MAX_LISTED_BYTES / 1e6:g} MB"
                raise LimitError(f"{name}: to judge by how its start unpacks, the model is larger than {limit}")
    return b"".join(pieces)


def _from_tar(stream: _Stream, name: str, max_states: int) -> bytes | Archive:
    """The files of a UMB archive, or else the only file: Storm packs a DRN file in a tar archive."""
    import tarfile

    files: Archive = {}
    total = 0
    try:
        with tarfile.open(fileobj=stream, mode="r|", bufsize=PIECE) as archive:  # type: ignore[call-overload]
            for member in archive:
                total += _TAR_BLOCK + member.size
                if total > MAX_LISTED_BYTES:
                    raise too_large(name, "model", MAX_LISTED_BYTES)
                if member.isfile() and not _is_macos_metadata(member.name):
                    path = member.name.removeprefix("./")
                    files[path] = _member(archive.extractfile(member), path, member.size, name, max_states)
            end = archive.offset
    except tarfile.TarError as problem:
        raise InputError(f"{name}: this archive is cut off or damaged: {problem}") from None
    # In UMB an absent file means zeros, so one that was cut away must not pass for absent.
    padding = stream.read(PIECE)
    if stream.position < end + _TAR_BLOCK or padding.strip(b"\0"):
        raise InputError(f"{name}: this archive is cut off or damaged: it has no proper end")
    return next(iter(files.values())) if len(files) == 1 and "index.json" not in files else files


def _is_macos_metadata(path: str) -> bool:
    return path.rpartition("/")[2].startswith("._")


def _member(file: IO[bytes], path: str, size: int, name: str, max_states: int) -> bytes:
    start = file.read(PIECE)
    limit = MAX_LISTED_BYTES if path.endswith(".bin") else _limit(start, name, max_states)
    if size > limit:
        raise too_large(name, "model", limit)
    content = read_at_most(file, limit, name, "model", start)
    if path == "index.json":
        # What is wrong with the index is for its reader to say.
        with suppress(json.JSONDecodeError, UnicodeError, LookupError, TypeError, AttributeError, RecursionError):
            system = json.loads(content)["transition-system"]
            _check_states(system["#states"], name, max_states)
            bits = _UMB_TARGET_BITS + system["branch-probability-type"].get("size", 64)
            if bits * system["#branches"] > 8 * MAX_LISTED_BYTES:
                raise too_large(name, "model", MAX_LISTED_BYTES)
    return content
