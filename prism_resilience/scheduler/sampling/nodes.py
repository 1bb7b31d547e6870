"""What samplers have in common that draw from the model itself, and know its closed classes by uncounted nodes."""

from typing import Protocol

import numpy as np

from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.model.repair import RepairModel
from prism_resilience.numeric.arrays import Ints, Rows, entries, owners, take_rows
from prism_resilience.scheduler.sampling.sampler import Sampler, ranges


class UncountedOptions(Protocol):
    """As in `SharedPlans`."""

    @property
    def model(self) -> RepairModel: ...
    @property
    def option_start(self) -> Ints: ...
    @property
    def options(self) -> Rows: ...
    @property
    def idle(self) -> Ints: ...
    @property
    def late(self) -> Ints: ...


class NodeSampler(Sampler):
    """A start is twice a state of the model, plus 1 if a repair is late there. So are the places in the arrays."""

    def __init__(self, plans: UncountedOptions, uncounted: UncountedMdp, labels: Ints) -> None:
        """`labels` has the closed class of each node, or -1."""
        met = np.flatnonzero(labels >= 0)
        model = plans.model
        super().__init__(model)
        self._model = model
        state = uncounted.state[met]
        late = uncounted.late[met]
        label = labels[met]
        self._label = np.full(2 * model.space.states, -1)
        self._label[2 * state + late] = label
        starts = model.error[state] & ~late
        self._hopeful = np.isin(np.arange(label.max() + 2), label[model.operational[state]])
        """Per class, whether repairs end there."""
        self._hopeful[-1] = True
        self._settled = np.zeros(len(self._label), bool)
        self._settled[2 * state + late] = model.operational[state] | (~self._hopeful[label] & ~starts)

        place = np.where(late, plans.late[state], plans.idle[state])[~starts]
        first, choice, _ = take_rows(plans.options, plans.option_start[state[~starts]] + place)
        count = int(label.max()) + 1
        self.lowest, self.highest = ranges(
            label[~starts][owners(first)], count, self.payoff[choice], self.duration[choice]
        )
        # What a repair within the bound does is not sorted by class, so it may be anything that the scheduler does.
        repairing = entries(plans.option_start, np.flatnonzero(~model.operational))[1]
        choice = np.concatenate((choice, take_rows(plans.options, repairing).column))
        payoff = self.payoff[choice]
        duration = self.duration[choice]
        self.lowest[label[starts]], self.highest[label[starts]] = ranges(0 * choice, 1, payoff, duration)
        self.earns_in_no_time = bool(payoff[duration == 0].any())

    def worst_start(self) -> int:
        return 2 * int(self._model.space.initial[0])

    def classes_from(self, start: int) -> Ints:
        return np.arange(len(self.lowest))

    def entry(self, label: int) -> int:
        return int(((self._label == label) * (1 + self._settled)).argmax())
