"""The source's reward structures, moved to the commands of the export."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from prism_resilience.export.prism.commands import ExportedCommand
from prism_resilience.export.prism.scope import ExportScope, all_of, before_colon, product
from prism_resilience.language.printing import show
from prism_resilience.language.syntax import ONE, TRUE, Expression, RewardItem


class RewardWriter:
    """Storm has no names for the jumps of an ma. There `waiting` says where time passes, and is None otherwise."""

    def __init__(self, commands: Sequence[ExportedCommand], waiting: Expression | None, scope: ExportScope) -> None:
        self._scope = scope
        self._waiting = waiting
        self._unnamed = [each for each in commands if waiting and each.rate]
        self._named = {each.action: each for each in commands if not (waiting and each.rate)}

    def lines(self, name: str, items: Sequence[RewardItem], counted: Expression) -> list[str]:
        """A structure that earns the `items` in the states where `counted` holds."""
        lines = [f"  {line}" for line in self._items(items, counted)]
        return ["", f'rewards "{name}"', *(lines or ["  true : 0;"]), "endrewards"]

    def _items(self, items: Sequence[RewardItem], counted: Expression) -> Iterator[str]:
        def text(item: RewardItem, where: Expression, factor: Expression) -> str:
            guard = all_of([counted, where, self._scope.carry(item.guard)])
            return f"{before_colon(guard)} : {show(product([factor, self._scope.carry(item.value)]))};"

        by_action: dict[str | None, list[RewardItem]] = defaultdict(list)
        for item in items:
            by_action[item.action].append(item)
        for item in by_action.pop(None, ()):
            yield text(item, TRUE, ONE)
        for action, command in self._named.items():
            for own, coin in _source_actions(command):
                yield from (f"[{action}] {text(item, TRUE, coin)}" for item in by_action[own])
        for command in self._unnamed:
            # The lump of a jump with no name is earned at its mean rate.
            assert self._waiting and command.rate
            where = all_of([self._waiting, command.guard])
            yield from (text(item, where, command.rate) for item in by_action[command.sides[0].action])


def _source_actions(command: ExportedCommand) -> list[tuple[str | None, Expression]]:
    """With the probability of each."""
    if all(side.action == command.sides[0].action for side in command.sides):
        return [(command.sides[0].action, ONE)]
    return [(side.action, side.coin) for side in command.sides]
