"""The probabilities or rates of a command's branches: evaluated with care, and checked."""

import numpy as np

from prism_resilience.language.evaluation import Fault, States
from prism_resilience.language.operations import PRECISE, nearest_float, show_number
from prism_resilience.language.program import Program
from prism_resilience.language.syntax import ONE, Command, Expression, Literal
from prism_resilience.language.traversal import leftmost, names_behind, nodes
from prism_resilience.language.typing_rules import operation
from prism_resilience.numeric.arrays import Numbers

SUM_TOLERANCE = 1e-5
"""PRISM accepts a sum this close to 1."""
CANCELLED = 1e-2
"""A difference below this may have lost more than two digits, as 1-0.999999999 loses eight."""


def branch_weights(command: int, states: States) -> list[Numbers]:
    """The rates or the probabilities of a command, whichever it has."""
    program = states.program
    return (branch_rates if program.has_rates(command) else branch_probabilities)(program.commands[command], states)


def branch_probabilities(command: Command, states: States) -> list[Numbers]:
    """Per update, its probability in each state, or one for all states. They are not negative and sum to 1."""
    updates = command.updates
    chances = [careful_value(update.probability, states) for update in updates]
    if len(updates) == 1 and updates[0].probability == ONE:
        return chances
    for update, chance in zip(updates, chances, strict=True):
        if not (valid := chance >= 0).all():
            place = int(valid.argmin())
            value = chance[place]
            what = (
                f"this probability is negative: {show_number(value)}"
                if value < 0
                else "this probability is not a number"
            )
            mend = "A probability lies between 0 and 1." if value < 0 else "Is it 0/0?"
            raise states.fault(place, leftmost(update.probability).at, what, mend)
    total = sum(chances[1:], chances[0])
    exact = states.program.exact
    if not (valid := total == 1 if exact else np.abs(total - 1) <= SUM_TOLERANCE).all():
        place = int(valid.argmin())
        what = f"the probabilities of this command sum to {show_number(total[place])}, not 1"
        mend = "With --exact they must sum to exactly 1: write 1/3 for 0.333333, or 1-p for the rest."
        raise states.fault(
            place, command.at, what, mend if exact else "Correct them, or give the rest a branch: 1-p : true."
        )
    return chances if exact else [chance / total for chance in chances]


def branch_rates(command: Command, states: States) -> list[Numbers]:
    """Per update, its rate in each state, or one for all states. They are finite and not negative."""
    rates = [careful_value(update.probability, states) for update in command.updates]
    for update, rate in zip(command.updates, rates, strict=True):
        if not (valid := rate >= 0 if states.program.exact else (rate >= 0) & (rate < np.inf)).all():
            place = int(valid.argmin())
            value = rate[place]
            what, mend = (
                (f"this rate is negative: {show_number(value)}", "A rate is 0 or more: tighten the guard, or use max.")
                if value < 0
                else (f"this rate is {show_number(value)}", "Is there a division by zero?")
            )
            raise states.fault(place, leftmost(update.probability).at, what, mend)
    return rates


def never_taken(probability: Expression, program: Program) -> bool:
    """Whether a constant probability is 0. One that has no value is reported where its command is enabled."""
    if isinstance(probability, Literal):
        return probability.value == 0
    try:
        return bool(careful_value(probability, States(program, {}))[0] == 0)
    except Fault:
        return True


def careful_value(probability: Expression, states: States) -> Numbers:
    """As doubles, without the digits that a difference would lose."""
    chance = states.arithmetic.doubles(states.compact(probability))
    if states.program.exact or isinstance(probability, Literal):
        return chance
    small = np.flatnonzero(np.abs(chance) < CANCELLED)
    if not len(small) or not _subtracts(probability, states):
        return chance
    samples, which = states.take(small).distinct(probability)
    try:
        precise = samples.using(PRECISE).evaluate(probability)
    except Fault:
        # It has no rational value, as with a log.
        return chance
    chance = chance.copy()
    chance[small] = np.array([nearest_float(value) for value in precise.tolist()])[which]
    return chance


def _subtracts(expression: Expression, states: States) -> bool:
    definitions = states.program.definitions
    parts = [expression, *(definitions[name] for name in names_behind(expression, definitions) & definitions.keys())]
    return any(operation(node) == "-" for part in parts for node in nodes(part))
