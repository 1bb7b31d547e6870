"""The result of `explain`, and how it reads on a screen or two."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape

from prism_resilience.analysis.explanation import MOST_RULES, Rule, RuleOutline, in_sentences
from prism_resilience.api.curve import RuleList
from prism_resilience.api.display import assumed_rows, is_a_price, show_amount, show_chance, show_short
from prism_resilience.api.failures import ErrorResult, show_failure
from prism_resilience.api.outages import NOT_UPTIME
from prism_resilience.api.promises import RequirementResult, requirement_rows
from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arithmetic import FLOATING

PARTS = {"idle": "With no repair running", "repair": "During a repair", "late": "Once a repair is late"}
QUICK = "a quick search: synthesize --max-rules N looks harder"

_SHOWN = 4
"""Of coins and of errors."""
_WIDEST_CONDITION = 70
_LEADING = 3
_BAR = 29


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """The result of `explain`. `coins` and the lists of errors hold the first hundred; the counts are of all."""

    resilient: bool
    availability: float
    unconstrained_availability: float
    """The best with no requirement."""
    price: float
    """The difference between the two."""
    min_repair_probability: float
    bound: float | None
    threshold: float | None
    """Those of the requirement, or None if there are several."""
    requirements: tuple[RequirementResult, ...] = field(default=(), repr=False)
    pooled: bool = field(default=False, repr=False)
    assumed: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What stands in for the labels and rewards that the model leaves out."""
    rules: tuple[Rule, ...] = field(repr=False)
    """The first that matches decides, and together they are exactly the scheduler.

    A very large scheduler has only its `outline`.
    """
    plans: int = 0
    """How many plans the errors share, or 0 if each has its own."""
    draws: tuple[Rule, ...] = field(default=(), repr=False)
    """Where `rules` ask for the plan: the first of these that matches an error gives the chance of each."""
    timeline: tuple[str, ...] = field(default=(), repr=False)
    """In continuous time, in words: how the decision in a state changes as the repair's cost grows."""
    legend: tuple[str, ...] = field(default=(), repr=False)
    """In continuous time, what the names mean that the rules have beyond the model's."""
    outline: tuple[RuleOutline, ...] = field(repr=False)
    """Only where the rules are too many to read."""
    shares_simulated: bool = field(default=False, repr=False)
    """Whether the rules' shares come from a simulated run, as they do for a large scheduler."""
    curve: tuple[RuleList, ...] = field(default=(), repr=False)
    """Ever longer and better resilient lists of rules, none longer than the scheduler's own."""
    curve_is_quick: bool = field(default=False, repr=False)
    """Whether they come from a quick search, and not from that of `max_rules`."""
    coins: tuple[Rule, ...] = field(repr=False)
    coin_count: int
    binding_errors: tuple[ErrorResult, ...] = field(repr=False)
    """Those that meet the threshold with nothing to spare."""
    binding_count: int
    failing_errors: tuple[ErrorResult, ...] = field(repr=False)
    """Those that break the requirement, worst first."""
    failing_count: int
    error_count: int
    _promise: Promise = field(repr=False)
    _is_runbook: bool = field(default=False, repr=False)
    _is_uptime: bool = field(default=True, repr=False)

    def __str__(self) -> str:
        timeline = [["As the cost of a repair grows", *(f"  {line}" for line in self.timeline)]] * bool(self.timeline)
        rules = [*_what_to_do(self), *(f"  {line}" for line in self.legend)]
        is_told = self._is_runbook and self.rules and not (self.outline or self.draws)
        sections = (
            _result(self),
            *([_sentences(self)] if is_told else [_busiest(self), *timeline, rules]),
            _curve(self),
            _coins(self),
            _errors(self),
            _price(self),
        )
        return "\n\n".join(filter(None, map("\n".join, sections)))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


def show_conditions(rules: Sequence[Rule]) -> list[str]:
    """When each rule applies, with a word for the condition `true`."""
    rest = "otherwise" if len(rules) > 1 else "always"
    return [rest if rule.when == "true" else rule.when for rule in rules]


def show_share(share: float) -> str:
    if 0 < 1 - share < 5e-4:
        return ">99.9%"
    return f"{100 * share:.{3 if share >= 0.1 else 2}g}%" if share >= 1e-4 else "<0.01%"


def _busiest(it: Explanation) -> list[str]:
    """A title and a line for each rule that decides most often, if the list is too long for one glance."""
    parts = [(f"{PARTS[part.part]}: ", part.rules) for part in it.outline] or [("", it.rules)]
    lines = [
        (rule.share, f"{title}{when}  ->  {rule.action}")
        for title, rules in parts
        for when, rule in zip(show_conditions(rules), rules, strict=True)
    ]
    top = sorted(lines, key=lambda line: -line[0])[:_LEADING] if len(lines) > 2 * _LEADING else []
    shown = [f"  {show_share(share):>6}  {text}" for share, text in top if share > 0]
    title = f"The rules{' of the outline' * bool(it.outline)} that decide most often, where no earlier one matches"
    return [title, *shown] if shown else []


def _curve(it: Explanation) -> Iterator[str]:
    if not it.curve:
        return
    yield "Availability against the number of rules" + f" ({QUICK})" * it.curve_is_quick
    points = [(each.rules, each.availability, ", with a coin" * bool(each.coins)) for each in it.curve]
    points = [*(point for point in points if point[0] < len(it.rules)), (len(it.rules), it.availability, ", this one")]
    values = [value for _, value, _ in points]
    low = min(values)
    width = len(f"{len(it.rules):,}")
    for rules, value, note in points:
        bar = "#" * (1 + round(_BAR * (value - low) / (max(values) - low or 1)))
        yield f"  {rules:>{width},}  {bar:<{_BAR + 1}}  {show_short(value)}{note}"


def _result(it: Explanation) -> Iterator[str]:
    verdict = "resilient" if it.resilient else "NOT resilient"
    remark = "" if it._is_uptime else f" ({NOT_UPTIME})"
    yield f"The scheduler is {verdict}, with availability {show_amount(it.availability)}{remark}."
    for name, text in requirement_rows(it._promise, it.requirements):
        demand, *figures = text.split("\n")
        yield f"{'The requirement' if it._promise.single else name.capitalize()}: {demand}."
        yield from (f"  {line[0].upper()}{line[1:]}." for line in figures)
    yield from (f"Assumed: {text}." for _, text in assumed_rows(it.assumed))


def _sentences(it: Explanation) -> Iterator[str]:
    how, said = in_sentences(it.rules)
    yield f"What to do ({how})"
    # An action that can be held back comes up again and again, so a share of the decisions would say nothing.
    if any(sentence.action for _, sentence in said):
        yield from (f"  {sentence.text}" for _, sentence in said)
    else:
        yield from (f"  {show_share(rule.share):>6}  {sentence.text}" for rule, sentence in said)
        yield f"  {_share_note(it)}"


def _what_to_do(it: Explanation) -> Iterator[str]:
    if it.plans > 1:
        yield f"Plans: as a repair starts, its error draws one of {it.plans:,}. The rules call it repair_plan."
    if not it.rules and not it.outline:
        yield "What to do: no state that the scheduler reaches has more than one choice."
    elif not it.outline:
        yield "What to do (the first rule that matches decides; a state with one choice needs none)"
        yield from _table(it.rules, shares=True)
        yield f"  {_share_note(it)}"
        if it.draws:
            yield "Which plan an error draws"
            yield from _table(it.draws[:MOST_RULES])
            yield from [f"  ... and {len(it.draws) - MOST_RULES:,} more"] * (len(it.draws) > MOST_RULES)
    else:
        yield "What to do, in outline (in each part, the first rule that matches decides)"
        for part in it.outline:
            share = 1000 * part.agreeing // part.cases / 10
            fit = "exact in all" if part.agreeing == part.cases else f"right in {share:g}% of"
            yield f"  {PARTS[part.part]}: {fit} {'a sample of ' * part.sampled}{_cases(part.cases)}"
            yield from (f"  {line}" for line in _table(part.rules, shares=True))
        yield f"  {_share_note(it)}"
        yield "  A case is a state with a choice and a value of the memory. The coins and the exceptions are left out:"
        count = f"{len(it.rules):,}" if it.rules else "very many"
        yield f"  the exact scheduler has {count} rules, which --export rules.toml writes."


def _coins(it: Explanation) -> Iterator[str]:
    if not it.coins:
        yield "Coins: none is tossed."
        return
    yield f"Coins: tossed in {_cases(it.coin_count)}"
    yield from _table(it.coins[:_SHOWN])
    yield from _more(it.coin_count)


def _errors(it: Explanation) -> Iterator[str]:
    of_all = f"of the {it.error_count:,} that the scheduler reaches"
    if not it.error_count:
        yield "Errors: the scheduler reaches none."
    elif it.failing_count:
        yield f"Errors that break the requirement: {it.failing_count:,} {of_all}"
        yield from (f"  {describe_state(each.error)}: {show_failure(each)}" for each in it.failing_errors[:_SHOWN])
        yield from _more(it.failing_count)
    elif it.binding_count:
        yield f"Errors that bind the requirement, being on time with nothing to spare: {it.binding_count:,} {of_all}"
        for each in it.binding_errors[:_SHOWN]:
            yield f"  {describe_state(each.error)}" + f", by {each.requirement}" * (each.requirement is not None)
        yield from _more(it.binding_count)
    else:
        yield f"Errors that bind the requirement: none {of_all}"
        yield f"  The lowest chance of a repair on time is {show_chance(it.min_repair_probability)}."


def _price(it: Explanation) -> Iterator[str]:
    best = it.unconstrained_availability
    title = "Price of resilience" if it.resilient else "Availability given up"
    if is_a_price(best, it.availability):
        yield f"{title}: {it.price:.{6 if it.price > FLOATING.check * abs(best) else 2}g}" + (
            f", or {100 * it.price / best:.3g}%" if best > 0 else ""
        )
    else:
        yield f"{title}: none"
    yield f"  With no requirement, the best availability is {show_amount(best)}."


def _share_note(it: Explanation) -> str:
    return f"The shares are of all decisions {'in a simulated run' if it.shares_simulated else 'in the long run'}."


def _table(rules: Sequence[Rule], shares: bool = False) -> Iterator[str]:
    conditions = show_conditions(rules)
    width = min(max(map(len, conditions)), _WIDEST_CONDITION)
    for when, rule in zip(conditions, rules, strict=True):
        yield f"  {show_share(rule.share):>6}" * shares + f"  {when:<{width}}  ->  {rule.action}"


def _more(count: int) -> list[str]:
    return [f"  ... and {count - _SHOWN:,} more"] if count > _SHOWN else []


def _cases(count: int) -> str:
    return f"{count:,} case{'s' * (count != 1)}"
