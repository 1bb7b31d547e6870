"""An export that no scheduler could be written to is refused before the solve, and no other is."""

import pytest

import prism_resilience as pr
from prism_resilience import export
from prism_resilience.errors import InputError, LimitError
from prism_resilience.export.prism import moves
from prism_resilience.model.selection import Selectors, select
from tests.export.models import retry
from tests.scheduler.controlling import SAMPLES
from tests.support import model_from

LINE = """{kind}
module m
  s : [0..600];
  [on] s<600 -> (s'=s+1);
  [back] s=600 | s={choice} -> (s'=0);
endmodule
label "operational" = s!=1;"""
TOO_DEEP = "!" * 20_000 + "s=2"


def check_export(path, text, control=None):
    model = model_from(text)
    export.check_export(path, model, select(model.program, Selectors(control=control)))


def test_c_is_refused_for_a_scheduler_that_counts_ticks(tmp_path):
    ticking = pr.load_scheduler(SAMPLES / "machine.sm", SAMPLES / "machine-v2-ticks.json")
    with pytest.raises(InputError, match="C export does not work with a scheduler that counts ticks"):
        ticking.export(tmp_path / "controller.c")


def test_a_drawing_is_refused_if_too_many_states_come_before_any_choice(tmp_path):
    check_export(tmp_path / "chain.dot", LINE.format(kind="mdp", choice=499))
    with pytest.raises(LimitError, match="at least 501 states"):
        check_export(tmp_path / "chain.dot", LINE.format(kind="mdp", choice=500))


def test_an_expression_that_is_too_deep_is_refused_only_in_a_move_that_must_be_written(tmp_path):
    check_export(tmp_path / "chain.prism", retry().replace("[alpha] s=2", f"[alpha] {TOO_DEEP}"))
    text = retry().replace("[] s=1", f"[] s=1 & !({TOO_DEEP})")
    check_export(tmp_path / "chain.umb", text)
    with pytest.raises(LimitError, match="levels deep"):
        check_export(tmp_path / "chain.prism", text)


def test_too_many_branches_are_refused_unless_a_move_may_be_held_back(tmp_path, monkeypatch):
    monkeypatch.setattr(moves, "MAX_BRANCHES", 1)
    text = LINE.format(kind="ctmc", choice=600)
    check_export(tmp_path / "chain.prism", text, control="back")
    with pytest.raises(LimitError, match="at least 2 branches"):
        check_export(tmp_path / "chain.prism", text)
