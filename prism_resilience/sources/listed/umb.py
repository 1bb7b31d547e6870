"""The unified Markov binary format: a tar archive of little-endian arrays, and an index in JSON.

The arrays are read by NumPy as they lie. The format's own library makes a Python object of each entry.
An array that is all zero may be left out.
"""

import json
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.operations import Array
from prism_resilience.language.tokens import OTHER_MODEL_TYPES
from prism_resilience.numeric.arrays import Ints, Mask, owners
from prism_resilience.sources.listed.listing import ListedNumbers, Listing, Reward
from prism_resilience.sources.listed.rounding import DOUBLE_DIGITS
from prism_resilience.sources.unpacking import Archive

_KINDS = {
    ("discrete", 0): "dtmc",
    ("discrete", 1): "mdp",
    ("stochastic", 0): "ctmc",
    ("urgent-stochastic", 0): "ma",
    ("urgent-stochastic", 1): "ma",
}


def read_umb(name: str, files: Archive) -> Listing:
    try:
        return _UmbReader(name, files).listing()
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, KeyError, IndexError, ArithmeticError) as problem:
        what = f"{problem} is missing" if isinstance(problem, KeyError) else str(problem)
        raise InputError(f"{name}: this UMB archive is cut off or damaged: {what}") from None


class _UmbReader:
    def __init__(self, name: str, files: Archive) -> None:
        self._name = name
        self._files = files
        self._index = json.loads(files["index.json"].decode("utf-8-sig"))
        if (version := self._index["format-version"]) != 1:
            raise InputError(f"{name}: this is version {version} of UMB, and only version 1 can be read")
        self._system = self._index["transition-system"]
        self._count = {each: int(self._system[f"#{each}"]) for each in ("states", "choices", "branches")}

    def listing(self) -> Listing:
        kind = self._kind()
        states, choices, branches = self._count.values()
        initial = self._bits("state-is-initial", states)
        if states > 1 and branches and "branch-to-target.bin" not in self._files:
            raise KeyError("branch-to-target.bin")
        target = self._array("branch-to-target", "<i8", branches)
        timed = self._bits("state-is-markovian", states) if kind == "ma" else np.ones(states, bool)
        exit_rate = None
        if kind in ("ctmc", "ma"):
            exit_rate = self._amounts("state-to-exit-rate", self._system["exit-rate-type"], states, only=timed)
        action, action_names = self._actions("choices")
        branch_action = None
        if kind == "ctmc" and self._system.get("#branch-actions"):
            branch_action, action_names = self._actions("branches")
            action = np.zeros(choices, np.int64)
        rewards = list(self._annotations("rewards"))
        listing = Listing(
            name=self._name,
            kind=kind,
            choice_start=self._offsets("state-to-choices", states, choices),
            branch_start=self._offsets("choice-to-branches", choices, branches),
            target=target,
            weight=self._amounts("branch-to-probability", self._system["branch-probability-type"], branches),
            exit_rate=exit_rate,
            initial=initial,
            action=action,
            action_names=action_names,
            values=dict(self._variables()),
            labels={
                name: self._bits(f"{folder}/states/values", states)
                for name, folder, about in self._annotations("aps")
                if "states" in about["applies-to"]
            },
            rewards={name: self._reward(folder, about) for name, folder, about in rewards},
            digits=DOUBLE_DIGITS if all(about["type"]["type"] != "rational" for *_, about in rewards) else None,
            branch_action=branch_action,
            by_prism="prism" in str(self._index.get("file-data", {}).get("tool")).lower().split(),
        )
        if kind == "ma" and exit_rate is not None:
            state = owners(listing.choice_start)[owners(listing.branch_start)]
            if (stuck := (timed & ~exit_rate.nonzero)[state] & (target != state)).any():
                raise listing.fault(int(state[stuck.argmax()]), "is Markovian and leads on, but its exit rate is 0")
        return listing

    def _actions(self, entity: str) -> tuple[Ints, list[str]]:
        """Per choice or branch its action, and their names."""
        action = self._array(f"actions/{entity}/values", "<u4", self._count[entity]).astype(np.int64)
        names = self._strings(f"actions/{entity}")
        if not names:
            return np.zeros_like(action), [""]
        if action.max(initial=0) >= len(names):
            raise ValueError(f"one of the {entity} has an action without a name")
        return action, names

    def _kind(self) -> str:
        time, players = self._system["time"], self._system["#players"]
        if self._system.get("#observations"):
            what = OTHER_MODEL_TYPES["pomdp"]
        elif "branch-probability-type" not in self._system:
            what = OTHER_MODEL_TYPES["lts"]
        elif "interval" in self._system["branch-probability-type"]["type"]:
            what = "an interval model"
        elif (time, players) in _KINDS:
            return _KINDS[time, players]
        else:
            what = OTHER_MODEL_TYPES["smg" if players > 1 else "ctmdp"]
        raise InputError(f"{self._name}: this is {what}. Only mdp, dtmc, ctmc and ma models can be read.")

    def _annotations(self, group: str) -> Iterator[tuple[str, str, Any]]:
        for key, about in self._index.get("annotations", {}).get(group, {}).items():
            yield str(about.get("alias") or key), f"annotations/{group}/{key}", about

    def _reward(self, folder: str, about: Any) -> Reward:
        if about.get("probability-type"):
            raise InputError(f"{self._name}: the rewards in {folder} are random, which is not supported")
        parts = about["applies-to"]
        return Reward(
            **{each: self._amounts(f"{folder}/{each}/values", about["type"], self._count[each]) for each in parts}
        )

    def _array(self, name: str, kind: str, count: int) -> Array:
        content = self._files.get(f"{name}.bin")
        if content is None:
            return np.zeros(count, kind)
        if not 0 <= count * np.dtype(kind).itemsize <= len(content):
            raise ValueError(f"{name}.bin is too short")
        return np.frombuffer(content, kind, count).copy()

    def _bits(self, name: str, count: int) -> Mask:
        return np.unpackbits(self._array(name, "u1", -(-count // 8)), count=count, bitorder="little").astype(bool)

    def _offsets(self, name: str, rows: int, entries: int) -> Ints:
        """The file is left out where each row has one entry."""
        is_there = f"{name}.bin" in self._files
        if not is_there and rows != entries:
            raise KeyError(f"{name}.bin")
        start = self._array(name, "<i8", rows + 1) if is_there else np.arange(rows + 1)
        if start[0] != 0 or start[-1] != entries or (np.diff(start) < 0).any():
            raise ValueError(f"{name}.bin does not ascend from 0 to {entries:,}")
        return start

    def _strings(self, folder: str) -> list[str]:
        if f"{folder}/strings.bin" not in self._files:
            return []
        text = self._files[f"{folder}/strings.bin"]
        start = self._files[f"{folder}/string-mapping.bin"]
        return [text[first:end].decode() for first, end in pairwise(np.frombuffer(start, "<i8").tolist())]

    def _amounts(self, name: str, kind: Any, count: int, only: Mask | None = None) -> ListedNumbers:
        """Outside `only` they are 0, whatever the file holds there."""
        if f"{name}.bin" not in self._files:
            return ListedNumbers(np.zeros(1), np.zeros(count, np.int64))
        size = kind.get("size", 128 if kind["type"] == "rational" else 64) // 8
        if kind["type"] == "rational":
            records = self._array(name, f"V{size}", count)
            if only is not None:
                records[~only] = np.void(bytes(size // 2) + (1).to_bytes(size // 2, "little"))
            distinct, which = np.unique(records, return_inverse=True)
            parts = ((each[: size // 2], each[size // 2 :]) for each in distinct.tolist())
            exact = [Fraction(int.from_bytes(a, "little", signed=True), int.from_bytes(b, "little")) for a, b in parts]
            return ListedNumbers(np.array(exact, object), which)
        if kind["type"] not in ("double", "int", "uint"):
            raise InputError(f"{self._name}: {name}.bin has numbers of the type {kind['type']}, which is not supported")
        values = self._array(name, f"<{'f' if kind['type'] == 'double' else kind['type'][0]}{size}", count)
        if only is not None:
            values[~only] = 0
        if not np.isfinite(values).all():
            raise InputError(f"{self._name}: entry {np.isfinite(values).argmin()} of {name}.bin is not a finite number")
        return ListedNumbers(values.astype(float), np.arange(count))

    def _variables(self) -> Iterator[tuple[str, Array]]:
        """The bools and ints that all states have. They are packed bit by bit."""
        classes = self._index.get("valuations", {}).get("states", {}).get("classes", [])
        fields = classes[0]["variables"] if len(classes) == 1 else []
        sizes = [
            each["padding"]
            if "padding" in each
            else each["type"].get("size", 1 if each["type"]["type"] == "bool" else 64)
            for each in fields
        ]
        ends = np.cumsum(
            [size + bool(each.get("is-optional")) for each, size in zip(fields, sizes, strict=True)]
        ).tolist()
        if not ends or not ends[-1] or "valuations/states/valuations.bin" not in self._files:
            return
        width = -(-ends[-1] // 8)
        records = self._array("valuations/states/valuations", "u1", self._count["states"] * width).reshape(-1, width)
        for each, size, end in zip(fields, sizes, ends, strict=True):
            kind = each.get("type", {}).get("type")
            if kind in ("bool", "int", "uint") and size <= 64 and not each.get("is-optional"):
                column = _field(records, end - size, size, signed=kind == "int")
                yield str(each["name"]), column != 0 if kind == "bool" else column + each.get("offset", 0)


def _field(records: Array, first: int, size: int, signed: bool) -> Ints:
    word = np.zeros(len(records), np.uint64)
    for byte in range(first // 8, -(-(first + size) // 8)):
        part = records[:, byte].astype(np.uint64)
        shift = 8 * byte - first
        word |= part << np.uint64(shift) if shift >= 0 else part >> np.uint64(-shift)
    word <<= np.uint64(64 - size)
    return word.view(np.int64) >> (64 - size) if signed else (word >> np.uint64(64 - size)).view(np.int64)
