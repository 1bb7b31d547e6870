"""A ladder of penalties on risk. Each *rung* has the plan that is best at its penalty, for all errors at once.

An error draws between the two neighbouring rungs whose risks lie either side of the budget, and so meets the
threshold exactly. That mixture is worth no more than the error's best plan, and any one rung gives an upper bound:

    mixed worth  <=  best worth  <=  worth of the rung - penalty * (risk of the rung - budget)

The difference between the outer two is the error's *loss*. New rungs go where the losses weigh most.

Each region has a ladder of its own, and one plan serves a rung of each. So errors whose repairs never meet need no more
plans than one of them does.
"""

from dataclasses import dataclass

import numpy as np

from prism_resilience.layered.choosing import SAFEST, Ladders, best_plans
from prism_resilience.layered.following import follow
from prism_resilience.layered.forward import Flows, flows
from prism_resilience.layered.plans import Plans, memoryless
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, starts
from prism_resilience.synthesis.shared.territory import Ground, Part

_MOST_PIECES = 7


@dataclass(frozen=True, eq=False)
class Offer:
    """What a ladder offers. The arrays after `plans` are per error."""

    ground: Ground
    penalties: Numbers
    """A row per region. A ladder that needs fewer rungs than another repeats its first."""
    plans: list[Plans]
    """Of n groups, the k-th has those of every n-th rung from the k-th on."""
    risky: Ints
    safe: Ints
    share: Numbers
    """The chance of drawing the rung `safe`, and else it is `risky`."""
    relaxed: Numbers
    """The upper bound on the worth."""
    loss: Numbers
    slope: Numbers
    """The penalty at which its two rungs do equally well."""

    @property
    def rungs(self) -> int:
        return int(self.penalties.shape[1])

    @property
    def draw(self) -> Numbers:
        """Per error and rung, the probability that it is drawn."""
        draw = np.zeros((len(self.share), self.rungs))
        each = np.arange(len(self.share))
        draw[each, self.risky] += 1 - self.share
        draw[each, self.safe] += self.share
        return draw

    def flows(self, weight: Numbers) -> Flows:
        """Roughly: each rung is stood in for by the nearest in the first two groups."""
        every = np.arange(self.rungs)
        groups = self.plans[:2]
        chosen = np.concatenate([every[k :: len(self.plans)] for k in range(len(groups))])
        inflow = np.zeros((len(weight), len(chosen)))
        nearest = abs(every[:, None] - chosen).argmin(axis=1)
        for rung, chance in ((self.risky, 1 - self.share), (self.safe, self.share)):
            inflow[np.arange(len(weight)), nearest[rung]] += weight * chance
        return flows(self.ground.outline, self.ground.layers, groups, inflow)

    def next_ladder(self, weight: Numbers, among: Mask, allowed: float) -> Numbers:
        """The rungs that errors `among` all use, and new ones if their losses by `weight` sum to over `allowed`."""
        penalties = self.penalties.ravel()
        rungs = self.rungs
        first = np.arange(0, len(penalties), rungs)
        own = rungs * self.ground.region[self.ground.outline.roots]
        kept = np.concatenate((first, first + rungs - 1, (own + self.risky)[among], (own + self.safe)[among]))
        weighed = weight * self.loss * (among & (self.slope > 0))
        lost = np.bincount(own + self.safe, weighed, len(penalties))
        if not lost.sum() > allowed:
            return _ladders(kept // rungs, penalties[kept])
        # A step of a ladder that is cut in n loses about 1/n^2 as much. The fewest cuts go by the cube root.
        root = np.cbrt(lost)
        pieces = np.clip(np.rint(root * np.sqrt(root.sum() / allowed)), 1, _MOST_PIECES).astype(int)
        pieces[lost.argmax()] = max(pieces[lost.argmax()], 2)
        step = np.flatnonzero(pieces > 1)
        slope = np.log(np.where(weighed > 0, self.slope, 1))
        middle = np.exp(np.bincount(own + self.safe, weighed * slope, len(penalties))[step] / lost[step])
        place, cuts = _cuts(penalties[step - 1], penalties[step], middle, pieces[step])
        return _ladders(np.append(kept, step[place]) // rungs, np.append(penalties[kept], np.minimum(cuts, SAFEST)))


def _cuts(low: Numbers, high: Numbers, middle: Numbers, pieces: Ints) -> tuple[Ints, Numbers]:
    """Penalties that cut steps into pieces of equal ratio, each with the place of its step.

    The one that is nearest to the `middle`, where the errors' two plans do equally well, is moved there.
    """
    is_open = (low == 0) | (high == SAFEST)
    low = np.where(is_open, np.maximum(low, middle / 8), low)
    high = np.where(is_open, np.minimum(high, middle * 8), high)
    start = starts(pieces - 1)
    width = np.log(high / low) / pieces
    step = owners(start)
    cuts = low[step] * np.exp(width[step] * (np.arange(start[-1]) - start[step] + 1))
    nearest = np.rint(np.divide(np.log(middle / low), width, out=np.ones(len(width)), where=width > 0))
    cuts[start[:-1] + np.clip(nearest, 1, pieces - 1).astype(int) - 1] = middle
    return step, cuts


def _ladders(region: Ints, penalty: Numbers) -> Numbers:
    """A row for each region, with its distinct penalties in ascending order."""
    order = np.lexsort((penalty, region))
    order = order[(np.diff(region[order], prepend=-1) != 0) | (np.diff(penalty[order], prepend=-1) != 0)]
    start = starts(np.bincount(region[order]))
    place = np.maximum(start[1:, None] - np.arange(np.diff(start).max(), 0, -1), start[:-1, None])
    return np.asarray(penalty[order[place]])


def first_ladder(ground: Ground) -> Numbers:
    return ground.for_all_regions(*(0.0, SAFEST) if ground.budget or not ground.bound_errors.all() else (SAFEST,))


def memoryless_risk(ground: Ground, choice: Ints) -> tuple[Numbers, Mask]:
    """Per error, the risk of taking each hub's `choice` whatever is spent, and whether that will do."""
    hubs = ground.outline
    plans = memoryless(ground.layers, choice)
    nothing = np.zeros(hubs.choices)
    risk = follow(hubs, ground.layers, plans, nothing, ground.stakes)[:, 0]
    return risk, (risk <= ground.budget + ground.near) | ~ground.bound_errors


def offer(
    part: Part, advantage: Numbers, choice: Ints, penalties: Numbers, margin: float = 0.0, record: bool = True
) -> Offer:
    """Each region's `penalties` ascend to `SAFEST`. `choice` ends every repair, and wins ties within `margin`."""
    ground = part.ground
    ladders = Ladders(penalties, part.ground.region)
    worth, risk, plans = best_plans(
        ground.outline, ground.layers, advantage, ground.stakes, part.usable, choice, ladders, margin, record
    )
    budget = ground.budget
    near = ground.near
    each = np.arange(len(worth))
    enough = risk <= budget + near
    enough[:, -1] = True
    enough[~ground.bound_errors] = True
    safe = enough.argmax(axis=1)
    risky = np.maximum(safe - 1, 0)
    saved = risk[each, risky] - risk[each, safe]
    lost = worth[each, risky] - worth[each, safe]
    mixes = (saved > 0) & (risk[each, safe] < budget - near)
    share = np.divide(risk[each, risky] - budget, saved, out=np.ones(len(each)), where=mixes)
    mixed = worth[each, safe] + (1 - share) * lost

    bounds = worth[:, :-1] - penalties[ground.region[ground.outline.roots], :-1] * (risk[:, :-1] - budget)
    # With no slack, only the choices that add no risk are left, and the last rung is the best plan among those.
    relaxed = np.where(risk[:, -1] >= budget - near, worth[:, -1], bounds.min(axis=1, initial=np.inf))
    relaxed = np.where(ground.bound_errors, np.maximum(relaxed, mixed), mixed)
    slope = np.divide(lost, saved, out=np.zeros(len(each)), where=saved > 0)
    return Offer(ground, penalties, plans, np.where(mixes, risky, safe), safe, share, relaxed, relaxed - mixed, slope)
