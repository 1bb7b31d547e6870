"""Writes a scheduler, or the model under it, in the format that a file's extension names, and has Storm confirm it."""

from collections.abc import Callable
from pathlib import Path

from prism_resilience.errors import InputError
from prism_resilience.export.c import write_c
from prism_resilience.export.confirmation import Confirmation, cross_check
from prism_resilience.export.dot import write_dot
from prism_resilience.export.drn import write_drn
from prism_resilience.export.prism import model_and_properties
from prism_resilience.export.refusals import check_dot, check_prism
from prism_resilience.export.umb import write_umb
from prism_resilience.files import AnyPath, check_writable, writing, writing_bytes
from prism_resilience.language.source import listing
from prism_resilience.loading import BuiltModel
from prism_resilience.model.selection import Selection
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.rules.writing import write_rules
from prism_resilience.scheduler.saved.writing import save
from prism_resilience.synthesis.combinations import Combinable, why_not

__all__ = [
    "Confirmation",
    "check_export",
    "check_format",
    "check_with_ticks",
    "companions",
    "cross_check",
    "is_prism",
    "needs_ticks",
    "write",
]

_CHAINS = (".prism", ".pm", ".drn", ".umb")


def write(controlled: Controlled, path: AnyPath) -> None:
    """Write the file whole or not at all, and never over the model."""
    _check_path(path, controlled.model)
    clock = controlled.scheduler.clock
    if clock.real and needs_ticks(path):
        raise InputError(f"{path}: a chain cannot hold a real clock. Export a scheduler with --clock ticks.")
    if clock.tick_rate:
        check_with_ticks(path)
    _WRITERS[_extension(path)](controlled, path)


def check_export(path: AnyPath, model: BuiltModel, selection: Selection) -> None:
    """Refuse an export that no scheduler of this model could be written to. Every format takes every promise."""
    _check_path(path, model)
    if is_prism(path):
        check_prism(model, selection)
    elif _extension(path) == ".dot":
        check_dot(model, selection)


def _check_path(path: AnyPath, model: BuiltModel) -> None:
    for each in (path, *companions(path)):
        check_writable(each, model.source.name)


def check_format(path: AnyPath) -> None:
    """Refuse an extension that names no format. Call it before the long work."""
    _extension(path)


def check_with_ticks(path: AnyPath) -> None:
    """Refuse an export that no scheduler with ticks can be written to."""
    if _extension(path) == ".c" and (refusal := why_not({Combinable.C, Combinable.TICKS})):
        raise InputError(f"{path}: {refusal}")


def needs_ticks(path: AnyPath) -> bool:
    """Whether the format is a chain, which cannot hold a real clock."""
    return _extension(path) in _CHAINS


def is_prism(path: AnyPath) -> bool:
    return _WRITERS[_extension(path)] is _prism


def companions(path: AnyPath) -> list[Path]:
    """The further files that `write` makes."""
    return [Path(path).with_suffix(".props")] if is_prism(path) else []


def _extension(path: AnyPath) -> str:
    for extension in _WRITERS:
        if Path(path).name.lower().endswith(extension):
            return extension
    raise InputError(f"{path}: the extension picks the format of an export. Use one of {listing(_WRITERS)}.")


def _prism(controlled: Controlled, path: AnyPath) -> None:
    texts = model_and_properties(controlled)
    with writing(path) as model, writing(companions(path)[0]) as properties:
        model.write(texts[0])
        properties.write(texts[1])


def _drn(controlled: Controlled, path: AnyPath) -> None:
    with writing(path) as file:
        write_drn(controlled, file)


def _umb(controlled: Controlled, path: AnyPath) -> None:
    with writing_bytes(path) as file:
        write_umb(controlled, file)


def _dot(controlled: Controlled, path: AnyPath) -> None:
    with writing(path) as file:
        write_dot(controlled, file)


_WRITERS: dict[str, Callable[[Controlled, AnyPath], None]] = {
    ".prism": _prism,
    ".pm": _prism,
    ".drn": _drn,
    ".umb": _umb,
    ".dot": _dot,
    ".json": save,
    ".json.gz": save,
    ".toml": write_rules,
    ".c": write_c,
}
