"""Expressions that stand outside the model, in an option or a rule, and use its names."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

from prism_resilience.files import clean_text
from prism_resilience.language.parsing import parse_expression
from prism_resilience.language.program import Program
from prism_resilience.language.reserved import as_declared
from prism_resilience.language.source import Diagnostic, Position, Source, listing, raise_problems, suggestion
from prism_resilience.language.syntax import FALSE, Binary, Expression, LabelName, Literal, Name, Type, Unary
from prism_resilience.language.traversal import conjunction, disjunction, fold, with_operands
from prism_resilience.language.typing_rules import TypeChecker

NO_EXTRA: Mapping[str, Type] = MappingProxyType({})
BUILT_IN_LABELS = ("init", "deadlock")


def read_expression(
    text: str,
    program: Program,
    expected: Type | None = None,
    *,
    extra: Mapping[str, Type] = NO_EXTRA,
    at: Position | str = "<expression>",
) -> Expression:
    """Parse and check an expression over the model's names, its labels in quotes, and the `extra` variables.

    `at` is the place of the text's first character in its file, or else a name for the text.
    """
    text = clean_text(text)
    start = Position(Source(at, text), 0) if isinstance(at, str) else at
    checker = TypeChecker(ChainMap(dict(extra), program.types))  # type: ignore[arg-type]

    def resolve(node: Expression, new: list[Expression]) -> Expression:
        if isinstance(node, Name) and node.name not in extra:
            if node.name in program.unset:
                raise_problems([program.unset[node.name]])
            return replace(node, name=as_declared(node.name, program.types))
        if not isinstance(node, LabelName):
            return with_operands(node, new)
        condition = label_condition(program, node.name)
        if condition is None:
            mend = f"{suggestion(node.name, program.labels)} {labels_there_are(program)}".strip()
            checker.problems.append(Diagnostic(node.at, f'unknown label "{node.name}"', mend))
        return replace(condition or FALSE, at=node.at)

    expression = fold(parse_expression(text, start), resolve)
    if expected is None:
        checker.type_of(expression)
    else:
        checker.expect(expression, expected, "the expression")
    raise_problems(checker.problems)
    return expression


def type_of(expression: Expression, program: Program, extra: Mapping[str, Type] = NO_EXTRA) -> Type:
    """The type of an expression that has been checked."""
    checker = TypeChecker(ChainMap(dict(extra), program.types))  # type: ignore[arg-type]
    found = checker.type_of(expression)
    raise_problems(checker.problems)
    assert found is not None
    return found


def label_condition(program: Program, name: str) -> Expression | None:
    """The condition of one of the model's labels, or of PRISM's built-in "init" and "deadlock"."""
    if name not in program.labels:
        name = program.label_aliases.get(name, name)
    if name in program.labels or name not in BUILT_IN_LABELS:
        return program.labels.get(name)
    if name == "init":
        return program.initial or conjunction(
            Binary("=", Name(each.name), each.initial or each.low or Literal(False if each.type == Type.BOOL else 0))
            for each in program.variables
        )
    enabled = (
        conjunction(disjunction(program.commands[index].guard for index in part) for part in way.parts)
        for way in program.synchronisations
    )
    return Unary("!", disjunction(enabled))


def labels_there_are(program: Program) -> str:
    names = listing(f'"{name}"' for name in program.labels)
    return f"The model's labels are {names}." if names else "The model has no labels."
