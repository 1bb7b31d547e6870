"""What runs under real-clock plans do, beyond the figures of a promise: how long repairs take, and where runs end."""

import numpy as np

from prism_resilience.epochs.cells.reach import run_graph, search
from prism_resilience.epochs.equations import arrival_values, class_gains
from prism_resilience.numeric.arrays import Ints, Numbers, Rows, starts
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.graph import reaching
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.scheduler.real import measuring
from prism_resilience.scheduler.real.reach import RealClockReach


def repair_times(reach: RealClockReach) -> tuple[Ints, Numbers]:
    """As `Scheduler.repair_times`. It is that of a late repair, and what each step before the last edge adds to it."""
    uncounted = reach.uncounted
    moving = reach.met & uncounted.late
    taken = uncounted.branches(reach.choice[moving])
    lengths = np.zeros(uncounted.nodes, np.int64)
    lengths[moving] = np.diff(taken.start)
    moves = Rows(starts(lengths), taken.column, taken.value)
    ending = moving & reaching(moves.start, moves.column, ~uncounted.late)
    late = Subchain(moves, ending).totals(uncounted.duration(reach.choice) * ending).high * ending
    equations = measuring.equations_of(reach)
    added = equations.earned(uncounted.duration() + uncounted.advantage(Values(late, 0 * late), 0.0))
    time = late[uncounted.roots] + (added * equations.draw).sum(axis=1)
    seen = reach.met[uncounted.errors]
    return uncounted.state[uncounted.errors[seen]], np.where(measuring.repairs_end(reach), time, np.inf)[seen]


def initial_gains(reach: RealClockReach) -> Numbers:
    """Per initial node, its availability."""
    equations = measuring.equations_of(reach)
    scale = float(reach.uncounted.model.largest_payoff)
    gain = class_gains(equations, reach.label, scale, None)[0]
    return arrival_values(equations, gain[reach.label], reach.met & (reach.label < 0), scale)


def classes_from(reach: RealClockReach, state: int) -> Ints:
    """The closed classes in which a run from this initial state may end."""
    graph = run_graph(reach.system, reach.plans, reach.choice, reach.draw)
    label = reach.label[search(graph, reach.uncounted.arrays.from_idle[[state]].astype(np.int64)).nodes]
    return np.unique(label[label >= 0])
