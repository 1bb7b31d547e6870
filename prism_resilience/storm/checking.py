"""Storm's answers about an exported model, from the file alone. This runs in the child, and imports only Storm.

Every question is put to a dtmc: the model itself or, in continuous time, the chain of its jumps with their durations.
Only a bound on a cost that accrues at a rate needs the rates again.
"""

from collections.abc import Sequence
from enum import StrEnum
from fractions import Fraction
from typing import Any, NamedTuple

from prism_resilience.child.calling import processor_time
from prism_resilience.storm.accrued import AccruedBound, chances_within
from prism_resilience.storm.chains import as_rationals, ask, earned, embedded, flaws_of, load, recurrent, valuations_of

ENDS = 'F "operational"'

DEFAULT_PRECISION = 1e-6
"""Relative. Storm's sound iteration stops here, and stormpy offers no way to change that for one query."""

_ROUNDING = 1e-15
"""A payoff that is this close to the top, relatively, is the top."""


class Method(StrEnum):
    DIRECT = "direct solver"
    """LU factors in floating point. Slow mixing does not matter, but they fill in on grids of many dimensions."""
    ITERATION = "sound value iteration"
    """Takes little memory, but as many rounds as the chain needs to mix."""
    EXACT = "exact engine"
    ROUNDED = "exact solver"
    """On probabilities that were built in floating point: for rare events, where the exact builder is of no use."""


class Asked(NamedTuple):
    """One requirement."""

    suffix: str
    """What its labels end in."""
    accrued: AccruedBound | None = None
    """Its bound, if no label can say that a repair was on time."""
    on_time: Sequence[float] | None = None
    """Per state, the chance that Storm has found, if each repair is a single step."""


class Question(NamedTuple):
    path: str
    """Of a .prism or .umb file."""
    variables: Sequence[str]
    """To read at each error."""
    requirements: Sequence[Asked]
    pooled: bool
    continuous: bool
    may_overlap: bool
    """Whether a state may enable several commands."""


class RepairChances(NamedTuple):
    """By one requirement, of the repair that starts at one error."""

    applies: bool
    on_time: float | Fraction
    miss: float | Fraction
    never_misses: bool | None
    """None if the graph does not tell."""
    pooled_miss: float | Fraction | None = None
    """If pooled and the error recurs, the long-run share of misses among the repairs that count."""


class Answers(NamedTuple):
    """Numbers are fractions from the exact methods. The lists go with `errors`."""

    states: int
    flaws: list[str]
    """What keeps the file from being a proper chain. With any, nothing else is computed."""
    availability: float | Fraction = 0.0
    errors: Sequence[int] = ()
    values: Sequence[tuple[int, ...]] = ()
    ends: Sequence[bool] = ()
    chances: Sequence[Sequence[RepairChances]] = ()
    """A list for each requirement."""


def on_time(suffix: str) -> str:
    """The path formula for the requirement whose labels end in `suffix`."""
    return f'!"operational" U "on_time{suffix}"'


def miss(suffix: str) -> str:
    """Asked on its own, because 1 minus a chance near 1 has no digits left."""
    return f'!"operational" U P<=0 [ {on_time(suffix)} ]'


def check(question: Question, method: Method, seconds: float | None) -> Answers:
    """`seconds` limit the solving."""
    model = load(question.path, method is Method.EXACT, question.may_overlap)
    if flaws := flaws_of(model, question.continuous):
        return Answers(model.nr_states, flaws)
    errors = list(model.labeling.get_states("error"))
    values = valuations_of(model, question.variables, errors)
    with processor_time(seconds):
        checker = _ChainChecker(model, question.continuous, method)
        chances = [checker.chances(each, errors, question.pooled) if errors else [] for each in question.requirements]
        return Answers(
            model.nr_states, [], checker.availability(), errors, values, checker.surely(ENDS, errors), chances
        )


def check_shortfall(question: Question, method: Method, top: float, seconds: float) -> float | Fraction:
    """How far the availability is below `top`."""
    model = load(question.path)
    with processor_time(seconds):
        shortfall: float | Fraction = _ChainChecker(model, question.continuous, method).shortfall(top)
    return shortfall


class _ChainChecker:
    def __init__(self, model: Any, continuous: bool, method: Method) -> None:
        import stormpy

        self._model = model
        self._as_built = embedded(model) if continuous else model
        self._chain = as_rationals(self._as_built) if method is Method.ROUNDED else self._as_built
        self._number = Fraction if self._chain.is_exact else float
        self._added = 0
        self._environment = stormpy.environments.sound() if method is Method.ITERATION else stormpy.environments.exact()

    def availability(self) -> Any:
        return min(self._per_unit_of_time(earned(self._chain, "payoff")))

    def shortfall(self, top: float) -> Any:
        chain = self._as_built
        durations = earned(chain, "duration") if chain.has_reward_model("duration") else [1.0] * chain.nr_states
        losses = []
        for duration, payoff in zip(durations, earned(chain, "payoff"), strict=True):
            full = top * duration
            losses.append(self._number(full - payoff if abs(full - payoff) > _ROUNDING * abs(full) else 0))
        return max(self._per_unit_of_time(losses))

    def surely(self, path: str, states: Sequence[int]) -> list[bool]:
        """Decided on the graph, with no arithmetic."""
        import stormpy

        sure = stormpy.analysis.compute_prob01_states(self._chain, stormpy.parse_property(f"P=? [ {path} ]"))[1]
        return [sure.get(state) for state in states]

    def chances(self, asked: Asked, errors: Sequence[int], pooled: bool) -> list[RepairChances]:
        starts = self._chain.labeling.get_states(f"error{asked.suffix}")
        applies = [starts.get(error) for error in errors]
        never_misses: Sequence[bool | None]
        if in_time := self._within(asked, errors):
            misses = [self._number(max(1 - chance, 0)) for chance in in_time]
            never_misses = [None] * len(errors)
        else:
            in_time = self._ask(f"P=? [ {on_time(asked.suffix)} ]", errors)
            misses = self._ask(f"P=? [ {miss(asked.suffix)} ]", errors)
            never_misses = self.surely(on_time(asked.suffix), errors)
        shares = self._shares(errors, applies, misses) if pooled else [None] * len(errors)
        return list(map(RepairChances, applies, in_time, misses, never_misses, shares))

    def _within(self, asked: Asked, errors: Sequence[int]) -> list[Any] | None:
        """The chances of being on time, if no label tells."""
        if asked.accrued:
            return chances_within(self._model, self._as_built.transition_matrix, asked.accrued, errors)
        return None if asked.on_time is None else [asked.on_time[error] for error in errors]

    def _shares(self, errors: Sequence[int], applies: Sequence[bool], misses: Sequence[Any]) -> list[Any]:
        repairs = [self._number(0)] * self._chain.nr_states
        missed = repairs.copy()
        for error, counts, chance in zip(errors, applies, misses, strict=True):
            repairs[error] = self._number(counts)
            missed[error] = chance * counts
        columns = (self._per_step(missed, errors), self._per_step(repairs, errors), recurrent(self._chain, errors))
        return [late / every if recurs and every else None for late, every, recurs in zip(*columns, strict=True)]

    def _per_unit_of_time(self, rewards: Sequence[Any]) -> list[Any]:
        """The long-run average from each initial state."""
        chain = self._chain
        if chain.has_reward_model("duration"):
            # The mean duration is the same all over a closed class. Scaled by it, the rewards average to its ratio.
            means = self._ask('R{"duration"}=? [ S ]', range(chain.nr_states))
            rewards = [reward / mean if mean else mean for reward, mean in zip(rewards, means, strict=True)]
        return self._per_step(rewards, chain.initial_states)

    def _per_step(self, rewards: Sequence[Any], states: Sequence[int]) -> list[Any]:
        """The long-run average of a reward per state.

        Storm's solvers take no negative reward. Shifted, a small one would lose its digits, so the signs go apart.
        """
        import stormpy

        if min(rewards) < 0:
            gains = self._per_step([max(reward, 0) for reward in rewards], states)
            losses = self._per_step([max(-reward, 0) for reward in rewards], states)
            return [gain - loss for gain, loss in zip(gains, losses, strict=True)]
        kind = stormpy.Rational if self._chain.is_exact else float
        self._added += 1
        name = f"added{self._added}"
        self._chain.add_reward_model(name, stormpy.models.SparseRewardModel[kind](list(map(kind, rewards))))
        return self._ask(f'R{{"{name}"}}=? [ S ]', states)

    def _ask(self, query: str, states: Sequence[int]) -> list[Any]:
        return ask(self._chain, query, states, self._environment)
