"""The verb `examples`."""

import shlex
from typing import TYPE_CHECKING, Annotated, Any

from prism_resilience.cli.commands import Argument
from prism_resilience.cli.options import Json
from prism_resilience.cli.terminal import finish

if TYPE_CHECKING:
    from prism_resilience.bench.catalogue import Study

_Name = Annotated[str | None, Argument(metavar="[STUDY]", help="The case study to copy.")]
_Destination = Annotated[str, Argument(metavar="[TO]", help="A folder, or the name of a new file. Default: here.")]


def examples(name: _Name = None, destination: _Destination = ".", as_json: Json = False) -> None:
    """List the case studies, or copy one's model out to edit.

    No file is ever overwritten.

    \b
    prism-resilience examples
    prism-resilience examples server
    """
    from prism_resilience.api.display import Summary
    from prism_resilience.bench import catalogue

    if name is None:
        studies = catalogue.studies()
        listing = Summary("The case studies:", [(each.name, each.summary) for each in studies]).text()
        text = f"{listing}\nCopy one here with: prism-resilience examples STUDY"
        finish({"studies": [_entry(each) for each in studies]}, as_json, text=text)
    else:
        study = catalogue.study(name)
        copy = catalogue.copy_model(study, destination)
        command = ["prism-resilience", "synthesize", str(copy)]
        rows = [(size.name, shlex.join([*command, *size.arguments])) for size in study.sizes.values()]
        text = f"{Summary(f'Wrote {copy}. To solve it:', rows).text()}\nIts page is {study.page}"
        finish(_entry(study) | {"model": str(copy)}, as_json, text=text)


def _entry(study: "Study") -> dict[str, Any]:
    sizes = {
        size.name: {"bound": float(size.bound), "threshold": float(size.threshold), "constants": size.constants}
        for size in study.sizes.values()
    }
    paths = {"model": str(study.model), "page": str(study.page)}
    return {"study": study.name, "summary": study.summary, **paths, "sizes": sizes}
