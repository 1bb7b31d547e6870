"""A ctmc whose file names the action of each jump, as PRISM's UMB does.

Its one choice per state is split into a choice per action, each of which becomes a move. They race again in the state
space, where the scheduler can then hold back single actions.
"""

from dataclasses import replace

import numpy as np

from prism_resilience.model.timed.model import merged_rows
from prism_resilience.numeric.arrays import Mdp, Numbers, owners, row_sums, starts
from prism_resilience.sources.listed.listing import Listing, ReachablePart, Reward


def split_by_action(listing: Listing, probability: Numbers, rate: Numbers) -> tuple[Listing, Numbers, Numbers]:
    """The listing with a choice per state and action, the probabilities of its branches, and its choices' rates."""
    assert listing.branch_action is not None
    choice = owners(listing.branch_start)
    key = choice * len(listing.action_names) + listing.branch_action
    order = np.argsort(key, kind="stable")
    heads = np.flatnonzero(np.diff(key[order], prepend=-1))
    branch_start = np.append(heads, len(order))
    whole = choice[order[heads]]
    share = row_sums(branch_start, probability[order])
    divisor = np.where(share == 0, share + 1, share)
    rewards = {
        name: Reward(
            each.states, each.choices and each.choices.take(whole), each.branches and each.branches.take(order)
        )
        for name, each in listing.rewards.items()
    }
    split = replace(
        listing,
        choice_start=starts(np.bincount(owners(listing.choice_start)[whole], minlength=len(listing.initial))),
        branch_start=branch_start,
        target=listing.target[order],
        weight=listing.weight.take(order),
        action=listing.branch_action[order[heads]],
        branch_action=listing.branch_action[order],
        rewards=rewards,
    )
    return split, probability[order] / divisor[owners(branch_start)], rate[whole] * share


def raced(split: ReachablePart) -> tuple[Mdp, Numbers]:
    """One choice for each state again, and its exit rate."""
    mdp = split.mdp
    states = len(mdp.choice_start) - 1
    exit_rate = row_sums(mdp.choice_start, split.rate)
    choice = owners(mdp.branch_start)
    state = owners(mdp.choice_start)[choice]
    chance = mdp.probability * split.rate[choice] / exit_rate[state]
    return Mdp(np.arange(states + 1), *merged_rows(state, mdp.target, chance, states)), exit_rate
