"""Where a resilient scheduler can go and where it can stay, found on the outline with one pass for all errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_resilience.layered.choosing import SAFEST, Ladders, best_plans
from prism_resilience.layered.links import ending_policy
from prism_resilience.layered.outline import Outline, outline
from prism_resilience.layered.repairs import Wiring, read, room_for_branches
from prism_resilience.layered.rows import Ends
from prism_resilience.layered.window import Window, hopeful, regions
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.transitions import LARGE
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, row_sums
from prism_resilience.numeric.graph import mask, reachable, strong_components
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.memory import release_memory
from prism_resilience.synthesis.viability import counts_misses


class Layout:
    """A model's outline, and its window for the `last` cost that is on time. Each is made when it is needed."""

    def __init__(self, model: RepairModel, last: int, limit: int) -> None:
        self.model = model
        self.last = last
        self._limit = limit

    @cached_property
    def outline(self) -> Outline:
        return outline(self.model)

    @cached_property
    def layers(self) -> Window:
        return hopeful(self.outline, self.last, self._limit)

    @cached_property
    def region(self) -> Ints:
        return regions(self.outline, self.layers)

    def make_room(self) -> None:
        """A large one is given up until it is needed again. It will then be the same."""
        if self.model.space.transitions.count >= LARGE:
            for name in ("outline", "layers", "region"):
                vars(self).pop(name, None)
            release_memory(LARGE)


@dataclass(frozen=True, eq=False)
class Ground:
    """A model and a requirement, laid out for passes. Risk is as in `synthesis.per_error.backward`."""

    layout: Layout
    requirement: Requirement

    @property
    def outline(self) -> Outline:
        return self.layout.outline

    @property
    def layers(self) -> Window:
        return self.layout.layers

    @property
    def counts_misses(self) -> bool:
        return counts_misses(self.requirement)

    @property
    def size(self) -> tuple[int, int]:
        """The hubs and the pairs of the window, and the transitions that leave them."""
        times = 1 + self.layers.last - self.layers.first
        return int(times.sum()), int(times @ _branches(self.outline.wiring))

    @property
    def stakes(self) -> Ends:
        late, on_time = self.requirement.chances(self.layers.totals, self.outline.model)
        overrun = float(self.counts_misses)
        return Ends(late if self.counts_misses else -on_time, np.full(self.outline.hubs, overrun), overrun)

    @cached_property
    def budget(self) -> float:
        """The highest risk that the threshold allows."""
        threshold = self.requirement.threshold
        return float(1 - threshold if self.counts_misses else -threshold)

    @property
    def near(self) -> float:
        """A risk this close to the budget equals it."""
        return float(FLOATING.tie * abs(self.budget))

    @property
    def region(self) -> Ints:
        """Per hub. Repairs in different regions never meet, so each region has a ladder of its own."""
        return self.layout.region

    def for_all_regions(self, *penalties: float) -> Numbers:
        return np.tile(penalties, (self.region.max() + 1, 1))

    @cached_property
    def bound_errors(self) -> Mask:
        """Per error, whether the requirement applies to it."""
        return self.requirement.applies(self.outline.state[self.outline.errors])


def lay_out(model: RepairModel, requirement: Requirement, limit: int, earlier: Ground | None = None) -> Ground:
    """`earlier` is one for the same model, of which as much as possible is used again."""
    layout = Layout(model, requirement.last(model.cost_unit), limit)
    if earlier and earlier.layout.last == layout.last:
        layout = earlier.layout
    elif earlier:
        layout.outline = earlier.outline
    # A window past the limit is refused here.
    _ = layout.layers
    return Ground(layout, requirement)


@dataclass(frozen=True, eq=False)
class Part:
    """Choices that can be kept to with every repair ending."""

    ground: Ground
    usable: Mask
    ending: Ints
    """Per hub, a usable choice under which repairs end, or -1."""

    @property
    def holds(self) -> bool:
        return bool((self.ending[self.ground.outline.initial] >= 0).all())

    @property
    def counts_misses(self) -> bool:
        return self.ground.counts_misses

    @property
    def unfolding(self) -> Unfolding:
        return self.ground.outline.unfolding

    @property
    def tied(self) -> Ints:
        """The errors whose least risk equals the budget."""
        return np.asarray(self.errors[self.risk >= self.ground.budget - self.ground.near])

    @cached_property
    def _kept(self) -> Mask:
        return np.asarray((self.ending[self.ground.outline.errors] >= 0) & self.ground.bound_errors)

    @property
    def errors(self) -> Ints:
        return self.ground.outline.errors[self._kept]

    @cached_property
    def risk(self) -> Numbers:
        """The least risk of each of `errors`."""
        hubs = self.ground.outline
        layers = self.ground.layers
        stakes = self.ground.stakes
        nothing = np.zeros(len(self.usable))
        safest = Ladders(np.array([[SAFEST]]), np.zeros(hubs.hubs, np.int64))
        outcome = best_plans(hubs, layers, nothing, stakes, self.usable, self.ending, safest, record=False)
        return outcome.risk[self._kept, 0]

    @property
    def dawdling(self) -> Numbers:
        """Per hub, the best rate of the choices by which a repair stays there for sure. None of them is `usable`."""
        hubs = self.ground.outline
        rate = np.full(self.ground.outline.hubs, -np.inf)
        barred = np.flatnonzero(~self.usable & hubs.per_choice((self.ending >= 0) & hubs.late))
        barred = barred[hubs.duration(barred) > 0]
        first, target, _ = hubs.branches(barred)
        loops = barred[row_sums(first, (target != hubs.owner(barred)[owners(first)]) * 1.0) == 0]
        np.maximum.at(rate, hubs.owner(loops), hubs.payoff(loops) / hubs.duration(loops))
        return rate

    def without(self, errors: Ints) -> "Part":
        usable = self.usable.copy()
        usable[self.ground.outline.choice_start[errors]] = False
        return part_of(self.ground, usable)

    def within(self, limit: float) -> "Part":
        """The largest part in which no error's risk is above `limit`."""
        part = self
        while part.holds and (risky := part.risk > limit).any():
            part = part.without(part.errors[risky])
        return part


def part_of(ground: Ground, allowed: Mask | None = None) -> Part:
    """The largest part among the `allowed` choices that the initial states reach."""
    hubs = ground.outline
    part = _ending(ground, np.ones(hubs.choices, bool) if allowed is None else allowed)
    if part.usable.all():
        return part
    met = reachable(*hubs.edges(part.usable), mask(hubs.hubs, hubs.initial))
    return Part(ground, part.usable & hubs.per_choice(met), np.where(met, part.ending, -1))


def viable_part(ground: Ground) -> Part:
    return part_of(ground).within(ground.budget + ground.near)


@dataclass(frozen=True, eq=False)
class Territory:
    """End components are those of the outline, less the errors that cannot meet the threshold within theirs.

    A resilient scheduler stays in one of them in the end. Unless an error has no slack, it can move all over it too.
    """

    viable: Part
    inner: Part
    """The choices that stay in a component."""
    label: Ints
    """Per hub, its component, or -1."""

    @property
    def ground(self) -> Ground:
        return self.viable.ground


def survey(viable: Part) -> Territory:
    ground = viable.ground
    part = viable
    hubs = viable.ground.outline
    while True:
        label = strong_components(*hubs.edges(part.usable))[0]
        usable = part.usable.copy()
        if not _drop_crossing(hubs.wiring, usable, label):
            risky = part.errors[part.risk > ground.budget + ground.near]
            if not len(risky):
                break
            usable[hubs.choice_start[risky]] = False
        part = _ending(ground, usable)
    kept = np.unique(label[part.ending >= 0])
    return Territory(viable, part, np.where(part.ending >= 0, np.searchsorted(kept, label), -1))


def _ending(ground: Ground, allowed: Mask) -> Part:
    hubs = ground.outline
    usable = allowed.copy()
    return Part(ground, usable, ending_policy(hubs.wiring, usable))


@kernel
def _drop_crossing(wiring: Wiring, usable: Mask, label: Ints) -> bool:
    """Clear `usable` for the choices that may lead to another label, and say whether there were any."""
    choice_start = wiring.choice_start
    room = room_for_branches(wiring)
    dropped = False
    for hub in range(len(label)):
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            for k in range(read(wiring, hub, choice, room) if usable[choice] else 0):
                if label[room.target[k]] != label[hub]:
                    usable[choice] = False
                    dropped = True
    return dropped


@kernel
def _branches(wiring: Wiring) -> Ints:
    """Per hub, those of all its choices."""
    count = np.zeros(len(wiring.state), np.int64)
    room = room_for_branches(wiring)
    for hub in range(len(count)):
        for choice in range(wiring.choice_start[hub], wiring.choice_start[hub + 1]):
            count[hub] += read(wiring, hub, choice, room)
    return count
