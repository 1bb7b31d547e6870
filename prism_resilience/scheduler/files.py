"""Reads a scheduler of either kind, saved or written as rules, and puts it on a model."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath
from prism_resilience.language.parsing import parse_model
from prism_resilience.language.program import Program
from prism_resilience.language.source import Source
from prism_resilience.language.syntax import Constant
from prism_resilience.loading import Model
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.selection import Selection
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.scheduler.conduct import at_nodes
from prism_resilience.scheduler.controlled import Controlled, Stated
from prism_resilience.scheduler.conversion import judged_by
from prism_resilience.scheduler.evaluation import UndecidedError, evaluate
from prism_resilience.scheduler.evaluation.chain import induce
from prism_resilience.scheduler.evaluation.clockless import evaluate_clockless
from prism_resilience.scheduler.memory import memory_of
from prism_resilience.scheduler.rules.applying import apply_rules
from prism_resilience.scheduler.rules.reading import Rules, read_rules
from prism_resilience.scheduler.saved.binding import bind, check_program
from prism_resilience.scheduler.saved.reading import read_table
from prism_resilience.scheduler.saved.settings import Settings, runbook_in
from prism_resilience.scheduler.saved.stream import looks_like_json
from prism_resilience.scheduler.saved.table import Table
from prism_resilience.scheduler.timed import twin_of

_CHAINS_AND_MODELS = (".prism", ".pm", ".nm", ".props", ".drn", ".umb", ".dot")


@dataclass(frozen=True, eq=False)
class SchedulerFile:
    name: str
    content: Table | Rules

    @property
    def is_saved(self) -> bool:
        return isinstance(self.content, Table)

    @property
    def settings(self) -> Settings:
        return self.content.settings if isinstance(self.content, Rules) else self.content.header.settings

    def constants_for(self, source: Source) -> dict[str, bool | int | str]:
        """Those of the file's constants that the model leaves open."""
        declared = parse_model(source)
        left_open = {each.name for each in declared if isinstance(each, Constant) and each.value is None}
        return {name: value for name, value in self.settings.constants.items() if name in left_open}

    def check(self, program: Program) -> None:
        """Refuse a model that is plainly another one, before it is built."""
        if isinstance(self.content, Table):
            check_program(self.content.header, self.name, program)
        elif self.settings.tick_rate and not program.continuous:
            raise InputError(f"{self.name}: tick_rate is for a ctmc or ma. A {program.kind} counts its cost exactly.")

    def counting_to(self, bound: Fraction) -> Fraction:
        """How far the spent cost must be counted to run this scheduler and judge it by `bound`."""
        if isinstance(self.content, Table):
            return max(bound, self.content.header.bound)
        settings = self.settings
        return max(bound, settings.bound or bound) if settings.require and settings.threshold is None else bound

    def control(
        self, model: Model, selection: Selection, asked: Promise | Requirement, unfolding: Unfolding
    ) -> Controlled:
        """The model under this scheduler, evaluated. `unfolding` is for the bound that `counting_to` gives."""
        program = model.program
        bound = as_promise(asked).reach(unfolding.model.cost_unit)
        if isinstance(self.content, Rules):
            decisions = apply_rules(self.content, program, judged_by(unfolding, bound))
        else:
            decisions = bind(self.content, self.name, program, selection.selectors, unfolding, bound)
        try:
            if (twin := twin_of(model)) and twin.blind:
                decisions = decisions.as_one_plan()
                evaluation = evaluate_clockless(twin, induce(decisions), as_promise(asked))
            else:
                evaluation = evaluate(decisions, asked)
            return Controlled(model, selection, asked, decisions, evaluation, *self.runbook())
        except UndecidedError as gap:
            memory = memory_of(program, unfolding.model, unfolding.bound)
            state = memory.describe(at_nodes(unfolding, np.array([gap.node])))
            what = f"it reaches the state ({state}) and has no decision for it"
            raise InputError(f"{self.name}: the scheduler is inconsistent: {what}.") from None

    def runbook(self) -> tuple[tuple[Stated, ...], int | None]:
        if isinstance(self.content, Table):
            return runbook_in(self.settings)
        return () if self.content.draws else tuple(Stated(rule.when, rule.mix) for rule in self.content.rules), None


def read_scheduler(path: AnyPath) -> SchedulerFile:
    """The extension tells the kind, or else the content does."""
    suffix = Path(path).suffix.lower()
    if suffix in _CHAINS_AND_MODELS:
        raise InputError(
            f"{path}: a {suffix} file is not a scheduler. Give one that is saved as .json or .json.gz, or rules "
            "in .toml. The model comes first, then the scheduler."
        )
    saved = suffix in (".json", ".gz") or looks_like_json(path)
    return SchedulerFile(str(path), read_table(path) if saved else read_rules(path))
