"""The model under its scheduler, as a PRISM dtmc, ctmc or ma that a checker can judge without trusting us.

Guards, probabilities, rates, updates, labels and rewards are the source's own expressions. The export adds only where
each move is taken, the coins, and the scheduler's memory.

    writer       the file: modules, initial states, labels. `rewards` and `properties` have the rest
    decisions    the scheduler's decisions, in the source's states and choices
    moves        the source's commands, with `joining`, `branches` and `ranges`
    commands     those that the scheduler chooses among, with `mixtures` and `conditions`
    rates        those that race in continuous time
    monitor      the memory: whether a `repair` is running, its `plans`, and a `clock`, which is a `cost_sum` or `ticks`
"""

from prism_resilience.export.prism.properties import properties_text
from prism_resilience.export.prism.writer import PrismWriter
from prism_resilience.scheduler.controlled import Controlled


def model_text(controlled: Controlled) -> str:
    return _text(PrismWriter(controlled).lines())


def model_and_properties(controlled: Controlled) -> tuple[str, str]:
    writer = PrismWriter(controlled)
    return _text(writer.lines()), properties_text(controlled, writer.kind, writer.monitor.clock)


def _text(lines: list[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
