"""Turns a verb's annotated parameters into a command of Click's.

Typer would do the same, and add a third to the time of every small run with what it imports.
"""

import ast
import inspect
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from types import UnionType
from typing import Annotated, Any, get_args, get_origin

import click

from prism_resilience.cli.interrupts import INTERRUPTED
from prism_resilience.errors import ResilienceWarning


class Option:
    def __init__(
        self,
        *flags: str,
        help: str,
        metavar: str | None = None,
        show_default: bool = True,
        parser: Callable[[str], Any] | None = None,
    ) -> None:
        self.flags = flags
        self.help = help
        self.metavar = metavar
        self.show_default = show_default
        self.parser = parser


@dataclass(frozen=True)
class Argument:
    metavar: str
    help: str


_DEBUG = inspect.Parameter(
    "debug",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, Option("--debug", help="Show a traceback with an error.")],
)


class _Verb(click.Command):
    arguments: list[Argument]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Arguments"):
            formatter.write_dl([(each.metavar, each.help) for each in self.arguments])
        super().format_options(ctx, formatter)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Warns of an option that takes one value and is given several. The last wins, which might go unnoticed."""
        values, _, order = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(order).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                flag = "/".join(option.opts)
                last = values[option.name or ""]
                message = f"{flag} is given more than once. Only the last counts: {last}"
                warnings.warn(message, ResilienceWarning, stacklevel=1)
        return super().parse_args(ctx, args)


def command(verb: Callable[..., None]) -> click.Command:
    """A parameter that is a dataclass becomes its fields, and `--debug` is added."""
    own = inspect.signature(verb).parameters
    groups = {name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)}
    members = {name: inspect.signature(own[name].annotation).parameters for name in groups}

    def run(debug: bool, **given: Any) -> None:
        given = {name: (list(value) or None) if isinstance(value, tuple) else value for name, value in given.items()}
        for name in groups:
            given[name] = own[name].annotation(**{member: given.pop(member) for member in members[name]})
        try:
            verb(**given)
        except KeyboardInterrupt:
            # Click would exit with 1, which here means no.
            sys.exit(INTERRUPTED)

    grouped = [member for group in members.values() for member in group.values()]
    # Arguments keep their order. In the help, a verb's own options come before the shared ones.
    flat = [
        *(each for each in grouped if each.default is each.empty),
        *(each for name, each in own.items() if name not in groups),
        *(each for each in grouped if each.default is not each.empty),
        _DEBUG,
    ]
    text = _description(verb)
    parameters = list(map(_parameter, flat))
    made = _Verb(verb.__name__, callback=run, params=parameters, help=text, short_help=text.partition("\n")[0])
    made.arguments = [said for each in flat if isinstance(said := get_args(each.annotation)[1], Argument)]
    return made


def _description(verb: Callable[..., None]) -> str:
    """Its docstring. `python -OO` drops those, so it is then read from the source."""
    if verb.__doc__ is not None:
        return inspect.cleandoc(verb.__doc__)
    try:
        [definition] = ast.parse(inspect.getsource(verb)).body
    except OSError:
        return ""
    assert isinstance(definition, ast.FunctionDef)
    return ast.get_docstring(definition) or ""


def _parameter(parameter: inspect.Parameter) -> click.Parameter:
    """Its type is text, a number, a flag or a list of texts, and may allow None."""
    kind, said = get_args(parameter.annotation)
    name = parameter.name
    kind = get_args(kind)[0] if get_origin(kind) is UnionType else kind
    many = get_origin(kind) is list
    required = parameter.default is parameter.empty
    default = {} if many or required else {"default": parameter.default}
    if isinstance(said, Argument):
        return click.Argument([name], required, metavar=said.metavar, nargs=-1 if many else 1, **default)
    if kind is bool:
        return click.Option([name, *said.flags], is_flag=True, help=said.help, **default)
    return click.Option(
        [name, *said.flags],
        type=said.parser or (str if many else _whole if kind is int else kind),
        multiple=many,
        metavar=said.metavar,
        help=said.help,
        show_default=said.show_default,
        **default,
    )


def _whole(text: str) -> int:
    """Scripts may write 3 as 3.0."""
    try:
        return int(re.sub(r"\.0+$", "", str(text)))
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number") from None
