"""Applies rules that read a real clock. Between two thresholds they decide alike, so each cell is tried once."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_resilience.epochs.cells.grid import MOST_CELLS, START, Edge
from prism_resilience.errors import LimitError
from prism_resilience.language.traversal import names_in
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints
from prism_resilience.progress import report
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.scheduler.rules.matching import PAIRS_AT_ONCE, Matcher
from prism_resilience.scheduler.rules.reading import Rules
from prism_resilience.scheduler.rules.thresholds import comparisons, roots
from prism_resilience.scheduler.saved.real_clock import ClockWording, by_errors, on_clock, switches_of
from prism_resilience.scheduler.situations import NO_PLAN, situations


def clock_rules(rules: Rules, timed: TimedModel, bound: Fraction) -> RealClockScheduler:
    """As `apply_rules`. Errors that the rules tell apart get plans of their own."""
    model = timed.jumps
    late_from = Edge(bound, above=True)
    matcher = Matcher(rules, timed.program, model, bound, edges=(START, late_from))
    is_open = np.diff(model.space.choice_start) > 1
    deciding = np.flatnonzero(is_open & timed.repairing)
    errors = np.flatnonzero(model.error)
    told_apart = [name for name, own in matcher.memory.error.items() if matcher.reads(own)]
    keys = np.column_stack([0 * errors, *(model.space.values[name][errors] for name in told_apart)])
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # Per plan, the error and the plan that the rules read.
    memories = [(error, NO_PLAN) for error in errors[first].tolist()]
    if rules.plans:
        memories = [(-1, plan + 1) for plan in range(rules.plans)]

    thresholds = _thresholds(matcher, deciding, memories)
    edges = tuple(sorted({START, late_from, *(Edge(each, above) for each in thresholds for above in (False, True))}))
    matcher.memory = replace(matcher.memory, edges=edges)
    idle, late = np.full((2, len(is_open)), -1)
    for rule, spent, state in ((idle, IDLE, np.flatnonzero(is_open & ~model.error)), (late, LATE, deciding)):
        rule[state] = matcher.first(situations(state, np.full(len(state), spent)))
    found = [np.zeros((4, 0), np.int64)]
    for plan, (error, drawn) in enumerate(memories):
        report("Applying the rules", plan, len(memories))
        state, edge, rule = _changes(matcher, deciding, error, drawn, edges.index(late_from))
        found.append(np.array([np.full(len(state), plan), state, edge, rule]))
    plan_of, state, edge, rule = np.hstack(found)
    switches = switches_of(plan_of, state, edge, rule, late)
    said = ClockWording(idle, late, edges, switches, matcher.draws(errors, errors, len(is_open)))
    if told_apart:
        said = by_errors(said, errors, kind.ravel())

    scheduler, misfit, undrawn, used = on_clock(timed, bound, matcher.names, [each.mix for each in rules.rules], said)
    matcher.memory = replace(matcher.memory, edges=scheduler.edges)
    if undrawn is not None:
        raise matcher.no_draw(undrawn)
    if misfit:
        raise matcher.misfit(misfit.at if rules.plans else misfit.at._replace(plan=np.array([NO_PLAN])), misfit.mix)
    matcher.warn_of_unused(used)
    return scheduler


def _thresholds(matcher: Matcher, state: Ints, memories: list[tuple[int, int]]) -> set[Fraction]:
    """They may depend on the state and on the rest of the memory."""
    memory = matcher.memory
    terms = {term for condition in matcher.conditions for term in condition.terms}
    lines = {line for term in terms for line in comparisons(term, memory.spent)}
    remembered = {name for line in lines for part in line for name in names_in(part)} & memory.types.keys()
    values = {name: column[state] for name, column in memory.model.space.values.items()}
    within = [(0, error, plan) for error, plan in memories] if remembered else []
    found: set[Fraction] = set()
    for each in [(LATE, -1, NO_PLAN), *within] if len(state) else ():
        at = situations(state, *(np.full(len(state), part) for part in each))
        found |= roots(lines, memory.program, values | memory.values(at, remembered))
    if 2 * len(found) > MOST_CELLS:
        raise LimitError(
            f"{matcher.rules.source.name}: the rules compare {memory.spent} with {len(found):,} different amounts, "
            f"and the limit is {MOST_CELLS // 2:,}"
        )
    return found


def _changes(matcher: Matcher, states: Ints, error: int, plan: int, late_from: int) -> tuple[Ints, Ints, Ints]:
    """The states, cells and rules where another rule starts to decide. From the cell `late_from` on, plans agree."""
    cells = matcher.memory.overrun
    step = PAIRS_AT_ONCE // cells + 1
    found = [np.zeros((3, 0), np.int64)]
    for first in range(0, len(states), step):
        some = states[first : first + step]
        cell = np.tile(np.arange(cells), len(some))
        within = cell < late_from
        at = situations(some.repeat(cells), cell, np.where(within, error, -1), np.where(within, plan, NO_PLAN))
        rule = matcher.first(at).reshape(-1, cells)
        row, edge = np.nonzero(np.diff(rule, axis=1, prepend=-2))
        found.append(np.array([some[row], edge, rule[row, edge]]))
    state, edge, rule = np.hstack(found)
    return state, edge, rule
