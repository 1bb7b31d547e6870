"""The first part of a report, which prints as one page for the people on call."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from typing import TYPE_CHECKING

from prism_resilience.analysis.explanation import Rule, in_sentences
from prism_resilience.api.display import show_short
from prism_resilience.api.explanation import PARTS, QUICK, Explanation, show_share
from prism_resilience.drawing import BLUE, GREY, INK, PAGE_WIDTH, embedded, new_figure, tidy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def runbook(explanation: Explanation) -> Iterator[str]:
    yield "<h2>What to do</h2>"
    shown = [rule for part in explanation.outline for rule in part.rules] or explanation.rules
    if not shown:
        yield "<p>No state that the scheduler reaches has more than one choice.</p>"
        return
    notes = [f"{in_sentences(shown)[0].capitalize()}."]
    if any(len(rule.choose) > 1 for rule in shown):
        notes.append("Where a line gives a chance, draw anew each time: the promise rests on that.")
    if explanation.plans > 1 and (explanation.draws or explanation.outline):
        notes.append(f"As a repair starts, its error draws one of {explanation.plans:,} plans.")
    yield f'<p class="note">{" ".join(notes)}</p>'
    if explanation.outline:
        yield from _outline(explanation)
    else:
        yield _table(explanation.rules)


def curve(explanation: Explanation, optimum: float) -> Iterator[str]:
    if explanation.curve:
        yield "<h2>What more rules buy</h2>"
        yield f'<p class="note">These come from {QUICK}.</p>' * explanation.curve_is_quick
        yield embedded(draw(explanation, optimum), "The availability against the number of rules")


def _outline(explanation: Explanation) -> Iterator[str]:
    count = f"{len(explanation.rules):,}" if explanation.rules else "very many"
    yield (
        f'<p class="verdict no">This is an outline of {count} rules, and does not keep the promise by itself. '
        "For a short list that does, run <code>synthesize --max-rules 25</code>.</p>"
    )
    for part in explanation.outline:
        share = "all" if part.agreeing == part.cases else f"at least {part.agreeing:,} of"
        fit = f"gives the decision in {share} {part.cases:,} {'sampled ' * part.sampled}cases"
        yield f'<h3>{PARTS[part.part]} <span class="note">({fit})</span></h3>{_table(part.rules)}'


def _table(rules: Sequence[Rule]) -> str:
    """A row per sentence. Those about an action that can be held back stand under its name, and need no numbers."""
    said = in_sentences(rules)[1]
    if any(sentence.action for _, sentence in said):
        rows = ""
        for action, group in groupby((sentence for _, sentence in said), key=lambda sentence: sentence.action):
            lines = "".join(f"<li>{_emphasised(sentence.text)}</li>" for sentence in group)
            rows += f"<tr><th>{escape(action or '')}</th><td><ul>{lines}</ul></td></tr>"
        return f'<div class="actions"><table>{rows}</table></div>'
    rows = "".join(
        f"<tr><td>{number}</td><td>{_emphasised(sentence.text)}</td>"
        f'<td style="--share:{100 * rule.share:.1f}%">{escape(show_share(rule.share))}</td></tr>'
        for number, (rule, sentence) in enumerate(said, 1)
    )
    head = "<tr><th></th><th></th><th>of all decisions</th></tr>"
    return f'<div class="steps"><table><thead>{head}</thead><tbody>{rows}</tbody></table></div>'


def _emphasised(sentence: str) -> str:
    """With what is to be done in bold."""
    condition, colon, action = map(escape, sentence.rpartition(": "))
    return f"{condition}{colon}<b>{action}</b>" if colon else action


def draw(explanation: Explanation, optimum: float) -> "Figure":
    from matplotlib.ticker import MaxNLocator

    figure = new_figure(PAGE_WIDTH, 2.3)
    lists = explanation.curve
    own = len(explanation.rules)
    axes = figure.add_subplot()
    last = lists[-1]
    tidy(axes)
    axes.step([each.rules for each in lists], [each.availability for each in lists], where="post", color=BLUE)
    for tossing, face, label in ((False, BLUE, "best list found"), (True, "white", "with a coin")):
        if points := [(each.rules, each.availability) for each in lists if bool(each.coins) == tossing]:
            axes.plot(*zip(*points, strict=True), "o", color=BLUE, markerfacecolor=face, label=label)
    if own <= last.rules + 5:
        ring = {"markersize": 13, "markerfacecolor": "none", "label": "this page"}
        axes.plot([own], [explanation.availability], "o", color=INK, **ring)  # type: ignore[arg-type]
    axes.axhline(optimum, color=GREY, linestyle="--", label=f"optimum, {show_short(optimum)}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="rules", ylabel="availability")
    axes.margins(0.04, 0.15)
    axes.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
