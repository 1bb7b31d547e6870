"""Models in JANI (jani-spec.org), read into the same program as a PRISM text, so that all that follows is shared.

document       the JSON, with places
features       what must not be passed over in silence
expressions    operators, arrays and functions
declarations   constants, variables and locations
selections     an edge for each number that it may select
edges          an edge as a command
network        which edges fire together, and what they earn
transients     labels and rewards
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from prism_resilience.child.calling import warm_up
from prism_resilience.errors import LimitError, ResilienceWarning
from prism_resilience.language.checking import check
from prism_resilience.language.constants import Given
from prism_resilience.language.program import Program
from prism_resilience.language.source import Source
from prism_resilience.language.syntax import (
    TRUE,
    Binary,
    Declaration,
    Formula,
    InitialStates,
    Label,
    ModelType,
    Module,
    Name,
    Rewards,
)
from prism_resilience.language.syntax_errors import unsupported_model
from prism_resilience.language.tokens import MODEL_TYPES, OTHER_MODEL_TYPES
from prism_resilience.language.traversal import conjunction
from prism_resilience.model.state_space import StateSpace
from prism_resilience.sources.jani.declarations import Declarations
from prism_resilience.sources.jani.document import JsonObject, read_document
from prism_resilience.sources.jani.expressions import is_real
from prism_resilience.sources.jani.features import check_features
from prism_resilience.sources.jani.network import Network
from prism_resilience.sources.jani.transients import Transients
from prism_resilience.sources.names import identifier
from prism_resilience.storm.building import build_state_space

_OTHER_TYPES = OTHER_MODEL_TYPES | {
    "ta": "a timed automaton (ta)",
    "sta": "a stochastic timed automaton (sta)",
    "ha": "a hybrid automaton (ha)",
    "pha": "a probabilistic hybrid automaton (pha)",
    "sha": "a stochastic hybrid automaton (sha)",
}
_FIRST_KIND = (
    "The scheduler does not fit this model with all edges of a controlled action held back together. It is tried as "
    "holding back only those that earn what the first one does. Synthesize it again to control them all."
)
_DEEPEST = 12_000
"""Python's frames, of which a level of an expression takes three."""


@dataclass(frozen=True)
class JaniText:
    name: str
    text: str
    holds_first_kind: bool = False
    """Whether `--control halt` leaves out `halt_2`."""

    def left_open(self) -> set[str]:
        with self._nesting():
            constants = self._document().each("constants")
        return {identifier(each.need("name", str)) for each in constants if "value" not in each}

    def as_first_read(self) -> "JaniText | None":
        return replace(self, holds_first_kind=True) if '"ctmc"' in self.text else None

    def read(self, constants: Given, exact: bool) -> Program:
        warm_up("stormpy")
        with self._nesting():
            program = _program(self._document(), constants, exact)
        if not (self.holds_first_kind and any(name.split_from for name in program.actions.values())):
            return program
        warnings.warn(_FIRST_KIND, ResilienceWarning, stacklevel=2)
        actions = {action: name._replace(split_from="") for action, name in program.actions.items()}
        return replace(program, actions=actions)

    def build(self, program: Program, max_states: int) -> StateSpace:
        return build_state_space(program, max_states)

    def _document(self) -> JsonObject:
        model = read_document(Source(self.name, self.text))
        if "jani-version" not in model:
            is_scheduler = "scheduler" in str(model.get("format"))
            mend = "It is a saved scheduler. The model comes first, then the scheduler." if is_scheduler else ""
            raise model.error('this is JSON, but no JANI model: it has no "jani-version"', mend)
        if model["jani-version"] != 1:
            raise model.error(f"this is version {model['jani-version']} of JANI, and only version 1 can be read", "")
        return model

    @contextmanager
    def _nesting(self) -> Iterator[None]:
        before = sys.getrecursionlimit()
        sys.setrecursionlimit(max(before, _DEEPEST))
        try:
            yield
        except RecursionError:
            raise LimitError(f"{self.name}: an expression is nested too deeply. The limit is about 3,000.") from None
        finally:
            sys.setrecursionlimit(before)


def _program(model: JsonObject, given: Given, exact: bool) -> Program:
    kind = model.need("type", str)
    if kind not in MODEL_TYPES.values():
        raise unsupported_model(model.at, _OTHER_TYPES.get(kind, f"a model of the unknown type {kind!r}"))
    check_features(model)
    declared = Declarations(model, given, exact)
    network = Network(model, kind, declared)
    transients = Transients(model, declared, network)
    rewards = tuple(map(transients.rewards, transients.reward_names))
    # JANI has rules of its own for who may write a variable and who synchronises. So the checker is shown no actions.
    unnamed = [replace(each, action="") for module in network.modules for each in module.commands]
    declarations: list[Declaration] = [
        ModelType(kind),
        *declared.constants,
        *_variables(declared),
        *_functions(model, declared),
        *(Formula(name, value) for name, value in transients.in_states.items()),
        *(Label(label, Name(name)) for name, label in transients.labels.items()),
        Module("edges", (), tuple(unnamed)),
        *(Rewards("", tuple(replace(item, action=None) for item in each.items)) for each in rewards),
    ]
    program = check(declarations, model.at.source, given, exact, long_ints=True)
    declared.check_bounds()
    return replace(
        program,
        modules=tuple(network.modules),
        synchronisations=tuple(network.synchronisations),
        rewards=rewards,
        set_on_edges=transients.by_edges,
        actions=network.actions,
        label_aliases=transients.labels,
        reward_aliases=transients.reward_names,
        folded=tuple(declared.folded),
    )


def _variables(declared: Declarations) -> list[Declaration]:
    """With `init ... endinit` if the initial values leave a choice, or are restricted."""
    conditions = [each for each in declared.restrictions if each != TRUE]
    if not conditions and all(each.initial for each in declared.variables):
        return [*declared.variables]
    fixed = [Binary("=", Name(each.name), each.initial, at=each.at) for each in declared.variables if each.initial]
    return [
        *(replace(each, initial=None) for each in declared.variables),
        InitialStates(conjunction(fixed + conditions)),
    ]


def _functions(model: JsonObject, declared: Declarations) -> Iterator[Formula]:
    """Those without parameters, so that selectors and rules can use them."""
    for entry in model.each("functions"):
        if not entry.each("parameters"):
            body = replace(declared.scope, real=is_real(entry)).term(entry.any("body"), entry)
            if not isinstance(body, list):
                yield Formula(declared.fresh(entry["name"]), body, at=entry.at)
