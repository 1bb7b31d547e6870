"""A model's unfoldings and their sizes, each found when it is first needed."""

from contextlib import suppress
from fractions import Fraction

from prism_resilience.errors import LimitError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import Unfolding, count_states, unfold
from prism_resilience.model.unfolding_size import SizeEstimate, estimate_size
from prism_resilience.progress import phase


class Unfoldings:
    def __init__(self, model: RepairModel, limit: int, seconds: dict[str, float] | None = None) -> None:
        self.model = model
        self.limit = limit
        self._seconds = {} if seconds is None else seconds
        self.latest: Unfolding | None = None
        self._sizes: dict[Fraction, tuple[int, int]] = {}
        self._estimates: dict[Fraction, SizeEstimate] = {}

    def unfolding(self, bound: Fraction) -> Unfolding:
        """Only the latest is kept."""
        if self.latest is None or self.latest.bound != bound:
            self.release()
            with phase("unfold", self._seconds):
                self.latest = unfold(self.model, bound, self.limit)
        return self.latest

    def size(self, bound: Fraction) -> tuple[int, int]:
        """The unfolded states and transitions. Refuses a size past the limit."""
        if bound not in self._sizes:
            unfolding = self.unfolding(bound)
            with phase("unfold", self._seconds):
                self._sizes[bound] = count_states(unfolding, self.limit)
        return self._sizes[bound]

    def is_within(self, bound: Fraction, most: int) -> bool:
        """Whether the unfolding has at most this many states."""
        with suppress(LimitError):
            return self.estimate(bound).unfolded <= min(most, self.limit) and self.size(bound)[0] <= most
        return False

    def estimate(self, bound: Fraction) -> SizeEstimate:
        if bound not in self._estimates:
            with phase("unfold", self._seconds):
                self._estimates[bound] = estimate_size(self.model, int(bound / self.model.cost_unit), self.limit)
        return self._estimates[bound]

    def release(self) -> None:
        self.latest = None
