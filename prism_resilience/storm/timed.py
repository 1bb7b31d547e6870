"""Storm's answers about an exported ctmc or ma, from the file alone. This runs in the child, and imports only Storm.

Storm bounds time but not cost. So it gets the same jumps again with the cost for their time: each rate is divided by
its state's cost rate, and a state that costs nothing is instant.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from prism_resilience.child.calling import processor_time
from prism_resilience.storm.checking import Method, shortfall_in

_FLAWS = {"deadlock": "no command is enabled in some state", "out_of_bounds": "an update leaves its variable's range"}


class Question(NamedTuple):
    variables: Sequence[str]
    """To read at each error."""
    bounds: Sequence[Sequence[float]]
    """Per requirement and total of lumps within its bound, the cost that may accrue beside them."""
    accrues: bool
    lumps: str | None
    """The variable with that total, if there are lumps."""
    direct: bool
    """Whether the long run is solved with factors, or else by iteration."""


class Answers(NamedTuple):
    """The lists go with `errors`."""

    states: int
    flaws: list[str]
    availability: float = 0.0
    errors: Sequence[int] = ()
    values: Sequence[tuple[int, ...]] = ()
    on_time: Sequence[Sequence[float]] = ()
    """A list for each requirement."""
    ends: Sequence[bool] = ()


def check_timed(path: str, question: Question, seconds: float | None) -> Answers:
    import stormpy

    model = _load(path)
    labels = model.labeling
    flaws = [
        flaw for name, flaw in _FLAWS.items() if labels.contains_label(name) and not labels.get_states(name).empty()
    ]
    if flaws := flaws + ["a choice is left open"] * (model.nr_choices > model.nr_states):
        return Answers(model.nr_states, flaws)
    errors = list(labels.get_states("error"))
    columns = [_column(model, name) for name in question.variables]
    values = [tuple(int(column[state]) for column in columns) for state in errors]
    with processor_time(seconds):
        environment = stormpy.environments.exact() if question.direct else stormpy.environments.sound()
        jumps, chain = _jumps(model)
        availability = _availability(chain, environment)
        sure = stormpy.analysis.compute_prob01_states(chain, stormpy.parse_property('P=? [ F "operational" ]'))[1]
        paid = _column(model, question.lumps) if question.lumps else [0] * model.nr_states
        on_time = [
            _within(model, jumps, bounds, paid, errors)
            if question.accrues
            else _paying_less(chain, len(bounds), paid, errors, environment)
            for bounds in (question.bounds if errors else ())
        ]
    return Answers(model.nr_states, [], availability, errors, values, on_time, [sure.get(state) for state in errors])


def check_timed_shortfall(path: str, method: Method, top: float, seconds: float) -> float | Fraction:
    """How far the availability is below `top`."""
    model = _load(path)
    with processor_time(seconds):
        return shortfall_in(_jumps(model)[1], method, top)


def _load(path: str) -> Any:
    import stormpy

    options = stormpy.BuilderOptions()
    options.set_build_all_labels(True)
    options.set_build_all_reward_models(True)
    options.set_build_state_valuations(True)
    options.set_add_out_of_bounds_state(True)
    program = stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)
    return stormpy.build_model(program, options=options)


def _column(model: Any, name: str) -> Any:
    valuations = model.state_valuations
    return valuations.get_values_states(next(each for each in valuations.get_all_variables() if each.name == name))


def _ask(model: Any, query: str, states: Sequence[int], environment: Any) -> list[float]:
    import stormpy

    result = stormpy.model_checking(model, stormpy.parse_property(query), environment=environment)
    return [result.get_value(state) for state in states]


def _jumps(model: Any) -> tuple[Any, Any]:
    """The matrix of the jumps, and their chain, with the mean "duration" and "payoff" of each."""
    from stormpy import models

    jumps = model.transition_matrix if model.is_nondeterministic_model else model.compute_probability_matrix()
    jumps.make_row_grouping_trivial()
    chain = models.SparseDtmc[float](models.SparseModelComponents[float](jumps, model.labeling))
    size = model.nr_states
    payoff = model.reward_models["payoff"]
    timed = set(model.markovian_states) if model.is_nondeterministic_model else range(size)
    durations = [1 / rate if state in timed else 0.0 for state, rate in enumerate(model.exit_rates)]
    rates = payoff.state_rewards if payoff.has_state_rewards else [0.0] * size
    lumps = payoff.state_action_rewards if payoff.has_state_action_rewards else [0.0] * size
    earned = [rate * duration + lump for rate, duration, lump in zip(rates, durations, lumps, strict=True)]
    for name, rewards in (("duration", durations), ("payoff", earned)):
        chain.add_reward_model(name, models.SparseRewardModel[float](rewards))
    return jumps, chain


def _availability(chain: Any, environment: Any) -> float:
    """From the chain of jumps. Storm's own method for an ma iterates, and does not end where rates are far apart."""
    from stormpy.models import SparseRewardModel

    # The mean duration is the same all over a closed class. Scaled by it, the payoffs there average to its ratio.
    means = _ask(chain, 'R{"duration"}=? [ S ]', range(chain.nr_states), environment)
    pairs = zip(chain.reward_models["payoff"].state_rewards, means, strict=True)
    chain.add_reward_model("ratio", SparseRewardModel[float]([each / mean if mean else 0.0 for each, mean in pairs]))
    return min(_ask(chain, 'R{"ratio"}=? [ S ]', chain.initial_states, environment))


def _paying_less(
    chain: Any, too_much: int, paid: Sequence[int], errors: Sequence[int], environment: Any
) -> list[float]:
    from stormpy.datastructures import BitVector

    labels = chain.labeling
    name = f"less_than_{too_much}"
    if not labels.contains_label(name):
        labels.add_label(name)
        ended = [state for state in labels.get_states("operational") if paid[state] < too_much]
        labels.set_states(name, BitVector(chain.nr_states, ended))
    return _ask(chain, f'P=? [ !"operational" U "{name}" ]', errors, environment)


def _within(model: Any, jumps: Any, bounds: Sequence[float], paid: Sequence[int], errors: Sequence[int]) -> list[float]:
    """The chance of ending with each total of lumps before its bound has accrued, summed."""
    import stormpy
    from stormpy import models
    from stormpy.datastructures import BitVector

    size = model.nr_states
    rewards = model.reward_models
    cost = rewards["cost_rate" if "cost_rate" in rewards else "cost"].state_rewards
    up = set(model.labeling.get_states("operational"))
    timed = set(model.markovian_states) if model.is_nondeterministic_model else range(size)
    rates = [
        0.0 if state not in timed else rate / cost[state] if cost[state] > 0 and state not in up else 0.0
        for state, rate in enumerate(model.exit_rates)
    ]
    # What operational states do is never asked, so they must not set the pace.
    pace = min(filter(None, rates), default=1.0)
    rates = [pace if state in up else rate for state, rate in enumerate(rates)]
    waits = [state for state, rate in enumerate(rates) if rate]
    labels = models.StateLabeling(size)
    totals = sorted({paid[state] for state in up} & set(range(len(bounds))))
    ended = {f"ended_{total}": [state for state in up if paid[state] == total] for total in totals}
    for name, states in {"init": model.initial_states, "operational": up, "waits": waits, **ended}.items():
        labels.add_label(name)
        labels.set_states(name, BitVector(size, sorted(states)))
    chain = models.SparseDtmc[float](models.SparseModelComponents[float](jumps, labels))
    parts = [[0.0] * len(errors)]
    environment = stormpy.environments.Environment()
    # For cycles of instant states. The default searches for fractions there, and runs out of digits.
    environment.solver().min_max().method = stormpy.environments.MinMaxMethod.POLICY_ITERATION
    for total in totals:
        path = f'!"operational" U "ended_{total}"'
        hopeless = stormpy.analysis.compute_prob01_states(chain, stormpy.parse_property(f"P=? [ {path} ]"))[0]
        hopeful = [rates[state] for state in range(size) if state not in up and not hopeless.get(state)]
        if bounds[total] and any(hopeful):
            components = models.SparseModelComponents[float](jumps, labels, markovian_states=BitVector(size, waits))
            # Storm fails on an ma whose instant states have no bearing on the query.
            components.exit_rates = [rate or pace for rate in rates] if all(hopeful) else rates
            by_cost = (models.SparseCtmc if all(hopeful) else models.SparseMA)[float](components)
            query = f'Pmin=? [ !"operational" U<={bounds[total]:.17f} "ended_{total}" ]'
            parts.append(_ask(by_cost, query, errors, environment))
        else:
            # Storm fails on a bound of 0, and on one that no waiting state bears on.
            parts.append(_ask(chain, f'P=? [ !"waits" U "ended_{total}" ]', errors, stormpy.environments.exact()))
    return [sum(each) for each in zip(*parts, strict=True)]
