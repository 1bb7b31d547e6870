"""The controller as one C99 file: the scheduler's table as constant arrays, and the few functions that read them.

words      identifiers, strings and comments from the model's names
arrays     the table
*.c.in     the functions. They mirror `scheduler/controller/`, and a test drives the two side by side
"""

from importlib.resources import files
from pathlib import Path
from string import Template

from prism_resilience.errors import LimitError
from prism_resilience.export.c.arrays import arrays
from prism_resilience.export.c.words import comment, identifiers, prefix_for, string
from prism_resilience.export.heading import heading
from prism_resilience.files import AnyPath, writing
from prism_resilience.language.symbols import symbols
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.controller.controller import ROUNDING
from prism_resilience.scheduler.controller.index import unit_of
from prism_resilience.scheduler.saved.table import tabulate

_MACROS = ("DECLARED", "DECLARATIONS_ONLY", "NOT_TOLD", "OTHER_JUMP")
"""Those of the interfaces, without the prefix."""


def write_c(controlled: Controlled, path: AnyPath) -> None:
    """Public names start with the file's name, so that several controllers can be linked together. It has no ticks."""
    table = tabulate(controlled)
    prefix = prefix_for(Path(path).stem)
    unit = unit_of(table)
    clock = table.header.clock
    due = clock.own_variables if clock else set()
    variables = {name: kind for name, kind in table.header.variables.items() if name not in due}
    if table.header.bound / unit > 2**52:
        raise LimitError(f"{path}: C counts cost in doubles, so the bound may be at most 2^52 times the unit, {unit}.")
    actions = list(dict.fromkeys(table.names[name] for name in sorted(set(table.choices.column.tolist()))))
    constants = identifiers(f"{prefix}_do_{name.strip('@') or 'unnamed'}".upper() for name in actions)
    fields = identifiers(variables, macros=[f"{prefix.upper()}_{name}" for name in _MACROS])
    field_of = dict(zip(variables, fields, strict=True))
    named = sorted(symbols(controlled.model.program).items())

    def meaning(variable: str, field: str) -> str:
        values = [f"{value} {name}" for (own, value), name in named if own == variable]
        parts = [variable] * (field != variable) + ["0 or 1"] * (variables[variable] == "bool") + values
        return f" /* {comment(', '.join(parts))} */" if parts else ""

    words = {
        "p": prefix,
        "P": prefix.upper(),
        "heading": "\n * ".join(map(comment, heading(controlled))),
        "fields": "\n".join(
            f"    long {own};{meaning(name, own)}" for name, own in zip(variables, fields, strict=True)
        ),
        "values": ", ".join("0" if name in due else f"state->{field_of[name]}" for name in table.header.variables),
        "actions": "\n".join(f"    {constant} = {number}," for number, constant in enumerate(constants)),
        "names": ", ".join(map(string, actions)),
        "action_count": len(actions),
        "state_count": len(table.kind),
        "variable_count": len(table.header.variables),
        "edge_count": len(clock.edges) if clock else 0,
        "unit": repr(float(unit)),
        "bound": repr(float(table.header.bound / unit)),
        "rounding": repr(ROUNDING),
    }
    kind = "timed_" if clock else ""
    parts = (f"{kind}interface", "lookup", "by_plan" if table.schedule else "by_error", f"{kind}steps")
    interface, *functions = (Template(_text(part)).substitute(words) for part in parts)
    with writing(path) as file:
        file.write(interface)
        file.writelines(arrays(table, unit, actions, prefix))
        file.writelines(f"\n{part}" for part in functions)
        file.write("\n#endif\n")


def _text(part: str) -> str:
    return files(__package__).joinpath(f"{part}.c.in").read_text("ascii")
