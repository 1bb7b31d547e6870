"""Runs a model under a scheduler, and estimates from the runs what is otherwise computed."""

import math
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Unpack

from prism_resilience.analysis.simulation import estimation
from prism_resilience.analysis.simulation.intervals import CONFIDENCE, IntervalEstimate
from prism_resilience.analysis.simulation.trace import trace_to
from prism_resilience.api.arguments import Amount, check_outputs, read_count
from prism_resilience.api.display import Summarised, Summary, assumed_rows, show_amount
from prism_resilience.api.figures import plain
from prism_resilience.api.given import control, input_files
from prism_resilience.api.model import Model
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.outputs import Outputs
from prism_resilience.api.scheduler import Scheduler
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.files import AnyPath, writing
from prism_resilience.numeric.arithmetic import FLOATING


@dataclass(frozen=True)
class SimulatedShare:
    """The simulated repairs that one requirement applies to, and the share of them that ended within its bound."""

    requirement: str
    repairs: int
    on_time: float | None
    on_time_interval: tuple[float, float] | None


@dataclass(frozen=True, kw_only=True)
class Simulation(Summarised):
    """The result of `simulate`. Each interval holds the true value with probability `confidence`."""

    availability: float
    availability_interval: tuple[float, float]
    computed_availability: float
    """The value that is being estimated, as `verify` gives it."""
    on_time: float | None
    """The share of the simulated repairs that ended within the bound, or None if there was no repair."""
    on_time_interval: tuple[float, float] | None
    repairs: int
    confidence: float
    bound: float
    """Of several, the largest."""
    requirements: tuple[SimulatedShare, ...] | None = None
    """Unless there is just one, for each error."""
    assumed: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What stands in for the labels and rewards that the model leaves out."""
    steps: int
    """Of the first run, which is the one in the trace. In continuous time a step is a jump, a decision or a tick."""
    seed: int
    runs: int
    """More than one if that is needed to see all that can happen in the long run."""
    total_steps: int
    closed_classes: int
    """The sets of states in one of which each run stays for ever."""

    def _summary(self) -> Summary:
        rows = [
            ("availability", _show_estimate(self.availability, self.availability_interval)),
            ("computed", show_amount(self.computed_availability)),
        ]
        if self.on_time is None or self.on_time_interval is None:
            rows.append(("on time", "no repair was simulated"))
        else:
            rows.append(("on time", _show_estimate(self.on_time, self.on_time_interval)))
            rows.append(("repairs", f"{self.repairs:,}, judged by the bound {self.bound}"))
        for each in self.requirements or ():
            text = "no such repair was simulated"
            if each.on_time is not None and each.on_time_interval is not None:
                text = f"{_show_estimate(each.on_time, each.on_time_interval)} of {each.repairs:,} repairs"
            rows.append((each.requirement, text))
        rows += assumed_rows(self.assumed)
        if self.runs > 1:
            why = (
                f"a run stays in one of {self.closed_classes:,} closed sets of states"
                if self.closed_classes > 1
                else "the first was slow to reach the states where it stays"
            )
            rows.append(("runs", f"{self.runs:,}, with {self.total_steps:,} steps in all, since {why}"))
        return Summary(f"Simulated {self.steps:,} steps with seed {self.seed}.", rows)


def simulate(
    model: Model | AnyPath,
    scheduler: Scheduler | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    clock: str | None = None,
    steps: int = 1_000_000,
    seed: int | None = None,
    trace: AnyPath | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Simulation:
    """Estimate a scheduler's availability and its share of repairs on time, with 95% confidence intervals.

    The same `seed` gives the same result; without one, a seed is drawn and reported. `trace` names a CSV file for the
    run of `steps` steps from the initial state. The other arguments are those of `verify`; no threshold is needed.
    """
    steps = read_count(steps, "--steps")
    seed = secrets.randbelow(10**9) if seed is None else seed
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"--seed must be a whole number of at least 0, not {seed!r}")
    check_outputs([] if trace is None else [trace], *input_files(model, scheduler))
    options = read_options(keywords, bound=bound, threshold=threshold, max_unfolded=max_unfolded, clock=clock)
    controlled = control(model, scheduler, options, judging=False)
    outputs = Outputs()
    found = None
    if trace is not None:
        with outputs.attempt(trace), writing(trace) as file:
            found = estimation.simulate(controlled, steps, int(seed), trace_to(controlled, file))
    found = found or estimation.simulate(controlled, steps, int(seed))
    computed = controlled.availability
    if not found.informative:
        message = "The run is too short for a confidence interval, so the interval is all that is possible. "
        warnings.warn(f"{message}Raise --steps.", ResilienceWarning, stacklevel=2)
    elif found.missed_something:
        message = "The run is too short for this model's rare events, so the interval is widened to allow for them."
        warnings.warn(f"{message} Raise --steps.", ResilienceWarning, stacklevel=2)
    elif _is_far_off(computed, found.availability):
        message = "The computed availability is far outside the interval, so the run has probably missed rare events."
        warnings.warn(f"{message} Raise --steps.", ResilienceWarning, stacklevel=2)
    shares = tuple(
        SimulatedShare(requirement.text, repairs, share.value if share else None, share[1:] if share else None)
        for requirement, (repairs, share) in zip(controlled.promise.requirements, found.shares, strict=False)
    )
    result = Simulation(
        availability=found.availability.value,
        availability_interval=found.availability[1:],
        computed_availability=computed,
        on_time=found.on_time.value if found.on_time else None,
        on_time_interval=found.on_time[1:] if found.on_time else None,
        repairs=found.repairs,
        confidence=CONFIDENCE,
        bound=plain(controlled.promise.bound),
        requirements=shares or None,
        assumed=controlled.assumed,
        steps=steps,
        seed=int(seed),
        runs=found.runs,
        total_steps=found.steps,
        closed_classes=found.classes,
    )
    return outputs.deliver(result)


def _is_far_off(computed: float, estimate: IntervalEstimate) -> bool:
    """Where no chain is written out the true variance is unknown, so the interval rests on the run alone."""
    margin = (estimate.high - estimate.low) / 2 + FLOATING.check * abs(computed)
    return not estimate.low - margin <= computed <= estimate.high + margin


def _show_estimate(value: float, interval: tuple[float, float]) -> str:
    """With as many decimals as give the width of the interval two digits."""
    low, high = interval
    if low == high:
        return f"{show_amount(value)}  (the only value that is possible)"
    places = min(max(1 - math.floor(math.log10(high - low)), 0), 12)
    rounded = (f"{each:.{places}f}" for each in (value, low, high))
    shown = [
        text if float(text) != 1 else show_amount(each) for text, each in zip(rounded, (value, low, high), strict=True)
    ]
    return f"{shown[0]}  ({CONFIDENCE:.0%} confidence: {shown[1]} to {shown[2]})"
