"""PRISM's rules for the types of expressions. An int may stand wherever a double may, and not the other way round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from prism_resilience.language.source import Diagnostic, Diagnostics, listing, suggestion
from prism_resilience.language.syntax import SAME, Binary, Call, Conditional, Expression, Literal, Name, Type, Unary
from prism_resilience.language.traversal import fold, leftmost, nodes, operands

LOGICAL = frozenset({"!", "&", "|", "=>", "<=>"})
EQUALITIES = frozenset({"=", "!="})
COMPARISONS = EQUALITIES | {"<", "<=", ">", ">="}
ROUNDINGS = frozenset({"floor", "ceil", "round"})
FUNCTIONS = {"min": None, "max": None, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
"""The number of arguments of each. None stands for one or more."""

_A = {Type.BOOL: "a bool", Type.INT: "an int", Type.DOUBLE: "a double"}
_NEEDED = _A | {Type.DOUBLE: "a number"}


def operation(node: Expression) -> str:
    """The operator or function at the top of an expression: `?` for a conditional, and `pow` for `^` too."""
    if isinstance(node, Binary | Unary):
        return "pow" if node.operator == "^" else node.operator
    if isinstance(node, Call):
        return node.function
    return "?" if isinstance(node, Conditional) else ""


def result_type(name: str, operand_types: Sequence[Type | None]) -> Type:
    """The type that an operation gives to well-typed operands."""
    if name in LOGICAL or name in COMPARISONS or (name in ("?", SAME) and operand_types[1] == Type.BOOL):
        return Type.BOOL
    if name in ROUNDINGS or name == "mod":
        return Type.INT
    return Type.DOUBLE if name in ("/", "log") or Type.DOUBLE in operand_types else Type.INT


def fits(found: Type, needed: Type) -> bool:
    return found == needed or (found, needed) == (Type.INT, Type.DOUBLE)


@dataclass
class TypeChecker:
    """Collects the name and type errors of expressions. What a reported error leaves open has the type None."""

    types: Mapping[str, Type | None]
    problems: Diagnostics = field(default_factory=Diagnostics)
    _suggestions: dict[str, str] = field(default_factory=dict)

    def type_of(self, expression: Expression) -> Type | None:
        return fold(expression, self._combine)

    def expect(self, expression: Expression, needed: Type, role: str) -> None:
        """`role` names the expression in a message, as `the guard`."""
        self._require(expression, self.type_of(expression), needed, role)

    def _require(self, expression: Expression, found: Type | None, needed: Type, role: str) -> bool:
        if found is None or fits(found, needed):
            return found is not None
        what = f"type error: {role} must be {_NEEDED[needed]}, but this is {_A[found]}"
        self.problems.append(Diagnostic(leftmost(expression).at, what, _conversion(expression, found, needed)))
        return False

    def _combine(self, node: Expression, found: list[Type | None]) -> Type | None:
        if type(node) is Literal:
            return node.type
        if type(node) is Name:
            if node.name not in self.types:
                self.problems.append(Diagnostic(node.at, f"unknown name '{node.name}'", self._nearest(node.name)))
            return self.types.get(node.name)
        if type(node) is Call and node.table:
            return node.table.type
        name = operation(node)
        if not name or (type(node) is Call and not self._callable(node)):
            return None
        sound = True
        for operand, kind, needed in zip(operands(node), found, _operand_types(name, found), strict=True):
            if kind is not needed:
                sound &= self._require(operand, kind, needed, _role(node, operand))
        # The type of a sum is that of its terms; that of a comparison is known whatever its sides are.
        result = result_type(name, found)
        return result if sound or (result == Type.BOOL and name != "?") else None

    def _callable(self, call: Call) -> bool:
        if call.function not in FUNCTIONS:
            mend = f"{suggestion(call.function, FUNCTIONS)} The functions are {listing(FUNCTIONS)}.".strip()
            self.problems.append(Diagnostic(call.at, f"unknown function '{call.function}'", mend))
            return False
        needed = FUNCTIONS[call.function]
        given = len(call.arguments)
        if given != (needed or max(given, 1)):
            count = {None: "at least one argument", 1: "one argument", 2: "two arguments"}[needed]
            mend = "Give the base too: log(x, 2)." if call.function == "log" else ""
            self.problems.append(Diagnostic(call.at, f"{call.function} takes {count}, not {given}", mend))
            return False
        return True

    def _nearest(self, name: str) -> str:
        if name not in self._suggestions:
            self._suggestions[name] = suggestion(name, [*self.types, "true", "false"])
        return self._suggestions[name] or "Declare it as a variable, constant or formula."


def _operand_types(name: str, found: list[Type | None]) -> list[Type]:
    if name in LOGICAL:
        return [Type.BOOL] * len(found)
    if name in EQUALITIES or name in ("?", SAME):
        # The two sides must be alike. The first one whose type is known sets it.
        alike = Type.BOOL if (found[-2] or found[-1]) == Type.BOOL else Type.DOUBLE
        return [Type.BOOL, alike, alike][-len(found) :]
    return [Type.INT if name == "mod" else Type.DOUBLE] * len(found)


def _role(node: Expression, operand: Expression) -> str:
    if isinstance(node, Conditional):
        return "the condition of '? :'" if operand is node.condition else "like the other branch of '? :', this one"
    if isinstance(node, Binary | Unary):
        return f"like the other side of '{node.operator}', this one" if node.operator in EQUALITIES else (
            f"an operand of '{node.operator}'"
        )  # fmt: skip
    return f"an argument of {operation(node)}"


def _conversion(expression: Expression, found: Type, needed: Type) -> str:
    if needed == Type.BOOL:
        return "Write a condition, such as x>0, or true or false."
    if found == Type.BOOL:
        if operation(expression) in COMPARISONS:
            return "Write a<x & x<b for a<x<b, and (condition ? 1 : 0) to count a condition."
        return "Write (condition ? 1 : 0) to count a condition."
    if isinstance(expression, Literal) and expression.value >= 2**31:
        return "An int has 32 bits, so this number is a double."
    division = " '/' always gives a double." if any(operation(node) == "/" for node in nodes(expression)) else ""
    return f"Round it with floor(...), ceil(...) or round(...), or declare a constant as 'const double'.{division}"
