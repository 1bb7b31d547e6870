"""Works out which commands fire together: by shared action names, or as `system ... endsystem` says."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import TypeAlias

from prism_resilience.errors import LimitError
from prism_resilience.language.limits import MAX_SYNCHRONISATIONS
from prism_resilience.language.program import Synchronisation
from prism_resilience.language.source import Diagnostic, Position, error_at, suggestion
from prism_resilience.language.syntax import (
    ActionRenaming,
    Hiding,
    LabelName,
    Module,
    Name,
    Parallel,
    Process,
    SystemBlock,
)
from prism_resilience.language.traversal import Recursion, run

Behaviour: TypeAlias = dict[str, list[tuple[tuple[int, ...], ...]]]
"""Per action of a process, the parts of each way to take it. An action that is blocked stays, with no way."""


class Composition:
    def __init__(self, modules: Sequence[Module], systems: Sequence[SystemBlock], problems: list[Diagnostic]) -> None:
        self._problems = problems
        self._modules = dict(zip((module.name for module in modules), _behaviours(modules), strict=True))
        self._systems = {system.name: system for system in systems}
        self._seen: set[Name | LabelName] = set()
        self._mentioned: list[Name] = []
        self.actions = {action for behaviour in self._modules.values() for action in behaviour} | {""}
        """Those of the commands, and those that the system block brings in."""
        behaviour = self._system(self._systems.get("", systems[0])) if systems else self._all_in_parallel()
        ways = (Synchronisation(action, tuple(sorted(parts))) for action, each in behaviour.items() for parts in each)
        self.synchronisations = tuple(sorted(ways, key=lambda way: way.parts))

    def check_action(self, action: str, at: Position) -> None:
        if action not in self.actions:
            mend = suggestion(action, self.actions) or "No command has this action."
            self._problems.append(Diagnostic(at, f"unknown action '{action}'", mend))

    def _all_in_parallel(self) -> Behaviour:
        parts: dict[str, list[tuple[int, ...]]] = {}
        for behaviour in self._modules.values():
            for action, ((commands,),) in behaviour.items():
                parts.setdefault(action, []).append(commands)
        return {action: [tuple(each)] if action else [(part,) for part in each] for action, each in parts.items()}

    def _system(self, system: SystemBlock) -> Behaviour:
        self._seen.add(LabelName(system.name))
        behaviour = run(self._process(system.process))
        for action in self._mentioned:
            self.check_action(action.name, action.at)
        for name in self._modules:
            if Name(name) not in self._seen:
                what = f"module {name} does not appear in the system block"
                self._problems.append(Diagnostic(system.at, what, "Every module must appear exactly once."))
        return behaviour

    def _process(self, process: Process) -> Recursion[Behaviour]:
        match process:
            case Parallel(left, right, actions):
                first = yield self._process(left)
                second = yield self._process(right)
                shared = first.keys() & second.keys() - {""} if actions is None else self._listed(actions)
                return _parallel(first, second, shared, process.at)
            case Hiding(inner, actions):
                return _relabelled((yield self._process(inner)), dict.fromkeys(self._listed(actions), ""))
            case ActionRenaming(inner, pairs):
                self._listed(Name(pair.old, at=pair.at) for pair in pairs)
                self.actions.update(pair.new for pair in pairs)
                return _relabelled((yield self._process(inner)), {pair.old: pair.new for pair in pairs})
        if not self._is_new(process):
            return {}
        if isinstance(process, Name):
            return self._modules[process.name]
        behaviour: Behaviour = yield self._process(self._systems[process.name].process)
        return behaviour

    def _is_new(self, reference: Name | LabelName) -> bool:
        kind, known = ("module", self._modules) if isinstance(reference, Name) else ("system", self._systems)
        name = reference.name
        at = reference.at
        if name not in known:
            self._problems.append(Diagnostic(at, f"unknown {kind} '{name}'", suggestion(name, known)))
            return False
        if reference in self._seen:
            self._problems.append(
                Diagnostic(at, f"{kind} {name} appears twice in the system", "It may appear only once.")
            )
            return False
        self._seen.add(reference)
        return True

    def _listed(self, actions: Iterable[Name]) -> set[str]:
        listed: set[str] = set()
        for action in actions:
            if action.name in listed:
                self._problems.append(Diagnostic(action.at, f"action '{action.name}' is listed twice", "Remove one."))
            listed.add(action.name)
            self._mentioned.append(action)
        return listed


def _behaviours(modules: Sequence[Module]) -> Iterable[Behaviour]:
    first = 0
    for module in modules:
        by_action: dict[str, list[int]] = {}
        for index, command in enumerate(module.commands, first):
            by_action.setdefault(command.action, []).append(index)
        first += len(module.commands)
        yield {action: [(tuple(commands),)] for action, commands in by_action.items()}


def _parallel(first: Behaviour, second: Behaviour, shared: set[str], at: Position) -> Behaviour:
    both: Behaviour = {}
    count = 0
    for action in first | second:
        left = first.get(action, [])
        right = second.get(action, [])
        count += len(left) * len(right) if action in shared else len(left) + len(right)
        if count > MAX_SYNCHRONISATIONS:
            what = f"the system combines its modules in more than the limit of {MAX_SYNCHRONISATIONS:,} ways"
            raise error_at(at, what, kind=LimitError)
        both[action] = [a + b for a, b in product(left, right)] if action in shared else left + right
    return both


def _relabelled(behaviour: Behaviour, new_names: Mapping[str, str]) -> Behaviour:
    renamed: Behaviour = {}
    for action, ways in behaviour.items():
        renamed.setdefault(new_names.get(action, action), []).extend(ways)
    return renamed
