"""A scheduler's long-run average of any amount per choice: per unit of time, and the highest over the initial states.

It is summed on its own, so that a small one keeps its digits.
"""

from dataclasses import replace

from prism_resilience.numeric.arithmetic import fraction, tolerances
from prism_resilience.numeric.arrays import Numbers, Rows, owners, row_sums
from prism_resilience.numeric.long_run import averages
from prism_resilience.scheduler.decisions import Decisions
from prism_resilience.scheduler.evaluation.blocks import evaluate
from prism_resilience.scheduler.evaluation.chain import Chain
from prism_resilience.scheduler.evaluation.result import Average
from prism_resilience.scheduler.evaluation.shared import availability_of
from prism_resilience.scheduler.shared import SharedPlans


def in_blocks(decisions: Decisions, amount: Numbers) -> Average:
    """The evaluation gives the lowest over the initial states, so it gets the amount as a loss."""
    unfolding = replace(decisions.unfolding, model=replace(decisions.model, payoff=-amount))
    return Average(-fraction(evaluate(replace(decisions, unfolding=unfolding)).availability))


def in_tables(scheduler: SharedPlans, amount: Numbers) -> Average:
    lowest, error = availability_of(replace(scheduler, model=replace(scheduler.model, payoff=-amount)))
    return Average(-lowest, error)


def in_chain(chain: Chain, amount: Numbers) -> Average:
    choice_start, branch_start, target, probability = chain.mdp
    unfolding = chain.unfolding
    moves = Rows(branch_start[choice_start], target, chain.coin[owners(branch_start)] * probability)
    taken = unfolding.origin[chain.choice]
    time, total = (row_sums(choice_start, chain.coin * each[taken]) for each in (unfolding.model.durations, amount))
    return Average(fraction(averages(moves, time, total, tolerances(total))[chain.initial].max()))
