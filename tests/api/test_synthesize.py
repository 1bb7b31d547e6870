import dataclasses
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience.api import problem
from prism_resilience.api.display import show_chance
from prism_resilience.synthesis import engines
from tests.api.models import GAMBLE, ODDS, model_file
from tests.cli.running import PAPER


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, prism_resilience; print({'numpy', 'stormpy', 'click'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_resolves_and_has_a_docstring():
    assert all(getattr(pr, name).__doc__ for name in pr.__all__)
    assert not hasattr(pr, "synthesise")


def test_the_result_is_frozen_and_the_library_is_silent(capfd):
    model = pr.load(PAPER)
    result = pr.synthesize(model, bound=2, threshold=0.8)
    assert (model.states, model.choices, model.transitions) == (5, 6, 7)
    assert result.availability == pytest.approx(0.9)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.availability = 1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("threshold", [0.8, np.float64(0.8), np.float32(0.8), "0.8", "4/5", Fraction(4, 5)])
def test_a_float_means_its_decimal(threshold):
    assert pr.synthesize(PAPER, np.int64(2), threshold, exact=True).availability_exact == Fraction(9, 10)


def test_thresholds_either_side_of_a_tight_one_get_different_exact_answers(tmp_path):
    model, tiny = pr.load(model_file(tmp_path, GAMBLE)), Fraction(1, 10**20)
    assert pr.synthesize(model, 2, Fraction(3, 4) - tiny, exact=True).availability_exact == Fraction(1, 4)
    assert pr.synthesize(model, 2, Fraction(3, 4) + tiny, exact=True).best_threshold_exact == Fraction(3, 4)


def test_the_models_constants_are_the_default_requirement(tmp_path):
    model = model_file(tmp_path, GAMBLE + "const int repair_bound = 2; const double repair_threshold = 0.8;")
    assert not pr.synthesize(model).resilient
    assert pr.synthesize(model, bound=3).resilient
    both = pr.limits(model)
    assert (both.best_threshold, both.least_bound) == (0.75, 3)


def test_selectors_take_expressions():
    assert pr.synthesize(PAPER, 4, 0.8, cost="s=2 ? 2 : 0", payoff="s=4 ? 3 : 0").availability == pytest.approx(2.7)
    with pytest.raises(pr.InputError, match="'payoff'"):
        pr.synthesize(PAPER, 2, 0.8, payof="1")


def test_exact_arithmetic_takes_over_a_small_model_when_floats_cannot_settle_it():
    with pytest.warns(pr.ResilienceWarning, match="exact arithmetic took over"):
        result = pr.synthesize(PAPER, 2, 1 - Fraction(1, 10**250))
    assert result.availability_exact == Fraction(1, 2) + Fraction(2, 10**250)


def test_a_large_model_is_not_retried_unasked(monkeypatch):
    def doubt(*_, **__):
        raise pr.PrecisionError("too close to call")

    monkeypatch.setattr(engines, "solve", doubt)
    monkeypatch.setattr(problem, "RETRY_EXACTLY_UP_TO", 3)
    with pytest.raises(pr.PrecisionError, match=r"(?s)too close to call.*try --exact"):
        pr.synthesize(PAPER, 2, 0.8)


@pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("q", ["1/3", "2/3", "1/7", "0.999"])
def test_the_best_threshold_can_be_met_and_needs_its_bound(tmp_path, q, exact):
    model = pr.load(model_file(tmp_path, ODDS), {"q": q}, exact=exact)
    best = pr.limits(model, bound=3).best_threshold
    assert best == pytest.approx(1 - (1 - Fraction(q)) ** 3, abs=1e-14)
    assert pr.synthesize(model, 3, best).resilient
    assert pr.limits(model, threshold=best).least_bound == 3


def test_a_least_bound_that_is_no_float_is_given_exactly(tmp_path):
    assert pr.limits(model_file(tmp_path, GAMBLE), threshold=0.7, cost="s=2 ? 1/3 : 0").least_bound_exact == Fraction(
        2, 3
    )


def test_a_least_bound_that_rests_on_rounding_comes_with_a_warning(tmp_path):
    model, threshold = pr.load(model_file(tmp_path, GAMBLE)), Fraction(3, 4) + Fraction(1, 10**20)
    with pytest.warns(pr.ResilienceWarning, match="--exact"):
        pr.limits(model, threshold=threshold)
    assert pr.limits(model, threshold=threshold, exact=True).least_bound == 3


def test_chances_keep_the_digits_that_tell_them_from_one():
    shown = [show_chance(value) for value in (0.7999999999999999, 0.9999999999, 1 - 2**-53, 1.0, 1e-30)]
    assert shown == ["0.8", "0.9999999999", "0.9999999999999999", "1", "1e-30"]


def test_notebook_display_escapes_the_users_text(tmp_path):
    model = pr.load(model_file(tmp_path, GAMBLE, "<b>.prism"))
    assert "&lt;b&gt;.prism" in model._repr_html_()
    assert "0.25 per step</td>" in pr.synthesize(model, 2, 0.5)._repr_html_()


def test_a_path_through_many_variables_shows_what_changes(tmp_path):
    text = "dtmc module m " + " ".join(f"{name} : bool;" for name in "abcdefg")
    text += """ [x] !a -> (a'=true); [y] a -> (g'=true); endmodule label "operational" = !g;"""
    result = pr.synthesize(pr.load(model_file(tmp_path, text)), 2, 0.5)
    assert [line.strip() for line in str(result).splitlines() if "->" in line] == ["-> [x] a=true", "-> [y] g=true"]
    assert all(len(state) == 7 for state in result.obstacle.path)
