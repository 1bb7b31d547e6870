"""How often a scheduler takes each choice in each situation: solved on its chain or, if that is large, simulated."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Numbers, owners
from prism_resilience.scheduler.conduct import NO_PLAN, Situations
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation.frequency import frequencies
from prism_resilience.scheduler.running.simulation import walker_for
from prism_resilience.scheduler.running.walking import Steps

SOLVED_UP_TO = 200_000
"""The states of a chain."""
STEPS = 1_000_000
"""Of the run that stands in for a larger one."""


class Occurrences(NamedTuple):
    """Situations that have a choice. One may come several times."""

    at: Situations
    choice: Ints
    """The model's."""
    share: Numbers
    """Of all decisions in the long run or, if there are only finitely many, of those."""
    simulated: bool


def occurrences(controlled: Controlled) -> Occurrences:
    if simulated := controlled.is_large or not controlled.chain_fits(SOLVED_UP_TO):
        walker = walker_for(controlled, 0)
        run = list[Steps]()
        walker.stay(walker.worst_start(), STEPS, run.append)
        at = Situations(*map(np.concatenate, zip(*(steps.at for steps in run), strict=True)))
        choice = np.concatenate([steps.choice for steps in run])
        often = np.ones(len(at.state))
    else:
        chain = controlled.chain
        state = owners(chain.mdp.choice_start)
        at = chain.situations(state)
        choice = chain.unfolding.origin[chain.choice]
        at = at._replace(plan=np.where(chain.drawn == NO_PLAN, at.plan, chain.drawn))
        often = frequencies(chain)[state] * floats(chain.coin)
    decides = np.diff(controlled.repair.space.choice_start)[at.state] > 1
    return Occurrences(at.take(decides), choice[decides], often[decides] / (often[decides].sum() or 1), simulated)
