"""From a scheduler's problem to the cases of a search, and from a draft back to a scheduler with its true figures."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np

from prism_resilience.analysis.applying import Target, apply, apply_in_time
from prism_resilience.analysis.frequencies import occurrences
from prism_resilience.errors import InputError, LimitError, PrecisionError, ResilienceWarning
from prism_resilience.model.unfolding import LATE, Unfolding, unfold
from prism_resilience.numeric.arrays import Ints, entries, owners
from prism_resilience.progress import report
from prism_resilience.runbook.cells import in_cells
from prism_resilience.runbook.coarse import coarsened
from prism_resilience.runbook.drafts import CaseTable, Draft, DraftRule, EvaluatedDraft
from prism_resilience.runbook.style import Style, Thresholds
from prism_resilience.runbook.surrogate import Surrogate
from prism_resilience.runbook.thresholds import is_resilient, with_best_thresholds
from prism_resilience.runbook.vocabulary import Vocabulary
from prism_resilience.scheduler.controlled import Controlled, StatedRule
from prism_resilience.scheduler.files import RuleFile
from prism_resilience.scheduler.naming import Mix, name_choices
from prism_resilience.scheduler.rules.stating import as_rules
from prism_resilience.scheduler.saved.placing import open_nodes
from prism_resilience.scheduler.situations import at_nodes

MOST_NODES = 3_000_000
"""Of a state with a spent cost. Each edit solves a chain on them."""
_MOST_BRANCHES = 8_000_000
"""Of the states of a repair, times the totals of cost. With more, the search is on a coarse model."""
_COARSE_NODES = 16_000
_COARSE_STATES = 400
"""Its states times those totals, and the states that it may have in any case."""
_SHORTEST = Fraction(1, 5)
"""The share of the least bound for which a rule that must forgive holds, if it ends."""
SMALLER = "Look for rules on a smaller model, and check them on this one with verify."


def reads_real_time(controlled: Controlled) -> bool:
    """Whether cost accrues, and no ticks stand in for it."""
    clock = controlled.scheduler.clock
    return clock.accrues and clock.tick_rate is None


def always_readable(controlled: Controlled, style: Style) -> list[str]:
    """The memory and the actions that are due."""
    memory = controlled.memory
    uniformised = controlled.scheduler.clock.uniformised
    names = [memory.pending]
    if style.real_clock or not reads_real_time(controlled):
        names += [memory.late, memory.spent]
    if uniformised:
        names += [*uniformised.timed.due.values(), *filter(None, [uniformised.lumps])]
    return names


def must_forgive(controlled: Controlled, style: Style) -> bool:
    """Whether rules are for a person, who cannot be asked to act at one moment alone."""
    return reads_real_time(controlled) or not style.coins


class RuleSpace:
    """The lists of rules in one `style`, for the problem that `given` answers. `limit` is that on unfolded states."""

    def __init__(self, given: Controlled, style: Style, limit: int) -> None:
        self._given = given
        self._limit = limit
        uniformised = given.scheduler.clock.uniformised
        self._cells: list[Fraction] | None = None
        if uniformised and reads_real_time(given):
            surrogate, self._cells = in_cells(uniformised.timed, given.promise, MOST_NODES)
        elif coarse := self._coarse():
            surrogate = coarse
        else:
            surrogate = Surrogate.counting(self._checked_unfolding(), given.promise)
        self._is_coarse = surrogate.unfolding.model.space.states < given.repair.space.states
        self._thresholds: Thresholds | None = None
        self._forgiving = must_forgive(given, style)
        unfolding = surrogate.unfolding
        names = name_choices(given.model.program, unfolding.model.space)
        node = np.flatnonzero(open_nodes(unfolding))
        first, offered = entries(unfolding.mdp.choice_start, node)
        used, action = np.unique(names.usual[unfolding.origin[offered]], return_inverse=True)
        if len(used) * len(node) > 20 * MOST_NODES:
            raise LimitError(f"{len(used):,} actions in {len(node):,} cases are too many to search for short rules.")
        choice = np.full((len(used), len(node)), -1)
        choice[action, owners(first)] = offered
        self._actions = [names.names[name] for name in used.tolist()]
        words = self._vocabulary(surrogate, node, style)
        named = np.array([words.where_named(name, row >= 0) for name, row in zip(self._actions, choice, strict=True)])
        # People are told when to start an action, so holding back is what the last rule alone says.
        hold = uniformised.timed.hold if uniformised and self._forgiving and style.most > 1 else None
        otherwise = self._actions.index(hold) if hold in self._actions else -1
        self.table = CaseTable(surrogate, words, node, choice, named.reshape(choice.shape), otherwise)
        self.reserved = int(otherwise >= 0)
        """The rules that a list has beyond those of its draft."""

    @property
    def is_exact(self) -> bool:
        """Whether the surrogate has the model's states, and counts the spent cost as the rules will."""
        return self._cells is None and not self._is_coarse

    def judged(self, draft: Draft) -> Controlled | None:
        """The scheduler that the draft's own words state, if the usual evaluation finds it resilient."""
        if (stated := self.stated(draft)) is None:
            return None
        if self._thresholds:
            spent = self._given.memory.spent
            return with_best_thresholds(stated, spent, self.evaluated, self._thresholds, moving=bool(self._cells))
        controlled = self.evaluated(stated)
        return controlled if controlled and is_resilient(controlled) else None

    def stated(self, draft: Draft) -> list[StatedRule] | None:
        """None if the vocabulary has no words for it."""
        table = self.table
        if self.reserved:
            # Rules for different actions never match at once.
            draft = tuple(sorted(draft, key=lambda rule: rule.action))
            trial = EvaluatedDraft(table, draft, table.surrogate.safe)
            if (trial.rule[trial.figures.met[table.node]] == len(draft)).any():
                draft = (*draft, DraftRule((), table.otherwise))
        stated = []
        for rule in draft:
            mix: Mix = ((self._actions[rule.action], 1 - (chance := Fraction(repr(rule.chance)))),)
            mix += ((self._actions[rule.other], chance),) if chance else ()
            actions = {self._actions[each]: table.offered[each] for each in (rule.action, rule.other)[: len(mix)]}
            if (when := table.words.condition(rule.terms, actions)) is None:
                return None
            stated.append(StatedRule(when, tuple(sorted(mix, key=lambda side: -side[1]))))
        return stated

    def evaluated(self, stated: Sequence[StatedRule]) -> Controlled | None:
        """As a user's file of these rules would be. None if floating point cannot tell."""
        given = self._given
        file = RuleFile(as_rules(stated))
        uniformised = given.scheduler.clock.uniformised
        # Rules for a coarse model may not fit a state that it has merged away.
        with warnings.catch_warnings(), suppress(PrecisionError, *[InputError] * self._is_coarse):
            warnings.simplefilter("ignore", ResilienceWarning)
            if uniformised and self._cells:
                return apply_in_time(file, uniformised.timed, given.selection, given.promise, self._limit)
            model = uniformised or given.model
            return apply(file, Target(model, given.repair, given.selection, given.promise, self._limit, self._unfolded))
        return None

    def _unfolded(self, bound: Fraction) -> Unfolding:
        return self._given.scheduler.unfolding(self._limit) if self._is_coarse else self.table.surrogate.unfolding

    def _coarse(self) -> Surrogate | None:
        """One on merged states, if the model has many and each edit would take too long on them."""
        given = self._given
        model = given.repair
        mdp = model.space.mdp
        totals = int(given.bound / model.cost_unit) + 1
        in_repairs = int(np.diff(mdp.branch_start[mdp.choice_start])[~model.operational].sum())
        most = max(_COARSE_NODES // totals, _COARSE_STATES)
        if given.scheduler.clock.uniformised or in_repairs * totals <= _MOST_BRANCHES or model.space.states <= 2 * most:
            return None
        report("Merging rare states")
        met = occurrences(given.scheduler)
        often = np.bincount(met.at.state, met.share, model.space.states)
        names = name_choices(given.model.program, model.space).usual
        if (small := coarsened(model, given.promise, names, often, given.availability, most)) is None:
            return None
        return Surrogate.counting(unfold(small[0], given.bound, self._limit), small[1])

    def _checked_unfolding(self) -> Unfolding:
        unfolding = self._given.scheduler.unfolding(self._limit)
        if unfolding.nodes > MOST_NODES:
            raise LimitError(
                f"--max-rules takes up to {MOST_NODES:,} pairs of a state and a spent cost, and this model has "
                f"{unfolding.nodes:,}. {SMALLER}"
            )
        return unfolding

    def _vocabulary(self, surrogate: Surrogate, node: Ints, style: Style) -> Vocabulary:
        given = self._given
        memory = given.memory
        at = at_nodes(surrogate.unfolding, node)
        values = {name: column[at.state] for name, column in surrogate.unfolding.model.space.values.items()}
        own = always_readable(given, style)
        values |= memory.values(at, {memory.pending, memory.late}.intersection(own))
        edges = self._cells
        if edges and memory.spent in own:
            values[memory.spent] = np.where(at.spent == LATE, len(edges) - 1, np.maximum(at.spent, 0))
        elif self._forgiving and not edges:
            totals, values[memory.spent] = np.unique(memory.units(at.spent), return_inverse=True)
            edges = [total * memory.unit for total in totals.tolist()]
        elif not edges:
            values |= memory.values(at, [memory.spent])
        readable = None if style.observed is None else {*style.observed, *own}
        if self._is_coarse:
            # Of a merged state only the variables are known, and only up to the ends of their ranges.
            readable = set(values) & (readable or set(values))
        if edges:
            shortest = _SHORTEST * min(each.bound for each in given.promise.requirements)
            uniformised = given.scheduler.clock.uniformised
            self._thresholds = Thresholds(edges, shortest, bool(uniformised and uniformised.timed.hold))
        return Vocabulary(given.model.program, values, memory.spent, readable, self._thresholds, self._is_coarse)
