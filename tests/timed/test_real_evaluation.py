"""What schedulers with a real clock achieve, against closed forms and matrix exponentials."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.scheduler.real.plans import Edge, Switches, memoryless_plans
from prism_resilience.scheduler.storage import as_scheduler
from tests.timed.models import HOLD_BACK, loaded, random_model
from tests.timed.real_clock import by_matrices, random_plans, timed_of

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.errors.ResilienceWarning")

TWO_ENDS = """ma
module unit
  s : [0..6];
  <> s=0 -> 1 : (s'=1);
  <> s=1 -> 1 : (s'=2);
  [left]  s=2 -> (s'=3);
  [right] s=2 -> (s'=4);
  <> s=3 -> 1 : (s'=5);
  <> s=5 -> 3 : (s'=3);
  <> s=4 -> 1 : (s'=6);
  <> s=6 -> 1 : (s'=4);
endmodule
label "operational" = s=0 | s=3 | s=4;
"""


def switching_once(timed, bound, at):
    """Takes its second choice until `at` is spent, and its first from then on."""
    first = np.zeros(timed.jumps.space.states, np.int64)
    state = np.flatnonzero(np.diff(timed.jumps.space.choice_start) > 1)
    switches = Switches(0 * state, state, 0 * state, 0 * state + 1)
    return replace(memoryless_plans(timed, bound, first, first), edges=(Edge(Fraction(0)), Edge(at)), switches=switches)


@pytest.mark.parametrize("bound", [1, 3, 14])
def test_an_action_that_is_held_back_for_a_while_gives_the_closed_form(tmp_path, bound):
    timed = timed_of(loaded(tmp_path, HOLD_BACK), control="patch", payoff="payoff", cost="1")
    found = evaluate(
        switching_once(timed, Fraction(bound), Fraction(8, 5)), Requirement(bound, 1 - Fraction(1, 10**14))
    )
    waits = math.exp(-0.5 * 1.6)
    repair = (1 - waits) / 0.5 + waits / 2.5
    assert found.availability == pytest.approx(10 * (1 - 0.5 * 0.8 * waits) / (10 + repair), rel=1e-9)
    assert found.miss == pytest.approx(math.exp(-0.5 * bound - 2 * max(bound - 1.6, 0)), rel=1e-11, abs=0)


def test_closed_classes_are_weighed_by_the_clock_that_leads_to_them(tmp_path):
    timed = timed_of(loaded(tmp_path, TWO_ENDS))
    scheduler = as_scheduler(switching_once(timed, Fraction(1), Fraction(2)))
    found = evaluate(scheduler, Promise((Requirement(Fraction(1), Fraction(1, 2)),), pooled=True))
    assert found.availability == pytest.approx(0.5 + 0.25 * math.exp(-2), rel=1e-9)
    assert found.outcomes[0].judged.counts.sum() == 2
    for error in found.errors.tolist():
        states, choices = scheduler.run_to(error)
        assert states[-1] == error and len(choices) == len(states) - 1


def test_waiting_for_a_clock_that_stands_still_is_refused(tmp_path):
    text = HOLD_BACK.replace("[repair] s=1", "[repair] s=2") + 'rewards "cost" s=2 : 1; endrewards'
    timed = timed_of(loaded(tmp_path, text), control="patch", operational="s=0", nested_errors="absorb")
    with pytest.raises(InputError, match="may wait for ever"):
        evaluate(switching_once(timed, Fraction(1), Fraction(2)))


@pytest.mark.parametrize("seed", range(40))
def test_random_plans_agree_with_matrix_exponentials(tmp_path, seed):
    text, keywords = random_model(seed)
    timed = timed_of(loaded(tmp_path, text), **keywords)
    bound = Fraction(3, 2)
    plans = random_plans(timed, seed, bound)
    try:
        found = evaluate(plans, Promise((Requirement(bound, Fraction(9, 10)),), pooled=True))
    except InputError as refusal:
        assert "may wait for ever" in str(refusal)
        return
    if not found.ends.all():
        return
    availability, on_time, often = by_matrices(plans, bound)
    assert found.availability == pytest.approx(availability, abs=1e-9)
    assert found.on_time == pytest.approx(on_time[found.errors], abs=1e-11)
    counts, share, _ = found.outcomes[0].judged
    assert (counts == (often[found.errors] > 1e-30)).all()
    if counts.any() and np.ptp(share[counts]) < 1e-12:
        assert share[counts] == pytest.approx(np.average(found.on_time, weights=often[found.errors]), abs=1e-9)
