"""Reads text however an editor saved it, and writes files whole or not at all."""

import codecs
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import IO, BinaryIO, TextIO, TypeAlias

from prism_resilience.errors import InputError, LimitError

AnyPath: TypeAlias = str | os.PathLike[str]

MAX_TEXT_BYTES = 100_000_000
PIECE = 2**20
"""The bytes that are read at once."""

# The mark of UTF-32 starts with that of UTF-16, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_SPACES = "\u00a0\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000"
_INVISIBLE = "\ufeff\u200b\u2060"

_unfinished: set[Path] = set()


def read_text(path: AnyPath, what: str = "file", limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a user's file, as `clean_text` leaves it. `what` names the file's role in errors."""
    with reading(path, what) as file:
        return as_text(read_at_most(file, limit, path, what), path, what)


@contextmanager
def reading(path: AnyPath, what: str) -> Iterator[BufferedReader]:
    """The bytes of a user's file. What the system refuses in the block is an `InputError`."""
    try:
        if "\0" in os.fspath(path):
            raise OSError("its name has a null character")
        with Path(path).open("rb") as file:
            yield file
    except (OSError, UnicodeEncodeError) as problem:
        raise InputError(f"{path}: cannot read the {what}: {_reason(problem)}") from None


def read_at_most(file: IO[bytes], limit: int, path: AnyPath, what: str, start: bytes = b"") -> bytes:
    """`start`, and then the rest of the file."""
    content = BytesIO()
    content.write(start)
    while content.tell() <= limit and (piece := file.read(PIECE)):
        content.write(piece)
    if content.tell() > limit:
        raise too_large(path, what, limit)
    return content.getvalue()


def too_large(path: AnyPath, what: str, limit: int) -> LimitError:
    return LimitError(f"{path}: the {what} is larger than the limit of {limit / 1e6:g} MB")


def as_text(data: bytes, path: AnyPath, what: str) -> str:
    try:
        text = _decode(data)
    except UnicodeDecodeError as problem:
        raise InputError(f"{path}: the {what} is cut off or damaged: it is not valid {problem.encoding}") from None
    if "\0" in text:
        raise InputError(f"{path}: the {what} is not a text file. Save it as plain text, or unpack it first.")
    return clean_text(text)


def clean_text(text: str) -> str:
    """The text with line feeds for line ends, plain spaces for no-break ones, and no invisible marks."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if not text.isascii():
        for space in _ODD_SPACES:
            text = text.replace(space, " ")
        for mark in _INVISIBLE:
            text = text.replace(mark, "")
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # UTF-16 without a mark: mostly ASCII, so every other byte is zero.
    even = data[0:4000:2]
    odd = data[1:4000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


@contextmanager
def replacing(path: AnyPath) -> Iterator[Path]:
    """A temporary path with the same extension, which takes the place of `path` if the block ends well."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{os.urandom(6).hex()}.{target.name[-60:]}")
    check_writable(path)
    _unfinished.add(temporary)
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        if target.exists():
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        temporary.replace(target)
    except OSError as problem:
        raise InputError(f"{path}: cannot write the file: {_reason(problem)}") from None
    finally:
        _remove(temporary)


@contextmanager
def writing(path: AnyPath) -> Iterator[TextIO]:
    """A stream of UTF-8 text that becomes `path` if the block ends well. Line ends are written as they are given."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield file


@contextmanager
def writing_bytes(path: AnyPath) -> Iterator[BinaryIO]:
    """A stream of bytes that becomes `path` if the block ends well."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        yield file


def check_writable(path: AnyPath, *inputs: AnyPath) -> None:
    """Refuse a path that cannot be written, or that is one of `inputs`. Call it before the long work."""
    target = Path(os.path.realpath(path))
    try:
        if not target.parent.is_dir():
            raise InputError(f"{path}: cannot write the file: there is no folder {Path(path).parent}")
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot write the file: this is a {'folder' if target.is_dir() else 'device'}")
        if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise InputError(f"{path}: cannot write the file: permission denied")
        if target.exists() and any(Path(given).exists() and target.samefile(given) for given in inputs):
            raise InputError(f"{path}: this would overwrite the input. Choose another name.")
    except OSError as problem:
        raise InputError(f"{path}: cannot write the file: {_reason(problem)}") from None


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder that goes when the block ends, or at `remove_unfinished`."""
    from tempfile import mkdtemp

    folder = Path(mkdtemp(prefix="prism-resilience-"))
    _unfinished.add(folder)
    try:
        yield folder
    finally:
        _remove(folder)


def cache_folder() -> Path | None:
    """Where the package keeps what it can make again, or None if the user has no such place."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "prism-resilience"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def remove_unfinished() -> None:
    """Delete all half-written files and scratch folders: for a Ctrl-C handler that ends the process on the spot."""
    for path in list(_unfinished):
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            from shutil import rmtree

            rmtree(path)
        else:
            path.unlink()
    _unfinished.discard(path)


def _reason(problem: Exception) -> str:
    return (getattr(problem, "strerror", None) or str(problem)).lower()
