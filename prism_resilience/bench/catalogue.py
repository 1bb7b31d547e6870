"""The case studies that ship with the package: a folder each, with a model, its sizes and a page."""

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath, writing_bytes
from prism_resilience.language.source import suggestion
from prism_resilience.resources import bundled

SIZES = ("small", "medium", "large", "huge")


@dataclass(frozen=True)
class Size:
    """One instance of a study. The numbers are as its file spells them."""

    name: str
    bound: str
    threshold: str
    constants: Mapping[str, int]
    options: tuple[str, ...] = ()
    """Further words for the command line."""
    require: tuple[str, ...] = ()
    """If there are any, they stand in for the bound and the threshold."""

    @property
    def constant_arguments(self) -> list[str]:
        constants = ",".join(f"{name}={value}" for name, value in self.constants.items())
        return ["--const", constants] if constants else []

    @property
    def arguments(self) -> list[str]:
        """What selects this instance on the command line."""
        asked = [word for text in self.require for word in ("--require", text)] or [
            "-R",
            self.bound,
            "-p",
            self.threshold,
        ]
        return [*self.constant_arguments, *asked, *self.options]


@dataclass(frozen=True)
class Study:
    name: str
    summary: str
    model: Path
    sizes: Mapping[str, Size]
    """From the smallest up."""
    peers: tuple[str, ...]
    """What the benchmark compares it with."""
    exact: bool = True
    """Whether the benchmark runs it in rationals without being told its name."""

    @property
    def page(self) -> Path:
        return self.model.with_name("README.md")

    def size(self, name: str) -> Size:
        """The size of this name or, if the study does not grow so far, its largest."""
        if name not in SIZES:
            raise InputError(f"there is no size {name!r}; the sizes are {', '.join(SIZES)}")
        return self.sizes.get(name) or list(self.sizes.values())[-1]


def studies() -> list[Study]:
    """The paper's example, then the others by name."""
    found = map(_read, bundled("case_studies").glob("*/study.toml"))
    return sorted(found, key=lambda each: (each.name != "paper", each.name))


def workloads() -> list[Study]:
    """The studies, each followed by its variants: the same model under other promises."""
    found = []
    for each in studies():
        found.append(each)
        variants = tomllib.loads(each.model.with_name("study.toml").read_text("utf-8")).get("variants", {})
        for name, variant in variants.items():
            sizes = {
                size: replace(each.sizes[size], require=tuple(texts), options=tuple(variant.get("options", ())))
                for size, texts in variant["require"].items()
            }
            found.append(replace(each, name=f"{each.name}-{name}", sizes=sizes, peers=tuple(variant.get("peers", ()))))
    return found


def study(name: str, among: Callable[[], list[Study]] = studies) -> Study:
    known = {each.name: each for each in among()}
    if name not in known:
        mend = suggestion(name, known) or f"There are: {', '.join(known)}."
        raise InputError(f"there is no case study {name!r}. {mend}")
    return known[name]


def copy_model(chosen: Study, destination: AnyPath) -> Path:
    """Copy the model to a file, or into a folder, and return where it is. Nothing is ever overwritten."""
    target = Path(destination)
    if os.path.isdir(target) or os.fspath(destination).endswith(os.sep):  # noqa: PTH112
        target /= chosen.model.name
    if os.path.lexists(target):
        raise InputError(f"{target} exists already, and is left as it is. Name another file or folder to copy to.")
    with writing_bytes(target) as file:
        file.write(chosen.model.read_bytes())
    return target


def _read(path: Path) -> Study:
    table = tomllib.loads(path.read_text("utf-8"), parse_float=Decimal)
    name = path.parent.name
    sizes = {
        size: Size(
            size,
            str(entry["bound"]),
            str(entry["threshold"]),
            entry.get("constants", {}),
            tuple(entry.get("options", ())),
        )
        for size, entry in table["sizes"].items()
    }
    peers = tuple(table.get("peers", ("storm", "lp")))
    return Study(name, table["summary"], path.with_name(f"{name}.prism"), sizes, peers, table.get("exact", True))
