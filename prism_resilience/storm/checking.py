"""Storm's answers about an exported chain, from the file alone. This runs in the child, and imports only Storm."""

from collections.abc import Sequence
from enum import StrEnum
from fractions import Fraction
from typing import Any, NamedTuple

from prism_resilience.child.calling import processor_time

AVAILABILITY = 'R{"payoff"}=? [ S ]'
DURATION = 'R{"duration"}=? [ S ]'
ON_TIME = '!"operational" U "on_time"'
ENDS = 'F "operational"'
MISS = f'!"operational" U P<=0 [ {ON_TIME} ]'
"""Asked on its own, because 1 minus a chance near 1 has no digits left."""

DEFAULT_PRECISION = 1e-6
"""Relative. Storm's sound iteration stops here, and stormpy offers no way to change that for one query."""

_ROUNDING = 1e-15
"""A payoff that is this close to the top, relatively, is the top."""

_FLAWS = {
    "deadlock": "no command is enabled in some state",
    "out_of_bounds": "an update leaves the range of its variable",
    "overlap_guards": "two commands are enabled in one state",
}


class Method(StrEnum):
    DIRECT = "direct solver"
    """LU factors in floating point. Slow mixing does not matter, but they fill in on grids of many dimensions."""
    ITERATION = "sound value iteration"
    """Takes little memory, but as many rounds as the chain needs to mix."""
    EXACT = "exact engine"
    ROUNDED = "exact solver"
    """On probabilities that were built in floating point: for rare events, where the exact builder is of no use."""


class Fates(NamedTuple):
    """By one requirement, for each error."""

    applies: Sequence[bool]
    on_time: Sequence[float | Fraction]
    miss: Sequence[float | Fraction]
    never_misses: Sequence[bool]
    pooled_miss: Sequence[float | Fraction | None]
    """The long-run share of misses among the repairs that it applies to. None for an error that does not recur."""


class Answers(NamedTuple):
    """Numbers are fractions from the exact methods. The lists go with `errors`."""

    states: int
    flaws: list[str]
    """What keeps the file from being a proper chain. With any, nothing else is computed."""
    availability: float | Fraction = 0.0
    errors: Sequence[int] = ()
    values: Sequence[tuple[int, ...]] = ()
    ends: Sequence[bool] = ()
    fates: Sequence[Fates] = ()


def on_time(suffix: str) -> str:
    """`ON_TIME` for the requirement whose labels end in `suffix`."""
    return ON_TIME.replace("on_time", f"on_time{suffix}")


def miss(suffix: str) -> str:
    return MISS.replace("on_time", f"on_time{suffix}")


def check_chain(
    path: str,
    method: Method,
    variables: Sequence[str],
    may_overlap: bool,
    seconds: float | None,
    suffixes: Sequence[str] = ("",),
    pooled: bool = False,
) -> Answers:
    """Check a .prism or .umb file. `variables` are read at each error, and `seconds` limit the solving."""
    model = _load(path, method is Method.EXACT, may_overlap)
    labels = model.labeling
    flaws = [
        flaw for name, flaw in _FLAWS.items() if labels.contains_label(name) and not labels.get_states(name).empty()
    ]
    if flaws := flaws or _improper_sums(model):
        return Answers(model.nr_states, flaws)
    errors = list(labels.get_states("error"))
    values = _values(model, variables, errors)
    with processor_time(seconds):
        checker = _Checker(_as_rationals(model) if method is Method.ROUNDED else model, method, errors)
        fates = [checker.fates(suffix, pooled) for suffix in suffixes]
        return Answers(model.nr_states, [], checker.availability(), errors, values, checker.surely(ENDS), fates)


def check_shortfall(path: str, method: Method, top: float, seconds: float) -> float | Fraction:
    """How far the availability in a .prism or .umb file is below `top`."""
    model = _load(path, False, True)
    with processor_time(seconds):
        return shortfall_in(model, method, top)


def shortfall_in(model: Any, method: Method, top: float) -> float | Fraction:
    """In a chain of floats with the rewards "payoff" and, unless each step takes 1, "duration"."""
    timed = model.has_reward_model("duration")
    most = [top * each for each in _earned(model, "duration")] if timed else [top] * model.nr_states
    pairs = zip(most, _earned(model, "payoff"), strict=True)
    losses: list[Any] = [full - payoff if abs(full - payoff) > _ROUNDING * abs(full) else 0.0 for full, payoff in pairs]
    if method is Method.ROUNDED:
        model = _as_rationals(model)
        losses = list(map(Fraction, losses))
    checker = _Checker(model, method, ())
    if timed:
        means = checker.ask(DURATION, range(model.nr_states))
        losses = [loss / mean if mean else mean for loss, mean in zip(losses, means, strict=True)]
    # Shifted to be positive, they would lose their digits.
    lost, gained = ([max(sign * loss, 0 * loss) for loss in losses] for sign in (1, -1))
    totals = [checker.average(each, model.initial_states) for each in [lost] + [gained] * any(gained)]
    found: float | Fraction = max(first - sum(rest) for first, *rest in zip(*totals, strict=True))
    return found


class _Checker:
    def __init__(self, model: Any, method: Method, errors: Sequence[int]) -> None:
        import stormpy

        self._model = model
        self._errors = errors
        self._added = 0
        self._environment = stormpy.environments.sound() if method is Method.ITERATION else stormpy.environments.exact()

    def ask(self, query: str, states: Sequence[int]) -> list[Any]:
        import stormpy

        result = stormpy.model_checking(self._model, stormpy.parse_property(query), environment=self._environment)
        return [_plain(result.get_value(state)) for state in states]

    def surely(self, path: str) -> list[bool]:
        """Decided on the graph, with no arithmetic."""
        import stormpy

        sure = stormpy.analysis.compute_prob01_states(self._model, stormpy.parse_property(f"P=? [ {path} ]"))[1]
        return [sure.get(state) for state in self._errors]

    def average(self, rewards: Sequence[Any], states: Sequence[int]) -> list[Any]:
        """The long-run average of a reward per state. Storm's solvers get none that is negative."""
        import stormpy

        kind = stormpy.Rational if self._model.is_exact else float
        lowest = min(0, *rewards)
        self._added += 1
        shifted = stormpy.models.SparseRewardModel[kind]([kind(reward - lowest) for reward in rewards])
        self._model.add_reward_model(f"added{self._added}", shifted)
        return [value + lowest for value in self.ask(f'R{{"added{self._added}"}}=? [ S ]', states)]

    def availability(self) -> Any:
        model = self._model
        payoffs = _earned(self._model, "payoff")
        if model.has_reward_model("duration"):
            # The mean duration is the same all over a closed class. Scaled by it, the payoffs average to its ratio.
            means = self.ask(DURATION, range(model.nr_states))
            payoffs = [payoff / mean if mean else mean for payoff, mean in zip(payoffs, means, strict=True)]
        elif min(payoffs, default=0) >= 0:
            return min(self.ask(AVAILABILITY, model.initial_states))
        return min(self.average(payoffs, model.initial_states))

    def fates(self, suffix: str, pooled: bool) -> Fates:
        starts = self._model.labeling.get_states(f"error{suffix}")
        errors = self._errors
        applies = [starts.get(error) for error in errors]
        chances, misses = (self.ask(f"P=? [ {path(suffix)} ]", errors) for path in (on_time, miss))
        shares = self._shares(applies, misses) if pooled and errors else []
        return Fates(applies, chances, misses, self.surely(on_time(suffix)), shares)

    def _shares(self, applies: Sequence[bool], misses: Sequence[Any]) -> list[Any]:
        model = self._model
        errors = self._errors
        repairs, missed = ([0 * misses[0]] * model.nr_states for _ in range(2))
        for error, counts, chance in zip(errors, applies, misses, strict=True):
            repairs[error] = repairs[error] + counts
            missed[error] = chance * counts
        pairs = zip(self.average(missed, errors), self.average(repairs, errors), _recur(model, errors), strict=True)
        return [late / every if recurs and every else None for late, every, recurs in pairs]


def _recur(model: Any, states: Sequence[int]) -> list[bool]:
    """Whether each state is in a closed class."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    matrix = model.transition_matrix
    size = model.nr_states
    edges = [(state, entry.column) for state in range(size) for entry in matrix.get_row(state)]
    graph = coo_array(([1] * len(edges), tuple(zip(*edges, strict=True))), (size, size))
    label = connected_components(graph, connection="strong")[1].tolist()
    left = {label[here] for here, there in edges if label[here] != label[there]}
    return [label[state] not in left for state in states]


def _earned(model: Any, name: str) -> list[Any]:
    """Per state of a chain, its own reward and that of its step."""
    rewards = model.reward_models[name]
    parts = [rewards.state_rewards] if rewards.has_state_rewards else []
    parts += [rewards.state_action_rewards] if rewards.has_state_action_rewards else []
    return [sum(map(_plain, each)) for each in zip(*parts, strict=True)]


def _load(path: str, exact: bool, may_overlap: bool) -> Any:
    import stormpy

    if path.endswith(".umb"):
        return stormpy.build_model_from_umb(path)
    options = stormpy.BuilderOptions()
    options.set_build_all_labels(True)
    options.set_build_all_reward_models(True)
    options.set_build_state_valuations(True)
    options.set_add_out_of_bounds_state(True)
    options.set_add_overlapping_guards_label(not may_overlap)
    program = stormpy.parse_prism_program(path, simplify=False)
    return stormpy.build_model[stormpy.Rational if exact else float](program, options=options)


def _improper_sums(model: Any) -> list[str]:
    """Storm builds a chain whatever its probabilities sum to."""
    import stormpy

    if model.is_nondeterministic_model:
        return ["it is no dtmc"]
    sums = stormpy.model_checking(model, stormpy.parse_property("P=? [ X true ]"))
    worst = max(map(_plain, (sums.get_min(), sums.get_max())), key=lambda total: abs(total - 1))
    proper = worst == 1 if model.is_exact else abs(worst - 1) <= DEFAULT_PRECISION**2
    return [] if proper else [f"the probabilities of a state sum to {float(worst):.15g}"]


def _values(model: Any, variables: Sequence[str], states: Sequence[int]) -> list[tuple[int, ...]]:
    if not variables:
        return []
    valuations = model.state_valuations
    by_name = {variable.name: variable for variable in valuations.get_all_variables()}
    columns = [valuations.get_values_states(by_name[name]) for name in variables]
    return [tuple(int(column[state]) for column in columns) for state in states]


def _as_rationals(model: Any) -> Any:
    """The same chain in rationals. In each state the likeliest step takes up what rounding left of the sum."""
    import stormpy
    from stormpy import Rational, models

    builder = stormpy.datastructures.SparseMatrixBuilder[Rational]()
    for state in range(model.nr_states):
        row = {entry.column: Fraction(repr(entry.value)) for entry in model.transition_matrix.get_row(state)}
        row[max(row, key=row.__getitem__)] += 1 - sum(row.values())
        for column, chance in row.items():
            builder.add_next_value(state, column, Rational(chance))
    names = [name for name in ("payoff", "duration") if model.has_reward_model(name)]
    rewards = {name: models.SparseRewardModel[Rational](list(map(Rational, _earned(model, name)))) for name in names}
    components = models.SparseModelComponents[Rational](builder.build(), model.labeling, rewards)
    return models.SparseDtmc[Rational](components)


def _plain(value: Any) -> Any:
    """Storm's number as a float or a fraction."""
    if isinstance(value, float):
        return value
    from flint import fmpq

    # Python refuses to read very long integers.
    rational = fmpq(str(value))
    return Fraction(int(rational.numerator), int(rational.denominator))
