"""A model as users hold it."""

from collections.abc import Collection, Mapping

from prism_resilience import loading
from prism_resilience.api.arguments import read_count
from prism_resilience.api.display import Summarised, Summary
from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath
from prism_resilience.language.constants import Given
from prism_resilience.language.program import Program
from prism_resilience.language.reserved import as_declared
from prism_resilience.model.state_space import StateSpace
from prism_resilience.progress import phase
from prism_resilience.sources.prism import PrismText
from prism_resilience.sources.source import ModelSource


class Model(Summarised):
    """A model with values for its constants. `load` makes one."""

    def __init__(self, source: ModelSource, constants: Given | None, max_states: int | None, exact: bool) -> None:
        if not isinstance(constants, Mapping | None):
            raise InputError(f'the constants must be a mapping such as {{"N": 3}}, not {constants!r}')
        self.path = source.name
        self.constants = dict(constants or {})
        self.exact = exact
        self._source = source
        self._max_states = max_states
        # Both by whether they are exact: the other arithmetic is read and built when it is first asked for.
        self._programs: dict[bool, Program] = {}
        self._spaces: dict[bool, StateSpace] = {}
        self._seconds: dict[str, float] = {}

    @property
    def states(self) -> int:
        return built(self).space.states

    @property
    def choices(self) -> int:
        return len(built(self).space.action)

    @property
    def transitions(self) -> int:
        return built(self).space.transitions.count

    def __getstate__(self) -> dict[str, object]:
        # A syntax tree may be too deep to pickle, and is quickly read again.
        return vars(self) | {"_programs": {}}

    def __repr__(self) -> str:
        return f"Model({self.path!r}, constants={self.constants!r})"

    def _summary(self) -> Summary:
        sizes = [(name, f"{getattr(self, name):,}") for name in ("states", "choices", "transitions")]
        return Summary(f"{self.path} is a valid {program_of(self).kind}.", sizes)


def load(path: AnyPath, constants: Given | None = None, *, max_states: int | None = None, exact: bool = False) -> Model:
    """Read a PRISM, JANI, DRN or UMB file, or take a sparse model of stormpy, and build its reachable states.

    `constants` gives values to those that the model leaves open. A model with more than `max_states` states is
    refused. With `exact` it is built in rational arithmetic, which is then the default of everything done with it.
    """
    model = open_model(path, constants, max_states=max_states, exact=exact)
    built(model)
    return model


def open_model(
    path: AnyPath, constants: Given | None = None, *, max_states: int | None = None, exact: bool = False
) -> Model:
    """As `load`, but the work waits until it is needed, so that wrong arguments can be refused first."""
    limit = None if max_states is None else read_count(max_states, "--max-states")
    return Model(loading.open_source(path, limit), constants, limit, exact)


def as_model(model: Model | AnyPath) -> Model:
    return model if isinstance(model, Model) else open_model(model)


def with_constants(model: Model, constants: Given) -> Model:
    """The same source with further or other values for its constants, not yet read or built."""
    kept = {name: value for name, value in model.constants.items() if as_declared(name, constants) not in constants}
    return Model(model._source, {**kept, **constants}, model._max_states, model.exact)


def without_constants(model: Model, names: Collection[str]) -> Model:
    """The same source with no values from outside for these, not yet read or built."""
    kept = {name: value for name, value in model.constants.items() if as_declared(name, names) not in names}
    return Model(model._source, kept, model._max_states, model.exact)


def as_first_read(model: Model) -> Model | None:
    """The model as the first releases read it, for the schedulers that they saved. None if that is the same."""
    source = model._source.as_first_read()
    return None if source is None else Model(source, model.constants, model._max_states, model.exact)


def program_of(model: Model, exact: bool | None = None) -> Program:
    exact = model.exact if exact is None else exact
    if exact not in model._programs:
        with phase("read", model._seconds):
            model._programs[exact] = loading.read(model._source, model.constants, exact=exact)
    return model._programs[exact]


def built(model: Model, exact: bool | None = None) -> loading.BuiltModel:
    program = program_of(model, exact)
    if program.exact not in model._spaces:
        with phase("build", model._seconds):
            model._spaces[program.exact] = loading.build(model._source, program, model._max_states).space
    return loading.BuiltModel(program, model._spaces[program.exact])


def is_prism_text(model: Model) -> bool:
    return isinstance(model._source, PrismText)


def source_text(model: Model) -> str:
    """Of a model in the PRISM language."""
    assert isinstance(model._source, PrismText)
    return model._source.text


def left_open(model: Model) -> set[str]:
    """The constants that have no value yet."""
    names = model._source.left_open()
    return names - {as_declared(name, names) for name in model.constants}


def loading_seconds(model: Model) -> dict[str, float]:
    return dict(model._seconds)
