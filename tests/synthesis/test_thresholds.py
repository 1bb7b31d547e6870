"""Where the best threshold is costly it comes as a range, which holds the figure of exact arithmetic."""

from fractions import Fraction

import pytest

from prism_resilience.synthesis.limits import Bottleneck
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.shared import part
from prism_resilience.synthesis.thresholds import ThresholdRange, TooCostlyError, narrowed
from tests.random_promises import agreement
from tests.support import quiet


@pytest.mark.parametrize(
    ("best", "gap", "width"),
    [("0.9999963", None, "1e-7"), ("0.9999963", 1e-9, "1e-9"), ("0.62", None, "0.01"), ("1e-6", None, "0.01")],
)
def test_a_few_verdicts_give_two_digits_of_the_chance_of_being_late(best, gap, width):
    tried = []

    def can_meet(threshold):
        tried.append(threshold)
        return threshold <= Fraction(best)

    low, high = narrowed(can_meet, ThresholdRange(0, 1), gap)
    assert 0 < low <= Fraction(best) < high <= low + Fraction(width)
    assert len(tried) <= (24 if gap else 16)


def test_the_range_holds_the_best_threshold_also_where_errors_can_be_avoided(monkeypatch):
    def too_costly(*_):
        raise TooCostlyError

    monkeypatch.setattr(part, "least_risks", too_costly)
    ranges = 0
    for seed in (203, 567, 804, 980, *range(12)):
        case = agreement(seed, terms=2 + seed % 2, classes=seed % 3 == 0)
        gap = 1e-6 if seed % 2 else None
        with quiet():
            found = Router(case.model(), engine="shared").solve(case.promise(), gap).outcome
        if not isinstance(found, Bottleneck):
            continue
        exact = case.solved(exact=True)
        assert (found.conflict, found.held) == (exact.conflict, exact.held)
        if found.highest is None:
            assert found.best_threshold == pytest.approx(float(exact.best_threshold), abs=1e-12)
            continue
        ranges += 1
        assert found.best_threshold - 1e-12 <= float(exact.best_threshold) < found.highest
        assert found.highest - found.best_threshold <= (gap or 0.01)
        assert found.highest <= float(case.terms[found.conflict[0]].threshold)
        assert case.sketch.kinds[found.error] == "e"
    assert ranges == 4
