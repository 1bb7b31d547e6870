"""The reward structures of a listing, and what is in doubt about them as costs."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from prism_resilience.language.operations import exact_arithmetic
from prism_resilience.language.syntax import TRUE, RewardItem, Rewards, Type
from prism_resilience.language.tokens import CONTINUOUS
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arrays import Ints, Numbers, owners, row_sums
from prism_resilience.sources.listed.listing import ListedNumbers, Listing, ReachablePart, Reward, as_listed
from prism_resilience.sources.listed.rounding import unrounded
from prism_resilience.sources.listed.tables import Valuations, groups


class RewardTables:
    def __init__(
        self,
        listing: Listing,
        part: ReachablePart,
        chance: Numbers,
        valuations: Valuations,
        names: list[str],
        action: Ints,
    ) -> None:
        """`chance` is per branch of the listing, and `action` per choice of `part` an index into `names`."""
        self._listing = listing
        self._state = part.state
        self._choice = part.choice
        self._owner = owners(part.mdp.choice_start)
        self._timed = (part.rate != 0) & (listing.kind in CONTINUOUS)
        self._chance = chance
        self._valuations = valuations
        self._names = names
        self._action = action

    def structure(self, name: str, reward: Reward) -> Rewards:
        structure = Rewards(name, tuple(self._items(reward)), self._doubt(name, reward))
        return replace(structure, as_cost=partial(self._as_cost, structure, reward))

    def _doubt(self, name: str, reward: Reward) -> str:
        """How the tool that wrote the file may have changed the long-run average."""
        if self._is_scaled_by_prism(reward):
            what = f'PRISM scales the transition rewards of a ctmc in its export, so those of "{name}" may be wrong'
        elif self._is_zero_in_deadlocks(reward):
            what = f'Storm writes 0 for the state reward of a deadlock, so "{name}" may be wrong there'
        else:
            return ""
        return f"{self._listing.name}: {what}. Use the model's source."

    def _is_scaled_by_prism(self, reward: Reward) -> bool:
        return self._listing.by_prism and self._listing.kind == "ctmc" and _has_any(reward.branches)

    def _is_zero_in_deadlocks(self, reward: Reward) -> bool:
        deadlocks = self._listing.labels.get("deadlock")
        if self._listing.by_prism or deadlocks is None or reward.states is None:
            return False
        earns = reward.states.nonzero
        return bool(deadlocks.any() and earns.any() and not earns[deadlocks].any())

    def _as_cost(self, structure: Rewards, reward: Reward) -> Rewards:
        listing = self._listing
        about = f'{listing.name}: the reward "{structure.name}"'
        if self._is_scaled_by_prism(reward):
            why = "is on the jumps of a ctmc, which PRISM scales in its export, so it cannot be the cost"
            return replace(structure, refusal=f"{about} {why}.\nUse the model's source.")
        if reward.branches is not None and self._differ_in_choice(reward.branches):
            why = "depends on where a step leads, so it cannot be the cost: its mean would not tell whether a repair"
            return replace(structure, refusal=f"{about} {why} is on time.\nCharge it in a step that follows.")
        remarks = []
        if reward.choices is not None and reward.choices.nonzero[self._choice[self._timed & (self._choice >= 0)]].any():
            remarks.append(
                f"{about} has lumps in timed states. Storm stores only their mean over a state's actions, and here "
                "every jump costs that mean. If the actions differ in cost, the answer may be wrong: "
                "use the model's source."
            )
        if listing.digits is not None:
            reward, changes = _unrounded(reward, listing.digits)
            if changes:
                structure = replace(structure, items=tuple(self._items(reward)))
                remarks.append(f"{about} has rounded costs. {_show_changes(changes)}")
        return replace(structure, warning="\n".join(remarks))

    def _items(self, reward: Reward) -> Iterator[RewardItem]:
        if reward.states is not None:
            yield from self._item(None, np.arange(len(self._state)), reward.states.take(self._state))
        real = np.flatnonzero(self._choice >= 0)
        per_choice = [reward.choices, reward.branches and self._mean_over_branches(reward.branches)]
        for choices in (real[each] for each in groups(self._action[real])) if any(per_choice) else ():
            action = self._names[self._action[choices[0]]]
            for amounts in filter(None, per_choice):
                yield from self._item(action, self._owner[choices], amounts.take(self._choice[choices]))

    def _item(self, action: str | None, states: Ints, amounts: ListedNumbers) -> Iterator[RewardItem]:
        if _has_any(amounts):
            yield RewardItem(action, TRUE, self._valuations.function("reward", Type.DOUBLE, states, lambda: amounts))

    def _differ_in_choice(self, per_branch: ListedNumbers) -> bool:
        values = per_branch.written[per_branch.which]
        start = self._listing.branch_start
        return bool((values != values[start[owners(start)]]).any())

    def _mean_over_branches(self, per_branch: ListedNumbers) -> ListedNumbers:
        """Per choice of the listing."""
        start = self._listing.branch_start
        if not self._differ_in_choice(per_branch):
            return per_branch.take(np.minimum(start[:-1], start[-1] - 1))
        values = per_branch.read(exact_arithmetic().rational if self._chance.dtype == object else None)
        return as_listed(row_sums(start, values * self._chance))


def _has_any(amounts: ListedNumbers | None) -> bool:
    return amounts is not None and bool(amounts.nonzero.any())


def _unrounded(reward: Reward, digits: int) -> tuple[Reward, dict[Fraction, Fraction]]:
    parts = {}
    changes: dict[Fraction, Fraction] = {}
    for part, amounts in reward._asdict().items():
        if amounts is not None:
            parts[part], own = unrounded(amounts, digits)
            changes |= own
    return Reward(**parts), changes


def _show_changes(changes: dict[Fraction, Fraction]) -> str:
    shown = ", ".join(f"{numeral(before)} as {numeral(after)}" for before, after in sorted(changes.items())[:3])
    more = f", and {len(changes) - 3:,} more" if len(changes) > 3 else ""
    return f"Each is read as the simplest fraction within the file's precision: {shown}{more}."
