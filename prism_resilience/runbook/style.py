"""What the user allows the rules of a runbook to read and to do."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from prism_resilience.errors import InputError
from prism_resilience.language.program import Program
from prism_resilience.language.reserved import as_declared
from prism_resilience.language.source import listing, suggestion
from prism_resilience.language.syntax import Expression, LabelName, Name
from prism_resilience.language.traversal import nodes


@dataclass(frozen=True)
class Style:
    most: int
    """Of rules."""
    coins: bool = True
    observed: tuple[str, ...] | None = None
    """The model's variables and formulas that rules may read, and its labels in quotes. None for all."""
    real_clock: bool = True
    """Whether rules may read the cost that has really accrued."""


class Thresholds(NamedTuple):
    """What rules that must forgive may ask of the clock: whether it has reached one of the `edges`."""

    edges: Sequence[Fraction]
    shortest: Fraction
    """A rule that ends must have held for at least so long."""
    from_the_start: bool
    """Whether that goes for one that holds from the start of a repair too."""

    def is_fleeting(self, begins: Sequence[Fraction], ends: Sequence[Fraction]) -> bool:
        """Whether a rule with these lower and upper limits on the clock holds too briefly.

        Whoever misses one that lasts to the last bound has missed that too.
        """
        if not ends or min(ends) >= self.edges[-1] or not (begins or self.from_the_start):
            return False
        return min(ends) - max(begins, default=0) < self.shortest


def read_observed(given: str | Iterable[str], program: Program) -> tuple[str, ...]:
    """The names in `--observe`. One without quotes is a label only if it is no variable and no formula."""
    texts = [given] if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"observe takes names as text, such as 'up,replicas', not {given!r}")
    plain = [*(each.name for each in program.variables), *program.formulas]
    always = {
        "repair_spent",
        "repair_late",
        "repair_pending",
        *(f"{way.action}_due" for way in program.synchronisations),
    }
    observed = []
    for word in filter(None, (word.strip() for text in texts for word in text.split(","))):
        name = as_declared(word, program.types)
        label = word.strip('"')
        label = label if label in program.labels else program.label_aliases.get(label, label)
        if name in plain:
            observed.append(name)
        elif label in program.labels:
            observed.append(f'"{label}"')
        elif word not in always:
            known = [*plain, *program.labels]
            raise InputError(
                f"--observe: the model has no variable, formula or label {word!r}. {suggestion(label, known)}".strip()
                + f"\nIt has {listing(known)}. The clock can always be read."
            )
    return tuple(dict.fromkeys(observed))


def noticeable(availability: float, largest_payoff: float) -> float:
    """What a threshold's further digits, or the end of a rule, must win to be worth a person's attention."""
    return min(0.001 * abs(availability), 0.005 * max(largest_payoff - availability, 0))


def names_read(condition: Expression) -> set[str]:
    """As `Style.observed` spells them."""
    found = (node for node in nodes(condition) if isinstance(node, Name | LabelName))
    return {f'"{node.name}"' if isinstance(node, LabelName) else node.name for node in found}
