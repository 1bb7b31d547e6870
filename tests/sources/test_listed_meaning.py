"""Where the numbers in a DRN or UMB file are not quite the model's: rounded, averaged, left out or at odds."""

import io
import json
import tarfile
import warnings
from fractions import Fraction

import numpy as np
import pytest

import prism_resilience as pr
from tests.sources.formats import translated
from tests.sources.test_listed import written

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")


def three_steps(cost):
    return f"""dtmc module m s : [0..3]; [] s=0 -> 0.9 : true + 0.1 : (s'=1); [] s>0 -> (s'=mod(s+1, 4)); endmodule
        label "operational" = s=0; rewards "cost" s>0 : {cost}; endrewards"""


@pytest.mark.parametrize("form", ["drn", "umb", "stormpy"])
@pytest.mark.parametrize("cost", ["2/3", "1/7", "1/3600", "100/3"])
def test_a_rounded_cost_is_its_fraction_and_that_is_said(tmp_path, form, cost):
    model = pr.load(translated(written(tmp_path, three_steps(cost), "model.prism"), form))
    bound = 3 * Fraction(cost)
    with pytest.warns(pr.ResilienceWarning, match=f"simplest fraction.* as {cost}"):
        assert pr.synthesize(model, bound, 1).availability == pytest.approx(10 / 13)
    assert not pr.synthesize(model, bound - Fraction(1, 10**18), 1).resilient


@pytest.mark.parametrize(
    ("cost", "meant"),
    [("0.30000000000000004", "3/10"), *((each, each) for each in ("0.1234567", "0.667", "0.666667", "3.141592654"))],
)
def test_only_a_cost_that_is_a_rounding_off_a_short_fraction_changes(tmp_path, cost, meant):
    path = translated(written(tmp_path, three_steps(77), "model.prism"), "drn")
    path.write_text(path.read_text().replace("[77]", f"[{cost}]"))
    assert pr.synthesize(path, 3 * Fraction(meant), 1).resilient
    assert not pr.synthesize(path, 3 * Fraction(meant) - Fraction(1, 10**18), 1).resilient


@pytest.mark.parametrize("form", ["drn", "umb", "stormpy"])
@pytest.mark.parametrize(("kind", "cost", "warns"), [("ctmc", "cost", True), ("ma", "cost", True), ("ma", "1", False)])
def test_a_cost_that_storm_may_have_averaged_is_warned_of(tmp_path, form, kind, cost, warns):
    text = f"""{kind} module m up : bool init true;
        <> up -> 0.1 : (up'=false); <> !up -> 2 : (up'=true); endmodule
        label "operational" = up; rewards "cost" [] !up : 5; endrewards"""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        pr.synthesize(translated(written(tmp_path, text, "model.prism"), form), 6, 0.9, cost=cost)
    assert any("only their mean" in str(each.message) for each in said) == warns


def two_states(kind, first, second):
    return f"@type: {kind}\n@model\nstate 0 {first[0]} init operational\naction 0\n{first[1]}\n" + (
        f"state 1 {second[0]}\naction 0\n{second[1]}\n"
    )


def test_an_exit_rate_must_be_the_sum_of_the_rates(tmp_path):
    def path(kind, stated):
        return written(tmp_path, two_states(kind, ("", "1 : 1"), (stated, "0 : 4")))

    for stated in ("", "!4", "!4.00001"):
        assert pr.synthesize(path("CTMC", stated), 1, 0.9).availability == pytest.approx(4 / 5)
    with pytest.raises(pr.InputError, match="state 1 has the exit rate 9, but its rates sum to 4"):
        pr.load(path("CTMC", "!9"))
    with pytest.raises(pr.InputError, match="state 1 has an exit rate"):
        pr.load(path("DTMC", "!4"))


def test_an_instant_loop_that_is_all_a_state_has_is_a_deadlock(tmp_path):
    text = two_states("Markov Automaton", ("!2", "1 : 1"), ("!0 operational", "1 : 1"))
    assert pr.synthesize(written(tmp_path, text), 1, 0.9).availability == 1
    with pytest.raises(pr.InputError, match="no time passes"):
        pr.synthesize(written(tmp_path, text + "action 1\n0 : 1\n"), 1, 0.9)


@pytest.mark.parametrize("form", ["drn", "umb", "stormpy"])
def test_the_state_reward_that_storm_drops_in_a_deadlock_is_warned_of(tmp_path, form):
    text = """ma module m s : [0..3]; <> s=0 -> 1 : (s'=1); [] s=1 -> 0.25 : (s'=2) + 0.75 : (s'=3); endmodule
        label "operational" = s!=1; rewards "payoff" s=0 | s=2 : 1; endrewards"""
    model = translated(written(tmp_path, text, "model.prism"), form)
    with pytest.warns(pr.ResilienceWarning, match="state reward of a deadlock"):
        pr.synthesize(model, 1, 0.9)
    assert pr.synthesize(model, 1, 0.9, payoff="s=2 ? 1 : 0").availability == pytest.approx(1 / 4)


DOUBLE = {"type": "double", "size": 64}


def umb(tmp_path, time, arrays, tool="", actions=(), rewards=None, rates=DOUBLE):
    """State 0 is initial and operational, and each state has one choice."""
    states = len(arrays["choice-to-branches"]) - 1
    system = {"time": time, "#players": int(time != "stochastic"), "#states": states, "#choices": states}
    system |= {"#branches": len(arrays["branch-to-target"]), "#branch-actions": len(actions)}
    system |= {"branch-probability-type": DOUBLE, "exit-rate-type": rates}
    annotations = {
        "aps": {name: {"applies-to": ["states"]} for name in ("operational", "nowhere")},
        "rewards": {name: {"applies-to": [part], "type": DOUBLE} for name, part in (rewards or {}).items()},
    }
    index = {"format-version": 1, "file-data": {"tool": tool}, "transition-system": system, "annotations": annotations}
    arrays = {"state-is-initial": [1], "annotations/aps/operational/states/values": [1]} | arrays
    files = {"index.json": json.dumps(index).encode()}
    files |= {f"{name}.bin": np.asarray(values).tobytes() for name, values in arrays.items()}
    if actions:
        files["actions/branches/strings.bin"] = "".join(actions).encode()
        files["actions/branches/string-mapping.bin"] = np.cumsum([0, *map(len, actions)]).tobytes()
    with tarfile.open(tmp_path / "model.umb", "w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return tmp_path / "model.umb"


CYCLE = {"choice-to-branches": [0, 1, 2, 3], "branch-to-target": [1, 2, 0], "branch-to-probability": [1.0, 1.0, 1.0]}


@pytest.mark.parametrize(
    ("rates", "kind"),
    [
        *(([1.0, junk, 4.0], DOUBLE) for junk in (7.0, -1.0, np.nan, np.inf)),
        ([1, 1, 0, 0, 4, 1], {"type": "rational", "size": 128}),
    ],
)
def test_the_exit_rate_of_an_instant_state_is_ignored(tmp_path, rates, kind):
    arrays = CYCLE | {"state-to-exit-rate": rates, "state-is-markovian": [0b101]}
    path = umb(tmp_path, "urgent-stochastic", arrays, rates=kind)
    assert pr.synthesize(path, 9, 0.5).availability == pytest.approx(4 / 5)


def test_an_absent_file_is_all_zero(tmp_path):
    arrays = CYCLE | {"state-to-exit-rate": [1.0, 2.0, 2.0]}
    path = umb(tmp_path, "stochastic", arrays, rewards={"cost": "states"})
    assert pr.synthesize(path, 0, 1, operational='"operational" | "nowhere"').availability == pytest.approx(1 / 2)
    with pytest.raises(pr.InputError, match="no time passes"):
        pr.synthesize(umb(tmp_path, "urgent-stochastic", arrays), 9, 0.5)


def test_a_file_that_was_cut_away_does_not_pass_for_absent(tmp_path):
    arrays = CYCLE | {"state-to-exit-rate": [1.0, 2.0, 2.0], "annotations/rewards/cost/states/values": [0.0, 1.0, 1.0]}
    path = umb(tmp_path, "stochastic", arrays, rewards={"cost": "states"})
    with tarfile.open(path) as archive:
        last = archive.getmembers()[-1].offset
    with pytest.raises(pr.InputError, match="cut off"):
        pr.load(written(tmp_path, path.read_bytes()[:last], "cut.umb"))


def race(tmp_path, tool):
    """From state 0, `wear` has the rate 1/4 and `halt` 3/4. Both lead to state 1, which `mend` leaves at the rate 1."""
    arrays = {"choice-to-branches": [0, 3, 4], "branch-to-target": [1, 1, 1, 0], "state-to-exit-rate": [1.0, 1.0]}
    arrays["branch-to-probability"] = [0.5, 0.25, 0.25, 1.0]
    arrays["actions/branches/values"] = np.array([1, 0, 1, 2], np.uint32)
    arrays["annotations/rewards/fee/branches/values"] = [0.0, 8.0, 0.0, 5.0]
    return umb(tmp_path, "stochastic", arrays, tool, ("wear", "halt", "mend"), {"fee": "branches"})


def test_the_action_of_a_branch_can_be_held_back(tmp_path):
    path = race(tmp_path, "")
    assert (pr.load(path).choices, pr.load(path).transitions) == (2, 2)
    assert pr.synthesize(path, 9, 0.5).availability == pytest.approx(1 / 2)
    assert pr.synthesize(path, 9, 0.5, control="halt", verify=True).availability == pytest.approx(4 / 5)
    assert pr.synthesize(path, 9, 0.5, control="halt", payoff="fee").availability == pytest.approx(2 * 4 / 5)


def test_the_lumps_that_prism_writes_for_a_ctmc_are_not_trusted(tmp_path):
    with pytest.raises(pr.InputError, match="cannot be the cost"):
        pr.synthesize(race(tmp_path, "PRISM"), 9, 0.5, cost="fee")
    with pytest.warns(pr.ResilienceWarning, match="PRISM scales"):
        pr.synthesize(race(tmp_path, "PRISM"), 9, 0.5, payoff="fee")
