"""Picks the format of a model, and takes it from there to a checked program and its state space."""

import gc
import os
import re
import reprlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from prism_resilience.errors import InputError, LimitError, ResilienceWarning
from prism_resilience.files import AnyPath, as_text, reading
from prism_resilience.language.constants import Given
from prism_resilience.language.program import Program
from prism_resilience.language.source import Source
from prism_resilience.language.symbols import symbols
from prism_resilience.model.state_space import StateSpace
from prism_resilience.sources.prism import PrismText
from prism_resilience.sources.source import ModelSource
from prism_resilience.sources.unpacking import DRN, Archive, unpack
from prism_resilience.storm.archiving import exported, is_storms

DEFAULT_MAX_STATES = 10_000_000

_MODEL_TEXT = re.compile(r"\n|\bendmodule\b|\"jani-version\"")


@dataclass(frozen=True, eq=False)
class BuiltModel:
    program: Program
    space: StateSpace

    @property
    def source(self) -> Source:
        return self.program.source

    @property
    def exact(self) -> bool:
        return self.program.exact


def open_source(given: object, max_states: int | None = None) -> ModelSource:
    """A file's content tells its format, whatever its name. Each format's reader is imported when it is needed."""
    limit = max_states or DEFAULT_MAX_STATES
    if is_storms(given):
        name = "<stormpy model>"
        with exported(given) as path, reading(path, "model") as file:
            return _listed(name, unpack(file, name, limit))
    name = _file_name(given)
    with _bulk_work(name), reading(name, "model") as file:
        content = unpack(file, name, limit)
    if isinstance(content, dict) or DRN.match(content):
        return _listed(name, content)
    text = as_text(content, name, "model")
    if re.match(r"\s*\{", text):
        from prism_resilience.sources.jani import JaniText

        return JaniText(name, text)
    if DRN.match(content := text.encode(errors="replace")):
        return _listed(name, content)
    return PrismText(name, text)


def _file_name(given: object) -> str:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected a model from load() or the path of one, not {reprlib.repr(given)}")
    name = str(os.fspath(given))
    if _MODEL_TEXT.search(name) and not os.path.exists(name):  # noqa: PTH110 - Path raises for a long name
        raise InputError(
            f"expected the path of a model, but this looks like a model's text: {reprlib.repr(name.strip())}\n"
            'Write it to a file first, as with Path("model.prism").write_text(text), and give that path.'
        )
    return name


def _listed(name: str, content: bytes | Archive) -> ModelSource:
    from prism_resilience.sources.listed import ListedFile

    return ListedFile(name, content)


def read(source: ModelSource, constants: Given | None = None, *, exact: bool = False) -> Program:
    with _bulk_work(source.name):
        return source.read(constants or {}, exact)


def build(source: ModelSource, program: Program, max_states: int | None = None) -> BuiltModel:
    with _bulk_work(source.name):
        space = source.build(program, max_states or DEFAULT_MAX_STATES)
        shown_as = {action: name.shown for action, name in program.actions.items()}
        space = replace(space, symbols=symbols(program), shown_as=shown_as)
    _warn_of_deadlocks(space)
    return BuiltModel(program, space)


def load(
    path: AnyPath, constants: Given | None = None, *, max_states: int | None = None, exact: bool = False
) -> BuiltModel:
    source = open_source(path, max_states)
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
) -> BuiltModel:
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
