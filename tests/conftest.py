from collections import Counter

import pytest

from prism_resilience.numeric import indexing, kernels
from prism_resilience.numeric.compiled.signatures import TupleType, actual, declared


@pytest.fixture(autouse=True)
def as_annotated(monkeypatch):
    """Kernels are compiled ahead for their annotations. A call with other types would make a user wait."""
    seen = Counter()
    wrong = set()
    interpret = kernels._interpret
    compiled = kernels._compiled

    def note(function, signature):
        if function.__module__.startswith("prism_resilience."):
            wrong.update(_differences(signature, declared(function), function.__name__))

    def interpreting(function, arguments, timed):
        if timed and not kernels._interpreter.busy and seen[function] < 3:
            seen[function] += 1
            note(function, actual(kernels._with_defaults(function, arguments), declared(function)))
        return interpret(function, arguments, timed)

    def compiling(function, signature, length):
        note(function, signature)
        return compiled(function, signature, length)

    monkeypatch.setattr(kernels, "_interpret", interpreting)
    monkeypatch.setattr(kernels, "_compiled", compiling)
    # A long array is meant to test the machine code.
    monkeypatch.setattr(kernels, "WAIT_FROM", kernels.PATIENT_UP_TO)
    yield
    assert not wrong


def _differences(given, expected, place):
    if isinstance(given, TupleType) and isinstance(expected, TupleType) and given.python_class is expected.python_class:
        names = getattr(given.python_class, "_fields", range(len(given.parts)))
        for name, *pair in zip(names, given.parts, expected.parts, strict=True):
            yield from _differences(*pair, f"{place}.{name}")
    elif given != expected:
        yield f"{place} is given {given}, and annotated as {expected}"


@pytest.fixture(params=[False, True], ids=["float", "exact"])
def exact(request):
    """Runs a test over both kinds of number."""
    return request.param


@pytest.fixture
def compiled(monkeypatch):
    """Compiles the kernels even for small input, which would be interpreted."""
    monkeypatch.setattr(kernels, "COMPILE_FROM", 0)
    monkeypatch.setattr(kernels, "PATIENT_UP_TO", 0)
    monkeypatch.setattr(kernels, "WAIT_FROM", 0)


@pytest.fixture
def unsigned(monkeypatch):
    """Interprets kernels with the unsigned indices that they are compiled with, so that a negative one is an error."""
    for function in indexing.marked:
        monkeypatch.setattr(function, "__code__", indexing.as_compiled(function).__code__)
