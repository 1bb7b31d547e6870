"""Packed models are read, and those that are too large are refused before they are unpacked."""

import bz2
import gzip
import lzma
import tarfile

import pytest

import prism_resilience as pr
from prism_resilience.sources import unpacking
from tests.sources.formats import MODELS, translated
from tests.sources.test_listed import DRN, written

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

PACKERS = [bytes, gzip.compress, lzma.compress, bz2.compress]


@pytest.mark.parametrize("extension", ["gz", "xz"])
def test_a_drn_file_in_a_tar_archive_is_read_as_storm_packs_it(tmp_path, extension):
    with tarfile.open(tmp_path / f"model.drn.{extension}", f"w:{extension}") as archive:
        archive.add(written(tmp_path, DRN), "model.drn")
    assert pr.load(tmp_path / f"model.drn.{extension}").transitions == 7
    with pytest.raises(pr.LimitError, match="its header says 5"):
        pr.load(tmp_path / f"model.drn.{extension}", max_states=3)


@pytest.mark.parametrize("pack", PACKERS)
def test_a_header_with_too_many_states_is_refused_before_the_rest_is_read(tmp_path, pack):
    assert pr.load(written(tmp_path, pack(DRN.encode())), max_states=5).states == 4
    with pytest.raises(pr.LimitError, match="more than 10,000,000 states: its header says 50,000,000"):
        pr.load(written(tmp_path, pack(DRN.replace("\n5\n", "\n50000000\n").encode())))


def test_the_index_of_a_umb_archive_shows_too_many_states(tmp_path):
    with pytest.raises(pr.LimitError, match="its header says"):
        pr.load(translated(written(tmp_path, MODELS["mdp"], "model.prism"), "umb"), max_states=2)


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_file_is_refused_by_how_its_start_expands(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(unpacking, "_SAMPLE", 2 * unpacking.PIECE)
    filling = pack(b"// nothing\n" * 100_000)
    with pytest.raises(pr.LimitError, match="how its start unpacks"):
        pr.load(written(tmp_path, pack(DRN.encode()) + filling * 20_000))


def test_an_archive_is_refused_by_the_size_that_it_states(tmp_path):
    member = tarfile.TarInfo("branch-to-target.bin")
    member.size = 5 * 10**9
    with pytest.raises(pr.LimitError, match="larger than the limit of 4000 MB"):
        pr.load(written(tmp_path, gzip.compress(member.tobuf() + bytes(10_000))))


@pytest.mark.parametrize("text", [MODELS["mdp"], MODELS["mdp"].replace("\n", " "), '{"jani-version": 1}' + " " * 999])
def test_the_text_of_a_model_is_not_taken_for_a_file_name(text):
    with pytest.raises(pr.InputError, match="Write it to a file first") as refusal:
        pr.load(text)
    assert len(str(refusal.value)) < 250
