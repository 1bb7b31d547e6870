"""The chain with its labels and rewards, state by state: what the DRN, UMB and DOT files hold."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prism_resilience.export.signs import is_signed
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import LATE
from prism_resilience.numeric.arithmetic import filled, number, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, join_rows, owners, row_sums, starts, take_rows
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.memory import Memory


@dataclass(frozen=True, eq=False)
class LabelledChain:
    """An operational state appears once for each set of bounds that the repairs which enter it keep to."""

    chain: Chain
    origin: Ints
    """Per state, the state of `chain`."""
    steps: Rows
    """Per state, its successors in ascending order, and their probabilities."""
    initial: Mask
    labels: dict[str, Mask]
    rewards: dict[str, Numbers]
    """Per state, the mean over the scheduler's coin."""
    rates: Numbers | None = None
    """In continuous time, per state its exit rate, or 0 if it is instant. `rewards` are then rates."""
    lumps: dict[str, Numbers] = field(default_factory=dict)
    """In continuous time, what each state's step earns, on average."""

    @property
    def kind(self) -> str:
        return "dtmc" if self.rates is None else "ctmc" if (self.rates > 0).all() else "ma"

    @property
    def states(self) -> int:
        return len(self.origin)

    def values(self, memory: Memory, part: slice = slice(None)) -> dict[str, NDArray[Any]]:
        """The model's variables and then the memory, in all states or a part of them."""
        at = self.chain.situations(self.origin[part])
        return {name: column[at.state] for name, column in memory.model.space.values.items()} | memory.values(at)


def label(chain: Chain, promise: Promise | None = None, signed: bool = False) -> LabelledChain:
    """Unless the `promise` is plain, each requirement gets labels of its own."""
    unfolding = chain.unfolding
    model = unfolding.model
    size = len(chain.node)
    operational = model.operational[unfolding.state[chain.node]]
    spent = unfolding.spent[chain.node]
    choice_start, branch_start, target, probability = chain.mdp
    choice = owners(branch_start)
    in_bound = (spent[owners(choice_start)] >= 0) & ~unfolding.overruns[chain.choice]
    several = promise.requirements if promise and not promise.plain else ()
    lasts = np.unique([each.last(model.cost_unit) for each in several])
    totals = spent[owners(choice_start)] + model.cost[chain.origin]
    kept = in_bound * (len(lasts) - np.searchsorted(lasts, totals) if several else 1)
    copies = max(len(lasts), 1) + 1

    # Each state has a copy for each number of bounds that a repair has just kept to, until the unused copies go.
    doubled = copies * target + kept[choice] * operational[target]
    used = mask(copies * size, np.concatenate((doubled, copies * chain.initial)))
    renumbered = np.cumsum(used) - 1
    origin, on_time = np.divmod(np.flatnonzero(used), copies)
    own = {}
    for j, each in enumerate(several, 1):
        own[f"error_{j}"] = chain.starts[origin] & each.applies(unfolding.state[chain.node[origin]])
        own[f"on_time_{j}"] = on_time >= (lasts >= each.last(model.cost_unit)).sum()
    chance = chain.coin[choice] * probability
    chance[chance == 0] = tolerances(chance).tiny
    steps = _merged(Rows(branch_start[choice_start], renumbered[doubled], chance), len(origin))

    taken = chain.origin
    cost = model.cost[taken].astype(chance.dtype) * number(model.cost_unit, model.exact)
    payoff = model.payoff[taken]
    amounts = {"cost": cost, "payoff": payoff}
    if signed:
        amounts |= {"gains": payoff * (payoff > 0), "losses": abs(payoff) * (payoff < 0)}
    if model.duration is not None:
        amounts["duration"] = model.duration[taken]
    return LabelledChain(
        chain,
        origin,
        take_rows(steps, origin),
        mask(len(origin), renumbered[copies * chain.initial]),
        {
            "error": chain.starts[origin],
            "operational": operational[origin],
            "on_time": on_time > 0,
            "late": spent[origin] == LATE,
            **own,
        },
        {name: row_sums(choice_start, chain.coin * amount)[origin] for name, amount in amounts.items()},
    )


def labelled(controlled: Controlled) -> LabelledChain:
    found = label(controlled.scheduler.chain, controlled.promise, is_signed(controlled))
    uniformised = controlled.scheduler.clock.uniformised
    return _with_rates(found, uniformised) if uniformised else found


def _with_rates(found: LabelledChain, uniformised: UniformisedModel) -> LabelledChain:
    """An idle tick is a jump, and only lumps alone can say that a repair was on time."""
    chain = found.chain
    timed = uniformised.timed
    duration = found.rewards["duration"]
    waits = duration > 0
    zero = 0 * duration
    one = zero + 1
    rates = np.where(waits, one / np.where(waits, duration, one), zero)
    unit = number(timed.jumps.cost_unit, timed.jumps.exact)
    lumps = chain.per_state(uniformised.lumps_paid.astype(chain.coin.dtype))[found.origin] * unit
    state = uniformised.state[chain.unfolding.state[chain.node[found.origin]]]
    payoffs = {name: each for name, each in found.rewards.items() if name not in ("cost", "duration")}
    labels = {
        name: holds
        for name, holds in found.labels.items()
        if not (timed.accrues and name.startswith(("on_time", "late")))
    }
    rewards = {"cost": timed.cost_rate[state], **{name: each * rates for name, each in payoffs.items()}}
    earned = {"cost": lumps, **{name: np.where(waits, zero, each) for name, each in payoffs.items()}}
    found = replace(found, labels=labels, rewards=rewards, rates=rates, lumps=earned)
    is_due = state >= timed.source.states
    return _skipping(found, is_due) if is_due.any() else found


def _skipping(found: LabelledChain, is_due: Mask) -> LabelledChain:
    """Without the states in which an action is due, so that a ctmc stays one. The jump into one earns its lumps."""
    assert found.rates is not None
    kept = np.flatnonzero(~is_due)
    size = found.states
    steps = found.steps
    start, middle, chance = take_rows(steps, kept)
    staying = Rows(np.arange(size + 1), np.arange(size), filled(size, 1, chance))
    first, target, onward = take_rows(join_rows([staying, steps]), middle + size * is_due[middle])
    both = Rows(first[start], (np.cumsum(~is_due) - 1)[target], onward * np.repeat(chance, np.diff(first)))
    return LabelledChain(
        found.chain,
        found.origin[kept],
        _merged(both, len(kept)),
        found.initial[kept],
        {name: holds[kept] for name, holds in found.labels.items()},
        {name: amount[kept] for name, amount in found.rewards.items()},
        found.rates[kept],
        {name: lump[kept] + row_sums(start, chance * (lump * is_due)[middle]) for name, lump in found.lumps.items()},
    )


def _merged(rows: Rows, columns: int) -> Rows:
    """The rows with their columns in order, and each column once."""
    key = owners(rows.start) * columns + rows.column
    order = np.argsort(key, kind="stable")
    key = key[order]
    first = np.flatnonzero(np.diff(key, prepend=-1))
    row, column = np.divmod(key[first], columns)
    start = starts(np.bincount(row, minlength=len(rows.start) - 1))
    return Rows(start, column, np.add.reduceat(rows.value[order], first))
