import importlib.util
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import pytest

from prism_resilience.child.calling import dismiss_idle
from prism_resilience.errors import ResilienceWarning, SolverError
from prism_resilience.numeric import indexing, kernels, shipping
from prism_resilience.numeric.compiled import entries, loading, lookup, pool, registry, store
from prism_resilience.numeric.compiled.fingerprint import fingerprint
from prism_resilience.numeric.compiled.signatures import declared
from prism_resilience.progress import listening
from tests.numeric import sample_kernels as sample

SOURCE = '''
from typing import NamedTuple
import numpy as np
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine

FACTOR, UNUSED = 2.0, 7

class Pair(NamedTuple):
    left: float
    right: float

@subroutine
@never_from_the_end
def scaled(values, i):
    """Twice one entry."""
    return Pair(FACTOR * values[i], 0.0).left

@kernel
def total(values, extra=1):
    return scaled(values, 0) + scaled(values[1:], 0) + extra
'''


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Imports a text as the module `sample`, each time from another folder."""
    known = len(registry.kernels)

    def load(text):
        path = tmp_path / str(len(registry.kernels)) / "sample.py"
        path.parent.mkdir()
        path.write_text(text)
        spec = importlib.util.spec_from_file_location("sample", path)
        monkeypatch.setitem(sys.modules, "sample", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module

    yield load
    del registry.kernels[known:]


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("\nFACTOR", "\n\n# Moved down.\nFACTOR", False),
        ("Twice one", "Double an", False),
        ("2.0, 7", "2.0, 8", False),
        ("2.0, 7", "3.0, 7", True),
        ('"""Twice one entry."""', "", False),
        ("FACTOR * ", "FACTOR + ", True),
        ("0.0).left", "0.5).left", True),
        ("values[1:]", "values[2:]", True),
        ("left: float\n    right", "right: float\n    left", True),
        ("@never_from_the_end\n", "", True),
    ],
)
def test_a_kernel_is_named_by_what_it_can_reach(imported, old, new, matters):
    before = fingerprint(imported(SOURCE).total.__wrapped__)
    after = fingerprint(imported(SOURCE.replace(old, new)).total.__wrapped__)
    assert old in SOURCE and (before != after) == matters


def test_kernels_have_the_same_names_without_docstrings_and_assertions():
    code = "from prism_resilience.numeric.compiled.pool import all_jobs; print(*(job.name for job in all_jobs()))"
    done = python("-OO", "-c", code)
    assert set(done.stdout.split()) == {job.name for job in pool.all_jobs()}, done.stderr


def test_a_dropped_docstring_does_not_rename_a_function_that_handles_exceptions():
    source = "def first(a):\n 'Or zero.'\n try:\n  return a[0]\n except Exception:\n  return 0"
    names = set()
    for level in (0, 2):
        module = {"__name__": "sample"}
        exec(compile(source, "sample.py", "exec", optimize=level), module)
        names.add(fingerprint(module["first"]))
    assert len(names) == 1


def python(*arguments, **settings):
    command = [sys.executable, *arguments]
    root = Path(__file__).parents[2]
    return subprocess.run(command, env=os.environ | settings, cwd=root, capture_output=True, text=True)


def test_a_file_edited_after_its_import_is_not_compiled_in_its_place(imported):
    module = imported(SOURCE)
    with open(module.__file__, "w") as file:  # noqa: PTH123
        file.write(SOURCE.replace("FACTOR * ", "FACTOR + 10 * "))
    assert indexing.as_compiled(module.scaled)(np.ones(1), 0) == 2


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Stands for a new process that knows only the sample kernels. Gives the notices that it has shown."""

    def start(cache=tmp_path / "cache"):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
        monkeypatch.setattr(kernels, "_lookups", [])
        notices.clear()
        return notices

    notices = []
    monkeypatch.setattr(lookup, "all_jobs", list)
    monkeypatch.setattr(store, "SHIPPED", tmp_path / "shipped")
    with listening(lambda news: news.notice and notices.append(news.message)):
        yield start


def test_every_kernel_of_the_package_compiles_for_its_annotations():
    kernels.compile_all()
    found = store.Store(store.default_folder())
    assert len(jobs := pool.all_jobs()) > 30
    assert all(entries.read_entry(found, job.name, entries.this_processor()) for job in jobs)


def test_values_cross_to_machine_code_and_back_as_in_the_interpreter(compiled):
    check_values()


def check_values():
    grid = np.arange(6.0).reshape(2, 3)
    bits = np.array([7, 65535], np.uint16)
    for flag in (None, True, False):
        given = sample.Parcel(grid[:, ::2], bits, flag, -3)
        ours = sample.repack(given, 2)
        theirs = sample.repack.__wrapped__(given, 2)
        assert type(ours[0]) is sample.Parcel
        np.testing.assert_equal(ours, theirs)
        assert np.shares_memory(ours[0].bits, bits)


def test_errors_and_calls_back_into_python_cross_too(compiled):
    check_errors_and_calls_back()


def check_errors_and_calls_back():
    assert sample.relay(np.array([1.0, 2.0])).tolist() == [2, 4]
    with pytest.raises(KeyError, match="from Python"):
        sample.relay(np.array([0.0]))
    with pytest.raises(ValueError, match="from the kernel"):
        sample.relay(np.array([-1.0]))


def test_memory_from_a_kernel_is_given_back(compiled):
    values = np.ones(5_000_000)
    process = psutil.Process()
    sample.relay(values)
    before = process.memory_info().rss
    for _ in range(8):
        sample.relay(values)
    assert process.memory_info().rss - before < 2 * values.nbytes


def test_a_damaged_or_unwritable_cache_is_rebuilt_or_done_without(compiled, fresh):
    for damaged in (None, "doubled-*", f"doubled.*.{entries.this_processor()}"):
        notices = fresh()
        for path in store.default_folder().glob(damaged or "none"):
            path.write_bytes(path.read_bytes()[:-10])
        assert (sample.doubled(np.ones(3)), notices) == (6, [lookup.NOTICE])
    notices = fresh()
    assert (sample.doubled(np.ones(3)), notices) == (6, [])
    fresh(path / "no folder")
    assert sample.doubled(np.ones(3)) == 6


@pytest.mark.parametrize("vectors", ["1", "0"])
def test_what_a_wheel_ships_needs_neither_cache_nor_numba(vectors, tmp_path):
    function = sample.doubled.__wrapped__
    shipping.ship([pool.job_for(function, declared(function))], tmp_path / "shipped")
    code = (
        "import pathlib, sys, numpy; from prism_resilience.numeric.compiled import store;"
        "from tests.numeric.sample_kernels import doubled; store.SHIPPED = pathlib.Path(sys.argv[1]);"
        "print(doubled(numpy.ones(10**5)), 'numba' in sys.modules)"
    )
    done = python("-c", code, tmp_path / "shipped", NUMBA_CACHE_DIR=str(tmp_path / "cache"), NUMBA_ENABLE_AVX=vectors)
    assert (done.stdout, (tmp_path / "cache").exists()) == ("200000.0 False\n", False), done.stderr


def test_what_the_interpreter_finishes_sooner_does_not_wait(fresh, monkeypatch):
    monkeypatch.setattr(kernels._Interpreter, "seconds", [0.5])
    notices = fresh()
    assert (sample.doubled(np.ones(4000)), notices) == (8000, [])
    assert not store.default_folder().exists()


def test_a_longer_run_has_what_it_uses_compiled_meanwhile(fresh, monkeypatch):
    monkeypatch.setattr(kernels._Interpreter, "seconds", [2.0])
    monkeypatch.setattr(kernels, "cores", lambda: 2)
    monkeypatch.setattr(lookup, "all_jobs", None)
    notices = fresh()
    function = sample.doubled.__wrapped__
    assert (sample.doubled(np.ones(4000)), notices) == (8000, [])
    kernels._lookup()._background.wait()
    assert kernels._lookup().available(function, declared(function)) is not None


def fail(*_):
    raise SolverError("out of order")


def is_interpreted(kernel):
    function = kernel.__wrapped__
    return kernels._lookup().available(function, declared(function)) is function


def test_plain_numba_takes_over_from_a_compiler_that_meets_another_numba(compiled, fresh, monkeypatch):
    notices = fresh()
    # A child that waits may have patched Numba already.
    dismiss_idle()
    monkeypatch.setattr(pool, "_compile_jobs", sample.compile_without_a_private_part)
    with pytest.warns(ResilienceWarning, match="Plain Numba takes over.*doubled.*_call_incref_decref") as warned:
        assert sample.doubled(np.ones(3)) == 6
        assert sample.doubled(np.ones(3), 3) == 9
    assert len(warned) == 1
    assert notices == [lookup.NOTICE]
    assert not is_interpreted(sample.doubled)


def test_plain_numba_runs_every_kind_of_kernel_and_the_user_is_warned_once(compiled, fresh, monkeypatch):
    fresh()
    monkeypatch.setattr(pool, "call", fail)
    with pytest.warns(ResilienceWarning, match="Plain Numba takes over.*out of order") as warned:
        check_values()
        check_errors_and_calls_back()
        assert sample.sum_of_lanes(np.arange(10.0), 2) == 2 + 3 + 4
    assert len(warned) == 1
    assert not any(map(is_interpreted, (sample.relay, sample.sum_of_lanes)))


def test_plain_numba_takes_over_from_a_loader_that_fails(compiled, monkeypatch):
    monkeypatch.setattr(kernels, "_lookups", [])
    monkeypatch.setattr(lookup, "all_jobs", list)
    monkeypatch.setattr(loading, "_engine", fail)
    with pytest.warns(ResilienceWarning, match="Plain Numba takes over.*out of order") as warned:
        assert sample.doubled(np.ones(3)) == 6
    assert len(warned) == 1
    assert not is_interpreted(sample.doubled)


def test_without_llvm_and_numba_kernels_are_interpreted():
    code = (
        "import sys, numpy; sys.modules['llvmlite'] = None; from prism_resilience.numeric import kernels;"
        "from tests.numeric.sample_kernels import doubled; kernels.load_linker(); print(doubled(numpy.ones(300_000)))"
    )
    done = python("-c", code)
    assert done.stdout == "600000.0\n", done.stderr
    assert "large runs are interpreted" in done.stderr


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_what_we_patch_has_an_upper_limit_that_admits_the_installed_version(name):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (requirement,) = (each for each in project["dependencies"] if each.startswith(name))
    lowest, cap = map(int, re.fullmatch(rf"{name}>=0\.(\d+),<0\.(\d+)", requirement).groups())
    installed = int(version(name).split(".")[1])
    assert lowest <= installed < cap
