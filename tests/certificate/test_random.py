"""On seeded random models, true claims are proven and false ones are not, whatever witness comes with them."""

import copy
from fractions import Fraction

import pytest

import prism_resilience as pr
from tests.certificate.claims import availability_of, certified, keywords_of, mixed, objection, text_of, with_threshold
from tests.support import quiet

ROUTES = {
    "per error": ({}, [3, 5, 22, 29]),
    "exact": ({"exact": True}, [6, 12, 27]),
    "shared": ({"engine": "shared"}, [7, 13, 24]),
    "lp": ({"engine": "lp"}, [4]),
    "pooled": ({"pooled": True}, [3, 4, 9, 30]),
    "pooled exact": ({"pooled": True, "exact": True}, [14]),
}
CASES = [pytest.param(seed, route, id=f"{name} {seed}") for name, (route, seeds) in ROUTES.items() for seed in seeds]


@pytest.mark.parametrize(("seed", "route"), CASES)
def test_the_answer_is_proven_and_no_better_one(seed, route, tmp_path):
    drawn = mixed(seed)
    result, path, certificate = certified(tmp_path, text_of(drawn), **keywords_of(drawn) | route)
    claim = certificate["claim"]
    assert objection(path, certificate) is None
    assert claim["resilient"] == result.resilient
    if not result.resilient:
        return
    assert (claim["availability"], claim["upper_bound"]) == pytest.approx((result.availability, result.upper_bound))
    step = 3 * claim["tolerance"] + 1e-12
    assert "availability is between" in objection(path, certificate, availability=claim["availability"] + step)
    assert "availability is between" in objection(path, certificate, availability=claim["availability"] - step)
    assert "gives the bound" in objection(path, certificate, upper_bound=claim["availability"] - step)
    assert objection(path, certificate, resilient=False, availability=None, upper_bound=None)
    if (achieved := result.requirements[0].achieved) is not None and achieved < 0.999:
        assert "requirement 1" in objection(
            path, certificate, requirements=with_threshold(certificate, achieved + 1e-6)
        )


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("seed", [16, 44])
def test_a_no_is_proven_just_above_the_best_threshold_and_not_at_it(seed, pooled, tmp_path):
    drawn = mixed(seed, terms=1)
    path = tmp_path / "model.prism"
    path.write_text(text_of(drawn))
    keywords = keywords_of(drawn) | {"require": (), "pooled": pooled}
    with quiet():
        best = pr.synthesize(path, 1, 1, exact=True, **keywords).best_threshold_exact
    assert 0 < best < 1
    result, _, certificate = certified(tmp_path, text_of(drawn), 1, best + Fraction(1, 10**6), **keywords)
    assert not result.resilient
    assert objection(path, certificate) is None
    assert "shown to be" in objection(path, certificate, requirements=with_threshold(certificate, best))


@pytest.mark.parametrize("seed", [0, 10, 15])
def test_a_better_action_is_rejected_exactly_if_it_raises_the_optimum(seed, tmp_path):
    drawn = mixed(seed)
    _, path, certificate = certified(tmp_path, text_of(drawn), **keywords_of(drawn))
    claim = certificate["claim"]
    for payoff in (-100, 100):
        text = text_of(drawn).replace("endmodule", "  [z] s=0 -> true;\nendmodule")
        text = text.replace('rewards "time"\n', 'rewards "time"\n  [z] true : 1;\n')
        path.write_text(text.replace('rewards "earned"\n', f'rewards "earned"\n  [z] true : {payoff};\n'))
        with quiet():
            best = pr.synthesize(path, **keywords_of(drawn)).availability
        assert (best > claim["upper_bound"] + 1e-6) == (payoff > 0)
        reason = objection(path, certificate)
        assert "the payoff exceeds the gain" in reason if payoff > 0 else reason is None


@pytest.mark.parametrize("seed", [0, 10, 29])
def test_a_changed_decision_passes_only_if_it_does_as_well(seed, tmp_path):
    drawn = mixed(seed)
    _, path, certificate = certified(tmp_path, text_of(drawn), **keywords_of(drawn))
    claim = certificate["claim"]
    options = certificate["scheduler"]["options"]
    states = [state for state, length in zip(options["state"], options["length"], strict=True) for _ in range(length)]
    assert availability_of(drawn, certificate) == pytest.approx(claim["availability"], abs=1e-6)
    rejected = 0
    for place, state in enumerate(states):
        count = len(drawn.sketch.choices[certificate["states"]["s"][state]])
        changed = copy.deepcopy(certificate)
        changed["scheduler"]["options"]["choice"][place] = (options["choice"][place] + 1) % count
        if count > 1 and objection(path, changed):
            rejected += 1
        elif count > 1:
            assert availability_of(drawn, changed) == pytest.approx(claim["availability"], abs=1e-6)
    assert rejected
