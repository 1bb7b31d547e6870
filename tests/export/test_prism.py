"""The PRISM export, judged by Storm from the file, and held against the source and against closed forms."""

import re
from fractions import Fraction

import pytest
from hypothesis import given, settings, strategies

from prism_resilience import export
from prism_resilience.child.calling import call
from prism_resilience.errors import InputError, LimitError
from prism_resilience.export.prism import model_text, moves
from prism_resilience.loading import load, load_text
from prism_resilience.model.selection import Selectors
from tests.export import reading
from tests.export.arbitrary import arbitrary
from tests.export.models import ABSORB, CLASHES, CORNERS, retry, units
from tests.random_models import sketches
from tests.scheduler.controlling import PAPER, optimal, paper, server
from tests.support import model_from

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "controlled.prism"


def test_the_papers_example_reads_like_its_source():
    text = model_text(paper())
    assert "costs at most 2 with probability at least 0.8" in text
    assert "resilient, with availability 0.9." in text
    assert re.search(r"\[alpha_or_beta\] \S+ & repair_spent=1 ->\s+0\.2 : .*0\.8\*", text, re.DOTALL)
    assert "repair_spent : [0..3];" in text
    assert len(text.splitlines()) < 60


def test_exact_coins_stay_exact():
    text = model_text(optimal(model_from(retry(), exact=True), 2, "5/6"))
    assert "1/3 : (s'=3) + 2/3*(1/2) : (s'=4)" in text


@pytest.mark.parametrize("exact", [False, True], ids=["float", "exact"])
@pytest.mark.parametrize("corner", CORNERS)
def test_storm_confirms_any_scheduler_in_each_corner_of_the_language(corner, exact, path):
    text, bound, selectors = CORNERS[corner]
    model = model_from(text, exact)
    for seed in range(3):
        controlled = arbitrary(model, bound, seed, selectors)
        export.write(controlled, path)
        confirmation = export.cross_check(controlled, path)
        assert (confirmation.route, confirmation.exact) == ("prism", exact)


@pytest.mark.parametrize("corner", CORNERS)
def test_the_export_is_valid_prism_and_takes_only_steps_of_its_source(corner, path):
    text, bound, selectors = CORNERS[corner]
    source = model_from(text)
    export.write(arbitrary(source, bound, 0, selectors), path)
    # Our own front end follows PRISM where Storm is more lenient.
    chain = load(path)
    assert chain.program.kind == "dtmc"
    assert reading.steps(chain.space, len(source.space.values)) <= reading.steps(source.space)


@seeded
@given(sketches(nested=True), strategies.booleans())
def test_storm_confirms_the_optimum_of_random_models(sketch, exact):
    model = model_from(sketch.text, exact)
    controlled = optimal(model, sketch.bound, sketch.threshold, ABSORB) or arbitrary(model, sketch.bound, 0, ABSORB)
    confirmation = export.cross_check(controlled)
    assert confirmation.availability == pytest.approx(float(controlled.evaluation.availability), abs=1e-9)


@seeded
@given(sketches(nested=True), strategies.integers(0, 1000), strategies.booleans())
def test_storm_confirms_random_schedulers_of_random_models(sketch, seed, exact):
    controlled = arbitrary(model_from(sketch.text, exact), sketch.bound, seed, ABSORB)
    worst = export.cross_check(controlled).min_repair_probability
    assert worst == pytest.approx(float(controlled.evaluation.min_repair_probability), abs=1e-9)


def test_the_props_file_holds_for_a_resilient_scheduler_and_fails_for_another(path):
    export.write(paper(), path)
    answers = call(reading.answers, str(path))
    assert answers["availability"] == pytest.approx(0.9, abs=1e-6)
    assert (answers["repairs_end"], answers["repairs_on_time"]) == (True, True)
    path.write_text(path.read_text().replace("0.2 :", "0.1 :").replace("0.8*", "0.9*"))
    assert not call(reading.answers, str(path))["repairs_on_time"]
    export.write(arbitrary(model_from(CLASHES), 3, coins=1), path)
    assert not call(reading.answers, str(path))["repairs_end"]
    assert "NOT resilient" in path.read_text()


def test_a_checker_counts_the_cost_from_the_sources_expression(path):
    export.write(optimal(model_from(retry("price", "const int price = 1;")), 2, "0.75"), path)
    path.write_text(path.read_text().replace("price = 1;", "price = 2;"))
    assert not call(reading.answers, str(path))["repairs_on_time"]


def test_only_as_much_of_the_error_is_remembered_as_the_scheduler_needs():
    assert "error_s" not in model_text(paper())
    assert "error_phase" not in model_text(server())


def test_probabilities_that_sum_to_one_only_roughly_do_not_leak():
    model = model_from(retry(first="s=0 -> 0.333333 : (s'=1) + 0.333333 : (s'=4) + 0.333333 : true"))
    assert export.cross_check(optimal(model, 2, "0.8")).method == "direct solver"


def test_synchronising_modules_are_not_multiplied_out_command_by_command(path):
    model = model_from(units(4))
    assert len(model.space.moves) > 100
    export.write(controlled := arbitrary(model, 2, 0, ABSORB), path)
    assert path.read_text().count("[tick] ") < 10
    assert export.cross_check(controlled, path).route == "prism"
    assert reading.steps(load(path).space, len(model.space.values)) <= reading.steps(model.space)


def test_a_bound_that_no_repair_nears_needs_no_more_than_32_bits(path):
    model = model_from(retry().replace("1/2 : (s'=4) + 1/2 : true", "(s'=4)"))
    export.write(controlled := optimal(model, 10**15, 1), path)
    assert "repair_spent : [0..2];" in path.read_text()
    assert export.cross_check(controlled, path).min_repair_probability == 1


def test_a_count_beyond_doubles_is_refused_and_confirmed_through_umb(path):
    controlled = optimal(model_from(retry("log(3, 2)", alpha="[alpha] true : 0.5;")), 4, "0.8")
    with pytest.raises(LimitError, match=r"Round the costs, or export the chain as \.drn"):
        export.write(controlled, path)
    assert not list(path.parent.iterdir())
    assert export.cross_check(controlled).route == "umb"


def test_too_many_branches_are_refused(monkeypatch):
    monkeypatch.setattr(moves, "MAX_BRANCHES", 3)
    with pytest.raises(LimitError, match="branches"):
        model_text(paper())


def test_the_models_file_name_stays_in_its_comment(path):
    model = load_text(PAPER, name='café\nlabel "x" = true;.prism')
    export.write(optimal(model, 2, Fraction(4, 5), Selectors()), path)
    assert "x" not in load(path).program.labels
    assert path.read_text("utf-8").startswith('// café\\nlabel "x" = true;.prism under')
    assert call(reading.answers, str(path))["repairs_on_time"]


def test_neither_file_is_written_over_the_model(tmp_path):
    for name, target in (("model.prism", "model.prism"), ("model.props", "model.pm")):
        (tmp_path / name).write_text(PAPER)
        with pytest.raises(InputError, match="overwrite"):
            export.write(optimal(load(tmp_path / name), 2, "0.8"), tmp_path / target)
        assert (tmp_path / name).read_text() == PAPER


def test_an_unknown_extension_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match=r"out\.txt.*\.prism.*\.umb.*\.toml"):
        export.check_format("out.txt")
