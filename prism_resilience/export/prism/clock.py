"""What the PRISM writer asks of a way to measure the cost of a repair."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import Assignment, Expression, RewardItem, Variable
from prism_resilience.numeric.arrays import Ints


class Ticking(NamedTuple):
    guard: Expression
    rate: Expression


class ExportedClock(ABC):
    """In continuous time the scheduler decides on a jump once that has come, and the export while it still waits.

    Such decisions are read `after_jump`: with the values that the clock will have then.
    """

    @abstractmethod
    def readings(self, rows: Ints, after_jump: bool) -> Iterator[tuple[str, Array]]:
        """The names that a decision may read, with their values in these rows. Take no more of them than needed."""

    @abstractmethod
    def late(self, after_jump: bool = False) -> Expression:
        """That the scheduler takes the running repair to be past its bound."""

    @abstractmethod
    def within(self, bound: Fraction) -> Expression | None:
        """That the cost so far is at most `bound`, if a state can tell."""

    @abstractmethod
    def on_time_path(self, bound: Fraction, suffix: str) -> str | None:
        """The path formula for a repair within `bound`, if there is one. The requirement's labels end in `suffix`."""

    @abstractmethod
    def variables(self) -> list[Variable]:
        """This and all below are asked only after the last reading."""

    @abstractmethod
    def after(self, action: str | None, jump: bool) -> list[Assignment]:
        """What a step or a `jump` with this action of the source writes. None is for one that the export adds."""

    def ticking(self) -> Ticking | None:
        """Where and how fast the clock goes on by itself."""
        return None

    def rewards(self) -> dict[str, Sequence[RewardItem]]:
        """Further reward structures, which count while a repair is pending."""
        return {}
