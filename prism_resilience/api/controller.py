"""The controller as users hold it, which also runs rules."""

import os
from typing import TYPE_CHECKING, Any, Self

from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath
from prism_resilience.scheduler.controller import controller

if TYPE_CHECKING:
    from prism_resilience.api.model import Model


class Controller(controller.Controller):
    __doc__ = controller.Controller.__doc__

    @classmethod
    def load(
        cls, path: AnyPath, seed: int | None = None, *, model: "Model | AnyPath | None" = None, **options: Any
    ) -> Self:
        """The controller for a scheduler that is saved as `.json` or `.json.gz`, or written as rules in `.toml`.

        A saved one needs neither the model nor Storm. Rules need their `model`, and take the `options` of
        `load_scheduler`, such as `bound`.
        """
        if model is None or not isinstance(path, str | os.PathLike):
            if options and model is None:
                raise InputError(f"{next(iter(options))}= needs model= too. A saved scheduler runs as it was saved.")
            return super().load(path, seed)
        from prism_resilience.api.applying import apply_file
        from prism_resilience.api.model import as_model
        from prism_resilience.api.options import read_options
        from prism_resilience.scheduler.files import read_scheduler
        from prism_resilience.scheduler.saved.table import tabulate

        named = {name: options.pop(name, None) for name in ("bound", "threshold", "exact", "max_unfolded")}
        controlled = apply_file(as_model(model), read_scheduler(path), read_options(options, **named), judging=False)
        return cls(tabulate(controlled), seed)
