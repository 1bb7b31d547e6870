"""What can be shown of other systems on this one, by taking away what they lack."""

import subprocess
import sys
from pathlib import Path

SAMPLE = Path(__file__).parent / "scheduler" / "samples" / "paper-v1.json"
AS_ON_WINDOWS = """
import os, select, signal, subprocess, sys, numpy.random, psutil, click
del os.register_at_fork, os.fork, os.sched_getaffinity, select.poll
del signal.SIGHUP, signal.SIGKILL, signal.SIGPROF, signal.SIGIO, signal.setitimer
sys.modules.update(fcntl=None, resource=None, stormpy=None)
import prism_resilience as pr
from prism_resilience import cli
[getattr(pr, name) for name in pr.__all__]
sys.platform = "win32"
controller = pr.Controller.load(sys.argv[1])
print([controller.choose({"s": s}) for s in range(3)][-1], flush=True)
sys.argv[1:] = ["build", "any.prism"]
cli.main()
"""


def test_without_what_windows_lacks_a_controller_runs_and_the_rest_says_why_not():
    done = subprocess.run([sys.executable, "-c", AS_ON_WINDOWS, SAMPLE], capture_output=True, text=True, check=False)
    assert (done.stdout, done.returncode) == ("beta\n", 2), done.stderr
    assert "This needs Storm" in done.stderr
