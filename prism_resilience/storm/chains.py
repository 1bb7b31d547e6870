"""An exported model as Storm builds it, and its chain of steps. This runs in the child, and imports only Storm."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

_SUM_TOLERANCE = 1e-12
_FLAWS = {
    "deadlock": "no command is enabled in some state",
    "out_of_bounds": "an update leaves the range of its variable",
    "overlap_guards": "two commands are enabled in one state",
}


def load(path: str, exact: bool = False, may_overlap: bool = True) -> Any:
    import stormpy

    if path.endswith(".umb"):
        return stormpy.build_model_from_umb(path)
    options = stormpy.BuilderOptions()
    options.set_build_all_labels(True)
    options.set_build_all_reward_models(True)
    options.set_build_state_valuations(True)
    options.set_add_out_of_bounds_state(True)
    options.set_add_overlapping_guards_label(not may_overlap)
    program = stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)
    return stormpy.build_model[stormpy.Rational if exact else float](program, options=options)


def flaws_of(model: Any, continuous: bool) -> list[str]:
    """What keeps the model from being a Markov chain in that kind of time."""
    labels = model.labeling
    found = [
        flaw for name, flaw in _FLAWS.items() if labels.contains_label(name) and not labels.get_states(name).empty()
    ]
    if found:
        return found
    if continuous:
        return ["a choice is left open"] if model.nr_choices > model.nr_states else []
    return ["it is no dtmc"] if model.is_nondeterministic_model else _improper_sums(model)


def ask(model: Any, query: str, states: Sequence[int], environment: Any) -> list[Any]:
    import stormpy

    result = stormpy.model_checking(model, stormpy.parse_property(query), environment=environment)
    return [_as_number(result.get_value(state)) for state in states]


def exit_rates(model: Any) -> list[float]:
    """Per state of a ctmc or ma. It is 0 where no time passes."""
    if not model.is_nondeterministic_model:
        return list(model.exit_rates)
    timed = set(model.markovian_states)
    return [rate if state in timed else 0.0 for state, rate in enumerate(model.exit_rates)]


def embedded(model: Any) -> Any:
    """The chain of the jumps of a ctmc or ma, with the mean "duration" and "payoff" of each.

    Storm's own method for the long run of an ma iterates, and does not end where rates are far apart.
    """
    from stormpy import models

    jumps = model.transition_matrix if model.is_nondeterministic_model else model.compute_probability_matrix()
    jumps.make_row_grouping_trivial()
    chain = models.SparseDtmc[float](models.SparseModelComponents[float](jumps, model.labeling))
    payoff = model.reward_models["payoff"]
    durations = [1 / rate if rate else 0.0 for rate in exit_rates(model)]
    rates = payoff.state_rewards if payoff.has_state_rewards else [0.0] * model.nr_states
    lumps = payoff.state_action_rewards if payoff.has_state_action_rewards else [0.0] * model.nr_states
    payoffs = [rate * duration + lump for rate, duration, lump in zip(rates, durations, lumps, strict=True)]
    for name, rewards in (("duration", durations), ("payoff", payoffs)):
        chain.add_reward_model(name, models.SparseRewardModel[float](rewards))
    return chain


def transitions(matrix: Any) -> Any:
    """Storm's square matrix as SciPy's."""
    from scipy.sparse import csr_array

    size = matrix.nr_rows
    entries = [(row, entry.column, float(entry.value)) for row in range(size) for entry in matrix.get_row(row)]
    rows, columns, values = zip(*entries, strict=True)
    return csr_array((values, (rows, columns)), (size, size))


def recurrent(model: Any, states: Sequence[int]) -> list[bool]:
    """Whether each state is in a closed class."""
    from scipy.sparse.csgraph import connected_components

    graph = transitions(model.transition_matrix).tocoo()
    # A rational may be too small for a float.
    graph.data[:] = 1
    label = connected_components(graph, connection="strong")[1]
    left = set(label[graph.row[label[graph.row] != label[graph.col]]].tolist())
    return [label[state] not in left for state in states]


def earned(model: Any, name: str) -> list[Any]:
    """Per state of a chain, its own reward and that of its step."""
    rewards = model.reward_models[name]
    parts = [rewards.state_rewards] if rewards.has_state_rewards else []
    parts += [rewards.state_action_rewards] if rewards.has_state_action_rewards else []
    return [sum(map(_as_number, each)) for each in zip(*parts, strict=True)]


def _improper_sums(model: Any) -> list[str]:
    """Storm builds a chain whatever its probabilities sum to."""
    import stormpy

    sums = stormpy.model_checking(model, stormpy.parse_property("P=? [ X true ]"))
    worst = max(map(_as_number, (sums.get_min(), sums.get_max())), key=lambda total: abs(total - 1))
    proper = worst == 1 if model.is_exact else abs(worst - 1) <= _SUM_TOLERANCE
    return [] if proper else [f"the probabilities of a state sum to {float(worst):.15g}"]


def valuations_of(model: Any, variables: Sequence[str], states: Sequence[int]) -> list[tuple[int, ...]]:
    if not variables:
        return []
    valuations = model.state_valuations
    by_name = {variable.name: variable for variable in valuations.get_all_variables()}
    columns = [valuations.get_values_states(by_name[name]) for name in variables]
    return [tuple(int(column[state]) for column in columns) for state in states]


def as_rationals(model: Any) -> Any:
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
    rewards = {name: models.SparseRewardModel[Rational](list(map(Rational, earned(model, name)))) for name in names}
    components = models.SparseModelComponents[Rational](builder.build(), model.labeling, rewards)
    return models.SparseDtmc[Rational](components)


def _as_number(value: Any) -> Any:
    """Storm's number as a float or a fraction."""
    if isinstance(value, float):
        return value
    from flint import fmpq

    # Python refuses to read very long integers.
    rational = fmpq(str(value))
    return Fraction(int(rational.numerator), int(rational.denominator))
