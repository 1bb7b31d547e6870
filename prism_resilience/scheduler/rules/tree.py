"""An exact decision tree over integer and Boolean features: every row that it is grown from gets its own label back.

Each split is the test `x<=c` or `x=c` that leaves the least entropy of labels. Rows stay sorted by every feature
within each node, so one level of the tree costs one pass over the table.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.graph import grown
from prism_resilience.numeric.kernels import kernel, subroutine

_FREE_DEPTH = 32
"""From this depth on, splits halve the rows: peeling off one value after another would take quadratic time."""
_CLEARLY_BETTER = 1e-6
"""In nats. Rounding must not decide between equally good tests, of which the first is the one to show."""


class Tree(NamedTuple):
    """Node 0 is the root. A row goes from node i to `yes[i]` if it passes the test there, and else to `yes[i] + 1`."""

    feature: Ints
    """The feature that is tested, or -1 at a leaf."""
    equal: Mask
    """Whether the test is `feature = value`. Otherwise it is `feature <= value`."""
    value: Ints
    yes: Ints
    label: Ints
    """At a leaf, the label of its rows."""
    rows: Ints
    """How many rows get here."""


def grow(features: Sequence[NDArray[Any]], label: Ints) -> Tree:
    """The tree for at least one row. Labels count from 0, false is 0, and ties go to the earlier feature.

    Rows that agree in all features must agree in their label.
    """
    table = np.array(features, np.int64).reshape(len(features), len(label))
    order = np.argsort(table if len(features) else label[None], axis=1, kind="stable")
    counts = np.arange(len(label) + 1.0)
    weight = counts * np.log(np.maximum(counts, 1))
    feature, equal, value, yes, labels, rows = _grow(table, order, label.astype(np.int64), int(label.max()) + 1, weight)
    if (labels[feature < 0] < 0).any():
        raise ValueError("rows with the same features have different labels")
    return Tree(feature, equal.astype(bool), value, yes, labels, rows)


@kernel
def _grow(
    table: Annotated[Ints, 2], order: Annotated[Ints, 2], label: Ints, labels: int, weight: Numbers
) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints]:
    """Node i holds the rows `order[f, first[i] : first[i] + rows[i]]`, sorted by feature f. `weight[n]` is n log n."""
    feature = np.zeros(1, np.int64)
    equal = np.zeros(1, np.int64)
    value = np.zeros(1, np.int64)
    yes = np.zeros(1, np.int64)
    outcome = np.zeros(1, np.int64)
    depth = np.zeros(1, np.int64)
    first = np.zeros(1, np.int64)
    rows = np.zeros(1, np.int64)
    total = np.zeros(labels, np.int64)
    part = np.zeros(labels, np.int64)
    passes = np.zeros(len(label), np.bool_)
    spare = np.empty(len(label), np.int64)
    rows[0] = len(label)
    node = 0
    nodes = 1
    while node < nodes:
        begin = first[node]
        end = first[node] + rows[node]
        for row in order[0, begin:end]:
            total[label[row]] += 1
        feature[node] = -1
        equal[node] = 0
        value[node] = 0
        yes[node] = -1
        outcome[node] = -1
        if total[label[order[0, begin]]] == rows[node]:
            outcome[node] = label[order[0, begin]]
        else:
            least = np.inf
            for f in range(len(table)):
                score, same, at = _best_test(
                    table[f], order[f, begin:end], label, total, part, weight, depth[node] >= _FREE_DEPTH
                )
                if score < least - _CLEARLY_BETTER:
                    least = score
                    feature[node] = f
                    equal[node] = same
                    value[node] = at
        for row in order[0, begin:end]:
            total[label[row]] = 0
        if feature[node] >= 0:
            for row in order[0, begin:end]:
                seen = table[feature[node], row]
                passes[row] = seen == value[node] if equal[node] else seen <= value[node]
            passing = 0
            for f in range(len(table)):
                passing = _partition(order[f, begin:end], passes, spare)
            yes[node] = nodes
            nodes += 2
            feature = grown(feature, nodes)
            equal = grown(equal, nodes)
            value = grown(value, nodes)
            yes = grown(yes, nodes)
            outcome = grown(outcome, nodes)
            depth = grown(depth, nodes)
            first = grown(first, nodes)
            rows = grown(rows, nodes)
            first[nodes - 2] = begin
            rows[nodes - 2] = passing
            first[nodes - 1] = begin + passing
            rows[nodes - 1] = end - begin - passing
            depth[nodes - 2] = depth[nodes - 1] = depth[node] + 1
        node += 1
    return feature[:nodes], equal[:nodes], value[:nodes], yes[:nodes], outcome[:nodes], rows[:nodes]


@subroutine
def _best_test(
    column: Ints, rows: Ints, label: Ints, total: Ints, part: Ints, weight: Numbers, halve: bool
) -> tuple[float, int, int]:
    """The score, kind (1 for `=`) and value of the best test of one feature, by which `rows` are sorted.

    A side of n rows, n_l of them with label l, scores n log n - sum of n_l log n_l. The sums are kept up as rows move
    into `part`, less the constant that all rows together give.
    """
    size = len(rows)
    best = (np.inf, 0, 0)
    if column[rows[0]] == column[rows[-1]]:
        return best
    for same in range(1 if halve else 2):
        begin = 0
        purity = 0.0
        for k in range(size):
            own = label[rows[k]]
            inside = part[own]
            outside = total[own] - part[own]
            purity += weight[inside + 1] - weight[inside] + weight[outside - 1] - weight[outside]
            part[own] += 1
            if k + 1 < size and column[rows[k + 1]] == column[rows[k]]:
                continue
            count = k + 1 - begin
            score = weight[count] + weight[size - count] - (0.0 if halve else purity)
            if count < size and score < best[0] - _CLEARLY_BETTER:
                best = (score, same, column[rows[k]])
            if same or k + 1 == size:
                for row in rows[begin : k + 1]:
                    part[label[row]] = 0
                begin = k + 1
                purity = 0.0
    return best


@subroutine
def _partition(rows: Ints, passes: Mask, spare: Ints) -> int:
    """Move the rows that pass to the front, keep the order on both sides, and count them."""
    passing = failing = 0
    for k in range(len(rows)):
        if passes[rows[k]]:
            rows[passing] = rows[k]
            passing += 1
        else:
            spare[failing] = rows[k]
            failing += 1
    for k in range(failing):
        rows[passing + k] = spare[k]
    return passing
