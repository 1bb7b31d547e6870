"""Storm's direct encoding: a header, and then a line per state, per choice and per transition."""

import io
import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.language.operations import Array
from prism_resilience.language.source import Position, Source, error_at
from prism_resilience.language.syntax_errors import unsupported_model
from prism_resilience.language.tokens import OTHER_MODEL_TYPES
from prism_resilience.numerals import read_number
from prism_resilience.numeric.arrays import Ints, owners
from prism_resilience.numeric.graph import mask
from prism_resilience.progress import report
from prism_resilience.sources.listed.listing import ROUNDED, ListedNumbers, Listing, Reward
from prism_resilience.sources.listed.rounding import DOUBLE_DIGITS

_KINDS = {"dtmc": "dtmc", "mdp": "mdp", "ctmc": "ctmc", "ma": "ma", "markov automaton": "ma"}
_STATE = re.compile(r"state +(\d+) *(?:!(\S+))? *(\{\d+\})? *(?:\[([^]]*)\])?(.*)")
_ACTION = re.compile(r"action +([^[]*?) *(?:\[([^]]*)\])?")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')
_REPORT_EVERY = 50_000
_DIGITS = 10
_OLD_DIGITS = 6
"""The significant digits that Storm writes by default, and that it wrote before its files had a @value_type."""
_NO_RATE = -1


def read_drn(name: str, content: bytes) -> Listing:
    return _DrnReader(name, content).listing()


class _DrnReader:
    """Numbers are kept as indices into the distinct texts, each of which is read once."""

    def __init__(self, name: str, content: bytes) -> None:
        self._name = name
        self._content = content
        self._line = 0
        self._numbers: list[Fraction] = []
        self._known: dict[str, int] = {}
        self._choice_start, self._branch_start, self._target, self._weight = (array("q") for _ in range(4))
        self._exit_rate, self._action, self._by_state, self._by_choice = (array("q") for _ in range(4))
        self._actions: dict[str, int] = {}
        self._labels: dict[str, list[int]] = defaultdict(list)
        self._valuations: list[str] = []
        self._rewards: list[str] = []

    def listing(self) -> Listing:
        lines = self._lines()
        header = self._header(lines)
        self._body(lines)
        states = len(self._choice_start)
        choices = len(self._branch_start)
        numbers = np.array(self._numbers, object)
        for key, found in (("nr_states", states), ("nr_choices", choices)):
            if (said := " ".join(header.get(key, [str(found)])).strip()) != str(found):
                raise self._error(f"@{key} is {said}, but the file lists {found:,}", "Is it cut off?")
        kind = _KINDS[header["type"][0].lower()]
        by_state = _ints(self._by_state)
        by_choice = _ints(self._by_choice)
        rewards = {
            name: Reward(*(ListedNumbers(numbers, each[k :: len(self._rewards)]) for each in (by_state, by_choice)))
            for k, name in enumerate(self._rewards)
        }
        labels = {name: mask(states, np.array(members)) for name, members in self._labels.items()}
        exit_rate = ListedNumbers(np.array([*self._numbers, Fraction(0)], object), _ints(self._exit_rate))
        listing = Listing(
            name=self._name,
            kind=kind,
            choice_start=np.append(_ints(self._choice_start), choices),
            branch_start=np.append(_ints(self._branch_start), len(self._target)),
            target=_ints(self._target),
            weight=ListedNumbers(numbers, _ints(self._weight)),
            # The branches of a ctmc are rates, and say the same with more digits.
            exit_rate=exit_rate if kind == "ma" else None,
            initial=labels.pop("init", np.zeros(states, bool)),
            action=_ints(self._action),
            action_names=["" if name == "__NOLABEL__" else name for name in self._actions],
            values=_variables(self._valuations) if len(self._valuations) == states else {},
            labels=labels,
            rewards=rewards,
            digits=self._digits(header),
        )
        if kind != "ma":
            _check_exit_rates(listing, exit_rate)
        return listing

    def _digits(self, header: dict[str, list[str]]) -> int | None:
        """The precision of the file: that of its longest number, and at least Storm's default."""
        value_type = "".join(header.get("value_type", [])).lower()
        if "rational" in value_type or any("/" in text for text in self._known):
            return None
        mantissas = (text.lower().partition("e")[0] for text in self._known if "$" not in text)
        longest = max(len(mantissa.replace(".", "").strip().lstrip("+-0")) for mantissa in mantissas)
        return min(max(longest, _DIGITS if value_type else _OLD_DIGITS), DOUBLE_DIGITS)

    def _text(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._content), "utf-8-sig", "replace")

    def _lines(self) -> Iterator[str]:
        for number, line in enumerate(self._text()):
            self._line = number
            yield line

    def _header(self, lines: Iterator[str]) -> dict[str, list[str]]:
        """Per key, the rest of its line or else the lines after it."""
        header: dict[str, list[str]] = {}
        for line in lines:
            if line.startswith("@"):
                key, colon, rest = line[1:].strip().partition(":")
                header[key] = [rest.strip()] if colon else []
                if key == "model":
                    break
                self._check_key(key, rest.strip())
            elif header and not line.startswith("//"):
                header[key].append(line.rstrip("\n"))
        if "model" not in header or "type" not in header:
            raise self._error(f"this DRN file has no @{'type' if 'model' in header else 'model'}", "Is it cut off?")
        if parameters := " ".join(header.get("parameters", [])).split():
            raise InputError(
                f"{self._name}: this is a parametric model. Give {parameters[0]} a value, and export it again."
            )
        for line in filter(str.strip, header.get("placeholders", [])):
            name, _, value = (part.strip() for part in line.partition(":"))
            self._known[name] = self._number(value)
        self._rewards = self._reward_names(next(filter(None, header.get("reward_models", [])), ""))
        return header

    def _reward_names(self, line: str) -> list[str]:
        """A structure without a name is a space alone, so only the first state's rewards tell it from a stray space."""
        first = re.search(rb"(?m)^\s*state +0 [^[\r\n]*\[([^]]*)\]", self._content)
        count = first[1].count(b",") + 1 if first and first[1].strip() else 0
        return (line + " ").split(" ")[:count] if count == len(line.split()) + 1 else line.split()

    def _check_key(self, key: str, value: str) -> None:
        if key == "type" and value.lower() not in _KINDS:
            raise unsupported_model(
                self._here(), OTHER_MODEL_TYPES.get(value.lower(), f"of the unknown type {value!r}")
            )
        if key == "value_type" and "interval" in value.lower():
            raise unsupported_model(self._here(), "an interval model")

    def _body(self, lines: Iterator[str]) -> None:
        known = self._known
        targets = self._target
        weights = self._weight
        is_open = False
        amounts: dict[str | None, list[int]] = {None: [self._number("0")] * len(self._rewards)}

        def earned(text: str | None) -> list[int]:
            if text not in amounts:
                amounts[text] = [self._number(each.strip()) for each in (text or "").split(",") if each.strip()]
                if len(amounts[text]) != len(self._rewards):
                    raise self._error(f"expected a reward for each of the {len(self._rewards)} in @reward_models")
            return amounts[text]

        for line in map(str.strip, lines):
            target, _, weight = line.partition(":")
            if is_open and (target := target.rstrip()).isdecimal() and len(target) < 19:
                targets.append(int(target))
                weights.append(known[weight] if weight in known else self._number(weight))
            elif self._choice_start and (match := _ACTION.fullmatch(line)):
                is_open = True
                self._branch_start.append(len(targets))
                self._action.append(self._actions.setdefault(match[1], len(self._actions)))
                self._by_choice.extend(earned(match[2]))
            elif match := _STATE.fullmatch(line):
                is_open = False
                self._state(match)
                self._by_state.extend(earned(match[4]))
            elif line.startswith("//[") and len(self._valuations) == len(self._choice_start) - 1:
                self._valuations.append(line[3:-1])
            elif line and not line.startswith("//"):
                raise self._error("expected a state, an action or a transition such as 3 : 0.5")

    def _state(self, match: re.Match[str]) -> None:
        state = len(self._choice_start)
        if match[1] != str(state):
            raise self._error(f"expected state {state} here", "States are listed in order, from 0.")
        if match[3]:
            raise unsupported_model(self._here(), OTHER_MODEL_TYPES["pomdp"])
        if state % _REPORT_EVERY == _REPORT_EVERY - 1:
            report(f"Reading the model: {state + 1:,} states")
        self._choice_start.append(len(self._branch_start))
        self._exit_rate.append(self._number(match[2]) if match[2] else _NO_RATE)
        for quoted, plain in _LABEL.findall(match[5]):
            self._labels[quoted or plain].append(state)

    def _number(self, text: str) -> int:
        if text not in self._known:
            if text != text.strip():
                return self._known.setdefault(text, self._number(text.strip()))
            if (value := read_number(text)) is None:
                if text.startswith("["):
                    raise unsupported_model(self._here(), "an interval model")
                raise self._error(f"expected a number, and found {text[:40]!r}")
            self._known[text] = len(self._numbers)
            self._numbers.append(value)
        return self._known[text]

    def _here(self) -> Position:
        """In a text that is blank but for the present line."""
        line = next(itertools.islice(self._text(), self._line, None), "")
        return Position(Source(self._name, "\n" * self._line + line), self._line + len(line) - len(line.lstrip(" \t")))

    def _error(self, what: str, mend: str = "") -> InputError:
        return error_at(self._here(), what, mend)


def _check_exit_rates(listing: Listing, exit_rate: ListedNumbers) -> None:
    """Where a ctmc states an exit rate, it is the sum of the state's rates. In discrete time there is none."""
    is_stated = exit_rate.which != _NO_RATE
    if not is_stated.any():
        return
    stated = exit_rate.read(None)
    if listing.kind != "ctmc":
        if stated.any():
            raise listing.fault(
                int((stated != 0).argmax()), f"has an exit rate, but the file's @type is {listing.kind}"
            )
        return
    state = owners(listing.choice_start)[owners(listing.branch_start)]
    total = np.bincount(state, listing.weight.read(None), len(stated))
    if (wrong := is_stated & (abs(total - stated) > 2 * ROUNDED * abs(stated))).any():
        first = int(wrong.argmax())
        raise listing.fault(first, f"has the exit rate {stated[first]:.10g}, but its rates sum to {total[first]:.10g}")


def _ints(values: "array[int]") -> Ints:
    return np.array(values, np.int64)


def _variables(valuations: list[str]) -> dict[str, Array]:
    """From comments such as `!up & s=2`. Storm leaves a blank for a bool that is true. Other kinds are left out."""
    width = valuations[0].count("&") + 1 if valuations else 0
    cells = "&".join(valuations).split("&")
    values = {}
    for place in range(width if len(cells) == width * len(valuations) else 0):
        column = cells[place::width]
        read = {cell: _cell(cell.strip()) for cell in set(column)}
        names = {name for name, _ in read.values()} - {""}
        kinds = {type(value) for _, value in read.values()}
        if len(names) == 1 and kinds in ({bool}, {int}):
            by_text = {cell: value for cell, (_, value) in read.items()}
            values[names.pop()] = np.fromiter(map(by_text.__getitem__, column), kinds.pop(), len(column))
    return values


def _cell(text: str) -> tuple[str, int | bool | None]:
    name, equals, value = text.partition("=")
    if not equals:
        return text.removeprefix("!"), not text.startswith("!")
    return name, int(value) if re.fullmatch(r"-?[0-9]{1,18}", value) else {"true": True, "false": False}.get(value)
