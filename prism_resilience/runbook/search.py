"""A local search over lists of rules, for the best resilient one of each length, by a penalty method.

It minimises a draft's *objective*: the availability that it loses, plus penalties for the errors that it repairs too
late and for its faults. An edit is proposed from the weight of each case and action, which is how often the case occurs
times what the action would change there, and is kept if the true objective falls. When none does, the penalties rise
where they are due, or else fall: the search keeps crossing the edge of resilience, where the best lists are.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import takewhile
from typing import NamedTuple, TypeVar

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.graph import mask
from prism_resilience.runbook.coins import CoinSlopes
from prism_resilience.runbook.drafts import CaseTable, Draft, DraftRule, EvaluatedDraft
from prism_resilience.runbook.edits import Editor, with_rule, without
from prism_resilience.runbook.growing import Grower
from prism_resilience.runbook.guide import unconstrained
from prism_resilience.runbook.imitation import Example, imitate
from prism_resilience.runbook.splitting import Splitter
from prism_resilience.runbook.style import noticeable
from prism_resilience.runbook.surrogate import PolicyFigures, certain

Option = TypeVar("Option")

FIRST_COIN = 0.01
FURTHER_COIN = 0.001
"""The share of the optimum that a coin must win."""
_PATIENCE = 8
"""The edits in a row that may fail before the penalties change."""
_EXCURSION = 6
"""The changes of penalties that may bring no better draft before the search returns to the best."""
_IMITATING = 0.2
"""The share of the edits to a resilient draft that imitate the optimum."""
_EACH_ERROR = 0.3
"""A rare error must be on time too, so an imitation gives this much weight to all errors alike."""
_EDITS_PER_SPLIT = 10
_IDLE_SPLITS = 2
"""The work of a round of splitting, and how many in a row may change nothing."""
_PUT_OFF = 8
"""The first rules of a draft, of which each is tried with a later start."""
_NEWTON = 5
"""The most drafts that are tried for the chances of some coins."""
_FAR = 0.1
"""An excess that is not worth a further try, if the best chances leave it."""
_DOUBT = 0.02
"""An inexact surrogate's own optimum is taken to win at least this share of what a draft loses to the requirements."""
_WORK = 600_000
_SMALL = 25_000
"""The mean work that an edit may take, and the nodes beyond which that grows."""


class Incumbent(NamedTuple):
    draft: Draft
    availability: float
    endings: int


class DraftSearch:
    """`guide` is a good choice per node, and -1 where none is known. `example` is the optimum, seen from the cases."""

    def __init__(
        self, table: CaseTable, optimum: float, guide: Ints, example: Example, coins: bool, is_exact: bool
    ) -> None:
        self._doubt = 0 if is_exact else _DOUBT
        self._table = table
        self._coins = coins
        self._slopes = lru_cache(2)(partial(CoinSlopes, table))
        self._optimum = optimum
        self._dice = np.random.default_rng(0)
        surrogate = table.surrogate
        self._grower = Grower(table.words, self._dice)
        self._editor = Editor(table, self._grower, self._dice)
        self.best: dict[int, Incumbent] = {}
        """By length, the best resilient draft so far."""
        self.scale = abs(optimum) or float(abs(surrogate.payoff).max()) or 1.0
        self._ending = noticeable(optimum, float(surrogate.unfolding.model.largest_payoff)) + 1e-9 * self.scale
        self._safest = PolicyFigures(surrogate, certain(surrogate.safe), surrogate.safe)
        self._guide = PolicyFigures(surrogate, certain(guide), surrogate.safe)
        self._example = example._replace(weight=example.weight + _EACH_ERROR * self._even_visits(example.weight))
        self._unconstrained = unconstrained(self._guide)
        self._tried: set[Draft] = set()
        self._seen: set[Draft] = set()
        self._stand_in = surrogate.safe
        self._failures = 0
        self._changes = 0
        self._now: EvaluatedDraft
        self._resume((), strict=True)

    def _even_visits(self, weight: Numbers) -> Numbers:
        """Per case that has a `weight`, the guide's visits if all errors were equally frequent, at the same total."""
        unfolding = self._table.surrogate.unfolding
        roots = mask(unfolding.nodes, unfolding.root[unfolding.errors])
        visits = self._guide.gradient.blocks.visits(roots * 1.0)[self._table.node] * (weight > 0)
        return np.asarray(visits * weight.sum() / (visits.sum() or 1) * (not self._table.surrogate.pooled))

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

    def split(self, most: int, rounds: int) -> None:
        """Split the present draft's rules into parts with coins of their own. A later round may mend an earlier."""
        stake = max(self._unconstrained.availability - self._optimum, 1e-9 * self.scale)
        idle = 0
        with suppress(PrecisionError):
            for _ in self._allowed(rounds, _EDITS_PER_SPLIT):
                now = self._now if self._now.lean == self._now.draft else self._trial(self._now.lean)
                splitter = Splitter(self._table, now, stake * self._any(0.3, 1))
                room = max(most - len(now.draft), 0)
                draft = splitter.split(self._grower, self._dice, self._any(3, 6, 9), room, FURTHER_COIN * self.scale)
                idle = idle + 1 if draft == now.draft else 0
                if idle >= _IDLE_SPLITS:
                    return
                self._now = self._at_the_edge(self._trial(draft))

    def polish(self, most: int, edits: int) -> None:
        """Try the least changes to the best draft of at most `most` rules, until none of them helps."""
        leader: Incumbent | None = None
        waiting: list[Draft] = []
        for _ in self._allowed(edits):
            if (best := self.leader(most)) is not leader and best:
                leader = best
                with suppress(PrecisionError):
                    self._spending_slack(self._trial(best.draft))
                waiting = [each for each in self._editor.neighbours(best.draft) if each not in self._seen]
                self._dice.shuffle(waiting)
            if not waiting:
                return
            self._seen.add(draft := waiting.pop())
            with suppress(PrecisionError):
                trial = self._trial(draft)
                if trial.figures.sound:
                    self._at_the_edge(trial)
                assert leader is not None
                for place in [place for place, rule in enumerate(draft) if rule not in leader.draft]:
                    self._put_off(trial, place)

    def _put_off(self, trial: EvaluatedDraft, place: int) -> EvaluatedDraft:
        """With a rule starting as late as is resilient and gains. The steps double until one fails, and then halve."""
        steps = 1
        growing = True
        while steps and trial.figures.resilient:
            draft = self._editor.later(trial.draft, place, steps)
            later = self._trial(draft) if draft else trial
            if later.figures.resilient and later.figures.availability > trial.figures.availability:
                trial = later
            else:
                growing = False
            steps = 2 * steps if growing else steps // 2
        return trial

    def _spending_slack(self, trial: EvaluatedDraft) -> EvaluatedDraft:
        """With the rule put off that gains most by that."""
        places = range(len(trial.draft))[:_PUT_OFF] if self._table.words.clock >= 0 else ()
        return min((trial, *(self._put_off(trial, place) for place in places)), key=self._objective)

    def _allowed(self, edits: int, size: int = 1) -> Iterator[int]:
        """Counts to `edits`, each as large as `size` usual ones, but stops early where they are dear."""
        surrogate = self._table.surrogate
        most = surrogate.work + edits * size * _WORK * max(1, surrogate.unfolding.nodes / _SMALL) ** 0.5
        return takewhile(lambda _: surrogate.work < most, range(edits))

    def forget(self, entry: Incumbent) -> None:
        del self.best[len(entry.draft)]

    def scale_budgets(self, factors: Numbers) -> None:
        """Let each requirement take so many times its risk, and forget the drafts that are then not resilient."""
        surrogate = self._table.surrogate
        surrogate.budgets = [
            each._replace(budget=each.budget + abs(each.budget) * (factor - 1))
            for each, factor in zip(surrogate.budgets, factors, strict=True)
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

    def imitate(self, most: int, coins: bool, strict: bool = False) -> None:
        draft = imitate(self._table, self._grower, self._example, most, coins and self._coins, self._dice)
        self._resume(draft, strict)
        self._now = self._at_the_edge(self._now)

    def _shorten(self) -> None:
        draft = self._now.draft
        places = self._editor.least_useful(draft, self._weights())[:4]
        self._now = self._trial(min((self._trial(without(draft, place)) for place in places), key=self._objective).lean)

    def _step(self, most: int) -> bool:
        """Try an edit, and say whether it is kept. The coins make up for the risk that it adds or saves."""
        now = self._now
        slopes = self._slopes(now) if any(rule.chance for rule in now.draft) else None
        if slopes and self._dice.random() < 0.05:
            self._now = self._at_the_edge(now)
            return self._now is not now
        draft, rule = self._proposal(most)
        if draft in self._tried or draft == now.draft or self._table.is_fleeting(draft):
            return False
        self._tried.add(draft)
        trial = EvaluatedDraft(self._table, draft, self._stand_in)
        if self._frees_slack(trial) and self._objective(later := self._spending_slack(trial)) < self._objective(now):
            self._now = self._trial(later.lean)
            return True
        forecast = slopes.forecast(trial.figures.excess) if slopes else None
        relief = 0.0
        if forecast:
            relief = forecast.gain + self._late(trial.figures.excess) - self._late(forecast.excess)
        mends = self._coins and self._late(trial.figures.excess) < self._late(now.figures.excess)
        if not (mends or (rule and rule.chance)) and self._hopeless(trial, max(relief, 0)):
            return False
        trials = [self._record(trial)]
        if slopes and forecast and relief > 0 and self._objective(trial) - relief < self._objective(now):
            trials.append(self._at_the_edge(self._trial(slopes.with_chances(draft, forecast.chances))))
        if rule in trial.lean and (narrower := self._narrowed(trial, draft.index(rule))):
            trials.append(self._at_the_edge(self._trial(narrower)))
        if rule in trial.lean and self._wants_coin(trial, rule):
            trials.append(self._with_coin(trial, draft.index(rule)))
        trial = min(trials, key=self._objective)
        if self._objective(trial) >= self._objective(now):
            return False
        self._now = trial if trial.lean == trial.draft else self._trial(trial.lean)
        return True

    def _frees_slack(self, trial: EvaluatedDraft) -> bool:
        """Whether it is safer than the present draft, so that some rule that must forgive may now start later."""
        if self._table.words.clock < 0 or not trial.figures.resilient:
            return False
        before, after = (each.figures.excess.max(axis=1, initial=-1) for each in (self._now, trial))
        return bool(((before > -_FAR) & (after < before - _FAR / 5)).any())

    def _proposal(self, most: int) -> tuple[Draft, DraftRule | None]:
        """An edit and its new rule. Slopes do not tell where a coin belongs, and the optimum does."""
        draft = self._now.draft
        if len(draft) >= most or not self._now.figures.resilient or self._dice.random() > _IMITATING:
            return self._editor.edited(draft, self._weights(), most)
        longer = imitate(self._table, self._grower, self._example, len(draft) + 1, self._coins, self._dice, draft)
        return longer, next((rule for rule in longer if rule not in draft), None)

    def _hopeless(self, trial: EvaluatedDraft, relief: float) -> bool:
        """Whether it is worse by even a generous estimate of its availability, which saves solving for that."""
        now = self._now.figures
        new = trial.figures
        change = new.policy.taken(now.gradient.advantage) - now.policy.taken(now.gradient.advantage)
        if (change * new.met * ~now.met > 0).any():
            return False
        gains = now.gradient.frequency * change
        hope = 2 * gains[gains > 0].sum() + 0.5 * gains[gains < 0].sum()
        worse = self._penalties(trial) - relief - self._penalties(self._now)
        return bool(hope < min(worse, self._next_coin(self._now.draft)))

    def _narrowed(self, trial: EvaluatedDraft, place: int) -> Draft | None:
        """With a rule that gains, but makes some errors late, kept away from the cases that their repairs meet."""
        table = self._table
        unfolding = table.surrogate.unfolding
        now = self._now.figures
        new = trial.figures
        harmed = (new.excess > np.maximum(now.excess, 0) + FLOATING.check).any(axis=0)
        if table.surrogate.pooled or not harmed.any() or new.availability <= now.availability:
            return None
        every, harmful = (
            now.gradient.blocks.visits(mask(unfolding.nodes, unfolding.root[errors]) * 1.0)[table.node]
            for errors in (unfolding.errors, np.flatnonzero(harmed))
        )
        decided = trial.rule == place
        often = now.gradient.frequency[table.node] * decided * (harmful < 0.1 * every)
        kept_out = harmful * decided * (harmful >= 0.1 * every)
        if not (often.any() and kept_out.any()):
            return None
        rule = trial.draft[place]
        terms = self._grower.grow(often / often.sum() - 30 * kept_out / kept_out.sum(), rule.terms)
        draft = with_rule(without(trial.draft, place), place, rule._replace(terms=terms))
        return None if draft in self._tried else draft

    def _next_coin(self, draft: Draft) -> float:
        return self.scale * (FURTHER_COIN if any(rule.chance for rule in draft) else FIRST_COIN)

    def _wants_coin(self, trial: EvaluatedDraft, rule: DraftRule) -> bool:
        """Whether the rule has one, or is better followed only at times: it is too bold, or needlessly careful."""
        leader = self.leader()
        if leader is None or not (self._coins and trial.figures.sound and self._table.surrogate.budgets):
            return False
        gain = trial.figures.availability - max(leader.availability, self._now.figures.availability)
        price = self._next_coin(trial.draft)
        is_bold = not trial.figures.resilient and gain > price
        now = self._now.figures
        saves_risk = self._late(trial.figures.excess) < self._late(now.excess)
        is_careful = saves_risk and now.availability - trial.figures.availability > 2 * price
        return bool(rule.chance) or is_bold or is_careful

    def _with_coin(self, trial: EvaluatedDraft, place: int) -> EvaluatedDraft:
        """With a coin at this rule. Its other side is what would mostly be done without the rule, or the safe thing."""
        rule = trial.draft[place]
        if rule.chance:
            return self._at_the_edge(trial)
        table = self._table
        decided = trial.rule == place
        last = rule.action if table.otherwise < 0 else table.otherwise
        actions = np.array([*(each.action for each in trial.draft), last])[trial.next_rule[decided]]
        safe = (table.choice[:, decided] == table.surrogate.safe[table.node[decided]]).argmax(axis=0)
        actions = actions if (actions != rule.action).any() else safe
        if not (differs := actions != rule.action).any():
            return trial
        often = self._now.figures.gradient.frequency[table.node[decided]] + 1e-300
        rule = rule._replace(other=int(np.bincount(actions[differs], often[differs]).argmax()), chance=0.5)
        return self._at_the_edge(self._trial(with_rule(without(trial.draft, place), place, rule)))

    def _at_the_edge(self, trial: EvaluatedDraft) -> EvaluatedDraft:
        """With the chances of its coins at the edge of resilience, by Newton's method."""
        trials = {trial.draft: trial}
        while len(trials) < _NEWTON and any(rule.chance for rule in trial.draft):
            slopes = self._slopes(trial)
            forecast = slopes.forecast(trial.figures.excess)
            draft = slopes.with_chances(trial.draft, forecast.chances)
            if draft in trials or (len(trials) > 1 and forecast.excess.max(initial=0) > _FAR):
                break
            trial = trials[draft] = self._trial(draft)
            # A coin that a step has used up has no slope by which to come back.
            if not (trial.figures.resilient or (short := slopes.short_of(forecast.chances)) is None):
                draft = slopes.with_chances(slopes.draft, short)
                trial = trials[draft] = self._trial(draft)
        return min(trials.values(), key=self._objective)

    def _trial(self, draft: Draft) -> EvaluatedDraft:
        return self._record(EvaluatedDraft(self._table, draft, self._stand_in))

    def _record(self, trial: EvaluatedDraft) -> EvaluatedDraft:
        if trial.figures.resilient and not self._table.is_fleeting(trial.lean):
            entry = Incumbent(trial.lean, trial.figures.availability, trial.endings)
            room = self._doubt * max(self._unconstrained.availability - entry.availability, 0)
            self._optimum = max(self._optimum, entry.availability + room) if room else self._optimum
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
        return effort * (2e-3 * max(lost, 0) + 1e-10 * self.scale) + tossing * self.scale + endings * self._ending

    def _objective(self, trial: EvaluatedDraft) -> float:
        return self._penalties(trial) - trial.figures.availability

    def _penalties(self, trial: EvaluatedDraft) -> float:
        figures = trial.figures
        penalties = self._late(figures.excess) + self._fault_penalty[figures.faulty & figures.met].sum()
        return float(penalties + self._complexity(trial.lean, trial.endings))

    def _late(self, excess: Numbers) -> float:
        return float((self._error_penalty * np.maximum(excess, 0)).sum())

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
        priced = self._any(True, False, False, figures.resilient)
        strictness = self._any(0.3, 1, 3, 30)
        for j, limit in enumerate(surrogate.budgets):
            pressure = (1 + figures.excess[j] / margin).clip(0, 1) * self._error_penalty[j] / abs(limit.budget)
            if priced:
                risk = gradient.added_risk(j, frequency + 1e-3 * frequency.mean(), risks[j])
                weight = self._at_a_price(weight, risk[choice])
            elif pressure.any():
                weight -= gradient.added_risk(j, pressure, risks[j])[choice] * strictness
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
