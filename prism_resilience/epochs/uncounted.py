"""The MDP on the nodes alone, in which a repair is late from its start: an error's one choice leads to its late node.

Its choices are *options*: distributions over a state's choices. A repair that is still within the bound has the
options and branches of its state's late node, so the model's one matrix serves every node and every epoch.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.epochs.links import branches_of, links
from prism_resilience.epochs.repairs import MdpArrays, Repairs, duration_of
from prism_resilience.epochs.stages import staged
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
class UncountedMdp:
    """Arrays per choice are as large as the model, so none is kept that can be made again."""

    model: RepairModel
    repairs: Repairs
    amounts: Amounts
    initial: Ints
    errors: Ints
    """The idle nodes of errors, in ascending order."""

    @property
    def arrays(self) -> MdpArrays:
        return self.repairs.arrays

    @property
    def state(self) -> Ints:
        return self.arrays.state

    @property
    def choice_start(self) -> Ints:
        return self.arrays.choice_start

    @property
    def nodes(self) -> int:
        return len(self.state)

    @property
    def choices(self) -> int:
        return len(self.arrays.option)

    @cached_property
    def late(self) -> Mask:
        return np.arange(self.nodes) >= self.arrays.idle

    @property
    def key(self) -> Ints:
        """Per node, a number below twice the states that is the same in every uncounted MDP of the model."""
        return 2 * self.state + self.late

    @cached_property
    def roots(self) -> Ints:
        """Per error, its late node."""
        return self.arrays.from_late[self.state[self.errors]].astype(np.int64)

    @property
    def is_step(self) -> Mask:
        """Per choice, whether it is a step of the model. The start of a repair earns nothing and takes no time."""
        return np.asarray(self.arrays.option >= 0)

    def payoff(self, choice: Ints | slice = slice(None)) -> Numbers:
        option = self.arrays.option[choice]
        return np.where(option >= 0, self.amounts.payoff[option], 0.0)

    def duration(self, choice: Ints | slice = slice(None)) -> Numbers:
        option = self.arrays.option[choice]
        return np.where(option >= 0, self.amounts.duration[option] if len(self.amounts.duration) else 1.0, 0.0)

    @cached_property
    def longest(self) -> float:
        return float(self.duration().max())

    def owner(self, choice: Ints) -> Ints:
        return np.searchsorted(self.choice_start, choice, "right") - 1

    def per_choice(self, per_node: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(per_node, np.diff(self.choice_start))

    def branches(self, choice: Ints) -> Rows:
        return branches_of(self.arrays, self.owner(choice), choice)

    def edges(self, usable: Mask) -> tuple[Ints, Ints]:
        return links(self.arrays, usable)

    def written_out(self) -> Mdp:
        """For the general algorithms, where they are rarely needed."""
        return Mdp(self.choice_start, *self.branches(np.arange(self.choices)))

    @cached_property
    def unfolding(self) -> Unfolding:
        """The same MDP as an unfolding with no epoch, for algorithms on its graph."""
        spent = np.where(self.late, LATE, IDLE)
        origin = self.arrays.option.astype(np.int64)
        mdp = self.written_out()
        never = np.zeros(self.choices, bool)
        return Unfolding(
            self.model, Fraction(0), mdp, self.state, spent, origin, never, self.nodes, self.initial, self.errors
        )

    def advantage(
        self, values: Values, earning: float = 0.0, charge: Numbers | None = None, *, only_idle: bool = False
    ) -> Numbers:
        """Per choice:  earning * payoff - charge of its node * duration + E[value of the target] - own value."""
        nodes = self.arrays.idle if only_idle else self.nodes
        charge = np.zeros(self.nodes) if charge is None else charge
        return _advantage(self.arrays, self.amounts, values, earning, charge, nodes)

    def highest(self, amount: Numbers, among: Mask) -> Numbers:
        """Per node, the highest amount of a choice `among` those given, or 0 if that is higher."""
        return _highest(self.choice_start, amount, among)

    def settle(self, values: Values, value: Numbers, among: Mask) -> None:
        """Set the value of each error `among` those given to that of its late node, plus its `value`."""
        errors = self.errors[among]
        roots = self.roots[among]
        own = Values(values.high[roots], values.low[roots])
        shift(own, value[among])
        values.high[errors], values.low[errors] = own


def uncounted_mdp(model: RepairModel, option_start: Ints | None = None, options: Rows | None = None) -> UncountedMdp:
    """The nodes that the options reach. By default the options are the model's choices."""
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

    met = _nodes(matrix, option_start, offered, model.error, model.operational, model.space.initial)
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
    arrays = MdpArrays(
        matrix, state, len(idle), choice_start, option, from_idle, from_late, costs, level, levels, widest
    )
    return UncountedMdp(model, staged(arrays), amounts, np.searchsorted(idle, model.space.initial), errors)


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
def _nodes(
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
    """Each node has those that are `offered` from its `first` on."""
    option = np.empty(choice_start[-1], np.int32)
    for node in range(len(first)):
        for place in range(choice_start[node + 1] - choice_start[node]):
            option[choice_start[node] + place] = offered[first[node] + place] if first[node] >= 0 else -1
    return option


@kernel
@never_from_the_end
def _advantage(
    arrays: MdpArrays, amounts: Amounts, values: Values, earning: float, charge: Numbers, nodes: int
) -> Numbers:
    _, branch_start, common_start, target, probability = arrays.matrix
    high, low = values
    choice_start = arrays.choice_start
    advantage = np.empty(arrays.choice_start[nodes])
    for node in range(nodes):
        state = arrays.state[node]
        entered = arrays.from_idle if node < arrays.idle else arrays.from_late
        common = 0.0
        is_step = choice_start[node + 1] > choice_start[node] and arrays.option[choice_start[node]] >= 0
        for k in range(common_start[state], common_start[state + is_step]):
            there = entered[target[k]]
            common += probability[k] * ((high[there] - high[node]) + (low[there] - low[node]))
        for choice in range(choice_start[node], choice_start[node + 1]):
            option = arrays.option[choice]
            if option < 0:
                there = arrays.from_late[state]
                advantage[choice] = (high[there] - high[node]) + (low[there] - low[node])
                continue
            total = earning * amounts.payoff[option] - charge[node] * duration_of(amounts.duration, option)
            for k in range(branch_start[option], branch_start[option + 1]):
                there = entered[target[k]]
                total += probability[k] * ((high[there] - high[node]) + (low[there] - low[node]))
            advantage[choice] = total + common
    return advantage


@kernel
@never_from_the_end
def _highest(choice_start: Ints, amount: Numbers, among: Mask) -> Numbers:
    highest = np.zeros(len(choice_start) - 1)
    for node in range(len(highest)):
        for choice in range(choice_start[node], choice_start[node + 1]):
            if among[choice] and (amount[choice] > highest[node] or np.isnan(amount[choice])):
                highest[node] = amount[choice]
    return highest
