"""A drawing of a small chain, for Graphviz. A blue edge is a side of a coin, or what a real clock decides."""

from collections.abc import Iterator
from typing import NamedTuple, TextIO

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.export.heading import heading, printable
from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers, owners, take_rows
from prism_resilience.numeric.graph import edges, mask, reachable
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.scheduler.situations import Situations, situations

MAX_DRAWN = 500
"""States. Past this Graphviz takes minutes, and the picture shows nothing."""

# Shape and border tell the kinds apart too, for print and for readers who see no colour.
_LOOKS = {
    "operational": 'shape=box, style="filled,rounded", fillcolor="#cdeccf"',
    "error": 'shape=octagon, style="filled,bold", fillcolor="#f6b8b2"',
    "repair": 'shape=box, style=filled, fillcolor="#fde9b0"',
    "late repair": 'shape=box, style="filled,dashed", fillcolor="#dcc9ee"',
    "other": 'shape=ellipse, style=filled, fillcolor="#eeeeee"',
}


def write_dot(controlled: Controlled, file: TextIO) -> None:
    scheduler = controlled.scheduler
    drawing = _RealClockDrawing(controlled) if scheduler.clock.real else _ChainDrawing(controlled)
    if len(drawing.kinds) > MAX_DRAWN:
        raise too_many_to_draw(f"{len(drawing.kinds):,}")
    file.writelines(f"{line}\n" for line in _lines(controlled, drawing))


def too_many_to_draw(states: str) -> LimitError:
    return LimitError(
        f"The chain has {states} states, and a .dot file draws at most {MAX_DRAWN}. "
        "Draw a smaller instance of the model, or export this one as .prism, .drn or .umb."
    )


class _ChainDrawing:
    """A node for each state of the chain."""

    def __init__(self, controlled: Controlled) -> None:
        self._controlled = controlled
        self._chain = chain = controlled.scheduler.chain
        self.initial = chain.initial
        self.kinds = _kinds(controlled, chain.situations(), chain.starts)

    def name(self, node: int) -> list[str]:
        chain = self._chain
        space = chain.unfolding.model.space
        error = int(chain.error[node])
        at = chain.situations(np.array([node]))
        lines = [_variables(self._controlled, int(at.state[0]))]
        if at.spent[0] != IDLE and not chain.starts[node]:
            memory = self._controlled.memory.describe(at._replace(error=np.array([-1])))
            lines.append(memory.removeprefix(f"{space.describe(int(at.state[0]))}, "))
            lines += [f"error: {self._controlled.describe(error)}"] if chain.starts.sum() > 1 and error >= 0 else []
        own = slice(*chain.mdp.choice_start[node : node + 2])
        return lines + _payoff(self._controlled, chain.origin[own], chain.coin[own])

    def sides(self, node: int) -> Iterator["_Side"]:
        chain = self._chain
        choice_start, branch_start, target, probability = chain.mdp
        choices = range(choice_start[node], choice_start[node + 1])
        for choice in choices:
            note = f"(plan {chain.drawn[choice]})" * bool(chain.drawn[choice])
            note += f" {_chance(chain.coin[choice])}" * (len(choices) > 1)
            branches = slice(*branch_start[choice : choice + 2])
            yield _Side(choice, int(chain.origin[choice]), [note.strip()], target[branches], probability[branches])


class _RealClockDrawing:
    """A node for each state that is reached with no repair running, and one for each that a repair reaches."""

    def __init__(self, controlled: Controlled) -> None:
        self._controlled = controlled
        model = controlled.repair
        size = model.space.states
        table = controlled.scheduler.concise_table
        self._at, self._decision = table.after_draws()
        self._draws = table.draws()
        # The table leaves out the states of repairs that have no choice.
        taken = mask(len(model.cost), take_rows(self._decision, np.flatnonzero(self._at.spent != IDLE)).column)
        owner = owners(model.space.choice_start)
        taken |= (np.diff(model.space.choice_start) == 1)[owner]
        errors = mask(size, controlled.evaluation.errors)
        pending = reachable(*edges(model.space.mdp, taken & ~model.operational[owner]), errors) & ~model.operational
        idle = mask(size, self._at.state[self._at.spent == IDLE])
        self._keys = np.flatnonzero(np.append(idle, pending))
        self._size = size
        self.initial = self._node(model.space.initial, False)
        state = self._keys % size
        is_pending = self._keys >= size
        self.kinds = _kinds(controlled, situations(state, np.where(is_pending, 0, IDLE)), is_pending & errors[state])

    def name(self, node: int) -> list[str]:
        state = int(self._keys[node] % self._size)
        lines = [_variables(self._controlled, state)]
        first, last = self._controlled.repair.space.choice_start[state : state + 2]
        errors, (start, plan, chance) = self._draws
        for row in np.flatnonzero(errors == state).tolist():
            sides = range(start[row], start[row + 1])
            lines.append("draws " + ", ".join(f"plan {plan[k]}: {_chance(chance[k])}" for k in sides))
        return lines + (_payoff(self._controlled, np.array([first]), np.ones(1)) if last == first + 1 else [])

    def sides(self, node: int) -> Iterator["_Side"]:
        is_pending, state = divmod(int(self._keys[node]), self._size)
        choice_start, branch_start, target, probability = self._controlled.repair.space.mdp
        choices = range(choice_start[state], choice_start[state + 1])
        when = self._when(state, bool(is_pending)) if len(choices) > 1 else {choices[0]: [""]}
        for choice, notes in sorted(when.items()):
            branches = slice(*branch_start[choice : choice + 2])
            there = self._node(target[branches], bool(is_pending))
            yield _Side(2 * choice + is_pending, choice, notes, there, probability[branches])

    def _when(self, state: int, is_pending: bool) -> dict[int, list[str]]:
        """Per choice that is taken, in words: under which plans, at which costs and with which chance."""
        memory = self._controlled.memory
        scheduler = self._controlled.scheduler
        assert isinstance(scheduler, RealClockScheduler)
        cells = np.append(np.arange(len(memory.edges) - 1), LATE) if is_pending else np.array([IDLE])
        plans = np.arange(1, scheduler.plans + 1) if is_pending else np.ones(1, np.int64)
        spans: dict[tuple[int, str], list[int]] = {}
        for plan in plans.tolist():
            place = scheduler.tables.places(situations(np.full(len(cells), state), cells, plan=0 * cells + plan))
            firsts = np.flatnonzero(np.diff(place, prepend=-2)).tolist()
            for first, end in zip(firsts, [*firsts[1:], len(cells)], strict=True):
                terms = [memory.comparison(">=", first)] * (first > 0)
                terms += [memory.comparison("<=", end - 1)] * (end < len(cells))
                option = scheduler.stored.option_start[state] + place[first : first + 1]
                _, choices, coin = take_rows(scheduler.stored.options, option[place[first : first + 1] >= 0])
                for choice, chance in zip(choices.tolist(), coin.tolist(), strict=True):
                    text = " ".join([_chance(chance)] * (len(coin) > 1) + [f"if {' & '.join(terms)}"] * bool(terms))
                    spans.setdefault((choice, text), []).append(plan)
        when: dict[int, list[str]] = {}
        for (choice, text), own in spans.items():
            under = f" (plan {', '.join(map(str, own))})" * (len(own) < len(plans))
            when.setdefault(choice, []).append(f"{text}{under}".strip())
        return when

    def _node(self, state: Ints, is_pending: bool) -> Ints:
        """Of each state when it is entered, or -1 if no run gets there."""
        model = self._controlled.repair
        key = state + self._size * (model.error[state] | (is_pending & ~model.operational[state]))
        return np.where(np.isin(key, self._keys), np.searchsorted(self._keys, key), -1)


class _Side(NamedTuple):
    """A choice that is taken at a node."""

    number: int
    choice: int
    """The model's."""
    notes: list[str]
    """When it is taken."""
    target: Ints
    probability: Numbers


def _lines(controlled: Controlled, drawing: _ChainDrawing | _RealClockDrawing) -> Iterator[str]:
    caption = "".join(f"{_escaped(line)}\\l" for line in heading(controlled))
    yield "digraph chain {"
    yield f'  graph [fontname=Helvetica, fontsize=11, labelloc=t, labeljust=l, label="{caption}"];'
    yield "  node [fontname=Helvetica, fontsize=11];"
    yield "  edge [fontname=Helvetica, fontsize=10];"
    for node in drawing.initial.tolist():
        yield f"  start{node} [shape=point]; start{node} -> s{node};"
    for node, kind in enumerate(drawing.kinds):
        yield f'  s{node} [label="{_in_lines(drawing.name(node))}", {_LOOKS[kind]}];'
        sides = [side for side in drawing.sides(node) if (side.target >= 0).all()]
        for side in sides:
            yield from _edges(controlled, node, side, len(sides) > 1)
    yield '  subgraph cluster_legend { label="Legend"; color=gray; margin=12;'
    shown = [kind for kind in _LOOKS if kind in drawing.kinds]
    yield from (f'    "{kind}" [{_LOOKS[kind]}];' for kind in shown)
    yield "    " + " -> ".join(f'"{kind}"' for kind in shown) + " [style=invis];" * (len(shown) > 1)
    yield "  }"
    yield "}"


def _kinds(controlled: Controlled, at: Situations, starts: Mask) -> list[str]:
    idle = at.spent == IDLE
    cases = [idle & controlled.repair.operational[at.state], idle, starts, at.spent == LATE]
    return list(np.select(cases, ["operational", "other", "error", "late repair"], "repair").tolist())


def _variables(controlled: Controlled, state: int) -> str:
    """Of those that say which action is due, only the one that holds."""
    uniformised = controlled.scheduler.clock.uniformised
    due = uniformised.timed.due.values() if uniformised else ()
    values = controlled.repair.space.valuation(state)
    return describe_state({name: value for name, value in values.items() if value or name not in due})


def _payoff(controlled: Controlled, choice: Ints, coin: Numbers) -> list[str]:
    """In continuous time it is a rate, where time passes."""
    model = controlled.repair
    payoff = (coin * model.payoff[choice]).sum()
    if controlled.model.program.continuous and (time := (coin * model.durations[choice]).sum()):
        return [f"payoff rate {float(payoff / time):.4g}"] * bool(payoff)
    return [f"payoff {float(payoff):.4g}"] * bool(payoff)


def _edges(controlled: Controlled, node: int, side: _Side, is_one_of_several: bool) -> Iterator[str]:
    model = controlled.repair
    action = model.space.shown_actions[model.space.action[side.choice]]
    text = _in_lines([f"{action} {note}".strip() for note in side.notes])
    tail = f"s{node}"
    if is_one_of_several:
        tail = f"c{side.number}"
        yield f'  {tail} [shape=diamond, style=filled, color="#1f5fbf", label="", width=0.14, height=0.14];'
        yield f'  s{node} -> {tail} [label=" {text}", color="#1f5fbf", fontcolor="#1f5fbf", arrowhead=none];'
        text = ""
    duration = model.durations[side.choice] if controlled.model.program.continuous else 0
    for target, probability in zip(side.target.tolist(), side.probability, strict=True):
        chance = (
            f"rate {float(probability / duration):.4g}" if duration else _chance(probability) * bool(probability != 1)
        )
        label = f"{text} {chance}".strip()
        yield f'  {tail} -> s{target} [label=" {label} "];'


def _in_lines(lines: list[str]) -> str:
    return "\\n".join(map(_escaped, lines))


def _chance(value: Number) -> str:
    if not isinstance(value, float) and len(str(value)) <= 9:
        return str(value)
    rounded = f"{float(value):.4g}"
    return f"1 - {float(1 - value):.3g}" if rounded == "1" else rounded


def _escaped(text: str) -> str:
    return printable(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
