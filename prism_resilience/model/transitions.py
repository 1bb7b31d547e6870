"""A model's matrix, in whichever of its two forms is in use."""

from prism_resilience.numeric.arrays import Mdp
from prism_resilience.numeric.factored import Factored, expanded, factored
from prism_resilience.numeric.memory import release_memory

LARGE = 2_000_000
"""With so many transitions, memory counts for more than the time to make something again."""


class Transitions:
    """Shared plans read the factored form alone. A large matrix then gives up the plain one until that is wanted."""

    def __init__(self, mdp: Mdp) -> None:
        self.choice_start = mdp.choice_start
        self.count = len(mdp.target)
        self._plain: Mdp | None = mdp
        self._factored: Factored | None = None

    def plain(self) -> Mdp:
        if (mdp := self._plain) is None:
            assert self._factored
            mdp = self._plain = expanded(self._factored)
        return mdp

    def factored(self) -> Factored:
        self._factored = self._factored or factored(self.plain())
        if self.count >= LARGE and self._plain:
            self._plain = None
            release_memory(self.count)
        return self._factored
