"""Has Storm follow the repairs of a scheduler with a real clock, cell by cell. This runs in the child.

No finite chain holds a real clock. But in a *cell* of the accrued cost the decisions are constant, so the model is a
chain there. Going backwards through the cells gives each repair's chances of being on time, and its mean payoff and
duration. That makes a repair one step of a dtmc, of which Storm is asked all else as of any export.

Where that step leads is computed forwards, which Storm cannot do. It checks the result on random values instead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from prism_resilience.errors import LimitError, SolverError
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, ShortInts

_RANDOM_COLUMNS = 2
_AGREEMENT = 1e-8


class Cell(NamedTuple):
    """The arrays have a row for each total of lumps, in their unit. The last stands for all higher ones too."""

    width: float
    option: ShortInts
    """Per state of a repair, the row of `options` that is taken, or -1 for none."""
    on_time: Mask
    """Per requirement, whether a repair that ends here is on time."""


class CellModel(NamedTuple):
    """The chain of jumps with its choices, and a scheduler for it. Matrices are SciPy's."""

    moves: Any
    """From choices to states."""
    owner: Ints
    lump: Ints
    earned: Numbers
    """Per choice, its mean payoff and duration."""
    speed: Numbers
    """Per state, its jumps per unit of cost, or 0 if it costs nothing."""
    repairing: Mask
    labels: dict[str, Mask]
    """With "init", "operational" and "error"."""
    options: Any
    """From options to the choices that their coins take."""
    idle: Ints
    plans: Sequence[Sequence[Cell]]
    """The first cell of each is the point 0, and the last has no end."""
    errors: Ints
    """Those that are said to be reached."""
    draw: Any
    """From those to plans."""


class CellSummary(NamedTuple):
    state: Ints
    """Per state of the dtmc, that of the model."""
    on_time: Numbers
    """Per state of the dtmc and requirement. It is 0 unless a repair starts there."""


def summarise(model: CellModel, path: str) -> CellSummary:
    """Write that dtmc as UMB. Its states are the reachable ones with no repair running, and in a last cell."""
    import stormpy
    from scipy.sparse import csr_array, diags_array, hstack, vstack

    from prism_resilience.storm.transient import reaching, storm_labels, storm_matrix

    repairs = _Repairs(model)
    steps, values = repairs.as_steps()
    size = len(model.speed)
    state = repairs.state_in_dtmc
    waiting = repairs.taken(np.where(model.labels["error"], -1, model.idle))
    rows = [hstack((waiting @ model.moves, csr_array((size, len(state) - size))))]
    rewards = [waiting @ model.earned]
    for copy, option in enumerate(repairs.endless):
        taken = repairs.taken(option)
        rows.append(taken @ model.moves @ repairs.into_dtmc(copy))
        rewards.append(taken @ model.earned)
    placed = _selecting(model.errors, len(state)).T
    matrix = csr_array(vstack(rows) + placed @ steps)
    values = placed @ values
    earned = np.vstack(rewards) + values[:, :2]

    is_idle = np.arange(len(state)) < size
    labels = {name: holds[state] & is_idle for name, holds in model.labels.items()}
    met = reaching(matrix.T, labels["init"])
    total = matrix.sum(axis=1)
    # A state with no decision is left for the check of the file to find.
    labels["deadlock"] = total == 0
    matrix = csr_array(diags_array(1 / np.where(total > 0, total, 1)) @ matrix + diags_array(1.0 * (total == 0)))
    parts = stormpy.models.SparseModelComponents[float](
        storm_matrix(matrix[met][:, met]),
        storm_labels(int(met.sum()), {name: holds[met] for name, holds in labels.items()}),
        {
            name: stormpy.models.SparseRewardModel[float](earned[met, column].tolist())
            for column, name in enumerate(("payoff", "duration"))
        },
    )
    options = stormpy.io.UmbExportOptions()
    options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
    stormpy.io.export_to_umb(stormpy.models.SparseDtmc[float](parts), path, options=options)
    return CellSummary(state[met], values[met, 2:].clip(0, 1))


class _Repairs:
    """A *node* is a total of lumps with a state that a repair is in, or ends in."""

    def __init__(self, model: CellModel) -> None:
        self._model = model
        self._levels = len(model.plans[0][0].option)
        self._inside = np.flatnonzero(model.repairing)
        self._states = np.union1d(self._inside, model.moves[model.repairing[model.owner]].indices)
        last = [plan[-1].option[-1] for plan in model.plans]
        self.endless, self._copy = np.unique(last, axis=0, return_inverse=True)
        """What the plans do in their last cells. The dtmc has a copy of the states of a repair for each."""
        self.state_in_dtmc = np.append(np.arange(len(model.speed)), np.tile(self._inside, len(self.endless)))
        self._moves = self._by_lumps()

    def taken(self, option: Ints) -> Any:
        """From these decisions to choices."""
        return _selecting(option, self._model.options.shape[0]) @ self._model.options

    def into_dtmc(self, copy: int) -> Any:
        """From the states of the model, when a repair gets there in its last cell."""
        place = np.arange(len(self._model.speed))
        place[self._inside] = len(place) + copy * len(self._inside) + np.arange(len(self._inside))
        return _selecting(place, len(self.state_in_dtmc))

    def as_steps(self) -> tuple[Any, Numbers]:
        """Per error: where it is at its last cell or its end, and its payoff, duration and chances until then."""
        from scipy.sparse import csr_array

        model = self._model
        random = np.random.default_rng(0).random((len(self.state_in_dtmc), _RANDOM_COLUMNS))
        steps = csr_array((len(model.errors), len(self.state_in_dtmc)))
        values = np.zeros((len(model.errors), 2 + model.plans[0][0].on_time.shape[1] + _RANDOM_COLUMNS))
        for plan, cells in enumerate(model.plans):
            chance = model.draw[:, [plan]].toarray()
            if not (drawing := np.flatnonzero(chance)).size:
                continue
            starts = np.searchsorted(self._states, model.errors[drawing])
            onward = self.into_dtmc(int(self._copy.ravel()[plan]))[np.tile(self._states, self._levels)]
            mass, before = self._follow(cells, starts, onward @ random)
            steps += _selecting(drawing, len(chance)).T @ csr_array(chance[drawing] * mass.T) @ onward
            values[drawing] += chance[drawing] * before
        off = abs(steps @ random - values[:, -_RANDOM_COLUMNS:]).max(initial=0)
        if not off <= _AGREEMENT:
            raise SolverError(f"The cross-check failed: by Storm, repairs end elsewhere with a chance of {off:.2g}.")
        return steps, values[:, :-_RANDOM_COLUMNS]

    def _follow(self, cells: Sequence[Cell], starts: Ints, random: Numbers) -> tuple[Numbers, Numbers]:
        """For the nodes `starts`, their distributions at the last cell, and their values."""
        from prism_resilience.storm.transient import CostChain

        model = self._model
        requirements = cells[0].on_time.shape[1]
        speed = np.tile(model.speed[self._states], self._levels)
        ended = np.tile(~model.repairing[self._states], self._levels)
        options = [self._per_node(cell.option) for cell in cells]
        changes = np.any([option != options[-1] for option in options], axis=0)
        mass = _selecting(starts, len(speed)).T.toarray()
        chains = []
        for cell, option in zip(cells[:-1], options, strict=False):
            jumps, earned = self._jumps(option)
            earned = np.pad(earned, ((0, 0), (0, requirements + _RANDOM_COLUMNS)))
            chain = CostChain(jumps, speed, option < 0, earned)
            mass = chain.forward(mass, cell.width)
            if mass[chain.trapped].any() and changes[chain.trapped].any():
                raise LimitError("a repair can go on for ever at no cost, by decisions that read the clock")
            chains.append(chain)
        values = np.hstack((np.zeros((len(speed), 2 + requirements)), random))
        for cell, chain in reversed(list(zip(cells, chains, strict=False))):
            values[ended, 2:-_RANDOM_COLUMNS] = np.repeat(cell.on_time, len(self._states), axis=0)[ended]
            values = chain.backward(values, cell.width)
        return mass, values[starts]

    def _per_node(self, option: ShortInts) -> Ints:
        spread = np.full((self._levels, len(self._states)), -1)
        spread[:, self._model.repairing[self._states]] = option
        return spread.ravel()

    def _jumps(self, option: Ints) -> tuple[Any, Numbers]:
        from scipy.sparse import block_diag, csr_array

        taken = csr_array(block_diag([self.taken(each) for each in option.reshape(self._levels, -1)]))
        return csr_array(taken @ self._moves), taken @ np.tile(self._model.earned, (self._levels, 1))

    def _by_lumps(self) -> Any:
        """From each choice at each total of lumps, to nodes."""
        from scipy.sparse import csr_array

        model = self._model
        moves = model.moves[:, self._states].tocoo()
        level = np.arange(self._levels)[:, None]
        after = np.minimum(level + model.lump[moves.row], self._levels - 1)
        rows = (level * len(model.lump) + moves.row).ravel()
        columns = (after * len(self._states) + moves.col).ravel()
        shape = self._levels * len(model.lump), self._levels * len(self._states)
        return csr_array((np.tile(moves.data, self._levels), (rows, columns)), shape)


def _selecting(column: Ints, columns: int) -> Any:
    """The matrix with a 1 in each row, at its `column` unless that is -1."""
    from scipy.sparse import csr_array

    row = np.flatnonzero(column >= 0)
    return csr_array((np.ones(len(row)), (row, column[row])), (len(column), columns))
