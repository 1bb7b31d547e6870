"""A local search over lists of rules, for the best resilient one of each length, by a penalty method.

It minimises a draft's *objective*: the availability that it loses, plus penalties for the errors that it repairs too
late and for its faults. An edit is proposed from the weight of each case and action, which is how often the case occurs
times what the action would change there, and is kept if the true objective falls. When none does, the penalties rise
where they are due, or else fall: the search keeps crossing the edge of resilience, where the best lists are.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from math import floor, log10
from typing import NamedTuple, TypeVar

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.runbook.drafts import CaseTable, Draft, DraftRule, EvaluatedDraft
from prism_resilience.runbook.edits import Editor, with_rule, without
from prism_resilience.runbook.growing import Grower
from prism_resilience.runbook.guide import unconstrained
from prism_resilience.runbook.imitation import Example, imitate
from prism_resilience.runbook.surrogate import PolicyFigures, certain

Option = TypeVar("Option")

FIRST_COIN = 0.01
FURTHER_COIN = 0.002
ENDING = 0.001
"""The share of the optimum that a coin must win, and a rule that ends where rules must forgive."""
_PATIENCE = 8
"""The edits in a row that may fail before the penalties change."""
_EXCURSION = 6
"""The changes of penalties that may bring no better draft before the search returns to the best."""
_WORK = 600_000
_SMALL = 25_000
"""The mean work that an edit may take, and the nodes beyond which that grows."""


class Incumbent(NamedTuple):
    draft: Draft
    availability: float
    endings: int


class Search:
    """`guide` is a good choice per node, and -1 where none is known. `example` is the optimum, seen from the cases."""

    def __init__(
        self, table: CaseTable, optimum: float, guide: Ints, example: Example, coins: bool, seed: int = 0
    ) -> None:
        self._table = table
        self._coins = coins
        self._optimum = optimum
        self._dice = np.random.default_rng(seed)
        surrogate = table.surrogate
        self._grower = Grower(table.words, self._dice)
        self._example = example
        self._editor = Editor(table, self._grower, self._dice)
        self.best: dict[int, Incumbent] = {}
        """By length, the best resilient draft so far."""
        self.scale = abs(optimum) or float(abs(surrogate.payoff).max()) or 1.0
        self._safest = PolicyFigures(surrogate, certain(surrogate.safe), surrogate.safe)
        self._guide = PolicyFigures(surrogate, certain(guide), surrogate.safe)
        self._unconstrained = unconstrained(self._guide)
        self._tried: set[Draft] = set()
        self._seen: set[Draft] = set()
        self._stand_in = surrogate.safe
        self._failures = 0
        self._changes = 0
        self._resume((), strict=True)

    def leader(self, most: float = np.inf) -> Incumbent | None:
        """The best with at most so many rules."""
        fitting = [entry for length, entry in sorted(self.best.items()) if length <= most]
        return max(fitting, key=self._merit, default=None)

    def front(self, most: int) -> list[Incumbent]:
        """The leaders for each length up to `most`, shortest first."""
        return [entry for length, entry in sorted(self.best.items()) if length <= most and entry is self.leader(length)]

    def loss(self, entry: Incumbent) -> float:
        """As a share of the optimum."""
        return (self._optimum - entry.availability) / self.scale

    def improve(self, most: int, edits: int) -> None:
        """Try so many edits, among the drafts of at most `most` rules."""
        while len(self._now.draft) > most:
            self._shorten()
        for _ in self._allowed(edits):
            with suppress(PrecisionError):
                self._failures = 0 if self._step(most) else self._failures + 1
            if self._failures >= _PATIENCE:
                self._change_penalties(most)

    def polish(self, most: int, edits: int) -> None:
        """Try the least changes to the best draft of at most `most` rules, until none of them helps."""
        leader: Incumbent | None = None
        waiting: list[Draft] = []
        for _ in self._allowed(edits):
            if (best := self.leader(most)) is not leader and best:
                leader = best
                waiting = [each for each in self._editor.neighbours(best.draft) if each not in self._seen]
                self._dice.shuffle(waiting)
            if not waiting:
                return
            self._seen.add(draft := waiting.pop())
            with suppress(PrecisionError):
                trial = self._trial(draft)
                coins = [draft.index(rule) for rule in trial.lean if rule.chance]
                if coins and trial.figures.sound:
                    self._tossed(trial, self._any(*coins))

    def _allowed(self, edits: int) -> Iterator[int]:
        """Counts to `edits`, but stops early where they are dear."""
        surrogate = self._table.surrogate
        most = surrogate.work + edits * _WORK * max(1, surrogate.unfolding.nodes / _SMALL) ** 0.5
        return takewhile(lambda _: surrogate.work < most, range(edits))

    def scale_budgets(self, factors: Numbers) -> None:
        """Let each requirement take so many times its risk, and forget the drafts that are then not resilient."""
        surrogate = self._table.surrogate
        surrogate.budgets = [
            each._replace(budget=each.budget * factor) for each, factor in zip(surrogate.budgets, factors, strict=True)
        ]
        leader = self.leader()
        drafts = [entry.draft for entry in self.best.values()]
        self.best.clear()
        self._seen.clear()
        for draft in drafts:
            self._trial(draft)
        self.start_from(leader.draft if leader else self._now.draft)

    def start_from(self, draft: Draft) -> None:
        self._resume(draft, strict=True)

    def _resume(self, draft: Draft, strict: bool) -> None:
        """With `strict` penalties, the search does not stray far from resilience."""
        surrogate = self._table.surrogate
        leader = self.leader()
        stake = max(self._optimum - leader.availability, 1e-6 * self.scale) if leader else self.scale
        errors = surrogate.unfolding.errors
        share = np.zeros(surrogate.unfolding.uncounted)
        often = self._guide.gradient.frequency[errors] + 1e-300
        share[errors] = often / often.sum() + 1 / max(len(errors), 1)
        # The optimum is concave in the budget, so this is the most that overspending by a whole budget can win.
        price = min(self._unconstrained.availability - self._optimum, self._optimum - self._safest.availability)
        penalty = stake * 10 if strict else max(price, 1e-2 * stake) * 10 ** self._dice.uniform(-0.5, 0.5)
        self._error_penalty = np.tile(penalty * share, (len(surrogate.budgets), 1))
        self._fault_penalty = np.full(surrogate.unfolding.nodes, stake * 0.1 / len(self._table.node))
        self._now = self._trial(draft)
        self._failures = 0
        self._changes = 0
        self._tried.clear()

    def _change_penalties(self, most: int) -> None:
        figures = self._now.figures
        leader = self.leader(most)
        self._failures = 0
        self._changes += 1
        self._tried.clear()
        if self._changes >= _EXCURSION * (1 if leader else 3):
            self._restart(most)
        elif figures.resilient:
            self._error_penalty /= 2
            self._fault_penalty /= 3
        else:
            self._error_penalty[figures.excess > 0] *= 4
            self._fault_penalty *= 1 if figures.sound else 2
            self._fault_penalty[figures.faulty & figures.met] *= 3

    def _restart(self, most: int) -> None:
        """Start afresh, from an imitation of the optimum or from a part of a good draft."""
        leader = self.leader(most)
        kind = self._dice.random()
        self._stand_in = self._any(self._guide if self.best else self._safest, self._safest).policy.choice
        if kind < 0.4:
            self.imitate(int(self._dice.integers(min(most, 3), min(most, 12) + 1)), self._any(False, bool(self.best)))
            return
        draft = leader.draft if leader else self._now.draft
        share = self._any(1, 1, 0.8, 0.6) if leader else self._any(0.5, 0)
        self._resume(tuple(rule for rule in draft if self._dice.random() < share), strict=not self.best)

    def imitate(self, most: int, coins: bool) -> None:
        draft = imitate(self._table, self._grower, self._example, most, coins and self._coins, self._dice)
        self._resume(draft, strict=False)
        for rule in self._now.lean:
            if rule.chance:
                self._now = self._tossed(self._now, self._now.draft.index(rule))

    def _shorten(self) -> None:
        draft = self._now.draft
        places = self._editor.least_useful(draft, self._weights())[:4]
        self._now = self._trial(min((self._trial(without(draft, place)) for place in places), key=self._objective).lean)

    def _step(self, most: int) -> bool:
        """Try an edit, and say whether it is kept."""
        coins = [place for place, rule in enumerate(self._now.draft) if rule.chance]
        if coins and self._dice.random() < 0.1:
            before = self._now
            self._now = self._tossed(self._now, self._any(*coins))
            return self._now is not before
        draft, rule = self._editor.edited(self._now.draft, self._weights(), most)
        if draft in self._tried or draft == self._now.draft or self._table.has_instant(draft):
            return False
        self._tried.add(draft)
        trial = EvaluatedDraft(self._table, draft, self._stand_in)
        if self._hopeless(trial):
            return False
        self._record(trial)
        if rule in trial.lean and self._wants_coin(trial, rule):
            trial = min(trial, self._tossed(trial, draft.index(rule)), key=self._objective)
        if self._objective(trial) >= self._objective(self._now):
            return False
        self._now = trial if trial.lean == trial.draft else self._trial(trial.lean)
        return True

    def _hopeless(self, trial: EvaluatedDraft) -> bool:
        """Whether it is worse by even a generous estimate of its availability, which saves solving for that."""
        now = self._now.figures
        new = trial.figures
        change = new.policy.taken(now.gradient.advantage) - now.policy.taken(now.gradient.advantage)
        if (change * new.met * ~now.met > 0).any():
            return False
        gains = now.gradient.frequency * change
        hope = 2 * gains[gains > 0].sum() + 0.5 * gains[gains < 0].sum()
        return bool(hope < min(self._penalties(trial) - self._penalties(self._now), FIRST_COIN * self.scale))

    def _wants_coin(self, trial: EvaluatedDraft, rule: DraftRule) -> bool:
        """Whether the rule has one, or is too bold to be followed always and gains enough to be followed at times."""
        leader = self.leader()
        if leader is None or not (self._coins and trial.figures.sound and self._table.surrogate.budgets):
            return False
        gain = trial.figures.availability - min(leader.availability, self._now.figures.availability)
        return bool(rule.chance) or (not trial.figures.resilient and gain > FIRST_COIN * self.scale)

    def _tossed(self, trial: EvaluatedDraft, place: int) -> EvaluatedDraft:
        """With a coin at this rule whose chance is at the edge of resilience, which the secant method finds."""
        rule = trial.draft[place]
        rest = without(trial.draft, place)
        if not rule.chance:
            # The other side is what would mostly be done without the rule, or else the safe thing.
            table = self._table
            decided = trial.rule == place
            last = rule.action if table.otherwise < 0 else table.otherwise
            actions = np.array([*(each.action for each in trial.draft), last])[trial.next_rule[decided]]
            safe = (table.choice[:, decided] == table.surrogate.safe[table.node[decided]]).argmax(axis=0)
            actions = actions if (actions != rule.action).any() else safe
            if not (actions != rule.action).any():
                return trial
            rule = rule._replace(other=int(np.bincount(actions[actions != rule.action]).argmax()))
        trials = {rule.chance: trial}
        chance = 0.7 if rule.chance < 0.5 else 0.3
        while chance not in trials and len(trials) < 4:
            previous, before = next(reversed(trials.items()))
            now = trials[chance] = self._trial(with_rule(rest, place, rule._replace(chance=chance)))
            chance = _edge(previous, before.figures, chance, now.figures)
        return min(trials.values(), key=self._objective)

    def _trial(self, draft: Draft) -> EvaluatedDraft:
        return self._record(EvaluatedDraft(self._table, draft, self._stand_in))

    def _record(self, trial: EvaluatedDraft) -> EvaluatedDraft:
        if trial.figures.resilient and not self._table.has_instant(trial.lean):
            entry = Incumbent(trial.lean, trial.figures.availability, trial.endings)
            known = self.leader(len(trial.lean))
            if known is None or self._merit(entry) > self._merit(known):
                self.best[len(entry.draft)] = entry
                self._changes = 0
        return trial

    def _merit(self, entry: Incumbent) -> float:
        return entry.availability - self._complexity(entry.draft, entry.endings)

    def _complexity(self, draft: Draft, endings: int) -> float:
        """Each rule and term must win back a small share of what is still lost."""
        lost = self._optimum - max((entry.availability for entry in self.best.values()), default=self._optimum)
        effort = sum(1 + sum(self._table.words.features[term.feature].effort for term in rule.terms) for rule in draft)
        coins = sum(rule.chance > 0 for rule in draft)
        tossing = FIRST_COIN + FURTHER_COIN * (coins - 1) if coins else 0
        return effort * (2e-3 * max(lost, 0) + 1e-10 * self.scale) + (tossing + ENDING * endings) * self.scale

    def _objective(self, trial: EvaluatedDraft) -> float:
        return self._penalties(trial) - trial.figures.availability

    def _penalties(self, trial: EvaluatedDraft) -> float:
        figures = trial.figures
        penalties = (self._error_penalty * np.maximum(figures.excess, 0)).sum()
        penalties += self._fault_penalty[figures.faulty & figures.met].sum()
        return float(penalties + self._complexity(trial.lean, trial.endings))

    def _weights(self) -> Numbers:
        """Per action and case, an estimate of the objective that the action saves. The last row is for no decision.

        First-order estimates miss what only several changes together achieve. So the view varies: it mixes in other
        policies, and counts errors that are merely close to their budget.
        """
        surrogate = self._table.surrogate
        node = self._table.node
        choice = self._table.choice
        figures = self._now.figures
        gradient = figures.gradient
        other = self._any(self._guide, self._unconstrained).gradient
        frequency = gradient.frequency + self._any(0, 0, 0.1, 1) * other.frequency
        advantage = self._any(gradient, gradient, gradient, other).advantage
        weight = (frequency[node] + self._any(0, 1e-3) * frequency.mean()) * advantage[choice]
        margin = self._any(1e-9, 0.03, 0.2, 0.6)
        risks = self._any(*[figures] * 4, self._safest).gradient.risks
        for j, limit in enumerate(surrogate.budgets):
            pressure = (1 + figures.excess[j] / margin).clip(0, 1) * self._error_penalty[j] / abs(limit.budget)
            if self._any(True, False, figures.resilient):
                risk = gradient.added_risk(j, frequency + 1e-3 * frequency.mean(), risks[j])
                weight = self._at_a_price(weight, risk[choice])
            elif pressure.any():
                weight -= gradient.added_risk(j, pressure, risks[j])[choice] * self._any(0.3, 1, 1, 3)
        penalty = self._fault_penalty[node] * np.where(
            figures.met[node], 1, self._any(0, 0.01, 0.3) * surrogate.viable[node]
        )
        wrong = ~surrogate.usable[choice] | (figures.faulty[node] & (choice == self._now.policy.choice[node]))
        weight = np.where(wrong | (choice < 0), -penalty, weight)
        return np.vstack((weight, -penalty if self._table.otherwise < 0 else weight[self._table.otherwise]))

    def _at_a_price(self, weight: Numbers, risk: Numbers) -> Numbers:
        """The weights less the risks, at a price at which only some of the trades between the two are worth making."""
        trades = (self._table.choice >= 0) & (weight * risk > 0) & (abs(risk) > 1e-9 * abs(risk).max())
        if not trades.any():
            return weight
        running = np.cumsum(abs(weight[trades]))
        picked = np.searchsorted(running, self._dice.random(self._any(1, 3, 10)) * running[-1])
        price = (weight[trades][picked] / risk[trades][picked]).max() * self._dice.uniform(0.7, 1.2)
        return np.asarray(weight - price * risk)

    def _any(self, *options: Option) -> Option:
        return options[int(self._dice.random() * len(options))]


def _edge(chance: float, one: PolicyFigures, other_chance: float, other: PolicyFigures) -> float:
    """The most profitable chance at which no risk is above its budget, if risks are linear in it. It has two digits."""
    both = np.isfinite(one.excess) & np.isfinite(other.excess)
    excess = other.excess[both]
    slope = (excess - one.excess[both]) / (other_chance - chance)
    direction = 1 if (other.availability - one.availability) * (other_chance - chance) > 0 else -1
    rising = direction * slope > 1e-9
    if not rising.any():
        return other_chance
    edge = other_chance + direction * float((-excess[rising] / abs(slope[rising])).min())
    if not 1e-4 < edge < 1 - 1e-4:
        return other_chance
    digits = max(2, -floor(log10(min(edge, 1 - edge))))
    rounded = direction * floor(direction * edge * 10**digits + 1e-9) / 10**digits
    return float(rounded) if 0 < rounded < 1 else other_chance
