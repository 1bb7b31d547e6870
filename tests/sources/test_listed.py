"""What is special to DRN, UMB and stormpy models, and their refusals."""

import gzip
import io
import json
import lzma
import tarfile
from fractions import Fraction

import pytest
import stormpy

import prism_resilience as pr
from prism_resilience import loading
from tests.sources.formats import MODELS, translated

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

# State 1 is never reached, state 2 names its target twice, and state 4 has no choice.
DRN = """// by hand
@type: MDP
@parameters

@reward_models
cost
@nr_states
5
@model
state 0 [0] init operational
\taction 0 [0]
\t\t0 : 2/3
\t\t2 : 1/3
state 1 [0] operational
\taction 0 [0]
\t\t1 : 1
state 2 [1] error
\taction go [0]
\t\t0 : 0.25
\t\t0 : 0.25
\t\t2 : 0
\t\t3 : 0.5
\taction go [0]
\t\t4 : 1
state 3 [0.5] "being mended"
\taction 0 [0]
\t\t0 : 1
state 4 [0]
"""


def written(tmp_path, content, name="model.drn"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def test_only_the_reachable_part_counts_and_states_keep_their_numbers(tmp_path):
    model = loading.load(written(tmp_path, DRN))
    assert model.space.values["state"].tolist() == [0, 2, 3, 4]
    assert (len(model.space.action), len(model.space.mdp.target)) == (5, 7)
    assert list(model.program.labels) == ["operational", "error", "being mended"]


def test_choices_of_one_name_are_told_apart_by_their_place(tmp_path):
    result = pr.synthesize(written(tmp_path, DRN), 1.5, 1, exact=True)
    assert result.availability_exact == Fraction(2, 3)
    assert result.scheduler.controller().choose({"state": 2}) == "go_0"


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(DRN.encode()),
        lzma.compress(DRN.encode()),
        DRN.replace("\n", "\r\n").encode("utf-8-sig"),
        DRN.encode("utf-16"),
        DRN.replace("\n", "  \n"),
        DRN.replace("@reward", "@placeholders\n$0 : 1/3\n@reward").replace("2 : 1/3", "2 : $0"),
    ],
    ids=["gzip", "xz", "windows", "utf-16", "trailing spaces", "placeholder"],
)
def test_the_content_tells_the_format(tmp_path, content):
    assert pr.load(written(tmp_path, content, "model.txt")).transitions == 7


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MDP", "POMDP", r"model.drn:2:1: this is a partially observable MDP"),
        ("MDP", "DTMC", "state 2 has two choices in a dtmc"),
        ("@parameters\n", "@parameters\np q", "parametric"),
        ("2/3", "[0.5, 0.7]", "model.drn:12:3: this is an interval model"),
        ("2/3", "two", "model.drn:12:3: expected a number"),
        ("2/3", "1/3", "state 0 has a choice whose branches sum to 0.66"),
        ("2 : 0\n", "2 : -1\n", "state 2 has a negative probability"),
        ("4 : 1", "5 : 1", "state 2 leads to a state that is not listed"),
        ("state 4 [0]\n", "", "@nr_states is 5, but the file lists 4"),
        ("state 3", "state 7", "expected state 3"),
        (" init", "", "no initial state"),
        ("[0.5]", "[0.5, 1]", "a reward for each of the 1"),
    ],
)
def test_a_wrong_drn_file_is_refused(tmp_path, old, new, message):
    with pytest.raises(pr.InputError, match=message):
        pr.load(written(tmp_path, DRN.replace(old, new)))


@pytest.mark.parametrize(
    ("line", "names"), [(" cost ", ["", "cost"]), ("cost  ", ["cost", ""]), ("cost", ["cost", ""])]
)
def test_a_reward_structure_may_have_no_name(tmp_path, line, names):
    text = DRN.replace("]", ", 0]").replace("\ncost\n", f"\n{line}\n")
    assert [each.name for each in loading.load(written(tmp_path, text)).program.rewards] == names


def test_rounded_probabilities_are_scaled_but_not_taken_for_exact(tmp_path):
    path = written(tmp_path, DRN.replace("2/3", "0.666666").replace("1/3", "0.333333"))
    assert pr.synthesize(path, 1.5, 1).availability == pytest.approx(2 / 3, rel=1e-12)
    with pytest.raises(pr.InputError, match="rounded"):
        pr.load(path, exact=True)


def test_it_has_no_constants_and_a_limit_on_its_states(tmp_path):
    with pytest.raises(pr.InputError, match="no such constant"):
        pr.load(written(tmp_path, DRN), {"N": 1})
    with pytest.raises(pr.LimitError, match="more than 3 states"):
        pr.load(written(tmp_path, DRN), max_states=3)


def changed_umb(tmp_path, change):
    """`change` gets the index and the other files of a UMB archive."""
    with tarfile.open(translated(written(tmp_path, MODELS["mdp"], "model.prism"), "umb")) as archive:
        files = {each.name: archive.extractfile(each).read() for each in archive if each.isfile()}
    index = json.loads(files.pop("index.json"))
    change(index, files)
    with tarfile.open(tmp_path / "changed.umb", "w:xz") as archive:
        for name, content in {"index.json": json.dumps(index).encode(), **files}.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return tmp_path / "changed.umb"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda index, _: index["transition-system"].update({"#players": 2}), "a stochastic game"),
        (lambda index, _: index["transition-system"].update({"#observations": 2}), "partially observable"),
        (lambda index, _: index["transition-system"].update({"time": "stochastic"}), "ctmdp"),
        (lambda index, _: index["transition-system"].update({"#states": 10**6}), "too short"),
        (lambda index, _: index["transition-system"].update({"#branches": 3 * 10**8}), "larger than the limit"),
        (lambda index, _: index.update({"format-version": 2}), "version 2"),
        (lambda _, files: files.pop("branch-to-target.bin"), "branch-to-target.bin' is missing"),
    ],
)
def test_a_wrong_umb_archive_is_refused(tmp_path, change, message):
    with pytest.raises(pr.InputError, match=message):
        pr.load(changed_umb(tmp_path, change))


def test_a_cut_off_archive_is_refused(tmp_path):
    whole = changed_umb(tmp_path, lambda *_: None).read_bytes()
    for content in (whole[:-50], lzma.decompress(whole)[:3000]):
        with pytest.raises(pr.InputError, match="cut off"):
            pr.load(written(tmp_path, content))


def test_a_cost_that_depends_on_the_branch_is_refused_and_such_a_payoff_counts_by_its_mean(tmp_path):
    def on_branches(index, files):
        index["annotations"]["rewards"]["luck"] = {"applies-to": ["branches"], "type": {"type": "int", "size": 8}}
        # The first state's two branches have the probabilities 3/4 and 1/4.
        files["annotations/rewards/luck/branches/values.bin"] = bytes([4, 8] + [0] * 99)

    path = changed_umb(tmp_path, on_branches)
    with pytest.raises(pr.InputError, match="depends on where a step leads"):
        pr.synthesize(path, 2, 0.9, cost="luck")
    found, expected = (pr.synthesize(path, 2, 0.9, payoff=each).availability for each in ("luck", "worn ? 0 : 5"))
    assert found == pytest.approx(expected) and found > 1


def test_other_stormpy_objects_are_refused_by_name(tmp_path):
    text = "dtmc const double p; module m s : bool; [] true -> p : (s'=true) + 1-p : (s'=false); endmodule"
    program = stormpy.parse_prism_program(str(written(tmp_path, text, "model.prism")))
    with pytest.raises(pr.InputError, match="Give a sparse model"):
        pr.load(program)
    with pytest.raises(pr.InputError, match="parametric"):
        pr.load(stormpy.build_model[stormpy.RationalFunction](program))
