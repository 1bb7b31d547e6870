"""Estimates by simulation, with 95% confidence intervals.

One run from the initial state is always made, and it is the one that is traced. In the long run it stays in one
*closed class* of the chain, and shows only that one's availability. So where there are several, as many steps again go
into short runs that end on entering a class, and as many again into stays in the classes that those find:

    availability = sum over the classes c of (share of the runs that enter c) * (payoff per time during a stay in c)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.simulation.intervals import IntervalEstimate, mixture, share, time_average, widened
from prism_resilience.analysis.simulation.real_time import RealTime
from prism_resilience.analysis.simulation.runs import Simulator, Tally
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.sampling.sampler import Stretch

_SHORTEST_STAY = 1000
"""A class whose share of the steps is smaller is not simulated: all its payoffs stay possible."""


class Simulated(NamedTuple):
    availability: IntervalEstimate
    on_time: IntervalEstimate | None
    """The share of the repairs, if there were any."""
    repairs: int
    runs: int
    steps: int
    classes: int
    informative: bool
    """False if the interval of the availability is the whole range of the payoffs, for want of data."""
    missed_something: bool
    """Whether an interval had to be widened for events that are too rare for the run."""
    shares: tuple[tuple[int, IntervalEstimate | None], ...] = ()
    """Per requirement, unless the promise is plain: how many repairs it applied to, and their share on time."""


def simulate(
    controlled: Controlled, steps: int, seed: int, trace: Callable[[Stretch], None] | None = None
) -> Simulated:
    """`trace` is given the first run, a stretch at a time."""
    promise = controlled.promise
    uniformised = controlled.scheduler.clock.uniformised
    real_time = RealTime(uniformised, promise.bound, np.random.default_rng([seed, 1])) if uniformised else None
    tallies = [] if promise.plain else [Tally(controlled.repair, each) for each in promise.requirements]
    sampler = controlled.scheduler.sampler()
    simulator = Simulator(sampler, seed, tallies, real_time)
    start = sampler.worst_start()
    classes = sampler.classes_from(start)
    first = simulator.stay(start, steps, trace)
    entered = np.ones(1, np.int64)
    unfinished = 0
    if len(classes) > 1:
        counts, unfinished = simulator.arrivals(start, steps)
        entered = counts[classes]

    lowest = sampler.lowest[classes]
    highest = sampler.highest[classes]
    mean = (lowest + highest) / 2
    low = lowest.copy()
    high = highest.copy()
    length = steps * entered // max(int(entered.sum()), 1)
    of_payoff, of_on_time = sampler.deviations(classes)
    missed = False
    for k in np.flatnonzero((lowest < highest) & ((length >= _SHORTEST_STAY) | (classes == first.inside))).tolist():
        stay = first if classes[k] == first.inside else simulator.stay(sampler.entry(classes[k]), int(length[k]))
        if len(stay.means) and sampler.earns_in_no_time:
            # A loop of instant steps can earn more than the range allows for.
            seen = 2 * stay.means.mean()
            lowest[k] = min(lowest[k], seen)
            highest[k] = max(highest[k], seen)
        shown = time_average(stay.means, stay.thorough, lowest[k], highest[k])
        honest = widened(shown, of_payoff[k] / max(stay.steps, 1) ** 0.5, lowest[k], highest[k])
        mean[k], low[k], high[k] = honest
        missed = missed or honest != shown
    if len(classes) > 1:
        availability = mixture(entered, unfinished, (mean, low, high), lowest.min(), highest.max())
    else:
        availability = IntervalEstimate(float(mean[0]), float(low[0]), float(high[0]))
    on_time = share(simulator.on_time, simulator.repairs) if simulator.repairs else None
    if on_time and len(classes) == 1:
        honest = widened(on_time, of_on_time[0] / simulator.steps**0.5, 0, 1)
        missed = missed or honest != on_time
        on_time = honest
    informative = not availability.low == lowest.min() < highest.max() == availability.high
    shares = tuple((each.repairs, share(each.on_time, each.repairs) if each.repairs else None) for each in tallies)
    return Simulated(
        availability,
        on_time,
        simulator.repairs,
        simulator.runs,
        simulator.steps,
        len(classes),
        informative,
        missed,
        shares,
    )
