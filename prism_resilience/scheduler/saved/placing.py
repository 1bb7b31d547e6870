"""Turns decisions in words, from a saved scheduler or from rules, into `Decisions` on an unfolding."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import numbers
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, starts
from prism_resilience.scheduler.naming import ChoiceNames, Mix, scaled
from prism_resilience.scheduler.saved.schedule import Draw
from prism_resilience.scheduler.unfolded.decisions import Decisions


class Placed(NamedTuple):
    """Departures from the shared decisions: under `plan`, the mix `which` at `node`.

    Where each error has a plan of its own, that has the number of its uncounted node.
    """

    plan: Ints
    node: Ints
    which: Ints


def open_nodes(unfolding: Unfolding) -> Mask:
    """Per node, whether there is anything to choose."""
    return np.diff(unfolding.mdp.choice_start) > 1


def departures(runs: Rows, plans: int) -> tuple[Ints, Ints, Ints, Ints]:
    """Of lineups as rows: the mix of each one's longest run, and the row, plan and mix of all that differs from it."""
    row = owners(runs.start)
    length = run_lengths(runs, plans)
    usual = runs.value[np.lexsort((length, row))[runs.start[1:] - 1]]
    other = np.flatnonzero(runs.value != usual[row])
    start = starts(length[other])
    run = other[owners(start)]
    return (
        usual,
        row[run],
        runs.column[run] + np.arange(start[-1]) - np.repeat(start[:-1], length[other]),
        runs.value[run],
    )


def run_lengths(runs: Rows, plans: int) -> Ints:
    """For how many plans each entry of some lineups holds."""
    end = np.append(runs.column[1:], plans)[: len(runs.column)]
    end[runs.start[1:] - 1] = plans
    return np.asarray(end - runs.column)


def drawing(draws: Mapping[int, Draw], row: Ints, rows: int, exact: bool) -> Rows:
    """So many rows, with `draws[i]` in the row `row[i]` unless that is -1. Each is scaled to a sum of 1."""
    placed = sorted((int(row[key]), scaled(draw, exact)) for key, draw in draws.items() if row[key] >= 0)
    lengths = np.zeros(rows, np.int64)
    lengths[[place for place, _ in placed]] = [len(draw) for _, draw in placed]
    sides = [side for _, draw in placed for side in draw]
    plan = np.array([plan for plan, _ in sides], np.int64)
    return Rows(starts(lengths), plan, numbers((chance for _, chance in sides), exact))


def place(
    unfolding: Unfolding,
    names: ChoiceNames,
    mixes: Sequence[Mix],
    shared: Ints,
    own: Placed,
    plans: int = 0,
    draw: Rows | None = None,
) -> tuple[Decisions, Mask, Mask]:
    """The decisions; and per node and per departure whether it *fits*: it has a mix that its state offers.

    `shared` has an index into `mixes` for each node, and both have -1 for no decision. A node with one choice takes it.
    A node that does not fit decides nothing. A departure that does not fit takes the first choice, as a stand-in.
    """
    exact = unfolding.model.exact
    choice_start = unfolding.mdp.choice_start
    words = [*mixes, (("?", Fraction(1)),)]

    def rows(node: Ints, which: Ints) -> tuple[Rows, Mask]:
        forced = choice_start[node + 1] - choice_start[node] == 1
        which = np.where(forced | (which < 0), len(mixes), which)
        found, offered = names.resolve(unfolding.state[node], which, words, exact)
        return found._replace(column=found.column + choice_start[node][owners(found.start)]), offered | forced

    common, fits = rows(np.arange(unfolding.nodes), shared)
    kept = fits[owners(common.start)]
    common = Rows(starts(np.diff(common.start) * fits), common.column[kept], common.value[kept])

    order = np.lexsort((own.node, own.plan))
    departures, in_order = rows(own.node[order], own.which[order])
    own_fits = np.empty(len(order), bool)
    own_fits[order] = in_order
    per_plan = departures.start[np.searchsorted(own.plan[order], np.arange((plans or unfolding.uncounted) + 1))]
    return Decisions(unfolding, common, departures._replace(start=per_plan), draw), fits, own_fits
