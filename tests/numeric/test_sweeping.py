"""Against dense matrices."""

import numpy as np
import pytest

from prism_resilience.numeric.arrays import starts
from prism_resilience.numeric.sweeping import ShortRows, rounded_product, split_in_place, sweep


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("way", ["compiled", "unsigned"])
def test_sweeps_and_products_are_those_of_the_chain_that_was_split(way, transposed, request):
    request.getfixturevalue(way)
    dice, size = np.random.default_rng(0), 12
    for _ in range(20):
        chances = dice.random((size, size)) * (dice.random((size, size)) < 0.5) + np.roll(np.eye(size), 1, axis=1)
        chances /= chances.sum(axis=1, keepdims=True)
        kept = dice.random(size) < 0.8
        entered, vector = kept & (dice.random(size) < 0.8), dice.normal(size=kept.sum())
        row, column = np.nonzero(chances)
        order = np.lexsort((dice.random(len(row)), row))
        moves = ShortRows(starts(np.bincount(row)), column[order].astype(np.int32), chances[row, column][order])
        system = split_in_place(moves, entered, kept).rounded()

        matrix = (np.eye(size) - chances * entered)[kept][:, kept]
        sweeps = np.tril(matrix) / np.diag(matrix) @ np.triu(matrix)
        matrix, sweeps = (matrix.T, sweeps.T) if transposed else (matrix, sweeps)
        assert rounded_product(system, vector, transposed) == pytest.approx(matrix @ vector, abs=1e-6)
        assert sweep(system, vector, transposed) == pytest.approx(np.linalg.solve(sweeps, vector), abs=1e-5)
