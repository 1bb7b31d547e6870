"""Syntax trees as PRISM text. Parsing the text gives the same tree again."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

from prism_resilience.language import syntax
from prism_resilience.language.syntax import Binary, Call, Conditional, Expression, LabelName, Literal, Name, Unary

_LEVELS = ["?", "=>", "<=>", "|", "&", "!", "= !=", "< <= > >=", "+ -", "* /", "^", "negative", "atom"]
_LEVEL = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_SPACED = {operator: f" {operator} " for operator in ("=>", "<=>", "|", "&", "+", "-")}
_ATOM = _LEVEL["atom"]


def show(expression: Expression) -> str:
    """The expression, with brackets only where PRISM or Storm needs them."""
    text: list[str] = []
    pending: list[str | Expression] = [expression]
    while pending:
        piece = pending.pop()
        if isinstance(piece, str):
            text.append(piece)
        elif type(piece) is Name:
            text.append(piece.name)
        else:
            pending.extend(reversed(_pieces(piece)))
    # PRISM reads "<-" as one sign.
    return "".join(text).replace("<-", "< -")


def _pieces(node: Expression) -> Sequence[str | Expression]:
    match node:
        case Literal():
            return [_literal(node)]
        case Binary(syntax.INDEX | syntax.SAME, left):
            return _operand(left, _ATOM)
        case Binary(operator, left, right):
            level = _LEVEL[operator]
            if operator in ("=>", "^"):
                least = level + 1, level
            else:
                # A comparison of comparisons is hard to read without brackets.
                least = (_LEVEL["+"],) * 2 if _LEVEL["="] <= level < _LEVEL["+"] else (level, level + 1)
            return [*_operand(left, least[0]), _SPACED.get(operator, operator), *_operand(right, least[1])]
        case Unary(operator, operand):
            return [operator, *_operand(operand, _ATOM)]
        case Conditional(condition, then, otherwise):
            return [*_operand(condition, 1), " ? ", *_operand(then, 1), " : ", otherwise]
        case Call(function, _, table) if table:
            return [function]
        case Call(function, arguments):
            return [f"{function}(", *[piece for each in arguments for piece in (", ", each)][1:], ")"]
    return [f'"{node.name}"' if isinstance(node, LabelName) else node.name]


def _operand(node: Expression, least: int) -> Sequence[str | Expression]:
    return (node,) if _level(node) >= least else ("(", node, ")")


def _level(node: Expression) -> int:
    if type(node) is Binary:
        return _LEVEL.get(node.operator, _ATOM)
    if type(node) is Unary:
        return _LEVEL["!" if node.operator == "!" else "negative"]
    if type(node) is Literal:
        if isinstance(node.value, Fraction) and _decimal_places(node.value) is None:
            return _LEVEL["/"]
        return _LEVEL["negative"] if node.value < 0 else _ATOM
    return 0 if type(node) is Conditional else _ATOM


def _literal(node: Literal) -> str:
    value = node.value
    if not isinstance(value, Fraction):
        return str(value).lower()
    places = _decimal_places(value)
    if places is None:
        return "/".join(_digits(part) + ".0" * (abs(part) >= 2**31) for part in value.as_integer_ratio())
    digits = _digits(int(abs(value) * 10**places))
    sign = "-" * (value < 0)
    significant = digits.rstrip("0")
    if places - len(digits) >= 5 or len(digits) - len(significant) >= 10:
        return f"{sign}{digits[0]}{'.' * (len(significant) > 1)}{significant[1:]}e{len(digits) - places - 1}"
    digits = digits.zfill(places + 1)
    return f"{sign}{digits[: len(digits) - places]}.{digits[len(digits) - places :] or 0}"


def _digits(number: int) -> str:
    """`str(number)`, which Python itself refuses for very long ones."""
    if number.bit_length() < 10_000:
        return str(number)
    from decimal import Decimal

    return str(Decimal(number))


def _decimal_places(value: Fraction) -> int | None:
    """How many digits follow the point, or None if they never end."""
    rest = value.denominator
    twos = (rest & -rest).bit_length() - 1
    rest = rest >> twos
    fives = 0
    while rest % 5 == 0:
        rest = rest // 5
        fives = fives + 1
    return max(twos, fives) if rest == 1 else None


def show_model(declarations: Iterable[syntax.Declaration]) -> str:
    return "".join(f"{_declaration(declaration)}\n" for declaration in declarations)


def show_variable(variable: syntax.Variable) -> str:
    kind = f"[{show(variable.low)}..{show(variable.high)}]" if variable.low and variable.high else variable.type
    return f"{variable.name} : {kind}{f' init {show(variable.initial)}' if variable.initial else ''};"


def show_command(command: syntax.Command) -> str:
    branches = []
    for update in command.updates:
        effect = " & ".join(f"({each.variable}'={show(each.value)})" for each in update.assignments) or "true"
        certain = len(command.updates) == 1 and update.probability == syntax.ONE
        branches.append(effect if certain else f"{_before_colon(update.probability)} : {effect}")
    action = f"<{command.action}>" if command.timed else f"[{command.action}]"
    return f"{action} {show(command.guard)} -> {' + '.join(branches)};"


def _before_colon(expression: Expression) -> str:
    return f"({show(expression)})" if isinstance(expression, Conditional) else show(expression)


def _declaration(declaration: syntax.Declaration) -> str:
    match declaration:
        case syntax.ModelType(keyword):
            return keyword
        case syntax.Constant(name, kind, value):
            return f"const {kind} {name}{f' = {show(value)}' if value else ''};"
        case syntax.Formula(name, value):
            return f"formula {name} = {show(value)};"
        case syntax.Label(name, condition):
            return f'label "{name}" = {show(condition)};'
        case syntax.Variable():
            return f"global {show_variable(declaration)}"
        case syntax.Module(name, variables, commands):
            return _block(f"module {name}", [*map(show_variable, variables), *map(show_command, commands)], "endmodule")
        case syntax.RenamedModule(name, base, pairs):
            return f"module {name} = {base.name} [{', '.join(f'{p.old}={p.new}' for p in pairs)}] endmodule"
        case syntax.Rewards(name, items):
            return _block(f'rewards "{name}"' if name else "rewards", map(_reward_item, items), "endrewards")
        case syntax.InitialStates(condition):
            return f"init {show(condition)} endinit"
    return _block(
        f'system "{declaration.name}"' if declaration.name else "system", [_process(declaration.process)], "endsystem"
    )


def _block(first: str, lines: Iterable[str], last: str) -> str:
    return "\n".join([first, *(f"  {line}" for line in lines), last])


def _reward_item(item: syntax.RewardItem) -> str:
    action = "" if item.action is None else f"[{item.action}] "
    return f"{action}{_before_colon(item.guard)} : {show(item.value)};"


def _process(process: syntax.Process) -> str:
    match process:
        case syntax.Parallel(left, right, actions):
            operator = "||" if actions is None else f"|[{', '.join(map(show, actions))}]|" if actions else "|||"
            return f"({_process(left)} {operator} {_process(right)})"
        case syntax.Hiding(inner, actions):
            return f"{_process(inner)} / {{{', '.join(map(show, actions))}}}"
        case syntax.ActionRenaming(inner, pairs):
            return f"{_process(inner)} {{{', '.join(f'{pair.old}<-{pair.new}' for pair in pairs)}}}"
    return show(process)
