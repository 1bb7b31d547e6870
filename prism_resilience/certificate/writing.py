"""Puts a certificate together, and runs the checker's own proof on it."""

import json
from contextlib import suppress
from fractions import Fraction
from functools import partial
from math import inf
from pathlib import Path

import numpy as np

from prism_resilience.certificate import FILES, check
from prism_resilience.certificate.bounding import Bounding, hopeless_rounds
from prism_resilience.certificate.free_values import Recorder
from prism_resilience.certificate.instance import Instance
from prism_resilience.certificate.pooling import pooled_witness
from prism_resilience.certificate.scheduling import Achievement, stated
from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath, writing, writing_bytes
from prism_resilience.numeric.arithmetic import number
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.synthesis.witness import LazyDual

_MARGIN = Fraction(2, 5)
"""Of the tolerance, what gains are raised by. It leaves each step room for rounding."""


def certificate_of(
    instance: Instance, claim: check.Json, scheduler: Scheduler | None, dual: LazyDual | None = None
) -> check.Json:
    """Raises `NotProven` unless the checker accepts it."""
    model = instance.model
    recorder = Recorder(model)
    margin = instance.number(0 if instance.exact else _MARGIN * check.stated(claim, "tolerance"))
    witness: check.Json = {}
    certificate: check.Json = {
        "version": check.VERSION,
        "claim": claim,
        "arithmetic": "fractions" if instance.exact else "doubles",
        "states": {name: values.tolist() for name, values in model.variables.items()},
        "scheduler": scheduler and stated(instance, scheduler),
        "witness": witness,
    }
    if scheduler:
        achievement = Achievement(instance, scheduler)
        witness |= achievement.bounds(margin)
        if model.pooled:
            given = check.GivenScheduler(model, certificate["scheduler"])
            witness["shares"] = [achievement.share(each) for each in _shortfalls(recorder, given, claim)]
    if not scheduler or claim["upper_bound"] is not None:
        upper_bound = instance.number(check.stated(claim, "upper_bound")) if scheduler else None
        witness["hopeless"], anyone = hopeless_rounds(instance, recorder)
        if anyone.exists and model.pooled:
            witness["best"] = pooled_witness(instance, anyone, upper_bound, margin if scheduler else 0 * margin)
        elif anyone.exists and upper_bound is not None:
            witness["best"] = _best(Bounding(instance, recorder, anyone), recorder, anyone, dual, upper_bound, margin)
    recorder.recorded.clear()
    recorder.prove(certificate)
    witness["free_values"] = [None if each == inf else each for part in recorder.recorded for each in part.tolist()]
    return certificate


def _best(
    bounding: Bounding,
    prover: check.Prover,
    anyone: check.AnyScheduler,
    dual: LazyDual | None,
    upper_bound: Number,
    margin: Number,
) -> check.Json:
    """From the engine's own witness. Where that leaves out what the checker asks for, the per-error engine steps in."""
    if dual:
        with suppress(check.NotProven):
            witness = bounding.witness(dual(), upper_bound, margin)
            if min(prover.bound(anyone, prover.model.payoff, witness)) <= upper_bound + 2 * margin:
                return witness
    return bounding.witness(None, upper_bound, margin)


def _shortfalls(prover: check.Prover, scheduler: check.GivenScheduler, claim: check.Json) -> list[check.Array]:
    """Per requirement and node, by how much the chance of a repair on time is below the threshold."""
    model = prover.model
    errors = scheduler.errors
    thresholds = check.loosened(model, check.stated(claim, "threshold_tolerance"))
    shortfalls = []
    for against in -np.eye(len(thresholds), dtype=int).astype(model.payoff.dtype):
        shortfall = np.zeros(2 * model.n, model.payoff.dtype)
        shortfall[errors] = prover.repairs(scheduler, errors, np.tile(against, (len(errors), 1)), thresholds=thresholds)
        shortfalls.append(shortfall)
    return shortfalls


def write_certificate(certificate: check.Json, folder: AnyPath) -> None:
    """The claim comes first, and is laid out for people."""
    try:
        Path(folder).mkdir(exist_ok=True)
    except OSError as failure:
        raise InputError(f"{folder}: cannot make the folder: {failure.strerror}") from None
    compact = partial(json.dumps, default=_text, separators=(",", ":"))
    readable = partial(json.dumps, default=_text, indent=2)
    entries = [f'"{key}": {(readable if key == "claim" else compact)(value)}' for key, value in certificate.items()]
    with writing(Path(folder, FILES[0])) as file:
        file.write("{\n" + ",\n".join(entries) + "\n}\n")
    with writing_bytes(Path(folder, FILES[1])) as program:
        program.write(Path(check.__file__).read_bytes())


def _text(value: Fraction) -> str:
    """Python itself refuses to write integers of some thousand digits."""
    return str(number(value, exact=True) if max(abs(value.numerator), value.denominator) > 10**100 else value)
