"""Applies rules to a model's own states, as shared plans, where its unfolding would be large."""

from fractions import Fraction

import numpy as np

from prism_resilience.language.program import Program
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Rows, join_rows, starts
from prism_resilience.progress import report
from prism_resilience.scheduler.rules.matching import PAIRS_AT_ONCE, Matcher
from prism_resilience.scheduler.rules.reading import Rules
from prism_resilience.scheduler.saved.sharing import MOST_SHARED, Wording, alone, share
from prism_resilience.scheduler.shared.plans import CellIndex, SharedPlans, all_cells, spent_in
from prism_resilience.scheduler.situations import situations


def share_rules(rules: Rules, program: Program, model: RepairModel, bound: Fraction, limit: int) -> SharedPlans | None:
    """As `apply_rules`, or None if the rules ask which error is under repair. Without draws they make one plan."""
    matcher = Matcher(rules, program, model, bound)
    memory = matcher.memory
    every = np.arange(model.space.states)
    if matcher.reads(*memory.error.values()) or rules.plans > MOST_SHARED:
        return None
    is_open = np.diff(model.space.choice_start) > 1
    idle, late = np.full((2, len(every)), -1)
    for rule, spent, met in ((idle, IDLE, ~model.error), (late, LATE, ~model.operational)):
        state = np.flatnonzero(is_open & met)
        rule[state] = matcher.first(situations(state, np.full(len(state), spent)))
    counts = matcher.reads(memory.spent, memory.late, memory.plan)
    cells = all_cells(model, bound, limit) if counts else CellIndex(every[:0], 0 * every, starts(0 * every))

    plans = max(rules.plans, 1)
    errors = np.flatnonzero(model.error)
    said = Wording(idle, late, cells, *_lineups(matcher, cells), plans, matcher.draws(errors, errors, len(every)))
    mixes = [rule.mix for rule in rules.rules]
    scheduler, misfit, used = share(model, bound, matcher.names, mixes, said, limit, usage=True)
    if misfit:
        raise matcher.misfit(misfit.at if counts else misfit.at._replace(spent=np.array([IDLE])), misfit.mix)
    assert used is not None
    matcher.warn_of_unused(used)
    return scheduler


def _lineups(matcher: Matcher, cells: CellIndex) -> tuple[Ints, Rows]:
    """Per cell a lineup, and those. A rule's number stands for its mix."""
    state, spent = spent_in(cells)
    plans = matcher.rules.plans if matcher.reads(matcher.memory.plan) else 1
    parts = [alone(np.arange(-1, len(matcher.rules.rules)))]
    lineup = []
    step = max(PAIRS_AT_ONCE // plans, 1)
    for first in range(0, len(state), step):
        report("Applying the rules", first, len(state))
        some = slice(first, first + step)
        drawn = np.arange(1, plans + 1)
        at = situations(state[some].repeat(plans), spent[some].repeat(plans), plan=np.tile(drawn, len(state[some])))
        rule = matcher.first(at).reshape(-1, plans)
        mixed = (rule != rule[:, :1]).any(axis=1)
        lineup.append(
            np.where(mixed, sum(len(part.start) - 1 for part in parts) + np.cumsum(mixed) - 1, rule[:, 0] + 1)
        )
        row, plan = np.nonzero(np.diff(rule[mixed], axis=1, prepend=-2))
        parts.append(Rows(starts(np.bincount(row)), plan, rule[mixed][row, plan]))
    return np.concatenate([state[:0], *lineup]), join_rows(parts)
