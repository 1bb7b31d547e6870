"""Shows quickly that a model has too many states, by a loop of steps that can be taken again and again."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from prism_resilience.language.evaluation import Fault
from prism_resilience.model.steps import Stepper
from prism_resilience.numeric.arrays import Ints
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.kernels import in_parallel

_AT_ONCE = 30_000
_ENDS_TRIED = 50
_LOOPS_PER_END = 4
_LOOPS_TRIED = 16


def pumps(stepper: Stepper, run: Ints, max_states: int) -> bool:
    """Whether a part of `run`, a row of keys, can be repeated with the same changes until it passes so many states."""
    for loop, rounds in islice(_loops(stepper, run, max_states), _LOOPS_TRIED):
        # A guard that ends the loop mostly holds no longer in the last round, so that goes first.
        if _repeats(stepper, loop, range(rounds - 1, rounds)):
            size = max(1, _AT_ONCE // (len(loop) - 1))
            parts = [range(first, min(first + size, rounds)) for first in range(0, rounds, size)]
            repeats = partial(_repeats, stepper, loop)
            if repeats(parts[0]) and all(in_parallel(repeats, parts[1:])):
                return True
    return False


def _loops(stepper: Stepper, run: Ints, max_states: int) -> Iterator[tuple[Ints, int]]:
    """Parts near the end of `run`, short ones first, with the rounds that they need, if the ranges allow so many."""
    values = np.array(list(stepper.packing.unpack(run).values()), np.int64)
    low, high = np.array([digit[:2] for digit in stepper.packing.digits.values()]).T
    for end in range(len(run) - 1, 0, -1)[:_ENDS_TRIED]:
        changes = values[:, end, None] - values[:, :end]
        fewest = max_states // np.arange(end, 0, -1.0)
        fits = (abs(changes) * fewest <= (high - low)[:, None]).all(axis=0)
        for start in np.flatnonzero(fits)[::-1][:_LOOPS_PER_END]:
            loop = values[:, start : end + 1]
            change = changes[:, start]
            rounds = max_states // _distinct_per_round(loop[:, :-1], change) + 1
            reach = change * float(rounds - 1)
            if (loop.min(axis=1) + reach >= low).all() and (loop.max(axis=1) + reach <= high).all():
                yield run[start : end + 1], rounds


def _distinct_per_round(loop: Ints, change: Ints) -> int:
    """States of the loop that differ by a multiple of its change would be counted again in later rounds."""
    moving = int(np.abs(change).argmax())
    return len(np.unique((loop - np.outer(change, loop[moving] // change[moving])).T, axis=0))


def _repeats(stepper: Stepper, loop: Ints, rounds: range) -> bool:
    """Whether each step of the loop can be taken in each of these rounds."""
    change = loop[-1] - loop[0]
    strides = np.diff(loop, axis=0)
    keys = (np.arange(rounds.start, rounds.stop)[:, None, None] * change + loop[:-1]).reshape(-1, loop.shape[1])
    try:
        steps = stepper.steps_from(keys)
    except Fault:
        return False
    state = np.repeat(steps.state, steps.branches)
    follows = np.ones(len(steps.shift), bool)
    for word, stride in enumerate(strides.T):
        follows &= steps.shift[:, word] == np.tile(stride, len(rounds))[state]
    return bool(mask(len(keys), state[follows]).all())
