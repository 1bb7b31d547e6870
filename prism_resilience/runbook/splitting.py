"""Splits several rules at once, so that each error spends its own budget: column generation on a draft's slopes.

A *column* is a part of the cases of one rule, in which another action is taken with some chance. One alone seldom
helps, since it either breaks a requirement or gives up availability. A penalty that is exponential in each error's
excess stands in for the requirements: it shares out the price among errors that tie, which a linear program would not.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.runbook.coins import with_chance
from prism_resilience.runbook.drafts import CaseTable, Draft, DraftRule, EvaluatedDraft
from prism_resilience.runbook.growing import Grower
from prism_resilience.runbook.vocabulary import RuleTerm

_SOFTNESS = 0.04
"""The excess over which an error's price grows by the factor e."""
_STEEPEST = 8.0
"""The exponent from which the penalty goes on in a straight line."""


class _Column(NamedTuple):
    place: int
    terms: tuple[RuleTerm, ...] | None
    """None for the rule's own coin."""
    rule: DraftRule
    """What is done in its cases, before its chance moves."""
    gain: float
    excess: Numbers


class Splitter:
    """`stake` is about what a whole budget is worth in availability."""

    def __init__(self, table: CaseTable, trial: EvaluatedDraft, stake: float) -> None:
        self._table = table
        self._trial = trial
        self._stake = stake
        self._gradient = trial.figures.gradient
        self._counts = np.isfinite(trial.figures.excess)
        self._excess = trial.figures.excess[self._counts]
        often = self._gradient.frequency[: self._counts.shape[1]] * self._counts
        self._weight = (often / (often.sum() or 1))[self._counts] + 0.1 / max(len(self._excess), 1)
        coins = ((place, rule) for place, rule in enumerate(trial.draft) if rule.chance)
        self._columns = [self._column(place, None, rule) for place, rule in coins]

    def split(self, grower: Grower, dice: np.random.Generator, tries: int, room: int, price: float) -> Draft:
        """With at most `room` more rules, each of which promises more than `price`."""
        for _ in range(tries):
            if column := self._proposed(self._solved(self._columns)[2], grower, dice):
                self._columns.append(column)
        columns = self._columns
        while new := [column for column in columns if column.terms is not None]:
            value = self._solved(columns)[0]
            fewer = max(([other for other in columns if other is not each] for each in new), key=self._value)
            if len(new) <= room and value - self._value(fewer) > price:
                break
            columns = fewer
        draft: list[DraftRule] = []
        steps = self._solved(columns)[1].tolist()
        for place, rule in enumerate(self._trial.draft):
            own = [(column, step) for column, step in zip(columns, steps, strict=True) if column.place == place]
            # Columns that overlap add up, and the narrowest of them decides.
            left = self._cases(place, None)
            for column, _ in sorted(own, key=lambda pair: (pair[0].terms is None, len(self._cases(*pair[0][:2])))):
                cases = np.intersect1d(self._cases(place, column.terms), left)
                left = np.setdiff1d(left, cases)
                if not len(cases):
                    continue
                moved = sum(
                    step * np.isin(cases, self._cases(place, other.terms)).mean()
                    for other, step in own
                    if other.rule.other == column.rule.other
                )
                draft.append(with_chance(column.rule, round(min(max(column.rule.chance + float(moved), 0), 1), 2)))
            draft += [] if rule.chance else [rule]
        return tuple(draft)

    def _proposed(self, prices: Numbers, grower: Grower, dice: np.random.Generator) -> _Column | None:
        """A column that gains at these prices per requirement and error, if there is any."""
        table = self._table
        trial = self._trial
        unfolding = table.surrogate.unfolding
        gain = self._gradient.frequency[unfolding.owner] * self._gradient.advantage
        for j, limit in enumerate(table.surrogate.budgets):
            gain = gain - self._gradient.added_risk(j, prices[j] / abs(limit.budget))
        gain = gain[table.choice]
        options = []
        for place, rule in enumerate(trial.draft):
            decided = (trial.rule == place) & ~trial.figures.faulty[table.node]
            for other in (
                [rule.other] if rule.chance else np.flatnonzero(table.proposed[:, decided].any(axis=1)).tolist()
            ):
                weight = (gain[other] - gain[rule.action]) * decided * (table.choice[other] >= 0)
                options.append((place, other, weight * (1 - rule.chance)))
                options += [(place, other, -weight * rule.chance)] * bool(rule.chance)
        promise = np.array([weight.clip(0).sum() for _, _, weight in options])
        if not promise.any():
            return None
        promise = (promise / promise.max()) ** 2
        place, other, weight = options[dice.choice(len(options), p=promise / promise.sum())]
        rule = trial.draft[place]
        terms = grower.grow(weight, rule.terms)
        return self._column(place, terms, rule._replace(terms=terms, other=other))

    def _cases(self, place: int, terms: tuple[RuleTerm, ...] | None) -> Ints:
        table = self._table
        decided = (self._trial.rule == place) & ~self._trial.figures.faulty[table.node]
        return np.flatnonzero(decided & table.words.meeting(terms or ()))

    def _column(self, place: int, terms: tuple[RuleTerm, ...] | None, rule: DraftRule) -> _Column:
        choice = self._table.choice
        cases = self._cases(place, terms)
        cases = cases[choice[rule.other, cases] >= 0]
        gain, excess = self._gradient.slopes(choice[rule.action, cases], choice[rule.other, cases])
        return _Column(place, terms, rule, gain, excess[self._counts])

    def _value(self, columns: list[_Column]) -> float:
        return self._solved(columns)[0]

    def _solved(self, columns: list[_Column]) -> tuple[float, Numbers, Numbers]:
        """The most that these columns gain after penalties, by which steps in their chances, and at which prices."""
        from scipy.optimize import minimize

        gain = np.array([column.gain for column in columns]) / self._stake
        slopes = np.array([column.excess for column in columns]).reshape(len(columns), len(self._excess))

        def priced(step: Numbers) -> tuple[float, Numbers]:
            exponent = (self._excess + step @ slopes) / _SOFTNESS
            price = self._weight * np.exp(exponent.clip(max=_STEEPEST))
            return float(_SOFTNESS * price @ (1 + (exponent - _STEEPEST).clip(0)) - gain @ step), price

        def objective(step: Numbers) -> tuple[float, Numbers]:
            loss, price = priced(step)
            return loss, slopes @ price - gain

        step = np.zeros(len(columns))
        if columns:
            bounds = [(-column.rule.chance, 1 - column.rule.chance) for column in columns]
            step = minimize(objective, step, jac=True, method="SLSQP", bounds=bounds, options={"ftol": 1e-6}).x
        loss, price = priced(step)
        prices = np.zeros(self._counts.shape)
        prices[self._counts] = price * self._stake
        return -loss * self._stake, step, prices
