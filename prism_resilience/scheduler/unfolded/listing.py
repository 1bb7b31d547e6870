"""Lists decisions on an unfolding."""

import numpy as np

from prism_resilience.numeric.arrays import Ints, Rows, join_rows, owners, take_rows
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.listing import DecisionListing, DrawnPlans, in_words
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.unfolded.decisions import Decisions


def list_decisions(decisions: Decisions, names: ChoiceNames) -> DecisionListing:
    unfolding = decisions.unfolding
    own = decisions.own
    nodes = np.flatnonzero((np.diff(decisions.shared.start) > 0) & ~mask(unfolding.nodes, unfolding.errors))
    plan = owners(own.start)
    node = unfolding.owner[own.column]
    first = np.flatnonzero((np.diff(plan, prepend=-1) != 0) | (np.diff(node, prepend=-1) != 0))
    rows = join_rows([take_rows(decisions.shared, nodes), own._replace(start=np.append(first, len(node)))])
    plan = np.concatenate((np.full(len(nodes), -1), plan[first]))
    node = np.concatenate((nodes, node[first]))
    state = unfolding.state[node]
    spent = unfolding.spent[node]
    mix, mixes = in_words(names, state, rows._replace(column=unfolding.origin[rows.column]))
    if decisions.draw is None:
        return DecisionListing(np.where(plan >= 0, unfolding.state[plan], -1), state, spent, mix, mixes, None)

    planned = (spent >= 0) & (mix >= 0)
    cases, case = np.unique(np.column_stack((state, spent))[planned], axis=0, return_inverse=True)
    runs = _runs(case.ravel(), plan[planned], mix[planned], len(cases), decisions.plans)
    state = state[~planned]
    spent = spent[~planned]
    mix = mix[~planned]
    if decisions.plans == 1:
        state, spent, mix = np.hstack(([state, spent, mix], [*cases.T, runs.value]))
        return DecisionListing(np.full(len(state), -1), state, spent, mix, mixes, None)
    errors = unfolding.errors[np.diff(decisions.draw.start)[unfolding.errors] > 0]
    drawn = DrawnPlans(unfolding.state[errors], take_rows(decisions.draw, errors), cases[:, 0], cases[:, 1], runs)
    return DecisionListing(np.full(len(state), -1), state, spent, mix, mixes, drawn)


def _runs(case: Ints, plan: Ints, mix: Ints, cases: int, plans: int) -> Rows:
    """The runs of each case, from its shared mix, which has the plan -1, and the plans' departures from that."""
    usual = np.full(cases, -1)
    usual[case[plan < 0]] = mix[plan < 0]
    departs = (case * plans + plan)[plan >= 0]
    key = np.unique(np.concatenate((np.arange(cases) * plans, departs, departs + 1)))
    key = key[key < cases * plans]
    row, column = np.divmod(key, plans)
    value = usual[row]
    value[np.searchsorted(key, departs)] = mix[plan >= 0]
    return Rows(np.searchsorted(row, np.arange(cases + 1)), column, value)
