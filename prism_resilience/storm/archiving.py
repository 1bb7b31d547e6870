"""A model that the user holds in stormpy, as a file. This alone runs in the user's process."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from prism_resilience.errors import InputError
from prism_resilience.files import scratch_folder
from prism_resilience.language.tokens import OTHER_MODEL_TYPES

_MENDS = "Give a sparse model, as stormpy.build_model makes it, or the path of a file."


def is_storms(thing: object) -> bool:
    return type(thing).__module__.partition(".")[0] == "stormpy"


@contextmanager
def exported(model: Any) -> Iterator[Path]:
    """A temporary UMB file. Storm cannot write rational rates in that, so an exact model goes as DRN."""
    import stormpy

    kind = type(model).__name__.strip("_")
    if not hasattr(model, "transition_matrix") or "Sparse" not in kind:
        raise InputError(f"this stormpy object is a {kind}. {_MENDS}")
    for word, what in (("RationalFunction", "a parametric model"), ("Interval", "an interval model")):
        if word in kind:
            raise InputError(f"this stormpy model is {what}. Only models with plain numbers can be read.")
    if what := OTHER_MODEL_TYPES.get(model.model_type.name.lower(), ""):
        raise InputError(f"this stormpy model is {what}. Only mdp, dtmc, ctmc and ma models can be read.")
    with scratch_folder() as folder:
        try:
            if model.is_exact:
                stormpy.io.export_to_drn(model, folder / "model")
            else:
                options = stormpy.io.UmbExportOptions()
                options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
                stormpy.io.export_to_umb(model, folder / "model", options=options)
        except RuntimeError as problem:
            raise InputError(f"Storm cannot hand this model over: {problem}") from None
        yield folder / "model"
