"""A scheduler with a real clock as Storm follows it: by the cells of the accrued cost, for each total of lumps."""

from bisect import bisect_right
from itertools import pairwise
from typing import Any

import numpy as np

from prism_resilience.epochs.cells.grid import Edge
from prism_resilience.export.heading import suffixes
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Rows, owners, take_rows
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.real.plans import RealClockPlans
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.storm.cells import Cell, CellModel


def entries_needed(controlled: Controlled) -> int:
    """About so many numbers Storm's process has to hold: in the steps of whole repairs, and in the cells."""
    stored = _stored(controlled)
    levels = _levels(controlled)
    nodes = int(stored.timed.repairing.sum()) * levels
    return nodes * (len(controlled.evaluation.errors) + levels * len(controlled.scheduler.edges))


def cell_model(controlled: Controlled) -> CellModel:
    stored = _stored(controlled)
    timed = stored.timed
    model = timed.jumps
    size = model.space.states
    promise = controlled.promise
    labels = {"init": mask(size, model.space.initial), "operational": model.operational, "error": model.error}
    for requirement, suffix in zip(promise.requirements, suffixes(promise), strict=True):
        labels[f"error{suffix}"] = model.error & requirement.applies(np.arange(size))
    errors = controlled.evaluation.errors
    return CellModel(
        _matrix(Rows(*model.space.mdp[1:]), size),
        owners(model.space.choice_start),
        model.cost,
        np.column_stack((floats(model.payoff), floats(model.durations))),
        np.divide(timed.rate, timed.cost_rate, out=np.zeros(size), where=timed.paying),
        timed.repairing,
        labels,
        _matrix(stored.options, len(model.cost)),
        np.where(stored.idle >= 0, stored.option_start[:-1] + stored.idle, -1),
        [_cells(controlled, plan) for plan in range(stored.plans)],
        errors,
        _matrix(take_rows(stored.draw, errors), stored.plans),
    )


def _cells(controlled: Controlled, plan: int) -> list[Cell]:
    stored = _stored(controlled)
    bounds = [each.bound for each in controlled.promise.requirements]
    paid = [level * stored.timed.jumps.cost_unit for level in range(_levels(controlled))]
    own = np.unique(stored.switches.edge[stored.switches.plan == plan]).tolist()
    costs = {*bounds, stored.edges[-1].cost, *(stored.edges[k].cost for k in own)}
    accrued = sorted({0 * paid[0], *(cost - lumps for cost in costs for lumps in paid if cost > lumps)})
    inside = np.flatnonzero(stored.timed.repairing)

    def cell(start: Edge, width: float) -> Cell:
        totals = [Edge(start.cost + lumps, start.above) for lumps in paid]
        edge = np.array([bisect_right(stored.edges, each) - 1 for each in totals])
        place = stored.places(inside, np.array(plan), edge[:, None])
        option = np.where(place >= 0, stored.option_start[inside] + place, -1).astype(np.int32)
        return Cell(width, option, np.array([[each <= Edge(bound) for bound in bounds] for each in totals]))

    between = (cell(Edge(start, above=True), float(end - start)) for start, end in pairwise(accrued))
    return [cell(Edge(accrued[0]), 0.0), *between, cell(Edge(accrued[-1], above=True), np.inf)]


def _levels(controlled: Controlled) -> int:
    """The totals of lumps that differ, the last of which is past all edges and bounds."""
    stored = _stored(controlled)
    last = max(stored.edges[-1].cost, controlled.promise.bound)
    return int(last / stored.timed.jumps.cost_unit) + 2 if stored.timed.has_lumps else 1


def _stored(controlled: Controlled) -> RealClockPlans:
    assert isinstance(controlled.scheduler, RealClockScheduler)
    return controlled.scheduler.stored


def _matrix(rows: Rows, columns: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((floats(rows.value), rows.column, rows.start), (len(rows.start) - 1, columns))
