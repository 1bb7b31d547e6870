"""The chain in the unified Markov binary format: a tar archive of little-endian arrays, and an index in JSON."""

import io
import json
import tarfile
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from prism_resilience.export.explicit import LabelledChain, labelled
from prism_resilience.export.heading import heading
from prism_resilience.language.renaming import fresh_name
from prism_resilience.numeric.arithmetic import is_exact
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.memory import Memory

_BOOL = {"type": "bool", "size": 1}
_WIDEST = 2**30


def write_umb(controlled: Controlled, file: BinaryIO) -> None:
    chain = labelled(controlled)
    write_archive(chain, file, _distinct_ints(chain, controlled.memory), " ".join(heading(controlled)))


def _distinct_ints(chain: LabelledChain, memory: Memory) -> dict[str, NDArray[Any]]:
    """The variables as PRISM needs them. It merges states that have the same values, and takes only short ints."""
    given = chain.values(memory)
    taken = set(given)
    values = {}
    for name, column in given.items():
        if column.dtype == bool or (column.dtype.kind == "i" and int(column.max()) - int(column.min()) < _WIDEST):
            values[name] = column
        else:
            # The spent cost is ranked before it is rounded to a double.
            keys = memory.units(chain.chain.situations(chain.origin).spent) if name == memory.spent else column
            values[fresh_name(f"{name}_rank", taken)] = np.unique(keys, return_inverse=True)[1]
    if "on_time" in chain.labels:
        values[fresh_name("repair_on_time", taken)] = chain.labels["on_time"]
    order = np.lexsort(list(values.values()))
    place = np.arange(chain.states)
    differs = np.zeros(chain.states, bool)
    for column in values.values():
        differs[1:] |= column[order[1:]] != column[order[:-1]]
    if not differs[1:].all():
        values[fresh_name("copy", taken)] = copy = np.empty(chain.states, np.int64)
        copy[order] = place - np.maximum.accumulate(place * differs)
    return values


def write_archive(chain: LabelledChain, file: BinaryIO, values: Mapping[str, NDArray[Any]], about: str = "") -> None:
    """`values` are the variables that go with the states, if any."""
    index = json.dumps(_index(chain, values, about), indent=1).encode()
    with tarfile.open(fileobj=file, mode="w") as archive:
        _add(archive, "index.json", index)
        for name, content in _arrays(chain, values):
            _add(archive, f"{name}.bin", content)


def _add(archive: tarfile.TarFile, name: str, content: bytes) -> None:
    member = tarfile.TarInfo(name)
    member.size = len(content)
    archive.addfile(member, io.BytesIO(content))


def _index(chain: LabelledChain, values: Mapping[str, NDArray[Any]], about: str) -> dict[str, Any]:
    def annotation(name: str, kind: dict[str, Any]) -> dict[str, Any]:
        return {"alias": name, "applies-to": ["states"], "type": kind}

    index: dict[str, Any] = {
        "format-version": 1,
        "format-revision": 0,
        "model-data": {"description": about},
        "file-data": {"tool": "prism-resilience"},
        "transition-system": {
            "time": "discrete",
            "#players": 0,
            "#states": chain.states,
            "#initial-states": int(chain.initial.sum()),
            "#choices": chain.states,
            "#choice-actions": 0,
            "#branches": len(chain.steps.column),
            "#branch-actions": 0,
            "#observations": 0,
            "branch-probability-type": _number_type(chain.steps.value),
        },
        "annotations": {
            "aps": {name: annotation(name, _BOOL) for name in chain.labels},
            "rewards": {name: annotation(name, _number_type(reward)) for name, reward in chain.rewards.items()},
        },
    }
    if chain.rates is not None:
        time = "stochastic" if chain.kind == "ctmc" else "urgent-stochastic"
        index["transition-system"] |= {
            "time": time,
            "#players": int(chain.kind == "ma"),
            "exit-rate-type": _number_type(chain.rates),
        }
        for name, lumps in chain.lumps.items():
            both = _number_type(np.concatenate((chain.rewards[name], lumps)))
            index["annotations"]["rewards"][name] |= {"applies-to": ["states", "choices"], "type": both}
    if values:
        variables = [part for name, column in values.items() for part in _variable(name, column)[1]]
        index["valuations"] = {"states": {"unique": True, "classes": [{"variables": variables}]}}
    return index


def _arrays(chain: LabelledChain, values: Mapping[str, NDArray[Any]]) -> Iterator[tuple[str, bytes]]:
    yield "state-is-initial", _bits(chain.initial)
    yield "choice-to-branches", chain.steps.start.astype("<u8").tobytes()
    yield "branch-to-target", chain.steps.column.astype("<u8").tobytes()
    yield "branch-to-probability", _numbers(chain.steps.value)
    for name, holds in chain.labels.items():
        yield f"annotations/aps/{name}/states/values", _bits(holds)
    for name, reward in chain.rewards.items():
        # One type holds for both parts.
        both = _numbers(np.concatenate((reward, chain.lumps[name]))) if chain.lumps else _numbers(reward)
        yield f"annotations/rewards/{name}/states/values", both[: len(both) // 2] if chain.lumps else both
        if chain.lumps:
            yield f"annotations/rewards/{name}/choices/values", both[len(both) // 2 :]
    if chain.rates is not None:
        yield "state-to-exit-rate", _numbers(chain.rates)
        if chain.kind == "ma":
            yield "state-is-markovian", _bits(chain.rates > 0)
    if values:
        records = np.empty(chain.states, [(name, _variable(name, column)[0]) for name, column in values.items()])
        for name, column in values.items():
            records[name] = column
        yield "valuations/states/valuations", records.tobytes()


def _variable(name: str, column: NDArray[Any]) -> tuple[str, list[dict[str, Any]]]:
    """How NumPy stores a variable, and how the index says so."""
    if column.dtype == bool:
        return "u1", [{"name": name, "type": _BOOL}, {"padding": 7}]
    return "<i4", [{"name": name, "type": {"type": "int", "size": 32}}]


def _bits(holds: Mask) -> bytes:
    return np.packbits(np.pad(holds, (0, -len(holds) % 64)), bitorder="little").tobytes()


def _number_type(values: Numbers) -> dict[str, Any]:
    return {"type": "rational", "size": 16 * _width(values)} if is_exact(values) else {"type": "double", "size": 64}


def _width(rationals: Numbers) -> int:
    """The bytes that each numerator and each denominator takes: whole words, with room for a sign."""
    return 8 * (max(int(value.height_bits()) for value in rationals.tolist()) // 64 + 1)


def _numbers(values: Numbers) -> bytes:
    if not is_exact(values):
        return values.astype("<f8", copy=False).tobytes()
    width = _width(values)
    parts = (part for value in values.tolist() for part in (value.numerator, value.denominator))
    return b"".join(int(part).to_bytes(width, "little", signed=True) for part in parts)
