"""A constant needs a value only if something reads it."""

import pytest

import prism_resilience as pr

MODEL = """ctmc const double T; const double hours = T/3600; formula late = up & hours>1; const int N;
module machine up : bool init true; [] up -> 1 : (up'=false); [] !up -> N : (up'=true); endmodule
label "operational" = up;
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "model.sm").write_text(MODEL)
    return tmp_path / "model.sm"


def test_one_that_the_model_never_reads_may_be_given_or_not(path):
    for constants in ({"N": 4}, {"N": 4, "T": 1}):
        assert pr.synthesize(pr.load(path, constants), 1, 0.9, verify=True).availability == pytest.approx(4 / 5)


def test_only_those_that_are_read_are_asked_for(path):
    with pytest.raises(pr.InputError, match=r"--const N=\.\.\.$"):
        pr.load(path)
    path.write_text(MODEL + 'label "late" = late;')
    with pytest.raises(pr.InputError, match="constant T has no value"):
        pr.load(path, {"N": 4})


@pytest.mark.parametrize("selectors", [{"cost": "T"}, {"payoff": "2*hours"}, {"error": "late"}])
def test_a_selector_that_reads_one_asks_for_its_value(path, selectors):
    with pytest.raises(pr.InputError, match="constant T has no value"):
        pr.synthesize(pr.load(path, {"N": 4}), 1, 0.9, **selectors)
