"""Picks the format of a model, and takes it from there to a checked program and its state space."""

import gc
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from prism_resilience.errors import InputError, LimitError, ResilienceWarning
from prism_resilience.files import MAX_TEXT_BYTES, AnyPath, as_text, read_bytes
from prism_resilience.language.constants import Given
from prism_resilience.language.program import Program
from prism_resilience.language.source import Source
from prism_resilience.language.symbols import symbols
from prism_resilience.model.state_space import StateSpace
from prism_resilience.sources.prism import PrismText
from prism_resilience.sources.source import ModelSource
from prism_resilience.storm.archiving import archive, is_storms

DEFAULT_MAX_STATES = 10_000_000
MAX_LISTED_BYTES = 4_000_000_000
"""Of a DRN or UMB file, unpacked."""

_LISTED = re.compile(rb"(?P<tar>(?s:.){256}\0ustar[\0 ])|(?:\xef\xbb\xbf)?(?:\s|//[^\r\n]*+)*+@\w")


@dataclass(frozen=True, eq=False)
class Model:
    program: Program
    space: StateSpace

    @property
    def source(self) -> Source:
        return self.program.source

    @property
    def exact(self) -> bool:
        return self.program.exact


def open_source(given: object) -> ModelSource:
    """A file's content tells its format, whatever its name. Each format's reader is imported when it is needed."""
    if is_storms(given):
        return _listed("<stormpy model>", *archive(given))
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected a model from load() or the path of one, not {given!r}")
    name = os.fspath(given)
    content = read_bytes(
        name, "model", lambda start: MAX_LISTED_BYTES if _LISTED.match(start) else MAX_TEXT_BYTES, unpack=True
    )
    if listed := _LISTED.match(content):
        return _listed(name, content, is_umb=bool(listed["tar"]))
    text = as_text(content, name, "model")
    if re.match(r"\s*\{", text):
        from prism_resilience.sources.jani import JaniText

        return JaniText(name, text)
    if _LISTED.match(content := text.encode(errors="replace")):
        return _listed(name, content, is_umb=False)
    return PrismText(name, text)


def _listed(name: str, content: bytes, is_umb: bool) -> ModelSource:
    from prism_resilience.sources.listed import ListedFile

    return ListedFile(name, content, is_umb)


def read(source: ModelSource, constants: Given | None = None, *, exact: bool = False) -> Program:
    with _bulk_work(source.name):
        return source.read(constants or {}, exact)


def build(source: ModelSource, program: Program, max_states: int | None = None) -> Model:
    with _bulk_work(source.name):
        space = replace(source.build(program, max_states or DEFAULT_MAX_STATES), symbols=symbols(program))
    _warn_of_deadlocks(space)
    return Model(program, space)


def load(path: AnyPath, constants: Given | None = None, *, max_states: int | None = None, exact: bool = False) -> Model:
    source = open_source(path)
    return build(source, read(source, constants, exact=exact), max_states)


def parse_program(text: str, name: str = "<model>", constants: Given | None = None, *, exact: bool = False) -> Program:
    return read(PrismText(name, text), constants, exact=exact)


def load_text(
    text: str,
    name: str = "<model>",
    constants: Given | None = None,
    *,
    max_states: int | None = None,
    exact: bool = False,
) -> Model:
    return build(PrismText(name, text), parse_program(text, name, constants, exact=exact), max_states)


@contextmanager
def _bulk_work(name: str) -> Iterator[None]:
    """Pause the cycle collector, which would walk millions of syntax nodes again and again and find nothing."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    except MemoryError:
        raise LimitError(f"{name}: the model does not fit in the memory that is available.") from None
    finally:
        if collecting:
            gc.enable()


def _warn_of_deadlocks(space: StateSpace) -> None:
    stuck = np.flatnonzero(np.diff(space.move_start)[space.choice_start[:-1]] == 0)
    if len(stuck):
        first = space.describe(int(stuck[0]))
        which = (
            f"State ({first}) is a deadlock"
            if len(stuck) == 1
            else f"{len(stuck):,} states are deadlocks, such as ({first})"
        )
        message = f"{which}: no command is enabled. As in PRISM, a deadlock loops for ever and keeps its state reward."
        warnings.warn(message, ResilienceWarning, stacklevel=3)
