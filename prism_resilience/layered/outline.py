"""The MDP on the hubs alone, in which a repair is late from its start: an error's one choice leads to its late hub.

Its choices are *options*: distributions over a state's choices. A repair that is still within the bound has the
options and branches of its state's late hub, so the model's one matrix serves every hub and every layer.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.layered.links import branches_of, links
from prism_resilience.layered.repairs import Repairs, Wiring, duration_of
from prism_resilience.layered.stages import staged
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import IDLE, LATE, Unfolding
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, ShortInts, entries, owners, row_sums, starts
from prism_resilience.numeric.elimination import Values, shift
from prism_resilience.numeric.factored import Factored, span_of
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel


class Amounts(NamedTuple):
    """Per option."""

    payoff: Numbers
    duration: Numbers
    """Empty if each takes 1."""


@dataclass(frozen=True, eq=False)
class Outline:
    """Arrays per choice are as large as the model, so none is kept that can be made again."""

    model: RepairModel
    repairs: Repairs
    amounts: Amounts
    initial: Ints
    errors: Ints
    """The idle hubs of errors, in ascending order."""

    @property
    def wiring(self) -> Wiring:
        return self.repairs.wiring

    @property
    def state(self) -> Ints:
        return self.wiring.state

    @property
    def choice_start(self) -> Ints:
        return self.wiring.choice_start

    @property
    def hubs(self) -> int:
        return len(self.state)

    @property
    def choices(self) -> int:
        return len(self.wiring.option)

    @cached_property
    def late(self) -> Mask:
        return np.arange(self.hubs) >= self.wiring.idle

    @property
    def key(self) -> Ints:
        """Per hub, a number below twice the states that is the same in every outline of the model."""
        return 2 * self.state + self.late

    @cached_property
    def roots(self) -> Ints:
        """Per error, its late hub."""
        return self.wiring.from_late[self.state[self.errors]].astype(np.int64)

    @property
    def is_step(self) -> Mask:
        """Per choice, whether it is a step of the model. The start of a repair earns nothing and takes no time."""
        return np.asarray(self.wiring.option >= 0)

    def payoff(self, choice: Ints | slice = slice(None)) -> Numbers:
        option = self.wiring.option[choice]
        return np.where(option >= 0, self.amounts.payoff[option], 0.0)

    def duration(self, choice: Ints | slice = slice(None)) -> Numbers:
        option = self.wiring.option[choice]
        return np.where(option >= 0, self.amounts.duration[option] if len(self.amounts.duration) else 1.0, 0.0)

    @cached_property
    def longest(self) -> float:
        return float(self.duration().max())

    def owner(self, choice: Ints) -> Ints:
        return np.searchsorted(self.choice_start, choice, "right") - 1

    def per_choice(self, per_hub: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(per_hub, np.diff(self.choice_start))

    def branches(self, choice: Ints) -> Rows:
        return branches_of(self.wiring, self.owner(choice), choice)

    def edges(self, usable: Mask) -> tuple[Ints, Ints]:
        return links(self.wiring, usable)

    def written_out(self) -> Mdp:
        """For the general algorithms, where they are rarely needed."""
        return Mdp(self.choice_start, *self.branches(np.arange(self.choices)))

    @cached_property
    def unfolding(self) -> Unfolding:
        """The same MDP as an unfolding with no layer, for algorithms on its graph."""
        spent = np.where(self.late, LATE, IDLE)
        origin = self.wiring.option.astype(np.int64)
        mdp = self.written_out()
        never = np.zeros(self.choices, bool)
        return Unfolding(
            self.model, Fraction(0), mdp, self.state, spent, origin, never, self.hubs, self.initial, self.errors
        )

    def advantage(
        self, values: Values, earning: float = 0.0, charge: Numbers | None = None, *, only_idle: bool = False
    ) -> Numbers:
        """Per choice:  earning * payoff - charge of its hub * duration + E[value of the target] - value of its hub."""
        hubs = self.wiring.idle if only_idle else self.hubs
        charge = np.zeros(self.hubs) if charge is None else charge
        return _advantage(self.wiring, self.amounts, values, earning, charge, hubs)

    def highest(self, amount: Numbers, among: Mask) -> Numbers:
        """Per hub, the highest amount of a choice `among` those given, or 0 if that is higher."""
        return _highest(self.choice_start, amount, among)

    def settle(self, values: Values, worth: Numbers, among: Mask) -> None:
        """Set the value of each error `among` those given to that of its late hub, plus its `worth`."""
        errors = self.errors[among]
        roots = self.roots[among]
        own = Values(values.high[roots], values.low[roots])
        shift(own, worth[among])
        values.high[errors], values.low[errors] = own


def outline(model: RepairModel, option_start: Ints | None = None, options: Rows | None = None) -> Outline:
    """The hubs that the options reach. By default the options are the model's choices."""
    costs = np.unique(model.cost)
    level = np.searchsorted(costs, model.cost).astype(np.int32)
    levels = np.zeros(0, np.int32)
    amounts = Amounts(model.payoff, np.zeros(0) if model.duration is None else model.duration)
    if option_start is None or options is None:
        matrix = model.space.transitions.factored()
        option_start = model.space.choice_start
        offered = np.arange(len(model.cost), dtype=np.int32)
    elif (np.diff(options.start) == 1).all() and (options.value == 1).all():
        matrix = model.space.transitions.factored()
        offered = options.column.astype(np.int32)
    else:
        matrix, levels = _mixed(model.space.mdp, option_start, options, level)
        offered = np.arange(option_start[-1], dtype=np.int32)
        level = levels[matrix.branch_start[:-1]]
        each = (model.payoff, model.durations)
        amounts = Amounts(*(row_sums(options.start, options.value * amount[options.column]) for amount in each))

    met = _hubs(matrix, option_start, offered, model.error, model.operational, model.space.initial)
    idle = np.flatnonzero(met[0::2])
    late = np.flatnonzero(met[1::2])
    state = np.concatenate((idle, late))
    errors = np.flatnonzero(model.error[idle])
    from_idle = np.full(model.space.states, -1, np.int32)
    from_idle[idle] = np.arange(len(idle))
    from_late = np.where(model.operational, from_idle, np.int32(-1))
    from_late[late] = np.arange(len(idle), len(state))
    first = option_start[state]
    count = np.diff(option_start)[state]
    first[errors] = -1
    count[errors] = 1
    choice_start = starts(count)
    widest = int(np.diff(matrix.branch_start).max(initial=1) + np.diff(matrix.common_start).max())
    option = _options(choice_start, first, offered)
    level = level[option]
    wiring = Wiring(matrix, state, len(idle), choice_start, option, from_idle, from_late, costs, level, levels, widest)
    return Outline(model, staged(wiring), amounts, np.searchsorted(idle, model.space.initial), errors)


def _mixed(source: Mdp, option_start: Ints, options: Rows, level: ShortInts) -> tuple[Factored, ShortInts]:
    """A matrix whose choices are the options, and the level of cost of each of its branches."""
    first, branch = entries(source.branch_start, options.column)
    part = owners(first)
    probability = np.maximum(options.value[part] * source.probability[branch], 5e-324)
    none = np.zeros(len(option_start), np.int64)
    target = source.target[branch].astype(np.int32)
    return Factored(option_start, first[options.start], none, target, probability), level[options.column[part]]


@kernel
@never_from_the_end
def _hubs(
    matrix: Factored, option_start: Ints, offered: ShortInts, error: Mask, operational: Mask, initial: Ints
) -> Mask:
    """For each state s, whether it is met idle (at 2s) and during a repair (at 2s + 1)."""
    met = np.zeros(2 * len(error), np.bool_)
    queue = np.empty(2 * len(error), np.int64)
    found = done = 0
    for state in initial:
        met[2 * state] = True
        queue[found] = 2 * state
        found += 1
    while done < found:
        state = queue[done] // 2
        pending = queue[done] % 2
        done += 1
        if error[state] and not met[2 * state + 1]:
            met[2 * state + 1] = True
            queue[found] = 2 * state + 1
            found += 1
        if error[state] and not pending:
            continue
        for option in offered[option_start[state] : option_start[state + 1]]:
            begin, split, gap, end = span_of(matrix, state, option)
            for j in range(begin, end):
                target = matrix.target[j if j < split else j + gap]
                there = 2 * target + (0 if operational[target] else pending)
                if not met[there]:
                    met[there] = True
                    queue[found] = there
                    found += 1
    return met


@kernel
def _options(choice_start: Ints, first: Ints, offered: ShortInts) -> ShortInts:
    """Each hub has those that are `offered` from its `first` on."""
    option = np.empty(choice_start[-1], np.int32)
    for hub in range(len(first)):
        for place in range(choice_start[hub + 1] - choice_start[hub]):
            option[choice_start[hub] + place] = offered[first[hub] + place] if first[hub] >= 0 else -1
    return option


@kernel
@never_from_the_end
def _advantage(wiring: Wiring, amounts: Amounts, values: Values, earning: float, charge: Numbers, hubs: int) -> Numbers:
    _, branch_start, common_start, target, probability = wiring.matrix
    high, low = values
    choice_start = wiring.choice_start
    advantage = np.empty(wiring.choice_start[hubs])
    for hub in range(hubs):
        state = wiring.state[hub]
        entered = wiring.from_idle if hub < wiring.idle else wiring.from_late
        common = 0.0
        is_step = choice_start[hub + 1] > choice_start[hub] and wiring.option[choice_start[hub]] >= 0
        for k in range(common_start[state], common_start[state + is_step]):
            there = entered[target[k]]
            common += probability[k] * ((high[there] - high[hub]) + (low[there] - low[hub]))
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            option = wiring.option[choice]
            if option < 0:
                there = wiring.from_late[state]
                advantage[choice] = (high[there] - high[hub]) + (low[there] - low[hub])
                continue
            total = earning * amounts.payoff[option] - charge[hub] * duration_of(amounts.duration, option)
            for k in range(branch_start[option], branch_start[option + 1]):
                there = entered[target[k]]
                total += probability[k] * ((high[there] - high[hub]) + (low[there] - low[hub]))
            advantage[choice] = total + common
    return advantage


@kernel
@never_from_the_end
def _highest(choice_start: Ints, amount: Numbers, among: Mask) -> Numbers:
    highest = np.zeros(len(choice_start) - 1)
    for hub in range(len(highest)):
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            if among[choice] and (amount[choice] > highest[hub] or np.isnan(amount[choice])):
                highest[hub] = amount[choice]
    return highest
