"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from tests.cli.running import run

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(ROOT.glob("case_studies/*/README.md"))]


@pytest.mark.parametrize(
    "page",
    [
        "../README.md",
        "certificates.md",
        "command.md",
        "continuous-time.md",
        "durations.md",
        "estimates.md",
        "modelling.md",
        "phases.md",
        "promises.md",
        "python.md",
        "runbooks.md",
        "schedulers.md",
        "sweeps.md",
        "tutorial.md",
    ],
)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [run("examples", study).status for study in ("paper", "server")] == [0, 0]
    blocks = re.findall(r"```(console|python|prism|toml)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    assert blocks
    names = {}
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        elif language in ("prism", "toml"):
            # The first line names the file. A further block with that name adds to it.
            with Path(block.split()[1].rstrip(",")).open("a") as file:
                file.write(block)
        elif block.startswith("$ tail -n "):
            command, *shown = block.splitlines()
            count, name = command.split()[3:]
            assert Path(name).read_text().splitlines()[-int(count) :] == shown
        else:
            command, _, shown = block.partition("\n")
            assert run(*shlex.split(command)[2:]).out == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        file = page.parent / (target or page.name)
        assert file.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
