"""PRISM refuses a negative reward, even one that another outweighs. So such a payoff is also written as two."""

from collections.abc import Sequence
from dataclasses import replace

from prism_resilience.language.syntax import Call, Literal, RewardItem, Unary
from prism_resilience.model.rewards import Earnings
from prism_resilience.scheduler.controlled import Controlled


def is_signed(controlled: Controlled) -> bool:
    plain = controlled.scheduler.clock.plain
    selection = controlled.selection
    counted = plain.operational | (selection.selectors.payoff_in == "all")
    return Earnings(controlled.model.program, plain.space, selection.payoff, counted).has_negative_term()


def apart(items: Sequence[RewardItem]) -> dict[str, list[RewardItem]]:
    """The reward structures "gains" and "losses"."""
    return {
        "gains": [replace(item, value=Call("max", (item.value, Literal(0)))) for item in items],
        "losses": [replace(item, value=Call("max", (Unary("-", item.value), Literal(0)))) for item in items],
    }
