"""Makes a syntax node of each rule of the grammar, as the parser completes it."""

import re
from fractions import Fraction
from functools import lru_cache

from prism_resilience.errors import LimitError
from prism_resilience.language import syntax
from prism_resilience.language.limits import LARGEST_INT, MAX_DIGITS, SMALLEST_INT
from prism_resilience.language.source import error_at
from prism_resilience.language.syntax import Expression, Literal, Name, Process, Type
from prism_resilience.language.syntax_errors import unsupported_model
from prism_resilience.language.tokens import OTHER_MODEL_TYPES, Token
from prism_resilience.language.traversal import balanced, leftmost

Assignments = tuple[syntax.Assignment, ...]

_STORM_PREDICATES = {"atLeastOneOf": ">=", "atMostOneOf": "<=", "exactlyOneOf": "="}


class TreeBuilder:
    """A method gets the parts of its rule, without punctuation, and None for an optional part that is absent."""

    def model(self, *declarations: syntax.Declaration) -> tuple[syntax.Declaration, ...]:
        return declarations

    def model_type(self, keyword: Token) -> syntax.ModelType:
        if keyword.text in OTHER_MODEL_TYPES:
            raise unsupported_model(keyword.at, OTHER_MODEL_TYPES[keyword.text])
        return syntax.ModelType(keyword.text, at=keyword.at)

    def constant(self, kind: Token | None, name: Token, value: Expression | None) -> syntax.Constant:
        return syntax.Constant(name.text, Type(kind.text) if kind else Type.INT, value, at=name.at)

    def old_constant(self, name: Token, value: Expression | None) -> syntax.Constant:
        return syntax.Constant(name.text, Type.DOUBLE, value, at=name.at)

    def formula(self, name: Token, value: Expression) -> syntax.Formula:
        return syntax.Formula(name.text, value, at=name.at)

    def label(self, name: Token, condition: Expression) -> syntax.Label:
        return syntax.Label(_unquoted(name), condition, at=name.at)

    def initial_states(self, keyword: Token, condition: Expression) -> syntax.InitialStates:
        return syntax.InitialStates(condition, at=keyword.at)

    # Variables and modules

    def global_variable(self, variable: syntax.Variable) -> syntax.Variable:
        return variable

    def variable(self, name: Token, low: Expression, high: Expression, initial: Expression | None) -> syntax.Variable:
        return syntax.Variable(name.text, Type.INT, low, high, initial, at=name.at)

    def rangeless_variable(self, name: Token, kind: Token, initial: Expression | None) -> syntax.Variable:
        return syntax.Variable(name.text, Type(kind.text), initial=initial, at=name.at)

    def module(self, name: Token, *members: syntax.Variable | syntax.Command) -> syntax.Module:
        variables = tuple(member for member in members if isinstance(member, syntax.Variable))
        commands = tuple(member for member in members if isinstance(member, syntax.Command))
        return syntax.Module(name.text, variables, commands, at=name.at)

    def command(self, action: Name, guard: Expression, updates: tuple[syntax.Update, ...]) -> syntax.Command:
        return syntax.Command(action.name, guard, updates, at=action.at)

    def timed_command(
        self, bracket: Token, name: Token | None, guard: Expression, updates: tuple[syntax.Update, ...]
    ) -> syntax.Command:
        return syntax.Command(name.text if name else "", guard, updates, timed=True, at=bracket.at)

    def action(self, bracket: Token, name: Token | None) -> Name:
        return Name(name.text if name else "", at=bracket.at)

    def updates(self, *updates: syntax.Update) -> tuple[syntax.Update, ...]:
        return updates

    def certain_update(self, assignments: Assignments) -> tuple[syntax.Update, ...]:
        return (syntax.Update(syntax.ONE, assignments),)

    def update(self, probability: Expression, assignments: Assignments) -> syntax.Update:
        return syntax.Update(probability, assignments, at=leftmost(probability).at)

    def assignments(self, *assignments: syntax.Assignment) -> Assignments:
        return assignments

    def no_assignments(self, _: Token) -> Assignments:
        return ()

    def assignment(self, variable: Token, value: Expression) -> syntax.Assignment:
        return syntax.Assignment(variable.text.rstrip("'").rstrip(), value, at=variable.at)

    def renamed_module(self, name: Token, base: Token, *renamings: syntax.Renaming) -> syntax.RenamedModule:
        return syntax.RenamedModule(name.text, self.name(base), renamings, at=name.at)

    def renaming(self, old: Token, new: Token) -> syntax.Renaming:
        return syntax.Renaming(old.text, new.text, at=old.at)

    # Rewards

    def rewards(self, keyword: Token, name: Token | None, *items: syntax.RewardItem) -> syntax.Rewards:
        return syntax.Rewards(_unquoted(name), items, at=(name or keyword).at)

    def reward_item(self, action: Name | None, guard: Expression, value: Expression) -> syntax.RewardItem:
        return syntax.RewardItem(action.name if action else None, guard, value, at=(action or leftmost(guard)).at)

    # The system block

    def system(self, keyword: Token, name: Token | None, process: Process) -> syntax.SystemBlock:
        return syntax.SystemBlock(_unquoted(name), process, at=keyword.at)

    def interleaving(self, left: Process, right: Process) -> syntax.Parallel:
        return syntax.Parallel(left, right, (), at=left.at)

    def full_parallel(self, left: Process, right: Process) -> syntax.Parallel:
        return syntax.Parallel(left, right, None, at=left.at)

    def restricted_parallel(self, left: Process, actions: tuple[Name, ...], right: Process) -> syntax.Parallel:
        return syntax.Parallel(left, right, actions, at=left.at)

    def hiding(self, process: Process, actions: tuple[Name, ...]) -> syntax.Hiding:
        return syntax.Hiding(process, actions, at=process.at)

    def action_renaming(self, process: Process, *renamings: syntax.Renaming) -> syntax.ActionRenaming:
        return syntax.ActionRenaming(process, renamings, at=process.at)

    def names(self, *names: Token) -> tuple[Name, ...]:
        return tuple(map(self.name, names))

    # Expressions

    def conditional(self, condition: Expression, then: Expression, otherwise: Expression) -> Expression:
        return syntax.Conditional(condition, then, otherwise, at=condition.at)

    def binary(self, left: Expression, operator: Token, right: Expression) -> Expression:
        return syntax.Binary(operator.text, left, right, at=operator.at)

    def unary(self, operator: Token, operand: Expression) -> Expression:
        if operator.text == "-" and _is_smallest_int(operand):
            return Literal(SMALLEST_INT, at=operator.at)
        return syntax.Unary(operator.text, operand, at=operator.at)

    def remainder(self, left: Expression, operator: Token, right: Expression) -> Expression:
        return syntax.Call("mod", (left, right), at=operator.at)

    def call(self, function: Token, *arguments: Expression) -> Expression:
        name = function.text
        at = function.at
        if name == "func" and isinstance(arguments[0], Name):
            name = arguments[0].name
            at = arguments[0].at
            arguments = arguments[1:]
        if name in _STORM_PREDICATES and arguments:
            count = balanced("+", [syntax.Conditional(each, syntax.ONE, Literal(0), at=at) for each in arguments])
            return syntax.Binary(_STORM_PREDICATES[name], count, syntax.ONE, at=at)
        return syntax.Call(name, arguments, at=at)

    def number(self, token: Token) -> Literal:
        value = _number(token.text)
        if value is None:
            raise error_at(token.at, f"this number is past the limit of {MAX_DIGITS:,} digits", kind=LimitError)
        return Literal(value, at=token.at)

    def truth(self, token: Token) -> Literal:
        return Literal(token.text == "true", at=token.at)

    def name(self, token: Token) -> Name:
        return Name(token.text, at=token.at)

    def label_name(self, token: Token) -> syntax.LabelName:
        return syntax.LabelName(_unquoted(token), at=token.at)


@lru_cache(10_000)
def _number(text: str) -> int | Fraction | None:
    if len(text) > MAX_DIGITS or abs(int(text.lower().partition("e")[2] or 0)) > MAX_DIGITS:
        return None
    # A whole number too large for an int still serves as a double, for instance as a cost.
    return int(text) if text.isdigit() and int(text) <= LARGEST_INT else Fraction(text)


def _is_smallest_int(operand: Expression) -> bool:
    """Whether this is the whole number that fits an int only after a minus sign."""
    return bool(
        isinstance(operand, Literal)
        and operand.value == -SMALLEST_INT
        and re.compile(r"\d++(?![eE]|\.\d)").match(operand.at.source.text, operand.at.offset)
    )


def _unquoted(token: Token | None) -> str:
    return token.text.strip('" \t') if token else ""
