import subprocess
import sys

from tests.cli.running import run


def test_the_verbs_keep_their_descriptions_without_docstrings():
    stripped = subprocess.run(
        [sys.executable, "-OO", "-m", "prism_resilience", "--help"], capture_output=True, text=True, check=True
    )
    assert "Find the optimal resilient scheduler" in stripped.stdout
    assert stripped.stdout.split() == run("--help").out.split()
