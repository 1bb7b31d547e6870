"""First drafts, which do what a given scheduler does in the cases that occur most often."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.runbook.drafts import CaseTable, Draft, DraftRule
from prism_resilience.runbook.growing import Grower

_SEEDS = 8
"""The cases around which a rule is grown, for each rule that is kept."""
_RARE = 0.1
"""A side of a coin that is rarer than this is left out."""


class Example(NamedTuple):
    weight: Numbers
    """Per case, how often it occurs."""
    share: Numbers
    """Per action and case, how often it is taken there."""


def imitate(
    table: CaseTable,
    grower: Grower,
    example: Example,
    most: int,
    coins: bool,
    dice: np.random.Generator,
    draft: Draft = (),
) -> Draft:
    """Add one rule after another, each where it most lowers the weighted squared error of the actions' chances."""
    weight = example.weight ** dice.choice([1, 0.5])
    share = example.share
    undecided = np.full(len(weight), 3.0) if table.otherwise < 0 else _error(share, DraftRule((), table.otherwise))

    def errors(draft: Draft, rule: Ints) -> Numbers:
        return np.array([*(_error(share, each) for each in draft), undecided])[rule, np.arange(len(rule))]

    rule = table.deciding(draft)[0]
    error = errors(draft, rule)
    for _ in range(2 * (most - len(draft))):
        # Rules are made only where something else is wanted than what is done without one.
        running = np.cumsum(weight * error * (share * table.proposed).any(axis=0) ** (table.otherwise >= 0))
        if not running[-1] > 0:
            break
        found = []
        for seed in np.searchsorted(running, dice.random(_SEEDS) * running[-1]).tolist():
            wanted = share[:, seed] * table.proposed[:, seed]
            new = _like(wanted if wanted.any() else table.proposed[:, seed], coins)
            place = int(dice.choice([rule[seed], dice.integers(rule[seed] + 1)]))
            open_to_it = weight * (table.matches(new) & (rule >= place))
            new = new._replace(terms=grower.grow(open_to_it * (error - _error(share, new)), (), seed))
            taken = open_to_it * table.matches(new)
            if new.chance and taken.any():
                new = _like(share @ taken * np.isin(np.arange(len(share)), (new.action, new.other)), coins, new)
            found.append((float(taken @ (error - _error(share, new))), place, new))
        gain, place, new = max(found)
        if gain > 1e-3 * running[-1]:
            rule = table.deciding(longer := (*draft[:place], new, *draft[place:]))[0]
            draft = tuple(each for place, each in enumerate(longer) if (rule == place).any())
            rule = table.deciding(draft)[0]
            error = errors(draft, rule)
        if len(draft) >= most:
            break
    return draft


def _like(share: Numbers, coins: bool, rule: DraftRule | None = None) -> DraftRule:
    """The rule with the decision that is nearest to these shares of the actions."""
    terms = rule.terms if rule else ()
    order = np.argsort(-share.astype(float), kind="stable").tolist()
    chance = float(share[order[1]] / max(share.sum(), 1e-300)) if len(order) > 1 else 0
    return (
        DraftRule(terms, order[0], order[1], round(chance, 2))
        if coins and chance >= _RARE
        else DraftRule(terms, order[0])
    )


def _error(share: Numbers, rule: DraftRule) -> Numbers:
    meant = np.zeros((len(share), 1))
    meant[rule.other] = rule.chance
    meant[rule.action] = 1 - rule.chance
    return np.asarray(((share - meant) ** 2).sum(axis=0))
