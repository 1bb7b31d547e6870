"""The values that recur in a saved scheduler: amounts, decisions, lineups and draws. Each is read once."""

import json
from fractions import Fraction
from typing import Any

from prism_resilience.numerals import read_number
from prism_resilience.scheduler.naming import ROUNDED_SUM, Mix, total
from prism_resilience.scheduler.saved.schedule import Draw, Lineup


class Wrong(Exception):
    """What is wrong with a value. The caller knows its place."""


class Words:
    def __init__(self, exact: bool, plans: int) -> None:
        self._exact = exact
        self._plans = plans
        self.names: dict[str, int] = {}
        self.amounts: dict[Fraction, int] = {}
        self.mixes: dict[Mix, int] = {}
        self.lineups: dict[Lineup, int] = {}
        self._amount_of_text: dict[str, int] = {}
        self._mix_of_name: dict[str, int] = {}

    def menu(self, costs: Any) -> list[int]:
        """The choices of a state, as pairs of a name and an amount, end to end."""
        if not (isinstance(costs, dict) and costs):
            raise Wrong('"costs" must be an object with a choice in it')
        names = self.names
        return [
            each for name, cost in costs.items() for each in (names.setdefault(name, len(names)), self.amount(cost))
        ]

    def amount(self, text: Any) -> int:
        if isinstance(text, str) and text in self._amount_of_text:
            return self._amount_of_text[text]
        amount = read_number(text)
        if amount is None or amount < 0:
            raise Wrong(f"{shown(text)} is not an amount of cost")
        index = self._amount_of_text[str(text)] = self.amounts.setdefault(amount, len(self.amounts))
        return index

    def mix(self, decision: Any) -> int:
        if isinstance(decision, str):
            if decision not in self._mix_of_name:
                self._mix_of_name[decision] = self.mix({decision: 1})
            return self._mix_of_name[decision]
        if not isinstance(decision, dict):
            raise Wrong(f"{shown(decision)} is not a decision: the name of a choice, or names with probabilities")
        return self.mixes.setdefault(self._coin(decision), len(self.mixes))

    def lineup(self, decisions: Any) -> int:
        """That of an object from plans to decisions."""
        pairs = decisions.items() if isinstance(decisions, dict) else ()
        lineup = tuple(sorted((self._plan(plan), self.mix(decision)) for plan, decision in pairs))
        if not lineup or lineup[0][0]:
            raise Wrong(f'{shown(decisions)} is not a lineup: an object of plans, from "1" on, and their decisions')
        return self.lineups.setdefault(lineup, len(self.lineups))

    def unanimous(self, decision: Any) -> int:
        """The lineup in which all plans make this decision."""
        return self.lineups.setdefault(((0, self.mix(decision)),), len(self.lineups))

    def draw(self, chances: Any) -> Draw:
        if not isinstance(chances, dict):
            raise Wrong(f"{shown(chances)} is not a draw: an object of plans and their probabilities")
        return tuple(sorted((self._plan(plan), chance) for plan, chance in self._coin(chances)))

    def _plan(self, text: str) -> int:
        number = int(text) if text.isascii() and text.isdigit() and len(text) < 10 and text[0] != "0" else 0
        if not 0 < number <= self._plans:
            raise Wrong(f'{shown(text)} is not a plan: "plans" says that there are {self._plans}, counted from 1')
        return number - 1

    def _coin(self, sides: dict[str, Any]) -> Mix:
        chances = {name: read_number(chance) for name, chance in sides.items()}
        if any(chance is None or chance < 0 for chance in chances.values()):
            raise Wrong(f"the coin {shown(sides)} has a value that is not a probability")
        coin = tuple((name, chance) for name, chance in chances.items() if chance)
        if abs(total(coin) - 1) > (0 if self._exact else ROUNDED_SUM):
            raise Wrong(f"the probabilities of the coin {shown(sides)} do not sum to 1")
        return coin


def shown(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 80 else f"{text[:80]}..."
