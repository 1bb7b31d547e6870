"""Finds which rule decides at each node of an unfolding.

Rules that ask neither which error is under repair nor which plan was drawn are evaluated once, on the nodes that all
blocks share. The others are evaluated for each error or plan, and kept only where they change the decision.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from prism_resilience.language.program import Program
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, take_rows
from prism_resilience.numeric.graph import breadth_first, edges, grown, integers, mask
from prism_resilience.numeric.kernels import kernel
from prism_resilience.progress import report
from prism_resilience.scheduler.rules.matching import PAIRS_AT_ONCE, Condition, Matcher
from prism_resilience.scheduler.rules.reading import Rules
from prism_resilience.scheduler.saved.placing import Placed, open_nodes, place
from prism_resilience.scheduler.situations import Situations, at_nodes
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.scheduler.unfolded.inducing import induce


def apply_rules(rules: Rules, program: Program, unfolding: Unfolding) -> Decisions:
    """The decisions. Every choice that a run meets is made by a rule, or else this raises an error that shows it."""
    matcher = Matcher(rules, program, unfolding.model, unfolding.bound)
    of_repair = {matcher.memory.plan, *matcher.memory.error.values()}
    special = [each for each in matcher.conditions if not each.names.isdisjoint(of_repair)]
    general = [each for each in matcher.conditions if each.names.isdisjoint(of_repair)]

    is_open = open_nodes(unfolding)
    shared = np.full(unfolding.nodes, -1)
    for part, some in ((slice(unfolding.uncounted), None), (slice(unfolding.uncounted, None), general)):
        node = np.arange(unfolding.nodes)[part][is_open[part]]
        shared[node] = matcher.first(at_nodes(unfolding, node), some)
    own = _departures(matcher, special, unfolding, shared)
    mixes = [rule.mix for rule in rules.rules]
    draw = (
        matcher.draws(unfolding.state[unfolding.errors], unfolding.errors, unfolding.uncounted) if rules.draws else None
    )
    decisions, fits, own_fits = place(unfolding, matcher.names, mixes, shared, own, rules.plans, draw)

    node, at, departure = _met(decisions, own)
    rule = shared[node]
    fitting = fits[node]
    rule[departure >= 0], fitting[departure >= 0] = (each[departure[departure >= 0]] for each in (own.which, own_fits))
    undrawn = (at.error >= 0) & (at.plan == 0) & (draw is not None)
    for first in np.flatnonzero(~fitting | undrawn)[:1].tolist():
        if undrawn[first]:
            raise matcher.no_draw(int(at.state[first]))
        raise matcher.misfit(at.take(np.array([first])), int(rule[first]))
    matcher.warn_of_unused(rule[is_open[node]])
    return decisions


def _departures(matcher: Matcher, conditions: Sequence[Condition], unfolding: Unfolding, shared: Ints) -> Placed:
    found = [np.zeros((3, 0), np.int64)]
    plans = matcher.rules.plans
    for plan, node in (_plans(unfolding, plans) if plans else _blocks(unfolding)) if conditions else ():
        at = at_nodes(unfolding, node, plan=plan + 1) if plans else at_nodes(unfolding, node, unfolding.state[plan])
        rule = matcher.first(at, conditions, shared[node])
        found.append(np.array([plan, node, rule])[:, rule != shared[node]])
    return Placed(*np.hstack(found))


def _plans(unfolding: Unfolding, plans: int) -> Iterator[tuple[Ints, Ints]]:
    """In batches, each plan with each node at which a repair has a choice."""
    node = np.flatnonzero(open_nodes(unfolding) & (unfolding.spent >= 0))
    step = PAIRS_AT_ONCE // max(len(node), 1) + 1
    for first in range(0, plans, step):
        report("Applying the rules", first, plans)
        some = np.arange(first, min(first + step, plans))
        yield np.repeat(some, len(node)), np.tile(node, len(some))


def _blocks(unfolding: Unfolding) -> Iterator[tuple[Ints, Ints]]:
    """In batches, each error's uncounted node with each node of its block at which there is a choice."""
    start = unfolding.mdp.branch_start[unfolding.mdp.choice_start]
    is_open = open_nodes(unfolding)
    done = 0
    while done < len(unfolding.errors):
        report("Applying the rules", done, len(unfolding.errors))
        errors = unfolding.errors[done:]
        count, node = _list_blocks(
            start, unfolding.mdp.target, unfolding.uncounted, unfolding.root[errors], PAIRS_AT_ONCE
        )
        yield np.repeat(errors[: len(count)], count)[is_open[node]], node[is_open[node]]
        done += len(count)


@kernel
def _list_blocks(start: Ints, target: Ints, uncounted: int, roots: Ints, enough: int) -> tuple[Ints, Ints]:
    """The sizes and the nodes of the blocks of `roots`, in turn, until there are `enough` nodes."""
    seen_from = integers(len(start) - 1, -1)
    size = np.zeros(len(roots), np.int64)
    node = np.empty(1, np.int64)
    blocks = found = 0
    while blocks < len(roots) and found < enough:
        root = roots[blocks]
        first = found
        node = grown(node, found + len(seen_from))
        node[found] = seen_from[root] = root
        done = found
        found += 1
        while done < found:
            for k in range(start[node[done]], start[node[done] + 1]):
                if target[k] >= uncounted and seen_from[target[k]] != root:
                    node[found] = target[k]
                    seen_from[target[k]] = root
                    found += 1
            done += 1
        size[blocks] = found - first
        blocks += 1
    return size[:blocks], node[:found]


def _met(decisions: Decisions, own: Placed) -> tuple[Ints, Situations, Ints]:
    """The nodes that runs meet, nearest first, each with its situation and its place in `own`, or -1.

    An error that has no draw is there with no plan.
    """
    unfolding = decisions.unfolding
    if not len(own.node) and decisions.draw is None:
        graph = edges(unfolding.mdp, mask(len(unfolding.origin), decisions.shared.column))
        node = breadth_first(*graph, mask(unfolding.nodes, unfolding.initial))[0]
        return node, at_nodes(unfolding, node), np.full(len(node), -1)
    chain = induce(decisions)
    node = chain.node
    at = chain.situations()
    if decisions.draw is None:
        keys = unfolding.state[own.plan]
        wanted = at.error
    else:
        # The start of a repair counts once for each plan that it draws.
        uncounted_node = unfolding.errors[np.searchsorted(unfolding.state[unfolding.errors], at.error[chain.starts])]
        times = np.ones(len(node), np.int64)
        times[chain.starts] = np.diff(decisions.draw.start)[uncounted_node]
        row = np.repeat(np.arange(len(node)), np.maximum(times, 1))
        node = node[row]
        at = at.take(row)
        at.plan[(chain.starts & (times > 0))[row]] = take_rows(decisions.draw, uncounted_node).column + 1
        keys = own.plan + 1
        wanted = at.plan
    keys = keys * unfolding.nodes + own.node
    wanted = wanted * unfolding.nodes + node
    order = np.argsort(keys)
    found = np.append(order, -1)[np.searchsorted(keys[order], wanted)]
    return node, at, np.where((found >= 0) & (np.append(keys, -1)[found] == wanted), found, -1)
