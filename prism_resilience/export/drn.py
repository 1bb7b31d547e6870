"""The chain in Storm's direct encoding, a text with a line per state and per transition."""

from functools import reduce
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from prism_resilience.export.explicit import LabelledChain, labelled
from prism_resilience.export.heading import heading
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.memory import Memory

_STATES_AT_ONCE = 50_000
_TYPES = {"dtmc": "DTMC", "ctmc": "CTMC", "ma": "Markov Automaton"}


def write_drn(controlled: Controlled, file: TextIO) -> None:
    chain = labelled(controlled)
    memory = controlled.memory
    file.writelines(f"// {line}\n" for line in heading(controlled))
    file.write(
        f"@type: {_TYPES[chain.kind]}\n@value_type: {'rational' if controlled.model.exact else 'double'}\n"
        f"@parameters\n\n@reward_models\n{' '.join(chain.rewards)}\n"
        f"@nr_states\n{chain.states}\n@nr_choices\n{chain.states}\n@model\n"
    )
    for first in range(0, chain.states, _STATES_AT_ONCE):
        report("Writing the chain", first, chain.states)
        part = slice(first, min(first + _STATES_AT_ONCE, chain.states))
        start = chain.steps.start[part.start : part.stop + 1]
        column, value = (array[start[0] : start[-1]] for array in chain.steps[1:])
        if chain.rates is not None and chain.kind == "ctmc":
            value = value * np.repeat(chain.rates[part], np.diff(start))
        branches = "\t\t" + _texts(column) + " : " + _texts(value) + "\n"
        file.write("".join(np.insert(branches, start[:-1] - start[0], _states(chain, memory, part)).tolist()))


def _states(chain: LabelledChain, memory: Memory, part: slice) -> NDArray[Any]:
    """What stands before each state's transitions: rewards, labels and, as a comment, the variables."""

    def listed(rewards: dict[str, NDArray[Any]]) -> Any:
        return (
            "["
            + reduce(lambda left, right: left + ", " + right, (_texts(each[part]) for each in rewards.values()))
            + "]"
        )

    rate = " " if chain.rates is None else " !" + _texts(chain.rates[part]) + " "
    text = "state " + _texts(np.arange(part.start, part.stop)) + rate + listed(chain.rewards)
    for name, holds in {"init": chain.initial, **chain.labels}.items():
        text[holds[part]] += f" {name}"
    for place, (name, column) in enumerate(chain.values(memory, part).items()):
        text += (" & " if place else "\n//[") + f"{name}=" + _texts(column)
    lumps = listed(chain.lumps) if chain.lumps else str([0] * len(chain.rewards))
    return np.asarray(text + "]\n\taction 0 " + lumps + "\n")


def _texts(values: NDArray[Any]) -> NDArray[Any]:
    """Each value as a string, with all its digits."""
    distinct, which = (values, slice(None)) if values.dtype == object else np.unique(values, return_inverse=True)
    return np.array(list(map(str.lower, map(str, distinct.tolist()))), object)[which]
