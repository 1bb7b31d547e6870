"""A checked, flat model: what a file means once its renamings, constants and system block are resolved."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from prism_resilience.language.source import Diagnostic, Source
from prism_resilience.language.syntax import Command, Expression, Module, Rewards, Type, Variable
from prism_resilience.language.tokens import CONTINUOUS


class Synchronisation(NamedTuple):
    """A way to take a step: one enabled command from each part, all at once.

    A part lists commands of one module, by their index in `Program.commands`. Commands that wait for no other module
    make a synchronisation of one part. `action` is the name after the system block's hiding and renaming.
    """

    action: str
    parts: tuple[tuple[int, ...], ...]


class ActionName(NamedTuple):
    """What stands behind the identifier of an action, in a format whose names are any text."""

    shown: str
    """The file's own name, and a number if the action had to be split, as in `halt_2`."""
    plain: str
    """The same in letters, digits and `_`. Digests hash it, and saved schedulers and rules may hold it."""
    split_from: str = ""
    """The identifier of the action in the file, if this one is only some of its edges."""


@dataclass(frozen=True, eq=False)
class Program:
    """Expressions still use constants and formulas by name."""

    source: Source
    kind: str
    """`mdp`, `dtmc`, `ctmc` or `ma`."""
    constants: Mapping[str, Expression]
    """Each after those that it uses, with the values given from outside. A formula that reads no variable is one."""
    given: tuple[str, ...]
    """The constants that the file leaves open, and that got their values from outside."""
    formulas: Mapping[str, Expression]
    """Each after those that it uses."""
    globals: tuple[Variable, ...]
    modules: tuple[Module, ...]
    synchronisations: tuple[Synchronisation, ...]
    initial: Expression | None
    """The condition of `init ... endinit`. Without one, each variable starts at its `initial` or its lowest value."""
    labels: Mapping[str, Expression]
    rewards: tuple[Rewards, ...]
    types: Mapping[str, Type]
    """Of every constant, formula and variable."""
    exact: bool
    """Whether doubles are read as rationals."""
    unset: Mapping[str, Diagnostic] = field(default_factory=dict)
    """The constants and formulas that have no value and that the model never reads, with the error for reading one."""
    long_ints: bool = False
    """Whether sums and products of ints have 64 bits, and not PRISM's 32. A variable has 32 in any case."""
    set_on_edges: frozenset[str] = frozenset()
    """JANI's transient variables that edges assign. As formulas they have only the value of the locations."""
    actions: Mapping[str, ActionName] = field(default_factory=dict)
    """By identifier, those that the file calls otherwise."""
    label_aliases: Mapping[str, str] = field(default_factory=dict)
    """A label's name by its spelling in letters, digits and `_`."""
    reward_aliases: Mapping[str, str] = field(default_factory=dict)
    """Likewise for reward structures."""
    folded: tuple[Expression, ...] = ()
    """Expressions of constants whose values the reader has built into the model, such as JANI's fixed indices."""

    @property
    def continuous(self) -> bool:
        """Whether time is continuous."""
        return self.kind in CONTINUOUS

    def has_rates(self, command: int) -> bool:
        """Whether the numbers in front of this command's updates are rates, and not probabilities."""
        return self.kind == "ctmc" or self.commands[command].timed

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The globals, then those of each module."""
        return self.globals + tuple(variable for module in self.modules for variable in module.variables)

    @cached_property
    def commands(self) -> tuple[Command, ...]:
        """Those of each module in turn."""
        return tuple(command for module in self.modules for command in module.commands)

    @cached_property
    def definitions(self) -> Mapping[str, Expression]:
        """The constants, then the formulas."""
        return {**self.constants, **self.formulas}
