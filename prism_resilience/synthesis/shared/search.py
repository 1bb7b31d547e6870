"""The state of the policy iteration within MECs, and the step that improves its choices and plans.

The values h are those of the *relaxed* problem, in which each error is worth its upper bound. A node's *residual* is

    the most that one of its choices gains:  payoff - g duration + E[h(target)] - h(node).

No resilient scheduler beats the gain g by more than the largest residual per unit of time. The present choices and
mixtures fall short of g by no more than the least residual and the errors' losses. That is the *bracket*.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.equations import Guess
from prism_resilience.epochs.repairs import MdpArrays
from prism_resilience.epochs.time_weights import time_weights
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.long_run import zero_values
from prism_resilience.numeric.memory import release_memory
from prism_resilience.synthesis.goal import FULL_ACCURACY
from prism_resilience.synthesis.shared.master import Master, Response, respond
from prism_resilience.synthesis.shared.mec import Mecs

_PASSES = 6
"""Over the nodes, in one improvement."""


class Residuals(NamedTuple):
    per_node: Numbers
    """That of the choice that is taken."""
    unsettled: float
    loss: float
    """The most that residuals and losses put between the two ends of a bracket."""


@dataclass(eq=False)
class Search:
    mecs: Mecs
    values: Values
    choice: Ints
    frequency: Numbers
    """Per node, roughly how often it is visited."""
    gain: Numbers
    """This and the arrays after it are per MEC."""
    low: Numbers
    """An estimate. Only the self-check knows what the scheduler achieves."""
    high: Numbers
    is_held: Mask
    """Whether the gain is held at the floor, which the policy does not yet earn. The unknown is then the `fee`."""
    fee: Numbers
    """What the policy earns above the floor, per step with no repair running. By that measure no cycle gains."""
    is_short: Mask
    """Whether no policy earns the floor."""
    masters: tuple[Master, ...] | None = None
    """None as long as the requirements are ignored."""
    response: Response | None = None
    leeway: Numbers | float = 0.0
    """Per node, by how much its residual is aimed below 0. It may then be off by as much at no cost to the bracket."""
    fills_in: bool = False
    rounds: int = 0

    @property
    def uncounted(self) -> UncountedMdp:
        return self.mecs.part.uncounted

    @cached_property
    def scale(self) -> float:
        return float(self.uncounted.model.largest_payoff)

    @cached_property
    def times(self) -> Numbers:
        return time_weights(self.uncounted, self.mecs.part.usable)

    @property
    def width(self) -> float:
        """That of the widest bracket that can still close."""
        return float((self.high - self.low)[~self.is_short].max(initial=0))

    @property
    def pays_fee(self) -> Mask:
        """Per node, whether it takes a step with no repair running."""
        return ~self.uncounted.late & ~mask(self.uncounted.nodes, self.uncounted.errors)

    @property
    def guess(self) -> Guess:
        """For the self-check to start from."""
        return Guess(self.uncounted.key, self.gain[self.mecs.label], self.values.high, self.frequency, self.fills_in)

    def improve(self) -> Residuals:
        """Switch to the best plans and choices for the present gains and values, and set the brackets."""
        uncounted = self.uncounted
        margin = FLOATING.residual * self.scale
        before = self.choice
        self.rounds += 1

        def relaxed(advantage: Numbers) -> Numbers:
            self.response = None
            if not self.masters:
                return np.zeros(len(uncounted.errors))
            release_memory(uncounted.nodes)
            self.response = respond(self.masters, replace(self.mecs.oracle(before, advantage), margin=margin))
            return self.response.relaxed

        advantage = self.advantages(self.values, 1.0, self.gain, relaxed)
        noise = float(abs(advantage[before[self.mecs.members]]).max())
        self.choice = _better_choices(uncounted.arrays, self.mecs.choosable, advantage, before, margin, noise)
        _keep_repairs_ending(uncounted, self.choice, before)
        return self._set_brackets(advantage)

    def grant_leeway(self, cost: float, most: float) -> None:
        """Give rare nodes up to `most` per unit of time, so that all together raise the gain by at most `cost`.

        Their residuals are the last to settle, and the upper bound is set by the largest.
        """
        root = np.sqrt(self.frequency)
        self.leeway = np.minimum(cost / np.maximum(root * root.sum(), FLOATING.tiny), most * self.times[self.choice])
        self.leeway[self.uncounted.errors] = 0

    def advantages(
        self, values: Values, earning: float, gain: Numbers, repair_values: Callable[[Numbers], Numbers]
    ) -> Numbers:
        """Per choice. Each error's entry of `values` is first set to what its repair is worth.

        `earning` is what a unit of payoff is worth. `repair_values` gives the errors' values, less those of their late
        nodes, from the advantages of the late nodes' choices.
        """
        uncounted = self.uncounted
        charge = gain[self.mecs.label]
        advantage = uncounted.advantage(values, earning, charge)
        uncounted.settle(values, repair_values(advantage), self.mecs.label[uncounted.errors] >= 0)
        idle = uncounted.advantage(values, earning, charge, only_idle=True)
        advantage[: len(idle)] = idle
        advantage[uncounted.choice_start[uncounted.errors]] = 0
        return advantage

    def taken(self, advantage: Numbers, fee: Numbers) -> Numbers:
        """Per node, the advantage of its choice, less the `fee` of its MEC."""
        residual = advantage[self.choice]
        if self.is_held.any():
            residual -= fee[self.mecs.label] * self.pays_fee
        return np.where(self.choice >= 0, residual, 0.0)

    def _set_brackets(self, advantage: Numbers) -> Residuals:
        """`advantage` is used up."""
        uncounted = self.uncounted
        residual = self.taken(advantage, self.fee)
        per_time = np.divide(advantage, self.times, out=advantage)
        above = self._highest(uncounted.highest(per_time, self.mecs.choosable))
        below = self._highest(-per_time[self.choice] - 2 * self.leeway / self.times[self.choice])
        loss = np.zeros(self.mecs.count + 1)
        if self.response:
            np.add.at(loss, self.mecs.label[uncounted.errors], self.frequency[uncounted.errors] * self.response.loss)
        loss = loss[:-1]
        granted = np.bincount(self.mecs.label + 1, self.frequency * np.clip(-residual, 0, 2 * self.leeway))[1:]
        self.low = self.gain - below - loss - granted
        self.high = np.maximum(self.gain + above, self.mecs.least_bound)

        unsettled = above + below
        if self.is_held.any():
            unsettled = np.where(self.is_held, self._highest(abs(residual / self.times[self.choice])), unsettled)
            noise = FULL_ACCURACY * self.scale
            is_settled = np.maximum(unsettled + loss, above) <= noise / 100
            self.is_short = self.is_held & is_settled & (self.high - self.low > noise)
        return Residuals(residual, float(unsettled.max()), float(loss.max()))

    def _highest(self, per_node: Numbers) -> Numbers:
        """Per MEC, over its members, and at least 0."""
        highest = np.zeros(self.mecs.count + 1)
        np.maximum.at(highest, np.where(self.mecs.members, self.mecs.label, -1), per_node)
        return highest[:-1]


def first_search(mecs: Mecs) -> Search:
    nodes = mecs.part.uncounted.nodes
    return Search(
        mecs,
        values=zero_values(nodes, np.zeros(0)),
        choice=mecs.part.ending.copy(),
        frequency=np.zeros(nodes),
        gain=np.zeros(mecs.count),
        low=np.full(mecs.count, -np.inf),
        high=np.full(mecs.count, np.inf),
        is_held=np.zeros(mecs.count, bool),
        fee=np.zeros(mecs.count),
        is_short=np.zeros(mecs.count, bool),
        # A late node that is no member says nothing about what its error is worth.
        masters=None if mecs.is_whole else mecs.part.first_masters(),
    )


def _keep_repairs_ending(uncounted: UncountedMdp, choice: Ints, before: Ints) -> None:
    """Undo the switches of the late nodes that would never end their repair."""
    if (choice != before).any():
        taken = mask(uncounted.choices, choice[uncounted.late & (choice >= 0)])
        stuck = ~reaching(*uncounted.edges(taken), ~uncounted.late)
        choice[stuck] = before[stuck]


@kernel
@never_from_the_end
def _better_choices(
    arrays: MdpArrays, usable: Mask, advantage: Numbers, old: Ints, margin: float, noise: float
) -> Ints:
    """Each node's best choice. What one gains beyond `noise` is passed on at once, so that good news travels far."""
    (_, branch_start, common_start, target, probability), state, idle, choice_start, option = arrays[:5]
    choice = old.copy()
    extra = np.zeros(len(old))
    size = len(old)
    spreading = False
    for turn in range(_PASSES):
        switched = False
        for i in range(size):
            node = size - 1 - i if turn % 2 else i
            if option[choice_start[node]] < 0:
                extra[node] += max(extra[arrays.from_late[state[node]]] - extra[node] - 2 * noise, 0.0) * (
                    choice[node] >= 0
                )
                continue
            best = choice[node]
            most = -np.inf
            present = 0.0
            leaving = 1.0
            entered = arrays.from_idle if node < idle else arrays.from_late
            common = 0.0
            commonly_moving = 0.0
            for k in range(common_start[state[node]], common_start[state[node] + 1] if spreading else 0):
                common += probability[k] * (extra[entered[target[k]]] - extra[node])
                commonly_moving += probability[k]
            for own in range(choice_start[node], choice_start[node + 1]):
                if usable[own]:
                    gain = advantage[own] + common
                    moving = commonly_moving
                    for k in range(branch_start[option[own]], branch_start[option[own] + 1] if spreading else 0):
                        gain += probability[k] * (extra[entered[target[k]]] - extra[node])
                        moving += probability[k] if entered[target[k]] != node else 0.0
                    if gain > most:
                        best = own
                        most = gain
                        leaving = moving if moving > 0 else 1.0
                    if own == choice[node]:
                        present = gain
            if most > present + margin:
                choice[node] = best
                switched = True
            if most > 2 * noise + margin:
                extra[node] = extra[node] + (most - 2 * noise) / leaving
                spreading = True
        if not (switched and spreading):
            break
    return choice
