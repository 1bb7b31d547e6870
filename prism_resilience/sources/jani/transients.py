"""Transient variables as formulas, labels and reward structures.

In a state, such a variable has the value that a location gives it. In a step, it has the one that an edge assigns.
Either way it is its initial value otherwise. A JANI property says which of the two it accumulates. We count the
values in states if a location gives one, and those of steps if an edge does.
"""

import warnings
from collections import defaultdict
from dataclasses import replace

from prism_resilience.errors import ResilienceWarning
from prism_resilience.language.source import Diagnostic
from prism_resilience.language.syntax import SAME, TRUE, Binary, Expression, Literal, RewardItem, Rewards, Type
from prism_resilience.language.traversal import disjunction, names_in
from prism_resilience.sources.jani.declarations import Automaton, Declarations
from prism_resilience.sources.jani.document import JsonObject, inside
from prism_resilience.sources.jani.edges import JaniEdge, Write, both, effect, is_zero, provided, read_writes
from prism_resilience.sources.jani.network import Network
from prism_resilience.sources.names import shown_names

_STATES = "states"
_STEPS = "steps"


class Transients:
    def __init__(self, model: JsonObject, declared: Declarations, network: Network) -> None:
        self._model = model
        self._declared = declared.transients
        self._network = network
        self._defaults = {name: each.default for name, each in self._declared.items()}
        self._by_locations: set[str] = set()
        self.by_edges = frozenset(write.variable for edge in network.edges for write in edge.writes).intersection(
            self._declared
        )
        self.in_states = self._values_in_states(declared.automata)
        self.labels = self._shown(are_labels=True)
        """Per identifier, the label's name."""
        self.reward_names = self._shown(are_labels=False)
        for edge in network.edges if self._by_locations else ():
            self._warn_if_read_in_state(edge)

    def rewards(self, name: str) -> Rewards:
        default = self._defaults[name]
        accumulated = self._accumulated(name)
        asks_for_both = accumulated == {frozenset({_STATES, _STEPS})}
        in_steps = name in self.by_edges
        in_states = name in self._by_locations or (not is_zero(default) and (asks_for_both or not in_steps))
        items = [RewardItem(None, TRUE, self.in_states[name], at=self.in_states[name].at)] * in_states
        items += self._network.rewards[name]
        if in_steps and not is_zero(default):
            items += self._network.unassigned(name, default)
        structure = Rewards(self.reward_names[name], tuple(items))
        if in_states and in_steps and not is_zero(default) and not asks_for_both:
            what = f'both locations and edges give "{structure.name}" a value, and its initial value is not 0'
            mend = "That leaves open where the initial value counts. Make it 0, or use two variables."
            return replace(structure, refusal=str(Diagnostic(self._declared[name].entry.at, what, mend)))
        counted = {part for part, counts in ((_STATES, in_states), (_STEPS, in_steps)) if counts}
        structure = replace(structure, warning=self._disagreement(name, counted, accumulated))
        if name not in self._network.averaged:
            return structure
        refusal = (
            f'{self._model.at.source.name}: the reward "{structure.name}" depends on where a step leads, so it cannot '
            "be the cost: its mean would not tell whether a repair is on time.\nCharge it in a step that follows."
        )
        return replace(structure, as_cost=lambda: replace(structure, refusal=refusal))

    def _shown(self, are_labels: bool) -> dict[str, str]:
        own = {name: each.written for name, each in self._declared.items() if (each.type == Type.BOOL) == are_labels}
        return shown_names(own)

    def _values_in_states(self, automata: list[Automaton]) -> dict[str, Expression]:
        values = {name: Literal(0) if is_zero(value) else value for name, value in self._defaults.items()}
        given_before: dict[str, list[Expression]] = defaultdict(list)
        for automaton in automata:
            before = dict(values)
            for name, writes in self._location_values(automaton).items():
                for write in writes:
                    value = write.value
                    if given_before[name]:
                        other = provided(disjunction(given_before[name]), before[name], value)
                        value = Binary(SAME, value, other, at=write.entry.at)
                    values[name] = provided(write.condition, value, values[name])
                given_before[name] += [write.condition for write in writes]
                self._by_locations.add(name)
        return values

    def _location_values(self, automaton: Automaton) -> dict[str, list[Write]]:
        """Per variable, what the locations give it, each on the condition of being there."""
        given = defaultdict(list)
        for place in automaton.entry.each("locations"):
            here = automaton.is_at(place["name"], place)
            entries = place.each("transient-values")
            writes = [write for entry in entries for write in read_writes(entry, automaton.scope, self._declared)]
            for name, new in effect(writes, self._defaults).items():
                if name not in self._declared:
                    raise place.error(f"a location can give a value only to a transient variable, and {name} is none")
                picked = [write.condition for write in writes if write.variable == name]
                condition = here if TRUE in picked else both(here, disjunction(picked))
                given[name].append(Write(0, name, new.value, condition, place))
        return given

    def _warn_if_read_in_state(self, edge: JaniEdge) -> None:
        for expression in (edge.guard, edge.rate or TRUE, *(each.probability for each in edge.destinations)):
            for name in sorted(names_in(expression) & self._by_locations):
                message = (
                    f"A guard, rate or probability reads the transient variable {name}. As in Storm, it sees the "
                    "initial value, and not the one that a location gives."
                )
                warnings.warn(message, ResilienceWarning, stacklevel=2)

    def _accumulated(self, name: str) -> set[frozenset[str]]:
        """The ways in which the file's properties accumulate the variable."""
        written = self._declared[name].entry["name"]
        return {
            frozenset(_STEPS if each == "steps" else _STATES for each in node["accumulate"])
            for node in inside(self._model.get("properties"))
            if isinstance(node, JsonObject) and isinstance(node.get("accumulate"), list) and node["accumulate"]
            if any(part == written for part in inside(node.get("exp")))
        }

    def _disagreement(self, name: str, counted: set[str], accumulated: set[frozenset[str]]) -> str:
        """A warning if a property leaves out what we count."""
        is_constant = name not in self._by_locations and name not in self.by_edges
        if is_constant and self._model["type"] in ("dtmc", "mdp"):
            # Once per state is once per step.
            return ""
        for parts in sorted(accumulated, key=sorted):
            if left_out := counted - parts:
                ours = "the values of locations and those of edges are added" if len(counted) > 1 else ""
                return (
                    f'A property in the file accumulates "{self.reward_names[name]}" only over {min(parts)}, but here '
                    f"{ours or f'it counts in {min(left_out)}'}. To count just one kind, give each a variable."
                )
        return ""
