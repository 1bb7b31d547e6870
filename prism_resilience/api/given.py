"""A scheduler that the user gives, as a file or from an earlier result, put on a model."""

import os
from typing import Unpack

from prism_resilience.api.arguments import Amount
from prism_resilience.api.model import Model, as_model
from prism_resilience.api.moving import put_on
from prism_resilience.api.options import Keywords, Options, read_options
from prism_resilience.api.scheduler import Scheduler, controlled_by
from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.files import SavedFile, SchedulerFile, read_scheduler
from prism_resilience.scheduler.saved.table import tabulate


def load_scheduler(
    model: Model | AnyPath,
    path: AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    exact: bool | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Scheduler:
    """The scheduler for `model` that is saved in a `.json` or `.json.gz` file, or written as rules in a `.toml` file.

    The file's bound, threshold, constants and selectors are the defaults, and then the model's. The other arguments
    are those of `synthesize`. The scheduler need not be resilient: `verify` tells.
    """
    options = read_options(keywords, bound=bound, threshold=threshold, exact=exact, max_unfolded=max_unfolded)
    return Scheduler(control(model, path, options))


def control(
    model: Model | AnyPath, scheduler: Scheduler | AnyPath, options: Options, *, judging: bool = True
) -> Controlled:
    """The model under the scheduler. A threshold is needed only for `judging` it."""
    return put_on(as_model(model), as_file(scheduler), options, judging=judging)[0]


def input_files(model: Model | AnyPath, scheduler: Scheduler | AnyPath) -> list[AnyPath]:
    given = (model.path if isinstance(model, Model) else model, scheduler)
    return [path for path in given if isinstance(path, str | os.PathLike)]


def as_file(scheduler: Scheduler | AnyPath) -> SchedulerFile:
    if isinstance(scheduler, Scheduler):
        return SavedFile("<scheduler>", tabulate(controlled_by(scheduler)))
    if not isinstance(scheduler, str | os.PathLike):
        mend = ". Give its .scheduler" if hasattr(scheduler, "scheduler") else ""
        raise InputError(f"expected a scheduler or the path of one, not {type(scheduler).__name__}{mend}")
    return read_scheduler(scheduler)
