"""The DRN, UMB and DOT exports."""

import re
import shutil
import subprocess
from fractions import Fraction

import pytest

from prism_resilience import export
from prism_resilience.child.calling import call
from prism_resilience.errors import LimitError
from prism_resilience.export import drn
from prism_resilience.loading import load_text
from tests.export import reading
from tests.export.arbitrary import arbitrary
from tests.export.models import CORNERS, retry
from tests.scheduler.controlling import PAPER, optimal, paper, server
from tests.support import model_from


def figures(controlled, path):
    export.write(controlled, path)
    return [Fraction(text) for text in call(reading.figures, str(path), controlled.model.exact)]


@pytest.mark.parametrize("extension", ["prism", "drn", "umb"])
def test_storm_loads_the_closed_form(extension, tmp_path):
    # A round has 1 + 1 + 3/2 + 10 steps: beta, and then alpha for certain.
    controlled = optimal(model_from(retry("1/3"), exact=True), Fraction(2, 3), 1)
    steps = Fraction(27, 2)
    expected = [5 / steps, Fraction(1, 2) / steps, 1 / steps, 0, 1 / steps, 1]
    assert figures(controlled, tmp_path / f"chain.{extension}") == expected


@pytest.mark.parametrize("exact", [False, True], ids=["float", "exact"])
@pytest.mark.parametrize("corner", ["coin between costs", "several initial states", "modules", "error met again"])
def test_all_formats_have_the_same_labels_and_rewards(corner, exact, tmp_path, monkeypatch):
    monkeypatch.setattr(drn, "_STATES_AT_ONCE", 3)
    text, bound, selectors = CORNERS[corner]
    controlled = arbitrary(model_from(text, exact), bound, 1, selectors, coins=0.8)
    prism, *others = (figures(controlled, tmp_path / f"chain.{each}") for each in ("prism", "drn", "umb"))
    assert others == [prism if exact else pytest.approx(prism, abs=1e-12)] * 2


def test_rationals_longer_than_a_word_survive(tmp_path):
    threshold = Fraction(4, 5) + Fraction(1, 7**40)
    controlled = optimal(model_from(retry(), exact=True), 2, threshold)
    for extension in ("prism", "drn", "umb"):
        assert figures(controlled, tmp_path / f"chain.{extension}")[-1] == threshold


@pytest.mark.parametrize("payoff", [-1, Fraction(-1, 3), -(2**63), -(2**63) - 1, Fraction(-(7**40), 3)], ids=str)
def test_negative_rationals_survive(payoff, tmp_path):
    text = f"""mdp
        module m s : [0..1]; [] s=0 -> 1/2 : (s'=1) + 1/2 : true; [] s=1 -> (s'=0); endmodule
        label "operational" = s=0; label "error" = s=1;
        rewards "cost" s=1 : 1; endrewards
        rewards "payoff" s=0 : {payoff.numerator}.0/{payoff.denominator}; endrewards"""
    controlled = optimal(model_from(text, exact=True), 2, "0.5")
    for extension in ("drn", "umb"):
        assert figures(controlled, tmp_path / f"chain.{extension}")[0] == payoff * Fraction(2, 3)


def test_states_carry_their_variables_and_the_memory(tmp_path):
    controlled = optimal(model_from(retry("0.1")), "0.2", "0.8")
    export.write(controlled, tmp_path / "chain.umb")
    export.write(controlled, tmp_path / "chain.drn")
    pairs = set(zip(*call(reading.valuations, str(tmp_path / "chain.umb"), "s", "repair_spent_rank"), strict=True))
    assert pairs == {(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (2, 3), (3, 0), (4, 0)}
    assert "//[s=2 & repair_pending=true & repair_late=false & repair_spent=0.1" in (tmp_path / "chain.drn").read_text()


def test_a_drawing_tells_the_kinds_of_state_apart_and_shows_the_coin(tmp_path):
    export.write(paper(), tmp_path / "chain.dot")
    text = (tmp_path / "chain.dot").read_text()
    looks = dict(re.findall(r'^  s\d+ \[label="(.*?)", (.*)\];', text, re.MULTILINE))
    assert len(looks) == len(paper().scheduler.chain.node)
    assert len(set(looks.values())) == 4
    assert '" beta 0.8"' in text
    assert '" alpha 0.2"' in text


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_graphviz_shows_an_odd_file_name_as_text(tmp_path):
    export.write(optimal(load_text(PAPER, name='a"]; x [label="&lt;'), 2, "0.8"), tmp_path / "chain.dot")
    done = subprocess.run(["dot", "-Tsvg", tmp_path / "chain.dot"], capture_output=True, text=True, check=True)
    assert "a&quot;]; x [label=&quot;&amp;lt; under a scheduler" in done.stdout
    assert not done.stderr


def test_a_large_chain_is_not_drawn(tmp_path):
    with pytest.raises(LimitError, match="at most 500"):
        export.write(server(), tmp_path / "chain.dot")
    assert not list(tmp_path.iterdir())
