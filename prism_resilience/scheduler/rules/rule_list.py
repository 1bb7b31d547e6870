"""An exact, short list of rules over integer and Boolean features, in which the first rule that matches decides."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.scheduler.rules.tree import Tree, grow

_COMPARE = {"=": operator.eq, "!=": operator.ne, "<=": operator.le, ">=": operator.ge}
_WIDENING_WORK = 30_000_000
"""Widening holds each leaf of the tree against each row. Past this many pairs, the leaves stay as they are."""


class Comparison(NamedTuple):
    feature: int
    operator: str
    """`=`, `!=`, `<=` or `>=`."""
    value: int


class Clause(NamedTuple):
    """The label of the rows that pass all the comparisons, unless an earlier clause has taken them."""

    comparisons: tuple[Comparison, ...]
    label: int
    rows: int
    """How many rows it decides."""


def rule_list(features: Sequence[NDArray[Any]], label: Ints) -> list[Clause]:
    """Clauses that give every row its label, for the same input as `grow`. The last has no comparison."""
    if not len(label):
        return []
    tree = grow(features, label)
    values = [np.unique(column).astype(np.int64) for column in features]
    clauses = list(_leaves(tree, values, whole_paths=False))
    if len(clauses) * len(label) <= _WIDENING_WORK:
        widened = _widened(list(_leaves(tree, values, whole_paths=True)), features, label)
        clauses = min(widened, clauses, key=len)
    return [clause._replace(comparisons=_tidied(clause.comparisons, values)) for clause in clauses]


def _leaves(tree: Tree, values: list[Ints], whole_paths: bool) -> Iterator[Clause]:
    """The leaves in turn. The side of a test that comes second needs no comparison: the first has taken its rows."""
    feature, equal, value, yes, label, rows = (field.tolist() for field in tree)
    pending: list[tuple[int, tuple[Comparison, ...]]] = [(0, ())]
    while pending:
        node, path = pending.pop()
        tested = feature[node]
        at = value[node]
        if tested < 0:
            yield Clause(path, label[node], rows[node])
            continue
        if equal[node]:
            tests = Comparison(tested, "=", at), Comparison(tested, "!=", at)
        else:
            following = int(values[tested][np.searchsorted(values[tested], at, "right")])
            tests = Comparison(tested, "<=", at), Comparison(tested, ">=", following)
        first = 0 if equal[node] or rows[yes[node]] <= rows[yes[node] + 1] else 1
        pending.append((yes[node] + 1 - first, (*path, tests[1 - first]) if whole_paths else path))
        pending.append((yes[node] + first, (*path, tests[first])))


def _widened(leaves: list[Clause], features: Sequence[NDArray[Any]], label: Ints) -> list[Clause]:
    """Take the leaves label by label, and drop each comparison that keeps out no undecided row of another label.

    Labels with few leaves go first, so that the one that is hardest to describe is what remains.
    """
    spread = np.bincount([leaf.label for leaf in leaves])
    size = np.bincount(label)
    undecided = np.ones(len(label), bool)
    clauses = []
    for leaf in sorted(leaves, key=lambda leaf: (spread[leaf.label], size[leaf.label], leaf.label, -leaf.rows)):
        fails = [~_COMPARE[relation](features[feature], value) for feature, relation, value in leaf.comparisons]
        failures: Ints = sum(fails, np.zeros(len(label), np.int64))
        if not (undecided & (failures == 0)).any():
            continue
        others: Mask = undecided & (label != leaf.label)
        kept = []
        for comparison, failing in reversed(list(zip(leaf.comparisons, fails, strict=True))):
            if (others & failing & (failures == 1)).any():
                kept.append(comparison)
            else:
                failures -= failing
        taken = undecided & (failures == 0)
        undecided &= ~taken
        clauses.append(Clause(tuple(sorted(kept)), leaf.label, int(taken.sum())))
    return clauses


def _tidied(comparisons: tuple[Comparison, ...], values: list[Ints]) -> tuple[Comparison, ...]:
    """The same condition on the values that occur, with no comparison that another implies and `=` where it fits."""
    tidy: list[Comparison] = []
    for feature in dict.fromkeys(comparison.feature for comparison in comparisons):
        own = [(relation, value) for tested, relation, value in comparisons if tested == feature]
        known = values[feature]
        low = max([value for relation, value in own if relation in ("=", ">=")], default=int(known[0]))
        high = min([value for relation, value in own if relation in ("=", "<=")], default=int(known[-1]))
        holes = sorted(value for relation, value in own if relation == "!=" and low <= value <= high)
        first, last = np.searchsorted(known, (low, high))
        if last + 1 - first - len(holes) == 1:
            tidy.append(Comparison(feature, "=", int(np.setdiff1d(known[first : last + 1], holes)[0])))
            continue
        tidy += [Comparison(feature, ">=", low)] * (low > int(known[0]))
        tidy += [Comparison(feature, "<=", high)] * (high < int(known[-1]))
        tidy += [Comparison(feature, "!=", value) for value in holes]
    return tuple(tidy)
