"""A drawing of a small chain, for Graphviz. A blue edge is a side of the scheduler's coin."""

from collections.abc import Iterator
from typing import TextIO

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.export.heading import heading, printable
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.memory import Memory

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
    chain = controlled.scheduler.chain
    if len(chain.node) > MAX_DRAWN:
        raise too_many_to_draw(f"{len(chain.node):,}")
    file.writelines(f"{line}\n" for line in _lines(controlled))


def too_many_to_draw(states: str) -> LimitError:
    return LimitError(
        f"The chain has {states} states, and a .dot file draws at most {MAX_DRAWN}. "
        "Draw a smaller instance of the model, or export this one as .prism, .drn or .umb."
    )


def _lines(controlled: Controlled) -> Iterator[str]:
    chain = controlled.scheduler.chain
    memory = controlled.memory
    kinds = [_kind(chain, state) for state in range(len(chain.node))]
    several_errors = chain.starts.sum() > 1
    caption = "".join(f"{_escaped(line)}\\l" for line in heading(controlled))
    yield "digraph chain {"
    yield f'  graph [fontname=Helvetica, fontsize=11, labelloc=t, labeljust=l, label="{caption}"];'
    yield "  node [fontname=Helvetica, fontsize=11];"
    yield "  edge [fontname=Helvetica, fontsize=10];"
    for state in chain.initial.tolist():
        yield f"  start{state} [shape=point]; start{state} -> s{state};"
    for state, kind in enumerate(kinds):
        yield f'  s{state} [label="{_name(chain, memory, state, bool(several_errors))}", {_LOOKS[kind]}];'
        yield from _edges(chain, state)
    yield '  subgraph cluster_legend { label="Legend"; color=gray; margin=12;'
    shown = [kind for kind in _LOOKS if kind in kinds]
    yield from (f'    "{kind}" [{_LOOKS[kind]}];' for kind in shown)
    yield "    " + " -> ".join(f'"{kind}"' for kind in shown) + " [style=invis];" * (len(shown) > 1)
    yield "  }"
    yield "}"


def _kind(chain: Chain, state: int) -> str:
    unfolding = chain.unfolding
    node = chain.node[state]
    if unfolding.spent[node] == IDLE:
        return "operational" if unfolding.model.operational[unfolding.state[node]] else "other"
    return "error" if chain.starts[state] else "late repair" if unfolding.spent[node] == LATE else "repair"


def _name(chain: Chain, memory: Memory, state: int, several_errors: bool) -> str:
    space = chain.unfolding.model.space
    node = int(chain.node[state])
    error = int(chain.error[state])
    at = chain.situations(np.array([state]))
    variables = space.describe(int(at.state[0]))
    lines = [variables]
    if chain.unfolding.spent[node] != IDLE and not chain.starts[state]:
        lines.append(memory.describe(at._replace(error=np.array([-1]))).removeprefix(f"{variables}, "))
        lines += [f"error: {space.describe(error)}"] * (several_errors and error >= 0)
    own = slice(*chain.mdp.choice_start[state : state + 2])
    if payoff := (chain.coin[own] * chain.unfolding.model.payoff[chain.origin[own]]).sum():
        lines.append(f"payoff {float(payoff):.4g}")
    return "\\n".join(map(_escaped, lines))


def _edges(chain: Chain, state: int) -> Iterator[str]:
    space = chain.unfolding.model.space
    choice_start, branch_start, target, probability = chain.mdp
    choices = np.arange(choice_start[state], choice_start[state + 1])
    for choice in choices.tolist():
        action = _escaped(space.shown_actions[space.action[chain.origin[choice]]])
        action += f" (plan {chain.drawn[choice]})" * bool(chain.drawn[choice])
        tail = f"s{state}"
        if len(choices) > 1:
            tail = f"c{choice}"
            text = f"{action} {_chance(chain.coin[choice])}".strip()
            yield f'  {tail} [shape=diamond, style=filled, color="#1f5fbf", label="", width=0.14, height=0.14];'
            yield f'  s{state} -> {tail} [label=" {text}", color="#1f5fbf", fontcolor="#1f5fbf", arrowhead=none];'
            action = ""
        for branch in range(branch_start[choice], branch_start[choice + 1]):
            chance = "" if probability[branch] == 1 else _chance(probability[branch])
            text = f"{action} {chance}".strip()
            yield f'  {tail} -> s{target[branch]} [label=" {text} "];'


def _chance(value: Number) -> str:
    if not isinstance(value, float) and len(str(value)) <= 9:
        return str(value)
    rounded = f"{float(value):.4g}"
    return f"1 - {float(1 - value):.3g}" if rounded == "1" else rounded


def _escaped(text: str) -> str:
    return printable(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
