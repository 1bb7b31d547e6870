"""How often a scheduler takes each choice in each situation: solved on its chain or, if that is large, simulated."""

from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.simulation.runs import Simulator
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Numbers, owners
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.sampling.sampler import Stretch
from prism_resilience.scheduler.situations import NO_PLAN, Situations

SOLVED_UP_TO = 200_000
"""The states of a chain."""
STEPS = 1_000_000
"""Of the run that stands in for a larger one."""
RESTART = 1e-10
"""The long run is taken to be a very long one, which starts again with this chance per step."""


class Occurrences(NamedTuple):
    """Situations that have a choice. One may come several times."""

    at: Situations
    choice: Ints
    """The model's."""
    share: Numbers
    """Of all decisions in the long run or, if there are only finitely many, of those."""
    simulated: bool


def occurrences(scheduler: Scheduler) -> Occurrences:
    if simulated := scheduler.is_large or not scheduler.chain_fits(SOLVED_UP_TO):
        sampler = scheduler.sampler()
        run = list[Stretch]()
        Simulator(sampler, seed=0).stay(sampler.worst_start(), STEPS, run.append)
        at = Situations(*map(np.concatenate, zip(*(steps.at for steps in run), strict=True)))
        choice = np.concatenate([steps.choice for steps in run])
        often = np.ones(len(at.state))
    else:
        chain = scheduler.chain
        state = owners(chain.mdp.choice_start)
        at = chain.situations(state)
        choice = chain.origin
        at = at._replace(plan=np.where(chain.drawn == NO_PLAN, at.plan, chain.drawn))
        often = _frequencies(chain)[state] * floats(chain.coin)
    decides = np.diff(scheduler.model.space.choice_start)[at.state] > 1
    return Occurrences(at.take(decides), choice[decides], often[decides] / (often[decides].sum() or 1), simulated)


def _frequencies(chain: Chain) -> Numbers:
    """Per state of the chain, its share of the steps. Initial states count alike."""
    size = len(chain.node)
    run = Subchain(chain.moves(rounded=True), np.ones(size, bool), np.full(size, RESTART), lingering=True)
    seen = run.visits(mask(size, chain.initial) * 1.0)
    return np.asarray(seen / seen.sum())
