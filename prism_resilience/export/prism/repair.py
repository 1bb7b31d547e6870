"""The formulas by which an export knows that a repair is running."""

from typing import NamedTuple

from prism_resilience.export.prism.scope import ExportScope
from prism_resilience.language.syntax import Binary, Expression, Name, Unary
from prism_resilience.scheduler.controlled import Controlled


class RepairFormulas(NamedTuple):
    begun: Name
    """The variable that says whether the last step belonged to a repair."""
    operational: Name
    starts: Expression
    pending: Name


def define_repair(controlled: Controlled, scope: ExportScope, variable: str) -> RepairFormulas:
    selection = controlled.selection
    begun = Name(scope.fresh(variable))
    scope.section("A repair is pending from an error until the next operational state.")
    error = scope.formula(scope.fresh("is_error"), scope.carry(selection.error))
    operational = scope.formula(scope.fresh("is_operational"), scope.carry(selection.operational))
    goes_on = Binary("&", begun, Unary("!", operational))
    pending = scope.formula(controlled.memory.pending, Binary("|", error, goes_on))
    return RepairFormulas(begun, operational, Binary("&", error, Unary("!", begun)), pending)
