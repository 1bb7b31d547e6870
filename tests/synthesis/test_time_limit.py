"""A search that is cut short at any point returns a resilient scheduler and a true bound, or says what is known."""

import math
import time
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import count
from types import SimpleNamespace

import pytest

from prism_resilience.bench.catalogue import study
from prism_resilience.child.calling import OutOfTime
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import unfold
from prism_resilience.progress import listening
from prism_resilience.synthesis import goal, route, routing, shared
from prism_resilience.synthesis.goal import FULL_ACCURACY, Goal
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solving import Bottleneck, solve, unconstrained_availability
from tests.random_promises import agreement
from tests.support import quiet, repair_model_from


@dataclass
class Clock:
    """Time passes only by being looked at."""

    looks: count = field(default_factory=count)

    def monotonic(self):
        return next(self.looks)


def cut_short(monkeypatch, unfolding, promise, stride=1):
    """The solutions for ever later deadlines, up to the first that is met."""
    for deadline in count(0, stride):
        monkeypatch.setattr(goal, "time", Clock())
        try:
            with quiet():
                found = solve(unfolding, promise, goal=Goal(FULL_ACCURACY, True, deadline))
        except OutOfTime:
            continue
        yield found
        if isinstance(found, Bottleneck) or not found.stopped_early:
            return


def limited(monkeypatch, model, deadline, **options):
    monkeypatch.setattr(routing, "current_deadline", lambda: deadline)
    return Router(model, **options)


def brackets(early, optimum, promise):
    low, best, high = map(float, (early.evaluation.availability, optimum.upper_bound, early.upper_bound))
    slack = 1e-9 * max(1, abs(best))
    return not early.evaluation.failing(promise).any() and low - slack <= best <= high + slack


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("exact", [False, True])
def test_the_optimum_of_a_random_promise_is_bracketed_whenever_time_runs_out(monkeypatch, pooled, exact):
    stopped = 0
    # A random pooled promise is mostly settled in one round.
    for seed in [124] if pooled else range(12):
        case = agreement(seed, size=3, classes=True, pooled=pooled)
        promise = case.promise(exact)
        *earlier, optimum = cut_short(monkeypatch, unfold(case.model(exact), promise.bound), promise)
        assert all(brackets(early, optimum, promise) for early in earlier), seed
        stopped += len(earlier)
    assert stopped >= 2


@pytest.fixture(scope="module")
def plant():
    return repair_model_from(study("plant").model.read_text(), N=1)


def test_a_pooled_bound_closes_in_below_the_availability_with_no_requirement(monkeypatch, plant):
    promise = Promise((Requirement(Fraction(12), Fraction(99, 100)),), pooled=True)
    *earlier, optimum = cut_short(monkeypatch, unfold(plant, promise.bound), promise, stride=3)
    assert all(brackets(early, optimum, promise) for early in earlier)
    assert earlier[-1].upper_bound < (optimum.upper_bound + unconstrained_availability(plant)) / 2


def test_the_residual_of_the_last_whole_round_bounds_the_optimum(monkeypatch):
    model = repair_model_from(study("plant").model.read_text(), N=2)
    promise = Promise((Requirement(Fraction(12), Fraction(95, 100)),))
    optimum = Router(model).solve(promise).outcome
    news = []
    rounds = SimpleNamespace(monotonic=lambda: sum(each.message.startswith("round") for each in news))
    monkeypatch.setattr(goal, "time", rounds)
    with listening(news.append):
        early = limited(monkeypatch, model, 3).solve(promise).outcome
    assert early.stopped_early
    assert brackets(early, optimum, promise)
    assert early.upper_bound < (optimum.upper_bound + unconstrained_availability(model)) / 2


@pytest.mark.parametrize("engine", ["per-error", "lp"])
@pytest.mark.parametrize(("deadline", "known"), [(0, "not yet known whether"), (2, "A resilient scheduler exists")])
def test_with_no_scheduler_so_far_the_message_says_what_is_known(monkeypatch, plant, engine, deadline, known):
    monkeypatch.setattr(goal, "time", Clock())
    with pytest.raises(OutOfTime, match=known):
        limited(monkeypatch, plant, deadline, engine=engine).solve(Requirement(Fraction(12), Fraction(9, 10)))


def test_a_search_for_the_least_bound_that_is_cut_short_says_its_range(monkeypatch, plant):
    requirement = Requirement(Fraction(0), Fraction(9, 10))
    least = Router(plant).least_bound(requirement)
    assert 4 < least <= 8
    monkeypatch.setattr(goal, "time", Clock())
    with pytest.raises(OutOfTime, match="above 4 and at most 8"):
        limited(monkeypatch, plant, 6).least_bound(requirement)


@pytest.mark.parametrize("has_time", [True, False])
def test_shared_plans_that_stall_give_way_to_the_next_engine_only_while_time_is_left(monkeypatch, has_time):
    model = repair_model_from(study("plant").model.read_text(), N=2)
    requirement = Requirement(Fraction(12), Fraction(95, 100))
    optimum = Router(model).solve(requirement).outcome
    for name, value in {"SMALL": -1, "_HEAVY": -1, "_FEW_PLANS": 2}.items():
        monkeypatch.setattr(route, name, value)
    router = limited(monkeypatch, model, time.monotonic() + 1e6)
    assert router.route(requirement).engines[:2] == ("shared", "per-error")
    real = shared.solve_shared

    def using_up_the_time(*arguments):
        found = real(*arguments)
        monkeypatch.setattr(goal, "time", SimpleNamespace(monotonic=lambda: math.inf))
        return found

    monkeypatch.setattr(shared, "solve_shared", real if has_time else using_up_the_time)
    found = router.solve(requirement).outcome
    assert (router.answered_by, found.stopped_early) == (("per-error", False) if has_time else ("shared", True))
    assert brackets(found, optimum, requirement)
