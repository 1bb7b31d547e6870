"""The models that guide the search are close to the true one, and its coins find the edge of resilience."""

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.bench.catalogue import study
from prism_resilience.runbook import space
from prism_resilience.runbook.drafts import DraftRule, EvaluatedDraft
from prism_resilience.runbook.growing import Grower
from prism_resilience.runbook.space import RuleSpace
from prism_resilience.runbook.splitting import Splitter
from prism_resilience.runbook.style import Style
from prism_resilience.runbook.vocabulary import AT_LEAST, RuleTerm
from tests.api.models import model_file
from tests.runbook.test_max_rules import checked
from tests.runbook.test_people import HIRE

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")


@pytest.mark.parametrize(("cost", "error"), [("true : 1;", 0.05), ("true : 1; [hire] true : 1.5;", 0.15)])
def test_cells_follow_a_real_clock_closely(cost, error, tmp_path):
    model = model_file(tmp_path, f'{HIRE} rewards "cost" {cost} endrewards')
    always = model_file(tmp_path, 'rule = [{ when = "true", choose = "hire" }]', "rules.toml")
    rules = RuleSpace(controlled_by(pr.load_scheduler(model, always, 8, 0.95, control="hire")), Style(2), 10**6)
    table = rules.table
    rank = len(table.words.features[table.words.clock].values) // 2
    draft = (DraftRule((RuleTerm(table.words.clock, AT_LEAST, rank),), 1 - table.otherwise),)
    believed = EvaluatedDraft(table, draft, table.surrogate.safe).figures
    true = rules.evaluated(rules.stated(draft))
    assert believed.availability == pytest.approx(true.availability, abs=1e-3)
    assert 0.05 * (1 + believed.excess.max()) == pytest.approx(true.evaluation.miss.max(), rel=error)


def test_a_split_gives_each_error_a_coin_of_its_own(tmp_path):
    """The cheap repair misses with 0.2 or 0.4, so the threshold 0.9 allows it with the chance 1/2 or 1/4."""
    model = """mdp
    module m
      s : [0..4];
      [run]   s=0 -> 0.5 : (s'=1) + 0.5 : (s'=2);
      [cheap] s=1 | s=2 -> 1-s/5 : (s'=0) + s/5 : (s'=3);
      [dear]  s=1 | s=2 -> (s'=4);
      [late]  s>2 -> (s'=0);
    endmodule
    label "operational" = s=0 | s=4;
    rewards "payoff" s=0 : 1; endrewards
    """
    given = controlled_by(pr.synthesize(model_file(tmp_path, model), 1, 0.9).scheduler)
    table = RuleSpace(given, Style(2), 10**6).table
    trial = EvaluatedDraft(table, (DraftRule((), 1, 0, 0.25),), table.surrogate.safe)
    dice = np.random.default_rng(0)
    draft = Splitter(table, trial, 0.05).split(Grower(table.words, dice), dice, 6, 1, 1e-4)
    assert sorted(rule.chance for rule in draft) == pytest.approx([0.25, 0.5], abs=0.03)


def test_rules_from_a_coarse_model_keep_the_promise_in_the_true_one(tmp_path, monkeypatch):
    for name, value in (("_MOST_BRANCHES", 0), ("_COARSE_NODES", 0), ("_COARSE_STATES", 100)):
        monkeypatch.setattr(space, name, value)
    monkeypatch.setattr("prism_resilience.runbook.shortening._EDITS", 16)
    model = pr.load(study("plant").model, {"N": 2})
    assert not RuleSpace(controlled_by(pr.synthesize(model, 6, 0.7).scheduler), Style(7), 10**6).is_exact
    result, _ = checked(model, 7, tmp_path, 6, 0.7, no_coins=True)
    assert result.availability > 0.9 * result.upper_bound
