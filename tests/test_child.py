import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from prism_resilience.child.calling import ChildTimeout, call
from prism_resilience.child.process import Child, ready
from prism_resilience.errors import InputError, SolverError
from prism_resilience.files import read_text
from prism_resilience.progress import report
from tests.storm import direct


def test_a_child_is_reused():
    assert call(os.getpid) == call(os.getpid) != os.getpid()


def test_a_crash_in_storm_is_an_error_and_the_next_call_works():
    with pytest.raises(SolverError, match=r"Storm crashed \(signal"):
        call(direct.valuations, "mdp module m x : [0..1]; [] true -> (x'=mod(7,0)); endmodule", True)
    assert call(abs, -1) == 1


def test_storms_error_comes_without_its_log(capfd):
    with pytest.raises(SolverError, match=r"Storm failed: .*Parsing error"):
        call(direct.valuations, "mdp module")
    assert capfd.readouterr() == ("", "")


def test_our_own_errors_pass_through(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        call(read_text, tmp_path / "absent")


def test_a_child_past_its_time_limit_is_killed():
    child = call(os.getpid)
    with pytest.raises(ChildTimeout):
        call(time.sleep, 600, seconds=0.05)
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_threads_get_their_own_answers():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda n: call(abs, -n), range(50))) == list(range(50))


def chatter(lines):
    for line in range(lines):
        report(str(line))
    return "done"


def test_progress_that_was_read_ahead_is_not_waited_for():
    child = Child()
    try:
        child.send(chatter, 50, reports=True)
        received = [each.receive() for _ in range(51) for each in ready([child], 60)]
        assert [news.message for news in received[:-1]] == list(map(str, range(50)))
        assert received[-1].result == "done"
        assert ready([child], 0) == []
    finally:
        child.stop()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_busy_child_ends_with_a_script_that_has_no_main_guard(tmp_path, ending):
    script, started = tmp_path / "script.py", tmp_path / "started"
    # Like Storm, this sum never lets go of the interpreter lock.
    work = f"open({str(started)!r}, 'w').close(); sum(range(10**11))"
    script.write_text(
        "import os, signal\nfrom prism_resilience.child.calling import call\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"print(call(os.getpid), flush=True)\ncall(exec, {work!r})\n"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        child = int(parent.stdout.readline())
        while not started.exists() and parent.poll() is None:
            time.sleep(0.01)
        parent.send_signal(ending)
    for _ in range(1000):
        if not is_running(child):
            break
        time.sleep(0.01)
    assert started.exists()
    assert not is_running(child)
