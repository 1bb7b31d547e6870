"""Models in JANI (jani-spec.org), read into the same program as a PRISM text, so that all that follows is shared.

document       the JSON, with places
expressions    operators, arrays and functions
declarations   constants, variables and locations
selections     an edge for each number that it may select
edges          an edge as a command
network        which edges fire together, and what they earn
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction

from prism_resilience.child.calling import warm_up
from prism_resilience.errors import LimitError
from prism_resilience.language.checking import check
from prism_resilience.language.constants import Given
from prism_resilience.language.program import Program
from prism_resilience.language.source import Source
from prism_resilience.language.syntax import (
    TRUE,
    Binary,
    Conditional,
    Declaration,
    Expression,
    Formula,
    InitialStates,
    Label,
    Literal,
    ModelType,
    Module,
    Name,
    RewardItem,
    Rewards,
    Type,
)
from prism_resilience.language.syntax_errors import unsupported_model
from prism_resilience.language.tokens import MODEL_TYPES, OTHER_MODEL_TYPES
from prism_resilience.language.traversal import conjunction
from prism_resilience.model.state_space import StateSpace
from prism_resilience.sources.jani.declarations import Declarations
from prism_resilience.sources.jani.document import Entry, read_document
from prism_resilience.sources.jani.edges import effect, read_writes
from prism_resilience.sources.jani.network import Network
from prism_resilience.sources.names import identifier
from prism_resilience.storm.building import build_state_space

_OTHER_TYPES = OTHER_MODEL_TYPES | {
    "ta": "a timed automaton (ta)",
    "sta": "a stochastic timed automaton (sta)",
    "ha": "a hybrid automaton (ha)",
    "pha": "a probabilistic hybrid automaton (pha)",
    "sha": "a stochastic hybrid automaton (sha)",
}
_DEEPEST = 12_000
"""Python's frames, of which a level of an expression takes three."""


@dataclass(frozen=True)
class JaniText:
    name: str
    text: str

    def left_open(self) -> set[str]:
        with self._nesting():
            constants = self._document().each("constants")
        return {identifier(each.need("name", str)) for each in constants if "value" not in each}

    def read(self, constants: Given, exact: bool) -> Program:
        warm_up("stormpy")
        with self._nesting():
            return _program(self._document(), constants, exact)

    def build(self, program: Program, max_states: int) -> StateSpace:
        return build_state_space(program, max_states)

    def _document(self) -> Entry:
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


def _program(model: Entry, given: Given, exact: bool) -> Program:
    kind = model.need("type", str)
    if kind not in MODEL_TYPES.values():
        raise unsupported_model(model.at, _OTHER_TYPES.get(kind, f"a model of the unknown type {kind!r}"))
    declared = Declarations(model, given, exact)
    network = Network(model, kind, declared)
    in_states = _in_states(declared)
    rewards = tuple(
        Rewards(name, (*[RewardItem(None, TRUE, value, at=value.at)] * (value != Literal(0)), *network.rewards[name]))
        for name, value in in_states.items()
        if declared.transients[name].type != Type.BOOL
    )
    # JANI has rules of its own for who may write a variable and who synchronises. So the checker is shown no actions.
    unnamed = [replace(each, action="") for module in network.modules for each in module.commands]
    declarations: list[Declaration] = [
        ModelType(kind),
        *declared.constants,
        *_variables(declared),
        *_functions(model, declared),
        *(Formula(name, value) for name, value in in_states.items()),
        *(Label(name, Name(name)) for name, each in declared.transients.items() if each.type == Type.BOOL),
        Module("edges", (), tuple(unnamed)),
        *(Rewards("", tuple(replace(item, action=None) for item in each.items)) for each in rewards),
    ]
    program = check(declarations, model.at.source, given, exact)
    synchronisations = tuple(network.synchronisations)
    return replace(program, modules=tuple(network.modules), synchronisations=synchronisations, rewards=rewards)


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


def _functions(model: Entry, declared: Declarations) -> Iterator[Formula]:
    """Those without parameters, so that selectors and rules can use them."""
    for entry in model.each("functions"):
        if not entry.each("parameters"):
            body = replace(declared.scope, real=entry.get("type") == "real").term(entry.any("body"), entry)
            if not isinstance(body, list):
                yield Formula(declared.fresh(entry["name"]), body, at=entry.at)


def _in_states(declared: Declarations) -> dict[str, Expression]:
    """The value of each transient variable in a state: what the locations give it, or else its default."""
    transients = declared.transients
    defaults = {name: each.default for name, each in transients.items()}
    values = {name: Literal(0) if value == Literal(Fraction(0)) else value for name, value in defaults.items()}
    for automaton in declared.automata:
        for place in automaton.entry.each("locations"):
            here = automaton.is_at(place["name"], place)
            entries = place.each("transient-values")
            writes = [write for entry in entries for write in read_writes(entry, automaton.scope, transients)]
            for name, new in effect(writes, transients, defaults).items():
                if name not in transients:
                    raise place.error(f"a location can give a value only to a transient variable, and {name} is none")
                values[name] = new.value if here == TRUE else Conditional(here, new.value, values[name], at=new.at)
    return values
