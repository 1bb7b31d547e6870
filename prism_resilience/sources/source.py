"""The seam between a format of models and everything after it."""

from typing import Protocol

from prism_resilience.language.constants import Given
from prism_resilience.language.program import Program
from prism_resilience.model.state_space import StateSpace


class ModelSource(Protocol):
    """A model as it was given. It holds all its content and can be pickled, so that it travels to a sweep's workers."""

    @property
    def name(self) -> str:
        """Stands for it in messages."""

    def left_open(self) -> set[str]:
        """The constants that take their values from outside."""

    def as_first_read(self) -> "ModelSource | None":
        """The model as the first releases read it, whose saved schedulers must still open. None if that is the same."""

    def read(self, constants: Given, exact: bool) -> Program:
        """Its type, and what selectors and rules can name: variables, constants, labels and rewards. Builds nothing.

        The commands are what a PRISM export is written from. A format that only lists states has none.
        """

    def build(self, program: Program, max_states: int) -> StateSpace:
        """The reachable states of what `read` gave, with their named choices."""
