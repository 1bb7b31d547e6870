"""Sets the chances of all a draft's coins at once, by a linear program on the slopes of its figures."""

from itertools import product
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.runbook.drafts import CaseTable, Draft, DraftRule, EvaluatedDraft
from prism_resilience.runbook.tuning import linear_step

_MOST_COINS = 10
"""Of a draft with more, only the first are moved."""
_NEGLIGIBLE = 1e-4


class Forecast(NamedTuple):
    """What other chances would achieve, if the figures were linear in them."""

    chances: Numbers
    gain: float
    excess: Numbers


class CoinSlopes:
    def __init__(self, table: CaseTable, trial: EvaluatedDraft) -> None:
        self.draft = trial.draft
        self._places = [place for place, rule in enumerate(trial.draft) if rule.chance][:_MOST_COINS]
        self._chances = np.array([trial.draft[place].chance for place in self._places])
        figures = trial.figures
        gradient = figures.gradient
        self._availability = np.zeros(len(self._places))
        self._excess = np.zeros((*figures.excess.shape, len(self._places)))
        for k, place in enumerate(self._places):
            rule = trial.draft[place]
            cases = np.flatnonzero((trial.rule == place) & ~figures.faulty[table.node])
            slopes = gradient.slopes(table.choice[rule.action, cases], table.choice[rule.other, cases])
            self._availability[k], self._excess[..., k] = slopes

    def forecast(self, excess: Numbers) -> Forecast:
        """The best short decimals at the edge of resilience, for a draft with these coins and this `excess`."""
        moved = np.isfinite(excess) & (abs(self._excess).max(axis=2) > FLOATING.check)
        slopes = self._excess[moved]
        best = self._chances + linear_step(
            self._availability, -excess[moved], -slopes, 1 - self._chances, self._chances
        )
        rounded = np.array(list(product(*map(_roundings, best.tolist()))))
        steps = rounded - self._chances
        over = (excess[moved] + steps @ slopes.T).max(axis=1, initial=FLOATING.tie)
        pick = np.lexsort((-steps @ self._availability, over))[0]
        return Forecast(rounded[pick], float(steps[pick] @ self._availability), excess + self._excess @ steps[pick])

    def short_of(self, chances: Numbers) -> Numbers | None:
        """These, with each 0 or 1 moved back a fifth of its way. None if there is no such one."""
        is_sure = (chances <= 0) | (chances >= 1)
        return np.where(is_sure, (0.8 * chances + 0.2 * self._chances).round(2), chances) if is_sure.any() else None

    def with_chances(self, draft: Draft, chances: Numbers) -> Draft:
        """`draft`, with these chances in the coins that it shares with the one that the slopes are of."""
        new = {self.draft[place]: float(chance) for place, chance in zip(self._places, chances, strict=True)}
        return tuple(with_chance(rule, new[rule]) if rule in new else rule for rule in draft)


def with_chance(rule: DraftRule, chance: float) -> DraftRule:
    return (
        rule._replace(chance=chance) if 0 < chance < 1 else DraftRule(rule.terms, rule.other if chance else rule.action)
    )


def _roundings(chance: float) -> list[float]:
    """To two digits, or to the first that tells it from 0 or 1."""
    if not _NEGLIGIBLE < chance < 1 - _NEGLIGIBLE:
        return [round(chance)]
    scale = 10 ** max(2, -floor(log10(min(chance, 1 - chance))))
    return sorted({side(round(chance * scale, 7)) / scale for side in (floor, ceil)})
