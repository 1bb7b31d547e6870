"""A network of JANI automata as commands, the ways in which they synchronise, and the rewards of their actions.

Rewards go by action here, and by edge in JANI. So where edges of one action and location earn differently, all but the
first kind get an action of their own: `repair`, `repair_2` and so on.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

from prism_resilience.errors import LimitError
from prism_resilience.language.program import ActionName, Synchronisation
from prism_resilience.language.renaming import fresh_name
from prism_resilience.language.source import error_at, suggestion
from prism_resilience.language.syntax import ONE, TRUE, Command, Expression, Module, RewardItem, Unary
from prism_resilience.language.traversal import disjunction
from prism_resilience.sources.jani.declarations import Declarations
from prism_resilience.sources.jani.document import JsonObject
from prism_resilience.sources.jani.edges import (
    Destination,
    Earning,
    JaniEdge,
    as_command,
    interact,
    joined,
    read_edge,
)
from prism_resilience.sources.jani.selections import ways_to_select
from prism_resilience.sources.names import identifier, shown_names

_MAX_JOINED = 50_000
"""Branches of the edges of one synchronisation that have to be multiplied out."""


class Network:
    """An automaton is a module, with a command per edge. A last module holds the edges that had to be joined."""

    def __init__(self, model: JsonObject, kind: str, declarations: Declarations) -> None:
        self.modules: list[Module] = []
        self.synchronisations: list[Synchronisation] = []
        self.rewards: dict[str, list[RewardItem]] = defaultdict(list)
        """What the edges that assign a reward earn."""
        self.averaged: set[str] = set()
        """The rewards that differ between the destinations of an edge."""
        self._kind = kind
        self._transients = declarations.transients
        self.edges: list[JaniEdge] = []
        self._commands: list[Command] = []
        self._earnings: list[tuple[Earning, ...]] = []
        self._actions: dict[tuple[str, frozenset[tuple[int, Earning]]], str] = {}
        declared = dict.fromkeys(each.need("name", str) for each in model.each("actions"))
        self._taken: set[str] = set()
        # Those that need no change go first, so that `go?` does not take the name of `go`.
        by_need = sorted(declared, key=lambda name: identifier(name) != name)
        self._names = {None: ""} | {name: fresh_name(identifier(name), self._taken) for name in by_need}
        shown = shown_names({self._names[name]: name for name in declared})
        self.actions = {action: ActionName(name, action) for action, name in shown.items()}
        system = model["system"]
        self._by_action = []
        chooses = kind in ("mdp", "ma") and '"nondet"' in model.at.source.text
        for automaton, element in zip(declarations.automata, system["elements"], strict=True):
            first = len(self.edges)
            by_action: dict[str | None, list[int]] = defaultdict(list)
            for entry in automaton.entry.each("edges"):
                for scope in ways_to_select(entry, automaton.scope) if chooses else [automaton.scope]:
                    edge = read_edge(entry, automaton._replace(scope=scope), self._transients)
                    by_action[edge.action].append(self._add(edge))
            for action in element.need("input-enable", list) if "input-enable" in element else ():
                self._name(action, element)
                by_action[action].append(self._add(self._idle(element, action, by_action[action])))
            self._by_action.append(by_action)
            self.modules.append(Module(automaton.name, (), tuple(self._commands[first:]), at=automaton.entry.at))
        first = len(self.edges)
        for owner, action, parts in self._vectors(system):
            self._synchronise(owner, self._name(action, owner), parts)
        if self._commands[first:]:
            name = fresh_name("joined", {module.name for module in self.modules})
            self.modules.append(Module(name, (), tuple(self._commands[first:])))

    def unassigned(self, reward: str, value: Expression) -> Iterator[RewardItem]:
        """Items by which the edges that do not assign the reward earn `value`."""
        assigning = defaultdict(list)
        for item in self.rewards[reward]:
            assigning[item.action].append(item.guard)
        for action in self._actions.values():
            if TRUE not in assigning[action]:
                guard = Unary("!", disjunction(assigning[action])) if assigning[action] else TRUE
                yield RewardItem(action, guard, value, at=value.at)

    def _name(self, action: object, owner: JsonObject) -> str:
        if not isinstance(action, str | None) or action not in self._names:
            raise owner.error(f"unknown action {action!r}", suggestion(str(action), filter(None, self._names)))
        return self._names[action]

    def _add(self, edge: JaniEdge) -> int:
        if self._kind != "ma" and (edge.rate is None) == (self._kind == "ctmc"):
            raise edge.entry.error(f"in this {self._kind}, an edge must have {'a' if edge.rate is None else 'no'} rate")
        command, earnings = as_command(edge, self._name(edge.action, edge.entry), self._transients)
        self.edges.append(edge)
        self._commands.append(command)
        self._earnings.append(earnings)
        return len(self.edges) - 1

    def _idle(self, element: JsonObject, action: str, others: list[int]) -> JaniEdge:
        """The loop by which an automaton takes an input for which it has no edge."""
        guard = Unary("!", disjunction(self._commands[index].guard for index in others))
        rate = ONE if self._kind == "ctmc" else None
        return JaniEdge(element, action, TRUE, guard, rate, (Destination(ONE, ()),), idle=(True,))

    def _vectors(self, system: JsonObject) -> Iterator[tuple[JsonObject, object, list[list[int]]]]:
        """Each way to take a step: its action, and the edges of each automaton that takes part."""
        # As in Storm, a lone automaton needs no vectors for its actions.
        alone = len(self._by_action) == 1 and "syncs" not in system
        for by_action in self._by_action:
            yield from ((system, action, [edges]) for action, edges in by_action.items() if action is None or alone)
        for vector in system.each("syncs"):
            actions = vector.need("synchronise", list)
            if len(actions) != len(self._by_action):
                raise vector.error(f"this vector has {len(actions)} entries for {len(self._by_action)} automata")
            taking = [
                (own, each) for own, each in zip(self._by_action, actions, strict=True) if self._name(each, vector)
            ]
            if taking and all(own.get(action) for own, action in taking):
                yield vector, vector.get("result"), [own[action] for own, action in taking]

    def _synchronise(self, owner: JsonObject, action: str, parts: list[list[int]]) -> None:
        edges = [[self.edges[index] for index in part] for part in parts]
        if len(parts) > 1 and self._kind == "ma" and any(edge.rate is not None for part in edges for edge in part):
            raise owner.error("in an ma, edges with a rate cannot synchronise", "Synchronise in an instant step.")
        if len(parts) > 1 and interact(edges, self._transients):
            if math.prod(sum(len(edge.destinations) for edge in part) for part in edges) > _MAX_JOINED:
                what = f"these edges share variables, in more than the limit of {_MAX_JOINED:,} combinations"
                raise error_at(owner.at, what, kind=LimitError)
            parts = [[self._add(joined(together)) for together in itertools.product(*edges)]]
        for alike in itertools.product(*map(self._by_earnings, parts)):
            earnings = dict.fromkeys(
                (k, each) for k, part in enumerate(alike) for i in part for each in self._earnings[i]
            )
            self.synchronisations.append(Synchronisation(self._action(action, list(earnings)), alike))

    def _by_earnings(self, part: list[int]) -> list[tuple[int, ...]]:
        """The edges in groups, in each of which those of one location earn the same."""
        if not any(self._earnings[index] for index in part):
            return [tuple(part)]
        kinds: dict[Expression, dict[tuple[Earning, ...], int]] = defaultdict(dict)
        groups = defaultdict(list)
        for index in part:
            edge = self.edges[index]
            seen = kinds[edge.location]
            groups[edge.idle, seen.setdefault(self._earnings[index], len(seen))].append(index)
        return [tuple(group) for group in groups.values()]

    def _action(self, wish: str, earnings: list[tuple[int, Earning]]) -> str:
        """A name for steps that earn this, by the part that gives it. Those that earn alike share theirs."""
        key = wish, frozenset(earnings)
        if key not in self._actions:
            before = sum(other == wish for other, _ in self._actions)
            name = self._actions[key] = fresh_name(f"{wish or 'step'}_{before + 1}", self._taken) if before else wish
            if before and wish:
                shown = self.actions[wish].shown + name.removeprefix(wish)
                if any(shown == other.shown for other in self.actions.values()):
                    shown = name
                self.actions[name] = ActionName(shown, name, split_from=wish)
            for _, (reward, location, value, is_mean) in earnings:
                self.rewards[reward].append(RewardItem(name, location, value, at=value.at))
                if is_mean:
                    self.averaged.add(reward)
        return self._actions[key]
