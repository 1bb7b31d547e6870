"""Random small models with durations, signed payoffs and several requirements."""

import random
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise, Requirement, SoftDeadline
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arithmetic import fraction, numbers
from prism_resilience.synthesis.solving import Bottleneck, solve
from tests.random_models import THRESHOLDS, Sketch, sketch
from tests.support import quiet

UNATTAINED = "no scheduler is optimal"


@dataclass(frozen=True)
class Term:
    """A requirement on the error states in `errors`, or on all. `late` has a soft deadline's chance per total."""

    bound: int
    threshold: Fraction
    errors: tuple | None = None
    late: tuple | None = None

    def lateness(self, total):
        return 1 if total > self.bound else self.late[total] if self.late else 0


@dataclass(frozen=True)
class Agreement:
    """`payoff` and `duration` have an entry per choice of the sketch, in order."""

    sketch: Sketch
    terms: tuple
    payoff: tuple
    duration: tuple | None = None
    pooled: bool = False

    def model(self, exact=False):
        duration = self.duration and numbers(self.duration, exact)
        return replace(self.sketch.model(exact), payoff=numbers(self.payoff, exact), duration=duration)

    def promise(self, exact=False):
        def requirement(term):
            errors = None if term.errors is None else np.isin(np.arange(len(self.sketch.kinds)), term.errors)
            late = term.late and SoftDeadline(numbers(term.late, exact), numbers([1 - p for p in term.late], exact))
            return Requirement(Fraction(term.bound), term.threshold, term.errors and str(term.errors), errors, late)

        return Promise(tuple(map(requirement, self.terms)), self.pooled)

    def solved(self, exact=False, **options):
        promise = self.promise(exact)
        with quiet():
            return solve(unfold(self.model(exact), promise.bound), promise, **options)

    def availability(self, exact=False, **options):
        """The optimum as a fraction, None if no scheduler is resilient, or `UNATTAINED`."""
        try:
            outcome = self.solved(exact, **options)
        except InputError as refusal:
            if UNATTAINED in str(refusal):
                return UNATTAINED
            raise
        return None if isinstance(outcome, Bottleneck) else fraction(outcome.evaluation.availability)


def agreement(seed, terms=2, classes=False, signed=False, timed=False, soft=False, pooled=False, **options):
    dice, drawn = random.Random(-seed - 1), sketch(seed, **options)
    errors = [s for s, kind in enumerate(drawn.kinds) if kind == "e"]

    def term():
        bound = dice.randint(1, 5)
        own = tuple(dice.sample(errors, dice.randint(1, len(errors)))) if classes and dice.random() < 0.8 else None
        late = tuple(Fraction(dice.choice([0, 0, 1, 2]), 8) for _ in range(bound + 1)) if soft else None
        return Term(bound, dice.choice(THRESHOLDS[: 1 + bound + dice.randint(0, 4)]), own, late)

    payoff, duration = [], []
    for s, choices in enumerate(drawn.choices):
        for reward, branches in choices:
            up = drawn.kinds[s] == "o"
            payoff.append(reward * up - (dice.randint(0, 2) if up else dice.randint(-2, 6)) * signed)
            # A step that takes no time leads to a later state, so no scheduler can stay among such steps.
            duration.append(Fraction(dice.randint(0 if max(branches) > s == min(s, *branches) else 1, 4), 2))
    return Agreement(
        drawn, tuple(term() for _ in range(terms)), tuple(payoff), tuple(duration) if timed else None, pooled
    )


def same(found, truth, tolerance=1e-8):
    if {found, truth} & {None, UNATTAINED}:
        return found == truth
    return abs(found - truth) <= tolerance * max(1, abs(truth))
