"""Walks and rebuilds expressions without recursion, so that no depth overflows the stack."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from prism_resilience.language.syntax import FALSE, TRUE, Binary, Call, Conditional, Expression, Name, Unary

Result = TypeVar("Result")
Recursion: TypeAlias = Generator[Any, Any, Result]
"""A recursive function written as a generator: `x = yield f(y)` stands for the call `x = f(y)`."""


def run(call: Recursion[Result]) -> Result:
    """The result of a `Recursion`. An exception ends all its levels at once: none of them can catch it."""
    stack = [call]
    result = None
    while True:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as finished:
            stack.pop()
            result = finished.value
            if not stack:
                return result  # type: ignore[no-any-return]


def operands(node: Expression) -> tuple[Expression, ...]:
    if type(node) is Binary:
        return node.left, node.right
    if type(node) is Unary:
        return (node.operand,)
    if type(node) is Conditional:
        return node.condition, node.then, node.otherwise
    return node.arguments if type(node) is Call else ()


def with_operands(node: Expression, new: Sequence[Expression]) -> Expression:
    if type(node) is Binary:
        return Binary(node.operator, *new, at=node.at)
    if type(node) is Unary:
        return Unary(node.operator, *new, at=node.at)
    if type(node) is Conditional:
        return Conditional(*new, at=node.at)
    return Call(node.function, tuple(new), node.table, at=node.at) if type(node) is Call else node


def nodes(expression: Expression) -> list[Expression]:
    """Every node, each before its operands."""
    found = [expression]
    for node in found:
        found.extend(operands(node))
    return found


def fold(expression: Expression, combine: Callable[[Expression, list[Result]], Result]) -> Result:
    """`combine(node, results of its operands)`, from the leaves up and from left to right."""
    pending = [expression]
    order = []
    while pending:
        node = pending.pop()
        below = operands(node)
        order.append((node, len(below)))
        pending.extend(below)
    results: list[Result] = []
    for node, count in reversed(order):
        if count:
            results[-count:] = [combine(node, results[-count:])]
        else:
            results.append(combine(node, []))
    return results[0]


def names_in(expression: Expression) -> set[str]:
    """The names that the expression itself holds, without those inside its formulas."""
    return {node.name for node in nodes(expression) if type(node) is Name}


def names_behind(expression: Expression, definitions: Mapping[str, Expression]) -> set[str]:
    """The names that the expression holds, and those in their definitions, however deep."""
    found = names_in(expression)
    pending = list(found)
    while pending:
        if (definition := definitions.get(pending.pop())) is not None:
            new = names_in(definition) - found
            found |= new
            pending.extend(new)
    return found


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    def rebuild(node: Expression, new: list[Expression]) -> Expression:
        return replacements.get(node.name, node) if type(node) is Name else with_operands(node, new)

    return fold(expression, rebuild)


def leftmost(expression: Expression) -> Expression:
    """The node at which the expression's text starts."""
    while isinstance(expression, Binary | Conditional):
        expression = operands(expression)[0]
    return expression


def balanced(operator: str, terms: Sequence[Expression]) -> Expression:
    """The terms, of which there is at least one, joined by an associative operator into a shallow tree."""
    if len(terms) <= 8:
        joined = terms[0]
        for term in terms[1:]:
            joined = Binary(operator, joined, term)
        return joined
    middle = len(terms) // 2
    return Binary(operator, balanced(operator, terms[:middle]), balanced(operator, terms[middle:]))


def conjunction(terms: Iterable[Expression]) -> Expression:
    return balanced("&", list(terms) or [TRUE])


def disjunction(terms: Iterable[Expression]) -> Expression:
    return balanced("|", list(terms) or [FALSE])
