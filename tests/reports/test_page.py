"""Plots, and the reports in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience.analysis.repair_cost import repair_cost
from prism_resilience.api.scheduler import controlled_by
from tests.api.models import GAMBLE, ODDS, model_file
from tests.cli.running import PAPER, SERVER, run

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

HOSTILE = "<img src=x onerror=alert(1)> $_{.prism"
PROBE = """<script>addEventListener("load", () => { document.title = JSON.stringify({
    heading: document.querySelector("h1").textContent,
    text: document.body.innerText,
    drawn: [...document.images].map(image => image.naturalWidth > 0),
    sources: [...document.querySelectorAll("[src], [href]")].map(each => (each.src || each.href).slice(0, 5)),
    scripts: document.scripts.length - 1,
    overflows: document.documentElement.scrollWidth > innerWidth,
}) })</script>"""


def in_browser(page):
    """What headless Chromium makes of the page, in a narrow window."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    probed = page.with_name("probed.html")
    probed.write_text(page.read_text("utf-8") + PROBE, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=500,900 --dump-dom"
    flags += " --no-sandbox" if os.geteuid() == 0 else ""
    command = [browser, *flags.split(), f"--user-data-dir={page.parent / 'profile'}", probed.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert (seen["drawn"], seen["sources"]) == ([True, True], ["data:", "data:"])
    assert (seen["heading"], seen["scripts"], seen["overflows"]) == (HOSTILE, 0, False)
    return " ".join(seen["text"].split())


@pytest.fixture
def hostile(tmp_path):
    return model_file(tmp_path, PAPER.read_text() + "// </pre><script>alert(1)</script>", HOSTILE)


def test_the_report_of_a_synthesis(tmp_path, hostile):
    assert run("synthesize", hostile, "-R", 2, "-p", 0.8, "--report", tmp_path / "report.html").status == 0
    text = in_browser(tmp_path / "report.html")
    assert "at most R = 2 with probability at least p = 0.8" in text
    assert "Availability (payoff, not uptime) 0.9 With no requirement 1 Price of resilience 10%" in text
    assert "s is 2 and spent so far exactly 1: beta with chance 0.8, else alpha" in text


def test_the_report_of_a_sweep(tmp_path, hostile):
    assert run("sweep", hostile, "-R", "0:2", "-p", "0.5,0.8", "--report", tmp_path / "report.html").status == 0
    text = in_browser(tmp_path / "report.html")
    assert "at 4 of 6 points" in text
    assert "about the point R=1, p=0.8. Availability (payoff, not uptime) 0.4" in text


def test_the_report_of_a_no_shows_what_stands_in_the_way(tmp_path):
    page = tmp_path / "report.html"
    assert run("synthesize", model_file(tmp_path, GAMBLE), "-R", 2, "-p", 0.99, "--report", page).status == 1
    assert "on time with probability at most 0.75" in page.read_text()


def test_a_model_without_errors_has_a_report(tmp_path):
    pr.write_report(pr.synthesize(PAPER, 0, 1, error="false", exact=True), tmp_path / "report.html")
    assert "reaches no error" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("exact", [False, True])
def test_repair_costs_follow_the_geometric_distribution(tmp_path, exact):
    result = pr.synthesize(model_file(tmp_path, GAMBLE), 1.7, 0.5, cost="s=2 ? 0.5 : 0", exact=exact)
    costs = repair_cost(controlled_by(result.scheduler))
    assert (list(costs.cost), list(costs.chance), costs.late) == ([0.5, 1, 1.5], [1 / 2, 1 / 4, 1 / 8], 1 / 8)


def test_repair_costs_add_up_to_the_worst_chance_of_being_on_time():
    result = pr.synthesize(pr.load(SERVER, {"W": 4, "Q": 6}), 8, 0.99)
    costs = repair_cost(controlled_by(result.scheduler))
    assert (costs.chance.sum(), costs.late) == pytest.approx((0.99, 0.01))


@pytest.fixture(scope="module")
def odds(tmp_path_factory):
    model = model_file(tmp_path_factory.mktemp("odds"), ODDS)
    return pr.sweep(model, "1,3", "0.2:0.2:1", constants={"q": "0.25,0.5"})


def test_the_plot_shows_the_points_the_unconstrained_optimum_and_the_true_border(odds):
    curves, bars = odds.plot().axes[2:]
    assert curves.get_title() == "q = 0.5"
    lines = {line.get_label(): line.get_ydata() for line in curves.lines}
    np.testing.assert_allclose(lines["R = 1"], [0.25, 0.25, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(lines["R = 3"], [0.25, 0.25, 0.25, 0.25, np.nan])
    np.testing.assert_allclose(lines["unconstrained"], 0.25)
    assert [bar.get_x() for bar in bars.patches if bar.get_hatch()] == pytest.approx([0.5, 0.875])


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")])
def test_the_extension_picks_the_format(tmp_path, odds, name, start):
    odds.plot(tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_notebook_shows_the_plot_and_the_table(odds):
    shown = odds._repr_html_()
    assert shown.startswith("<img")
    assert "<td>0.5</td><td>3</td><td>0.25</td>" in shown
