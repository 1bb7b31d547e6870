"""Optimal resilient control strategies for PRISM models of systems that fail and get repaired.

    model = prism_resilience.load("server.prism", constants={"W": 10, "Q": 20})
    result = prism_resilience.synthesize(model, bound=12, threshold=0.99)

Names are imported on first use, so that the command starts fast and a `Controller` needs none of the solvers.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from prism_resilience.errors import (
    InputError,
    LimitError,
    PrecisionError,
    ResilienceError,
    ResilienceWarning,
    SolverError,
)
from prism_resilience.version import __version__ as __version__

if TYPE_CHECKING:
    from prism_resilience.api.controller import Controller as Controller
    from prism_resilience.api.explain import explain as explain
    from prism_resilience.api.explanation import Explanation as Explanation
    from prism_resilience.api.given import load_scheduler as load_scheduler
    from prism_resilience.api.limits import Limits as Limits
    from prism_resilience.api.limits import limits as limits
    from prism_resilience.api.model import Model as Model
    from prism_resilience.api.model import load as load
    from prism_resilience.api.obstacles import Obstacle as Obstacle
    from prism_resilience.api.promises import RequirementResult as RequirementResult
    from prism_resilience.api.results import Synthesis as Synthesis
    from prism_resilience.api.scheduler import Scheduler as Scheduler
    from prism_resilience.api.sensitivity import Sensitivity as Sensitivity
    from prism_resilience.api.sensitivity import sensitivity as sensitivity
    from prism_resilience.api.simulate import Simulation as Simulation
    from prism_resilience.api.simulate import simulate as simulate
    from prism_resilience.api.synthesize import synthesize as synthesize
    from prism_resilience.api.verify import Verification as Verification
    from prism_resilience.api.verify import verify as verify
    from prism_resilience.reports.page import write_report as write_report
    from prism_resilience.sweeps.points import SweepPoint as SweepPoint
    from prism_resilience.sweeps.sweep import SweepInterrupted as SweepInterrupted
    from prism_resilience.sweeps.sweep import sweep as sweep
    from prism_resilience.sweeps.table import Sweep as Sweep

_NAMES = {
    "api.controller": "Controller",
    "api.explain": "explain",
    "api.explanation": "Explanation",
    "api.given": "load_scheduler",
    "api.limits": "Limits limits",
    "api.model": "Model load",
    "api.obstacles": "Obstacle",
    "api.promises": "RequirementResult",
    "api.results": "Synthesis",
    "api.scheduler": "Scheduler",
    "api.sensitivity": "Sensitivity sensitivity",
    "api.simulate": "Simulation simulate",
    "api.synthesize": "synthesize",
    "api.verify": "Verification verify",
    "reports.page": "write_report",
    "sweeps.points": "SweepPoint",
    "sweeps.sweep": "SweepInterrupted sweep",
    "sweeps.table": "Sweep",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

__all__ = ["InputError", "LimitError", "PrecisionError", "ResilienceError", "ResilienceWarning", "SolverError"]

if not TYPE_CHECKING:
    __all__ += list(_HOMES)

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__():
        return [*__all__, "__version__"]
