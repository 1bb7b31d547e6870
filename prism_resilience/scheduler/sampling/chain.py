"""Draws steps from a chain that is written out, which also tells how much a run's averages vary."""

from collections.abc import Iterator

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, owners
from prism_resilience.numeric.graph import closed_classes, mask, reachable
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.sampling.sampler import Sampler, Stretch, ranges, toss
from prism_resilience.scheduler.sampling.variance import AsymptoticVariance

_THOROUGH = 15


class ChainSampler(Sampler):
    """Starts are states of the chain. Arrays are per choice of the chain, unless they say otherwise."""

    def __init__(self, chain: Chain) -> None:
        unfolding = chain.unfolding
        choice_start, branch_start, target, _ = chain.mdp
        model = unfolding.model
        super().__init__(model)
        self._chain = chain
        self._moves = chain.moves(rounded=True)
        label = closed_classes(self._moves.start, target)
        self._label = label
        """Per state, its closed class or -1."""
        source = owners(choice_start)
        self._source = source
        self._choice_of = owners(branch_start)
        self._origin = chain.origin
        self._class = label[source]
        payoff = self.payoff[self._origin]
        duration = self.duration[self._origin]
        self.lowest, self.highest = ranges(self._class, label.max() + 2, payoff, duration)
        self.earns_in_no_time = bool(payoff[duration == 0].any())
        self._taken = np.zeros(len(target), np.int64)
        """Per branch, how often the latest run has taken it."""

        operational = model.operational[unfolding.state[chain.node]]
        running = unfolding.spent[chain.node] >= 0
        self._starts = chain.starts[source]
        self._in_bound = running[source] & ~unfolding.overruns[chain.choice]
        hopeful = np.isin(label, label[operational]) | (label < 0)
        self._operational = operational
        self._open = running & hopeful
        """Per state. In an open one, the running repair may yet be on time."""
        self._settled = (label >= 0) & (operational | ~hopeful) & ~chain.starts
        self._settled |= (label >= 0) & ~np.isin(label, label[self._settled])
        """Per state, whether a run that is to find its class can end here, without cutting a repair short."""

    def worst_start(self) -> int:
        chain = self._chain
        if len(chain.initial) == 1 or len(np.unique(self._label[self._label >= 0])) == 1:
            return int(chain.initial[0])
        return int(chain.initial[chain.averages(chain.unfolding.model.payoff).argmin()])

    def classes_from(self, start: int) -> Ints:
        label = self._label[reachable(*self._moves[:2], mask(len(self._label), np.array([start])))]
        return np.unique(label[label >= 0])

    def entry(self, label: int) -> int:
        return int((self._settled & (self._label == label)).argmax())

    def deviations(self, classes: Ints) -> tuple[Numbers, Numbers]:
        taken = self._origin[self._choice_of]
        starts = self._starts[self._choice_of]
        on_time = self._in_bound[self._choice_of] & self._operational[self._moves.column]
        try:
            variance = AsymptoticVariance(self._moves, self._label, classes)
            of_payoff = variance.deviation(self.payoff[taken], self.duration[taken])
            return of_payoff, variance.deviation(on_time.astype(float), starts.astype(float))
        except PrecisionError:
            # A chain that mixes too slowly for floating point does so for any run.
            return (np.full(len(classes), np.inf),) * 2

    def was_thorough(self, label: int) -> bool:
        return bool((self._taken[(self._class == label)[self._choice_of]] >= _THOROUGH).all())

    def stretches(
        self, start: int, lengths: Iterator[int], restart: bool, dice: np.random.Generator
    ) -> Iterator[Stretch]:
        state = start
        restarts = self._settled & restart
        self._taken[:] = 0
        for length in lengths:
            branches, state = _take_steps(self._moves, restarts, start, int(state), dice.random(length))
            np.add.at(self._taken, branches, 1)
            choices = self._choice_of[branches]
            there = self._moves.column[branches]
            at = self._chain.situations(self._source[choices])
            yield Stretch(
                at._replace(plan=at.plan + self._chain.drawn[choices]),
                self._origin[choices],
                self._class[choices],
                self._starts[choices],
                self._in_bound[choices] & self._operational[there],
                np.where(self._settled[there], self._label[there], -1),
                bool(self._in_bound[choices[-1]] and self._open[there[-1]]),
            )


@kernel
def _take_steps(moves: Rows, restart: Mask, start: int, state: int, dice: Numbers) -> tuple[Ints, int]:
    """A branch for each random number, and the state after the last. In place of a `restart` state comes `start`."""
    first, target, chance = moves
    branches = np.empty(len(dice), np.int64)
    for step in range(len(dice)):
        branch = toss(chance, first[state], first[state + 1], dice[step])
        branches[step] = branch
        state = start if restart[target[branch]] else target[branch]
    return branches, state
