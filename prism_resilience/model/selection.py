"""Which of a model's labels and rewards stand for error, operational, cost and payoff."""

import re
import shlex
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.files import clean_text
from prism_resilience.language.expressions import label_condition, labels_there_are, read_expression
from prism_resilience.language.program import Program
from prism_resilience.language.source import listing, suggestion
from prism_resilience.language.syntax import TRUE, Expression, RewardItem, Rewards, Type, Unary
from prism_resilience.language.traversal import names_behind
from prism_resilience.model.defaults import EVERY_OUTAGE, PER_STEP, PER_TIME, namesake, near_miss, operational_guess

_NAME = re.compile(r'(?!true$|false$)([A-Za-z_]\w*)|"([^"]+)"')
_UNIT = re.compile(r"[^\W\d_][\w.-]{0,19}")
_COMMA = re.compile(r",(?![^(]*\))")
"""One between two actions, and not within a name such as `move(1,2)`."""


@dataclass(frozen=True)
class Selectors:
    """Each of the first four is the name of a label or reward structure, or else an expression.

    As in PRISM's properties, `R{2}` is the second reward structure, which need have no name. None stands for
    what the model has under the field's own name or, failing that, for what is assumed.
    """

    error: str | None = None
    operational: str = "operational"
    cost: str | None = None
    payoff: str | None = None
    nested_errors: str | None = None
    """What becomes of an error during a repair: `refuse` the model, or `absorb` it as a step of that repair.

    None absorbs it if the errors are just the states that are not operational.
    """
    duration: str | None = None
    """How long each step takes, as a reward structure or an expression. It is never assumed from a name."""
    control: str | None = None
    """The actions of a ctmc that the scheduler may hold back, with commas between them."""
    payoff_in: str | None = None
    """Where payoff counts: in `operational` states or in `all`. None is the first, and warns of what it drops."""
    time_unit: str | None = None
    """What a unit of cost is called in all that people read, such as `min`."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The selectors as checked syntax. The rewards are not yet confined to the states where they count."""

    selectors: Selectors
    error: Expression
    operational: Expression
    cost: tuple[RewardItem, ...]
    payoff: tuple[RewardItem, ...]
    assumed: Mapping[str, str]
    """In words, what stands for each of error, cost and payoff that neither the model nor a selector gives."""
    duration: tuple[RewardItem, ...] | None = None
    control: tuple[str, ...] = ()
    held_with: Mapping[str, str] = field(default_factory=dict)
    """For each action of `control` that is only a part of the one that was named, that one. They are held together."""


def select(program: Program, selectors: Selectors) -> Selection:
    """Resolve the selectors, and report all that are wrong at once."""
    if selectors.nested_errors not in ("refuse", "absorb", None):
        raise InputError(f"--nested-errors takes 'refuse' or 'absorb', not '{selectors.nested_errors}'.")
    if selectors.payoff_in not in ("operational", "all", None):
        raise InputError(f"--payoff-in takes 'operational' or 'all', not '{selectors.payoff_in}'.")
    if selectors.time_unit is not None and not _UNIT.fullmatch(selectors.time_unit):
        raise InputError(f"--time-unit takes a short word such as min, h or days, not {selectors.time_unit!r}.")
    duration = None
    time = "1"
    in_words = PER_TIME if program.continuous else PER_STEP
    if selectors.duration is not None:
        if program.continuous:
            what = f"--duration is for an mdp or dtmc. In this {program.kind} the rates say how long things take"
            raise InputError(f"{program.source.name}: {what}.")
        time = clean_text(str(selectors.duration)).strip()
        in_words = "the duration"
        duration = _reward(program, "duration", time)
    conditions = {}
    rewards = {}
    assumed = {}
    errors = []
    for role in ("error", "operational", "cost", "payoff"):
        given = getattr(selectors, role)
        try:
            if given is None and _is_left_out(program, selectors, role):
                assumed[role] = EVERY_OUTAGE if role == "error" else in_words
                text = time
            else:
                text = role if given is None else clean_text(str(given)).strip()
            if role in ("cost", "payoff"):
                rewards[role] = _reward(program, role, text)
            elif role not in assumed:
                conditions[role] = _condition(program, role, text)
        except InputError as error:
            errors.append(str(error))
    if errors:
        raise InputError("\n\n".join(errors))
    operational = conditions["operational"]
    outage = conditions.get("error") or Unary("!", operational, at=operational.at)
    control = {} if selectors.control is None else _control(program, selectors.control)
    held_with = {action: named for action, named in control.items() if action != named}
    cost = rewards["cost"]
    payoff = rewards["payoff"]
    return Selection(selectors, outage, operational, cost, payoff, assumed, duration, tuple(control), held_with)


def errors_meant(program: Program, condition: str) -> Expression:
    """The condition of a requirement: a label or an expression."""
    return _condition(program, "require", condition)


def check_actions(program: Program, control: Sequence[str], known: Sequence[str]) -> None:
    for name in control:
        if name not in known:
            there = f"The model's actions are {listing(known)}." if known else "The model has no named actions."
            mend = "--control takes the names in the brackets of commands, with commas between them."
            raise _missing(program, f"action '{name}'", suggestion(name, known), there, mend)


def _control(program: Program, text: str) -> dict[str, str]:
    """The identifier of each action that may be held back, and that of the action by which it was named."""
    if program.kind != "ctmc":
        what = f"--control holds back actions of a ctmc. This {program.kind} has only its own choices"
        raise InputError(f"{program.source.name}: {what}.")
    known = sorted({way.action for way in program.synchronisations} - {""})
    shown = {program.actions[action].shown if action in program.actions else action: action for action in known}
    identifiers = {action: action for action in known} | shown
    names = [name.strip() for name in _COMMA.split(clean_text(text))]
    if program.commands:
        check_actions(program, [name for name in names if name not in identifiers], list(shown))
    named = [identifiers.get(name, name) for name in names]
    parts = {action: name.split_from for action, name in program.actions.items() if name.split_from in named}
    return parts | {action: action for action in named}


def _is_left_out(program: Program, selectors: Selectors, role: str) -> bool:
    """Whether the model has nothing by this name. A near miss is refused: assuming would answer another question."""
    names = list(program.labels) if role == "error" else [each.name for each in program.rewards if each.name]
    aliases = program.label_aliases if role == "error" else program.reward_aliases
    if role in names or role in aliases or role in program.types:
        return False
    in_use = {str(text).strip(' "') for text in vars(selectors).values()}
    names = [name for name in names if name not in in_use]
    if role == "error":
        kind = "label"
        usual = f"--error '!(...)' with the operational condition for {EVERY_OUTAGE}"
    else:
        kind = "reward structure"
        usual = f"--{role} 1 for {PER_TIME if program.continuous else PER_STEP}"
        usual = usual if selectors.duration is None else f"--{role} {shlex.quote(selectors.duration)} for the duration"
    if meant := near_miss(role, names):
        raise InputError(
            f'{program.source.name}: the model has no {kind} "{role}", but it has "{meant}".\n'
            f"Rename it, or give --{role} {meant}. If it is not meant, give {usual}."
        )
    if alike := namesake(role, names):
        message = f'The model has no {kind} "{role}", so a default is assumed. For "{alike}", give --{role} {alike}.'
        warnings.warn(message, ResilienceWarning, stacklevel=2)
    return True


def _condition(program: Program, role: str, text: str) -> Expression:
    condition = _label_or_expression(program, role, text)
    for name in _set_on_edges(program, condition):
        if name in program.constants:
            what = f"--{role} reads {name}, to which only edges give a value, so it says nothing about a state"
            raise InputError(f'{program.source.name}: {what}.\nUse variables, or the "transient-values" of locations.')
    return condition


def _set_on_edges(program: Program, expression: Expression) -> list[str]:
    return sorted(program.set_on_edges and program.set_on_edges & names_behind(expression, program.definitions))


def _label_or_expression(program: Program, role: str, text: str) -> Expression:
    if match := _NAME.fullmatch(text):
        name = match[1] or match[2]
        # The model's own names hide the built-in labels.
        if name in program.labels or not _is_declared(program, match[1]):
            condition = label_condition(program, name)
            if condition is None:
                near = suggestion(name, [*program.labels, *program.types])
                mend = (
                    f'Define it as label "{name}" = ...; or give --{role} another label or a condition, such as "s=1".'
                )
                if name == role == "operational":
                    near = "It says in which states the system works."
                    mend = _how_to_say_operational(program)
                raise _missing(program, f'label "{name}"', near, labels_there_are(program), mend)
            return condition
    try:
        return read_expression(text, program, Type.BOOL, at=f"--{role}")
    except InputError:
        if text not in program.labels:
            raise
        return program.labels[text]


def _reward(program: Program, role: str, text: str) -> tuple[RewardItem, ...]:
    structures = {structure.name or f"R{{{place}}}": structure for place, structure in enumerate(program.rewards, 1)}
    by_place = {f"R{{{place}}}": structure for place, structure in enumerate(program.rewards, 1)}
    match = _NAME.fullmatch(text)
    name = match[1] or match[2] if match else text
    if structure := structures.get(name) or structures.get(program.reward_aliases.get(name, "")) or by_place.get(name):
        return _items(structure, role)
    if text.startswith("R{") or (match and not _is_declared(program, match[1])):
        names = listing(f'"{each.name}"' if each.name else f"the unnamed {key}" for key, each in structures.items())
        there = f"The model's reward structures are {names}." if names else "The model has no reward structures."
        mend = f"Define it with rewards ... endrewards, or give --{role} another name or an expression, such as 1."
        near = suggestion(name, [*structures, *program.types])
        raise _missing(program, f'reward structure "{name}"', near, there, mend)
    value = read_expression(text, program, Type.DOUBLE, at=f"--{role}")
    for name in _set_on_edges(program, value):
        raise InputError(
            f"{program.source.name}: --{role} computes with {name}, and would lose the values that edges give it.\n"
            "Select a reward by its name alone, or define this one as a transient variable of the model."
        )
    return (RewardItem(None, TRUE, value, at=value.at),)


def _items(structure: Rewards, role: str) -> tuple[RewardItem, ...]:
    if role == "cost" and structure.as_cost:
        structure = structure.as_cost()
    if structure.refusal:
        raise InputError(structure.refusal)
    if structure.warning:
        warnings.warn(structure.warning, ResilienceWarning, stacklevel=2)
    return structure.items


def _is_declared(program: Program, name: str | None) -> bool:
    return name in program.types or name in program.unset


def _how_to_say_operational(program: Program) -> str:
    otherwise = 'any label or condition, such as "s=1"; or define label "operational" = ...; in the model.'
    if guess := operational_guess(program):
        return f"Probably --operational {guess} will do. The option takes {otherwise}"
    example = f" For instance: --operational {next(iter(program.labels))}" if program.labels else ""
    return f"Give --operational {otherwise}{example}"


def _missing(program: Program, what: str, near: str, there: str, mend: str) -> InputError:
    return InputError(f"{program.source.name}: the model has no {what}. {near}".rstrip() + f"\n{there}\n{mend}")
