"""Models in the PRISM language."""

from dataclasses import dataclass

from prism_resilience.child.calling import warm_up
from prism_resilience.files import clean_text
from prism_resilience.language.checking import check
from prism_resilience.language.constants import Given
from prism_resilience.language.parsing import parse_model
from prism_resilience.language.program import Program
from prism_resilience.language.source import Source
from prism_resilience.language.syntax import Constant
from prism_resilience.model.state_space import StateSpace
from prism_resilience.storm.building import build_state_space


@dataclass(frozen=True)
class PrismText:
    name: str
    text: str

    def left_open(self) -> set[str]:
        declared = parse_model(Source(self.name, clean_text(self.text)))
        return {each.name for each in declared if isinstance(each, Constant) and each.value is None}

    def as_first_read(self) -> None:
        return None

    def read(self, constants: Given, exact: bool) -> Program:
        warm_up("stormpy")
        source = Source(self.name, clean_text(self.text))
        return check(parse_model(source), source, constants, exact)

    def build(self, program: Program, max_states: int) -> StateSpace:
        return build_state_space(program, max_states)
