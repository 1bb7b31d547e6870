"""What a saved scheduler of a continuous-time model says beyond its decisions: enough to run it in real time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from prism_resilience.epochs.cells.grid import START, Edge
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.numerals import numeral, read_number
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Numbers, owners

_ABOVE = ">"
_LARGEST_EDGE = 10**300


@dataclass(frozen=True, eq=False)
class SavedClock:
    counts_to: Fraction
    """The counted cost past which a repair is late."""
    due: Mapping[str, str]
    """Per action that can be due, its variable."""
    hold: str | None
    lumps: str | None
    base: int
    """These three are as in `TimedModel` and `UniformisedModel`."""
    lump_unit: Fraction
    """What one of the variable `lumps` costs."""
    rates: Numbers
    """Per state of the file, the rate at which it is left, or at which its action becomes due. 0 if it is instant."""
    cost_rates: Numbers
    edges: tuple[Edge, ...] = ()
    """With a real clock, where the cells of the spent cost begin. The file then counts cells, in place of amounts."""

    @property
    def own_variables(self) -> set[str]:
        """Those that the scheduler adds to the model's."""
        return {*self.due.values(), *filter(None, [self.lumps])}


def clock_of(
    uniformised: UniformisedModel, counts_to: Fraction, states: Ints, edges: tuple[Edge, ...] = ()
) -> SavedClock:
    """For a file that lists these states of the uniformised model."""
    timed = uniformised.timed
    choice_start, branch_start, target, probability = uniformised.timed.jumps.space.mdp
    source = owners(choice_start)[owners(branch_start)]
    rate = floats(timed.rate)[source] * floats(probability)
    size = len(timed.rate)
    # Nobody can see a jump back into the same state.
    rates = np.bincount(source, rate * (source != target), size)
    rates += np.bincount(target, rate * (target >= timed.source.states), size)
    own = uniformised.state[states]
    unit = timed.jumps.cost_unit
    return SavedClock(
        counts_to,
        timed.due,
        timed.hold,
        uniformised.lumps,
        uniformised.base,
        unit,
        rates[own],
        floats(timed.cost_rate)[own],
        edges,
    )


def clock_members(clock: SavedClock) -> dict[str, Any]:
    edges = [_ABOVE * each.above + numeral(each.cost) for each in clock.edges]
    return {
        **({"edges": edges} if edges else {"counts_to": numeral(clock.counts_to)}),
        "due": dict(clock.due),
        "hold": clock.hold,
        "lumps": clock.lumps,
        "base": clock.base,
        "lump_unit": numeral(clock.lump_unit),
        "rates": clock.rates.tolist(),
        "cost_rates": clock.cost_rates.tolist(),
    }


def read_clock(members: Any, variables: Mapping[str, str], may_be_real: bool) -> SavedClock | None:
    """None if it is not as the format has it."""
    try:
        edges = _read_edges(members["edges"]) if may_be_real and "edges" in members else ()
        counts_to = len(edges) - 2 if edges else members["counts_to"]
        due, hold, lumps, base = (members[key] for key in ("due", "hold", "lumps", "base"))
        rates, cost_rates = (np.array([float(each) for each in members[key]]) for key in ("rates", "cost_rates"))
        named = all(variables[name] == "bool" for name in due.values()) and (not lumps or variables[lumps] == "int")
        unit = read_number(members["lump_unit"])
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        return None
    counts_to = read_number(counts_to)
    amounts = np.concatenate((rates, cost_rates))
    whole = type(base) is int and base >= 1 and isinstance(hold, str | None) and len(rates) == len(cost_rates)
    if not (
        named
        and whole
        and unit
        and counts_to is not None
        and counts_to >= 0
        and ((amounts >= 0) & (amounts < math.inf)).all()
    ):
        return None
    return SavedClock(counts_to, due, hold, lumps, base, unit, rates, cost_rates, edges)


def _read_edges(texts: Any) -> tuple[Edge, ...]:
    edges = []
    for text in texts:
        if (cost := read_number(text.removeprefix(_ABOVE))) is None:
            raise ValueError(text)
        edges.append(Edge(cost, text.startswith(_ABOVE)))
    if len(edges) < 2 or edges[0] != START or edges != sorted(set(edges)) or edges[-1].cost > _LARGEST_EDGE:
        raise ValueError(texts)
    return tuple(edges)
