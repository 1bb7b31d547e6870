"""Models that list their states and transitions: DRN and UMB files, and stormpy's own.

listing   what a reader gives, and its checks
drn, umb  the readers
races     a ctmc's choices, split by the actions of their branches
rounding  the fraction that a rounded cost stands for
rewards   the reward structures, and what is in doubt about them as costs
tables    labels, rewards and updates as functions of the variables
program   the program and the state space of a listing
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from prism_resilience.language.constants import Given, with_values
from prism_resilience.language.program import Program
from prism_resilience.model.exploration import too_many_states
from prism_resilience.model.state_space import StateSpace
from prism_resilience.sources.listed.drn import read_drn
from prism_resilience.sources.listed.program import Listed
from prism_resilience.sources.listed.umb import read_umb
from prism_resilience.sources.unpacking import Archive


@dataclass(frozen=True)
class ListedFile:
    name: str
    content: bytes | Archive
    """A DRN text, or the files of a UMB archive."""
    costs_as_written: bool = False

    def left_open(self) -> set[str]:
        return set()

    def as_first_read(self) -> "ListedFile | None":
        return None if self.costs_as_written else replace(self, costs_as_written=True)

    def read(self, constants: Given, exact: bool) -> Program:
        with_values([], constants, [])
        return self._in(exact).program

    def build(self, program: Program, max_states: int) -> StateSpace:
        space = self._in(program.exact).space
        if space.states > max_states:
            raise too_many_states(program, max_states)
        return space

    def __reduce__(self) -> tuple[Any, ...]:
        return ListedFile, (self.name, self.content, self.costs_as_written)

    def _in(self, exact: bool) -> Listed:
        if exact not in self._read:
            content = self.content
            listing = read_drn(self.name, content) if isinstance(content, bytes) else read_umb(self.name, content)
            if self.costs_as_written:
                listing = replace(listing, digits=None)
            self._read[exact] = Listed(listing, exact)
        return self._read[exact]

    @cached_property
    def _read(self) -> dict[bool, Listed]:
        return {}
