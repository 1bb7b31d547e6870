"""The export of a ctmc or ma under any scheduler, judged by Storm from the file."""

import re
from fractions import Fraction
from math import exp

import pytest

import prism_resilience as pr
from prism_resilience import export
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.errors import SolverError
from prism_resilience.export.prism import model_text
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.selection import Selectors
from tests.export.arbitrary import arbitrary_in_continuous_time
from tests.export.test_confirmation import tampered
from tests.support import model_from
from tests.timed.models import CALL_OUTS, HOLD_BACK, TWO_FAULTS, loaded, random_model

HALF = Fraction(1, 2)


def random_controlled(seed):
    """With tiers, a class or a pooled promise, and with plans of the errors' own or shared ones."""
    text, options = random_model(seed)
    model = model_from(text)
    selectors = Selectors(nested_errors="absorb", control=",".join(options["control"] or ()) or None)
    every = Requirement(Fraction(3, 2), HALF)
    some = Requirement(HALF, HALF, "s>=3", model.space.values["s"] >= 3)
    promise = Promise((every, some) if seed % 4 else (every,), pooled=seed % 2 == 1)
    return arbitrary_in_continuous_time(model, promise, seed, selectors, plans=seed % 3)


@pytest.mark.parametrize("seed", range(24))
def test_storm_confirms_random_schedulers_of_random_models(seed):
    controlled = random_controlled(seed)
    confirmed = export.cross_check(controlled)
    assert confirmed.availability == pytest.approx(controlled.evaluation.availability, abs=1e-9)
    assert confirmed.min_repair_probability == pytest.approx(controlled.evaluation.min_repair_probability, abs=4e-6)


def memory_of(controlled):
    return re.findall(r"(?m)^  (repair_\w+) :", model_text(controlled))


def test_the_memory_has_only_what_is_needed(tmp_path):
    def solved(text, *arguments, **options):
        return controlled_by(pr.synthesize(loaded(tmp_path, text), *arguments, **options).scheduler)

    assert memory_of(solved(TWO_FAULTS, 3, 0.2)) == ["repair_running"]
    assert memory_of(solved(CALL_OUTS, 4, 0.9)) == ["repair_running", "repair_lumps"]
    ticking = solved(HOLD_BACK, 3, 0.95, control="patch", gap=0.05, clock="ticks")
    assert memory_of(ticking) == ["repair_running", "repair_ticks"]


def test_a_pooled_share_is_confirmed_and_a_wrong_one_is_caught(tmp_path):
    result = pr.synthesize(loaded(tmp_path, TWO_FAULTS), 3, 0.9, pooled=True, verify=True)
    assert result.verified
    assert result.requirements[0].achieved == pytest.approx(1 - 0.9 * exp(-6) - 0.1 * exp(-0.3))
    controlled = controlled_by(result.scheduler)
    # How often each error occurs changes the share, and neither's own chance.
    with pytest.raises(SolverError, match="share of misses"):
        export.cross_check(controlled, tampered(controlled, tmp_path, ("0.09 :", "0.08 :"), ("0.01 :", "0.02 :")))


TAMPERINGS = {
    "rate": (("1.2 :", "1.3 :"), "on time with probability"),
    "lump": (("bound = 4;", "bound = 3;"), "on time with probability"),
    "payoff": (("s=5 : 0.25;", "s=5 : 0.26;"), "the availability is"),
    "error label": (('"error" = is_error', '"error" = false'), "repairs start in other states"),
    "open choice": (("endmodule", "[other] s=1 -> (s'=3);\nendmodule"), "a choice is left open"),
}


@pytest.mark.parametrize("what", TAMPERINGS)
def test_a_tampered_export_is_caught(what, tmp_path):
    change, message = TAMPERINGS[what]
    controlled = controlled_by(pr.synthesize(loaded(tmp_path, CALL_OUTS), 4, 0.9).scheduler)
    with pytest.raises(SolverError, match=message):
        export.cross_check(controlled, tampered(controlled, tmp_path, change))


STIFF = """ma
module unit
  s : [0..4];
  <> s=0 -> 0.01 : (s'=1);
  <> s=1 -> 1e9 : (s'=2);
  [] s=2 -> 0.5 : (s'=1) + 0.5 : (s'=3);
  <> s=3 -> 0.05 : (s'=0);
endmodule
label "operational" = s=0;
"""


def test_storm_confirms_a_repair_whose_rates_are_ten_orders_apart(tmp_path):
    controlled = controlled_by(pr.synthesize(loaded(tmp_path, STIFF), 50, 0.9).scheduler)
    assert export.cross_check(controlled).min_repair_probability == pytest.approx(1 - exp(-2.5), abs=1e-9)
