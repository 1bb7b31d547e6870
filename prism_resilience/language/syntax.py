"""The syntax tree of a PRISM model: frozen nodes that know their place in the source.

Two nodes are equal if they say the same, wherever they stand. Trees can be thousands of nodes deep, so walk them with
the functions of `traversal`, not by recursion.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from typing import Any, Protocol, TypeAlias

from prism_resilience.language.source import NOWHERE, Position


class Type(StrEnum):
    BOOL = "bool"
    INT = "int"
    DOUBLE = "double"


Value: TypeAlias = bool | int | Fraction
"""A double is kept as the fraction that was written: 0.1 is 1/10."""


@dataclass(frozen=True, slots=True)
class Node:
    at: Position = field(default=NOWHERE, compare=False, repr=False, kw_only=True)


# Expressions


@dataclass(frozen=True, slots=True, eq=False)
class Literal(Node):
    value: Value

    @property
    def type(self) -> Type:
        if isinstance(self.value, bool):
            return Type.BOOL
        return Type.INT if isinstance(self.value, int) else Type.DOUBLE

    def __eq__(self, other: object) -> bool:
        # Python holds true, 1 and 1.0 to be equal; PRISM does not.
        return isinstance(other, Literal) and (self.type, self.value) == (other.type, other.value)

    def __hash__(self) -> int:
        return hash(self.value)


@dataclass(frozen=True, slots=True)
class Name(Node):
    """A variable, constant or formula; in a declaration also a module or an action."""

    name: str


@dataclass(frozen=True, slots=True)
class LabelName(Node):
    """A label in quotes. Only a stand-alone expression may hold one, and checking replaces it by its condition."""

    name: str


@dataclass(frozen=True, slots=True)
class Unary(Node):
    operator: str
    """`!` or `-`."""
    operand: "Expression"


@dataclass(frozen=True, slots=True)
class Binary(Node):
    """Its position is that of the operator."""

    operator: str
    """One of `=> <=> | & = != < <= > >= + - * / ^`, or `INDEX` or `SAME`."""
    left: "Expression"
    right: "Expression"


@dataclass(frozen=True, slots=True)
class Conditional(Node):
    condition: "Expression"
    then: "Expression"
    otherwise: "Expression"


class ListedFunction(Protocol):
    """A function of the model's variables that is listed state by state, as in a format that has no expressions."""

    @property
    def type(self) -> Type: ...

    def at(self, variables: Sequence[Any], rational: Callable[[int, int], Any] | None) -> Any:
        """An array of its values for arrays of the variables' values. `rational` makes a double if that is no float."""

    def spelt_out(self) -> "Expression":
        """The same function in the PRISM language."""


@dataclass(frozen=True, slots=True)
class Call(Node):
    function: str
    arguments: tuple["Expression", ...]
    table: ListedFunction | None = field(default=None, repr=False)
    """Stands in for `function`, which then only says what it is."""


Expression: TypeAlias = Literal | Name | LabelName | Unary | Binary | Conditional | Call

TRUE = Literal(True)
FALSE = Literal(False)
ONE = Literal(1)
INDEX = "index"
"""An operator that no text has. It gives its left operand, which must be an index for the length on its right."""
SAME = "same"
"""An operator that no text has. It gives its left operand, which must equal its right one."""


# Modules


@dataclass(frozen=True, slots=True)
class Variable(Node):
    """A bool and an unbounded int have no `low` and `high`."""

    name: str
    type: Type
    low: Expression | None = None
    high: Expression | None = None
    initial: Expression | None = None


@dataclass(frozen=True, slots=True)
class Assignment(Node):
    variable: str
    value: Expression


@dataclass(frozen=True, slots=True)
class Update(Node):
    """One branch of a command, with its probability or rate. Where the source gives none it is the literal 1."""

    probability: Expression
    assignments: tuple[Assignment, ...]


@dataclass(frozen=True, slots=True)
class Command(Node):
    action: str
    """Empty for an unnamed command."""
    guard: Expression
    updates: tuple[Update, ...]
    timed: bool = False
    """Whether it is written `<>`. In a ctmc every command has rates, however it is written."""


@dataclass(frozen=True, slots=True)
class Module(Node):
    name: str
    variables: tuple[Variable, ...]
    commands: tuple[Command, ...]


@dataclass(frozen=True, slots=True)
class Renaming(Node):
    old: str
    new: str


@dataclass(frozen=True, slots=True)
class RenamedModule(Node):
    name: str
    base: Name
    renamings: tuple[Renaming, ...]


# The terms of `system ... endsystem`. A `Name` is a module, and a `LabelName` another, named system.


@dataclass(frozen=True, slots=True)
class Parallel(Node):
    """Synchronises on `actions`: none for `|||`, those listed for `|[...]|`, and None, all shared ones, for `||`."""

    left: "Process"
    right: "Process"
    actions: tuple[Name, ...] | None


@dataclass(frozen=True, slots=True)
class Hiding(Node):
    process: "Process"
    actions: tuple[Name, ...]


@dataclass(frozen=True, slots=True)
class ActionRenaming(Node):
    process: "Process"
    renamings: tuple[Renaming, ...]


Process: TypeAlias = Name | LabelName | Parallel | Hiding | ActionRenaming


# The other declarations of a file


@dataclass(frozen=True, slots=True)
class ModelType(Node):
    keyword: str


@dataclass(frozen=True, slots=True)
class Constant(Node):
    name: str
    type: Type
    value: Expression | None


@dataclass(frozen=True, slots=True)
class Formula(Node):
    name: str
    value: Expression


@dataclass(frozen=True, slots=True)
class Label(Node):
    name: str
    condition: Expression


@dataclass(frozen=True, slots=True)
class RewardItem(Node):
    action: str | None
    """None for a state reward, and empty for the unnamed commands."""
    guard: Expression
    value: Expression


@dataclass(frozen=True, slots=True)
class Rewards(Node):
    name: str
    """Empty for an unnamed structure."""
    items: tuple[RewardItem, ...]
    warning: str = ""
    """What whoever selects it must be told: how the file leaves its meaning in doubt."""
    refusal: str = ""
    """Why it cannot be selected."""
    as_cost: "Callable[[], Rewards] | None" = None
    """Gives the structure that stands in for it as the cost, which is held against a bound and not just averaged."""


@dataclass(frozen=True, slots=True)
class InitialStates(Node):
    condition: Expression


@dataclass(frozen=True, slots=True)
class SystemBlock(Node):
    name: str
    process: Process


Declaration: TypeAlias = (
    ModelType | Constant | Formula | Label | Variable | Module | RenamedModule | Rewards | InitialStates | SystemBlock
)
"""A model file is a sequence of these, in any order. A `Variable` here is global."""
