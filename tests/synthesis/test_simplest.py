"""Among equally good schedulers, the one with no memory, no coin and the same choice everywhere is returned."""

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.scheduler.rules.learning import Cases
from prism_resilience.synthesis import per_error
from tests.api.models import model_file
from tests.support import quiet

CREWS = """mdp
module m
  s : [0..4];  // 0 up, 1 waiting, 2 on site, 3 mending, 4 swapping
  tide : [0..2];
  [run]   s=0 -> 0.07 : (s'=1) + 0.93 : (tide'=mod(tide+1,3));
  [north] s=1 -> 0.3 : (s'=2) + 0.7 : (tide'=mod(tide+1,3));
  [south] s=1 -> 0.1 : (s'=2) + 0.2 : (s'=2) + 0.7 : (tide'=mod(tide+1,3));
  [mend]  s=2 -> 0.5 : (s'=0) + 0.5 : (s'=3);
  [swap]  s=2 -> (s'=4);
  [work]  s=3 -> 0.125 : (s'=0) + 0.875 : true;
  [work]  s=4 -> 0.25 : (s'=0) + 0.75 : true;
endmodule
label "operational" = s=0;
"""
"""Both crews take 10/3 steps on average, and both ways to mend take 5."""

STEADY = """mdp
module m
  s : [0..4];
  [run]    s=0 -> 0.1 : (s'=1) + 0.9 : true;
  [gamble] s=1 -> 0.5 : (s'=0) + 0.5 : (s'=2);
  [steady] s=1 -> (s'=4);
  []       s=2 -> (s'=3);
  []       s=3 -> (s'=0);
  []       s=4 -> (s'=0);
endmodule
label "operational" = s=0;
"""
"""Both ways take two steps on average, and only one of them is always done within two."""


def rules_for(text, folder, *requirement, **keywords):
    with quiet():
        result = pr.synthesize(model_file(folder, text), *requirement, **keywords)
    rules = Cases(controlled_by(result.scheduler)).rules()
    return result.availability, {rule.when: [name for name, _ in rule.mix] for rule in rules}


@pytest.mark.parametrize("exact", [False, True])
def test_a_slack_requirement_needs_no_memory(exact, tmp_path):
    availability, rules = rules_for(CREWS, tmp_path, 9, 0.1, exact=exact)
    assert availability == pytest.approx(1 / (1 + 0.07 * (10 / 3 + 5)), abs=1e-12)
    assert rules == {"s=1": ["north"], "s=2": ["mend"]}


def test_the_tied_choice_that_keeps_the_requirement_is_taken_without_a_coin(tmp_path):
    availability, rules = rules_for(STEADY, tmp_path, 2, 0.75)
    assert availability == pytest.approx(1 / 1.2, abs=1e-12)
    assert rules == {"s=1": ["steady"]}


def test_a_tie_goes_to_the_choice_that_other_states_must_take(tmp_path):
    text = """mdp module m  x : [0..5];
        [crawl] x>0 & x<5 -> (x=4 ? 0.5 : 1) : (x'=0) + (x=4 ? 0.5 : 0) : true;
        [walk]  x>0 -> (x'=0);
        [fail]  x=0 -> 0.2 : (x'=1) + 0.2 : (x'=2) + 0.2 : (x'=3) + 0.2 : (x'=4) + 0.2 : (x'=5);
        endmodule label "operational" = x=0;"""
    assert rules_for(text, tmp_path, 3, 0.5)[1] == {"true": ["walk"]}


def test_equal_choices_are_not_told_apart_where_the_requirement_binds(tmp_path):
    text = CREWS.replace("[0..4]", "[0..5]").replace("= s=0;", "= s=0 | s=5;")
    text = text.replace("endmodule", "[fly] s=1 -> (s'=5); [limp] s=5 -> 0.01 : (s'=0) + 0.99 : true; endmodule")
    availability, rules = rules_for(f'{text} rewards "payoff" s=0 : 1; endrewards', tmp_path, 8, 0.9)
    assert availability < 0.5
    assert {name for names in rules.values() for name in names} >= {"north", "fly"}
    assert not any("south" in names for names in rules.values())


def test_a_simpler_scheduler_that_is_worse_is_not_returned(tmp_path, monkeypatch):
    def worse(viability, problem, optimum, *_):
        first = optimum.unfolding.mdp.choice_start[np.flatnonzero(np.diff(optimum.shared.start))]
        none = optimum.own._replace(start=0 * optimum.own.start)
        return type(optimum)(optimum.unfolding, optimum.shared._replace(column=first), none)

    monkeypatch.setattr(per_error, "simplest", worse)
    assert rules_for(STEADY, tmp_path, 2, 0.75)[1] == {"s=1": ["steady"]}
