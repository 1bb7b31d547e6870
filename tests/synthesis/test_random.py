"""The default engine on random models, against enumeration, exact arithmetic and Storm."""

import random
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, assume, given, settings, strategies

from prism_resilience.errors import PrecisionError, SolverError
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.synthesis import per_error
from prism_resilience.synthesis.per_error.viability import assess
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solving import Bottleneck
from tests.enumeration import TooMany, optimum
from tests.random_models import THRESHOLDS, Sketch, sketches
from tests.random_models import sketch as sketch_of
from tests.synthesis.solved import agrees, availability, best_threshold, solved


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


def best(sketch, exact=False):
    return availability(sketch.model(exact), sketch.bound, sketch.threshold)


def viable(model, bound, threshold):
    return assess(unfold(model, Fraction(bound)), Requirement(Fraction(bound), threshold)).resilient


@seeded(120)
@given(sketches(size=3) | sketches(size=3, nested=True))
def test_the_optimum_is_the_best_of_all_schedulers(exact, sketch):
    try:
        truth = optimum(sketch, most=300)
    except TooMany:
        assume(False)
    assert agrees(best(sketch, exact), truth, exact)


@seeded(120)
@given(sketches(size=7) | sketches(size=7, nested=True))
def test_compiled_kernels_agree_with_exact_arithmetic(compiled, sketch):
    assert agrees(best(sketch), best(sketch, exact=True))


@seeded(150)
@given(sketches(size=7) | sketches(size=7, nested=True))
def test_no_kernel_counts_from_the_end_where_it_promises_not_to(unsigned, sketch):
    assert agrees(best(sketch), best(sketch, exact=True))


def test_a_late_repair_is_not_led_in_circles_by_choices_that_tie(exact):
    # The initial state can go straight to a sink that pays 5, and no state pays more.
    assert agrees(best(sketch_of(6823620, size=9), exact), 5, exact)


@seeded(80)
@given(sketches(size=5, rare=Fraction(1, 10**12)))
def test_rare_branches_never_give_a_wrong_optimum(sketch):
    # Such weights put chances within 1e-12 of round numbers, where floating point rightly sees a tie.
    sketch = replace(sketch, threshold=sketch.threshold * Fraction(9973, 10000))
    try:
        found = best(sketch)
    except PrecisionError:
        assume(False)
    assert agrees(found, best(sketch, exact=True))


@seeded(60)
@given(sketches(), strategies.sampled_from(THRESHOLDS))
def test_availability_never_falls_as_the_bound_grows_or_the_threshold_falls(sketch, other):
    strict = best(sketch)
    assume(strict is not None)
    assert best(replace(sketch, bound=sketch.bound + 1)) >= strict - 1e-9
    assert best(replace(sketch, threshold=min(other, sketch.threshold))) >= strict - 1e-9


@seeded(60)
@given(sketches(), strategies.sampled_from(THRESHOLDS))
def test_a_warm_start_from_another_requirement_changes_nothing(sketch, other):
    model = sketch.model()
    first = solved(model, sketch.bound + 1, other)
    assume(not isinstance(first, Bottleneck))
    assert agrees(availability(model, sketch.bound, sketch.threshold, start=first.warm_start), best(sketch))


@seeded(100)
@given(sketches(size=5) | sketches(nested=True))
def test_the_best_threshold_can_be_met_and_no_higher_one(exact, sketch):
    model = sketch.model(exact=True)
    truth = fraction(best_threshold(model, sketch.bound))
    assert truth == 0 or viable(model, sketch.bound, truth)
    assert truth == 1 or not viable(model, sketch.bound, truth + Fraction(1, 10**30))
    assert agrees(fraction(best_threshold(sketch.model(exact), sketch.bound)), truth, exact)


@seeded(100)
@given(sketches(size=5) | sketches(nested=True))
def test_the_least_bound_suffices_and_no_lower_one(sketch):
    model = sketch.model(exact=True)
    least = Router(model).least_bound(Requirement(sketch.bound, sketch.threshold))
    if least is None:
        # A sure repair never repeats a state at a cost, so it costs at most the sum of all costs.
        assert not viable(model, int(model.cost.sum()), sketch.threshold)
    else:
        assert viable(model, least, sketch.threshold)
        assert least == 0 or not viable(model, least - 1, sketch.threshold)


@seeded(100)
@given(sketches(size=5, most_bound=1) | sketches(nested=True, most_bound=1))
def test_a_no_gives_a_real_path_to_an_error_that_misses_the_threshold(sketch):
    obstacle = solved(sketch.model(exact=True), sketch.bound, sketch.threshold)
    assume(isinstance(obstacle, Bottleneck))
    path = obstacle.path
    assert (path[0], path[-1], sketch.kinds[obstacle.error]) == (0, obstacle.error, "e")
    assert all(any(t in branches for _, branches in sketch.choices[s]) for s, t in pairwise(path))
    assert fraction(obstacle.chance) <= fraction(obstacle.best_threshold) < sketch.threshold


def acyclic(seed):
    """The paper's reduction: the first state is the error, and the last is operational and leads back to it."""
    dice, size = random.Random(seed), 7
    choices = []
    for s in range(size):
        later = [{dice.randint(s + 1, size): dice.randint(1, 4) for _ in range(3)} for _ in range(2)]
        choices.append(
            [(dice.randint(0, 9), {t: Fraction(w, sum(to.values())) for t, w in to.items()}) for to in later]
        )
    return Sketch("e" + "r" * (size - 1) + "o", [*choices, [(0, {0: Fraction(1)})]], Fraction(dice.randint(2, 14)))


def storms_best_chance(text, bound, folder):
    import stormpy

    (folder / "acyclic.prism").write_text(text)
    program = stormpy.parse_prism_program(folder / "acyclic.prism", simplify=False)
    model = stormpy.build_model[stormpy.Rational](program, options=stormpy.BuilderOptions(build_full=True))
    query = stormpy.parse_properties(f'Pmax=? [F{{"cost"}}<={bound} "operational"]', program)[0]
    return Fraction(
        str(stormpy.model_checking(model, query, only_initial_states=True).get_value(model.initial_states[0]))
    )


@seeded(40)
@given(strategies.integers(0, 2**32).map(acyclic))
def test_the_hardness_reduction_answers_as_storms_cost_bounded_reachability(tmp_path, sketch):
    chance = storms_best_chance(sketch.text, sketch.bound, tmp_path)
    assert (best(sketch) is not None) == (chance >= Fraction(1, 2))
    assert fraction(best_threshold(sketch.model(exact=True), sketch.bound)) == chance


@pytest.mark.parametrize("fault", ["risky", "overstated"])
def test_the_self_check_rejects_a_faulty_engine(monkeypatch, fault, exact):
    half, real = Fraction(1, 2), per_error.optimise
    sketch = Sketch("eroo", [[(0, {1: 1})], [(1, {2: 1}), (1, {3: half, 1: half})], [(0, {2: 1})], [(1, {3: 1})]])

    def faulty(viability, start, **_):
        if fault == "risky":
            return real(assess(viability.unfolding, Requirement(viability.unfolding.bound, Fraction(3, 4))), start)
        optimum = real(viability, start)
        return optimum._replace(availability=optimum.availability * 1000001 / 1000000)

    monkeypatch.setattr(per_error, "optimise", faulty)
    with pytest.raises(SolverError, match="self-check failed"):
        solved(sketch.model(exact), 2, "4/5")
