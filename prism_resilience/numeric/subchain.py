"""Totals and visits in a part of a chain, for several rewards or inflows from one factorisation. In floating point."""

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers, Rows
from prism_resilience.numeric.elimination import System, Values, apply_inverse, eliminate, substitute
from prism_resilience.numeric.linear import cheap, totals, visits
from prism_resilience.numeric.long_run import cut

_PATIENCE = 3000
_MOST = 200_000_000
"""The multiplications, per entry and in all, that are worth it where iteration is slow."""


class Subchain:
    """The chain `among` some nodes, which it must leave or else `leak` from.

    Arrays go over all nodes, and results have 0 for the others. Iteration crawls on a chain that is left very rarely,
    so with `lingering` a complete factorisation may take much longer before it is given up.
    """

    def __init__(self, moves: Rows, among: Mask, leak: Numbers | None = None, *, lingering: bool = False) -> None:
        self._among = among
        system = cut(moves, among, among)
        self._system = system if leak is None else System(system.moves, system.leak + leak[among])
        entries = len(system.moves.column) + len(system.leak)
        budget = max(cheap(self._system, FLOATING), lingering * min(_PATIENCE * entries, _MOST))
        factors = eliminate(self._system, 0.0, budget)
        self._factors = factors if len(factors.order) == len(system.leak) else None
        self.work = int(factors.lower.start[-1] + factors.upper.start[-1]) if self._factors else 300 * entries
        """The entries of the factors, or as many as would take the time of an iteration."""

    def totals(self, reward: Numbers) -> Values:
        own = reward[self._among]
        found = substitute(self._factors, own) if self._factors else totals(self._system, own, FLOATING)
        return Values(*map(self._spread, found))

    def visits(self, inflow: Numbers) -> Numbers:
        own = inflow[self._among]
        return self._spread(
            apply_inverse(self._factors, own, True) if self._factors else visits(self._system, own, FLOATING)
        )

    def _spread(self, values: Numbers) -> Numbers:
        spread = np.zeros(len(self._among))
        spread[self._among] = values
        return spread
