"""The best availability within each component, closed in from both sides.

Each round gives the hubs their best choices and the errors their best mixtures for the present gain g and values h,
and then corrects g and h by a solve in the lumped chain. The values are those of the *relaxed* problem, in which each
error is worth its upper bound. So no resilient scheduler beats g by more than the largest residual, and the mixtures
fall short of g by their losses.

The first rounds ignore the requirement. If the best scheduler with no memory keeps it, there is no ladder at all.
"""

from dataclasses import dataclass, replace

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.layered.equations import Guess, with_floor
from prism_resilience.layered.lumping import Lumped, lump
from prism_resilience.layered.outline import Outline
from prism_resilience.layered.pace import pace
from prism_resilience.layered.repairs import Wiring
from prism_resilience.layered.solvers import CycleSolver
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.elimination import Values, shift
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, side_by_side
from prism_resilience.numeric.long_run import zero_values
from prism_resilience.numeric.memory import release_memory
from prism_resilience.progress import report
from prism_resilience.synthesis.shared.rungs import Offer, first_ladder, memoryless_risk, offer
from prism_resilience.synthesis.shared.territory import Territory

PATIENCE = 40
"""Rounds in which the bracket does not narrow by a tenth, after which it is taken not to close."""
_ROUGH = 1e-2
_PASSES = 6
_GOALS = (1e-4, 1e-9)
_IDLE_PER_CARE = 4
"""How closely the lumped chain is solved. Rare events make rough values misleading, so rounds that get nowhere raise
the *care*: first to the closer goal with a new chain each round, and then to ever fuller factors."""
_DAMPING = 0.6
"""Per level of care, the share of a correction that is made. The lumped chain can overshoot, as it forgets the cost."""
_GROWTH = 200
"""The factor by which a round may spread the values."""
_SERVES = 0.25
"""A lumped chain is used again if the last round has cut the residuals to this share."""
_LOSS = 0.8
"""The share of the gap that the mixtures may lose. The rest is for the residuals."""


def stalled(width: float) -> PrecisionError:
    return PrecisionError(
        f"with shared plans, the optimum could not be narrowed down to less than a range of {width:.2g}. "
        "Allow a larger --gap, or raise --max-unfolded until each error can have a plan of its own"
    )


@dataclass(eq=False)
class Gains:
    """The state of the search. `low`, `high` and `gain` are per component, and the other arrays per hub."""

    territory: Territory
    gain: Numbers
    values: Values
    choice: Ints
    frequency: Numbers
    low: Numbers
    """An estimate. Only the self-check knows what the scheduler achieves."""
    high: Numbers
    penalties: Numbers | None = None
    offer: Offer | None = None
    """None as long as no memory is needed."""
    solver: CycleSolver | None = None
    """Of an earlier round. It is kept for as long as it serves."""
    fills_in: bool = False
    care: int = 0
    unsettled: float = 0.0
    rounds: int = 0

    @property
    def guess(self) -> Guess:
        """For the self-check to start from."""
        key = self.territory.ground.outline.key
        gain = self.gain[self.territory.label]
        return Guess(key, gain, self.values.high, self.frequency, self.fills_in)


def first_guess(territory: Territory) -> Gains:
    hubs = territory.ground.outline
    nothing = np.zeros(territory.label.max() + 1)
    values = zero_values(hubs.hubs, nothing)
    choice = territory.inner.ending.copy()
    return Gains(territory, nothing, values, choice, np.zeros(hubs.hubs), nothing - np.inf, nothing + np.inf)


def close_in(it: Gains, gap: float, most_rungs: int, doubted: bool = False) -> None:
    """Go on until each component's bracket is at most `gap` wide. If the last was `doubted`, measure it afresh."""
    ground = it.territory.ground
    hubs = it.territory.ground.outline
    scale = float(hubs.model.largest_payoff)
    paces = pace(hubs, it.territory.inner.usable)
    width = 0.0
    narrowest = np.inf
    idle = 0
    longest = 0
    it.care = max(it.care, doubted)
    while idle < PATIENCE:
        before = it.unsettled
        residual, unsettled, loss = _bracket(it, _improve(it, FLOATING.residual * scale), paces)
        wider = width
        width = float((it.high - it.low).max())
        it.unsettled = unsettled
        rungs = f", with {it.offer.rungs} plans" if it.offer else ""
        report(f"round {it.rounds}: availability between {it.low.max():.9g} and {it.high.max():.9g}{rungs}")
        if it.penalties is None and (width <= max(gap, _ROUGH * scale) or idle > 3) and not _keeps_the_promise(it):
            it.frequency = (it.solver or _solver(it, scale)).frequency(_GOALS[0])
            it.penalties = first_ladder(ground)
            it.solver = None
            narrowest = np.inf
            idle = 0
            continue
        if width <= gap and not doubted:
            it.solver = None
            return
        # A round that recovers much of a step too far has not been idle.
        narrowest, idle = (width, 0) if width < 0.9 * narrowest else (narrowest, idle + (not width < wider / 4))
        it.care = max(it.care, idle // _IDLE_PER_CARE)
        doubted = False
        if it.care or not unsettled < min(_SERVES * before, _ROUGH * scale):
            it.solver = None
        if unsettled > (1 - _LOSS) * gap / 4 or (it.offer and not it.solver):
            _correct(it, residual, scale)
        if it.offer:
            it.penalties = _next_ladders(it, it.offer, loss, gap, most_rungs)
            # A much longer ladder than any before is a fresh start. One that only grows back is not.
            if it.penalties.shape[1] > 1.5 * (longest := max(longest, it.offer.rungs)):
                narrowest = np.inf
    raise stalled(narrowest)


def _next_ladders(it: Gains, last: Offer, loss: float, gap: float, most_rungs: int) -> Numbers:
    """Ladders that should lose no more than the gap allows, or as little more as `most_rungs` can."""
    # While the values still move much, so do the penalties that are wanted.
    allowed = max(0.7 * _LOSS * gap, 1e-4 * it.unsettled) if loss > _LOSS * gap else np.inf
    errors = it.territory.ground.outline.errors
    while True:
        penalties = last.next_ladder(it.frequency[errors], it.choice[errors] >= 0, allowed)
        if penalties.shape[1] <= most_rungs or allowed == np.inf:
            return penalties
        if it.unsettled < loss / 4:
            raise stalled(float((it.high - it.low).max()))
        allowed = 2 * allowed if allowed < loss else np.inf


def _bracket(it: Gains, advantage: Numbers, paces: Numbers) -> tuple[Numbers, float, float]:
    """Set `low` and `high` from each choice's advantage, which is used up.

    Returns each hub's residual, and the most that residuals and losses put between the two.
    """
    residual = np.where(it.choice >= 0, advantage[it.choice], 0.0)
    per_time = np.divide(advantage, paces, out=advantage)
    hubs = it.territory.ground.outline
    label = it.territory.label
    usable = it.territory.inner.usable
    above, below, loss = np.zeros((3, len(it.gain) + 1))
    np.maximum.at(above, label, hubs.highest(per_time, usable))
    np.maximum.at(below, label, -per_time[it.choice])
    if it.offer:
        np.add.at(loss, label[hubs.errors], it.frequency[hubs.errors] * it.offer.loss)
    it.low = it.gain - (below + loss)[:-1]
    it.high = it.gain + above[:-1]
    return residual, float((above + below)[:-1].max()), float(loss[:-1].max())


def _correct(it: Gains, residual: Numbers, scale: float) -> None:
    """Move the gains and values towards those of the present choices and plans."""
    is_new = it.solver is None
    solver = it.solver = it.solver or _solver(it, scale)
    goal = _GOALS[min(it.care, len(_GOALS) - 1)]

    def values() -> None:
        rise, step = solver.cycles(residual, goal)
        share = _DAMPING ** min(it.care, 3) if it.offer and it.unsettled < scale else 1.0
        it.gain = it.gain + share * rise
        shift(it.values, share * step)

    def frequencies() -> None:
        it.frequency = solver.frequency(goal)

    if it.offer and is_new:
        side_by_side(values, frequencies)
    else:
        values()
    if it.offer and solver.sweeps:
        # It is soon made again, and would be held beside the next plans.
        it.solver = None


def _improve(it: Gains, margin: float) -> Numbers:
    """Switch to better plans and choices. Returns the advantage of each choice."""
    territory = it.territory
    hubs = it.territory.ground.outline
    it.rounds = it.rounds + 1
    charge = it.gain[territory.label]
    inside = territory.label >= 0
    before = it.choice
    advantage = hubs.advantage(it.values, 1.0, charge)
    if it.penalties is not None:
        it.offer = None
        release_memory(hubs.hubs)
        it.offer = offer(territory.inner, advantage, before, it.penalties, margin)
    hubs.settle(it.values, it.offer.relaxed if it.offer else np.zeros(len(hubs.errors)), inside[hubs.errors])
    idle = hubs.advantage(it.values, 1.0, charge, only_idle=True)
    advantage[: len(idle)] = idle
    advantage[hubs.choice_start[hubs.errors]] = 0
    noise = float(abs(advantage[before[inside]]).max())
    it.choice = _better_choices(hubs.wiring, territory.inner.usable, advantage, before, margin, noise)
    _keep_repairs_ending(hubs, it.choice, before)
    return advantage


def _keep_repairs_ending(hubs: Outline, choice: Ints, before: Ints) -> None:
    """Undo the switches of the late hubs that would never end their repair."""
    if (choice != before).any():
        taken = mask(hubs.choices, choice[hubs.late & (choice >= 0)])
        stuck = ~reaching(*hubs.edges(taken), ~hubs.late)
        choice[stuck] = before[stuck]


def _keeps_the_promise(it: Gains) -> bool:
    """Whether the present choices do, with no memory."""
    ground = it.territory.ground
    return bool(memoryless_risk(ground, it.choice)[1][it.choice[ground.outline.errors] >= 0].all())


def _lumped(it: Gains) -> Lumped:
    """The offer gives up its plans, as the round that needs a chain is not the last."""
    hubs = it.territory.ground.outline
    found = None
    release_memory(hubs.hubs)
    if it.offer:
        found = it.offer.flows(with_floor(it.frequency[hubs.errors]) * (it.territory.label[hubs.errors] >= 0))
        it.offer = replace(it.offer, plans=[])
        release_memory(hubs.hubs)
    return lump(hubs, it.choice, mask(hubs.hubs, hubs.errors), found)


def _solver(it: Gains, scale: float) -> CycleSolver:
    hubs = it.territory.ground.outline
    label = it.territory.label
    chain = _lumped(it)
    release_memory(hubs.hubs)
    # A full step can give a poor policy values of 1e20, which take long to forget. So look ahead only so far that
    # they grow by a factor. A class that is apart from the rest then draws the next round into it, or out of it.
    size = float(np.ptp(it.values.high)) + scale * hubs.longest
    forgetting = min(it.unsettled, scale) / max(_GROWTH * size, FLOATING.tiny)
    forgetting = max(forgetting, FLOATING.horizon / hubs.longest)
    solver = CycleSolver(chain, label, forgetting, it.fills_in, it.frequency if it.offer and not it.care else None)
    it.fills_in = solver.fills_in
    for _ in range(min(it.care - 1, 2) * solver.fills_in):
        solver.try_harder()
    return solver


@kernel
@never_from_the_end
def _better_choices(wiring: Wiring, usable: Mask, advantage: Numbers, old: Ints, margin: float, noise: float) -> Ints:
    """Each hub's best choice. What one gains beyond `noise` is passed on at once, so that good news travels far."""
    (_, branch_start, common_start, target, probability), state, idle, choice_start, option = wiring[:5]
    choice = old.copy()
    extra = np.zeros(len(old))
    size = len(old)
    spreading = False
    for turn in range(_PASSES):
        switched = False
        for i in range(size):
            hub = size - 1 - i if turn % 2 else i
            if option[choice_start[hub]] < 0:
                extra[hub] += max(extra[wiring.from_late[state[hub]]] - extra[hub] - 2 * noise, 0.0) * (
                    choice[hub] >= 0
                )
                continue
            best = choice[hub]
            most = -np.inf
            present = 0.0
            leaving = 1.0
            entered = wiring.from_idle if hub < idle else wiring.from_late
            common = 0.0
            commonly_moving = 0.0
            for k in range(common_start[state[hub]], common_start[state[hub] + 1] if spreading else 0):
                common += probability[k] * (extra[entered[target[k]]] - extra[hub])
                commonly_moving += probability[k]
            for own in range(choice_start[hub], choice_start[hub + 1]):
                if usable[own]:
                    gain = advantage[own] + common
                    moving = commonly_moving
                    for k in range(branch_start[option[own]], branch_start[option[own] + 1] if spreading else 0):
                        gain += probability[k] * (extra[entered[target[k]]] - extra[hub])
                        moving += probability[k] if entered[target[k]] != hub else 0.0
                    if gain > most:
                        best = own
                        most = gain
                        leaving = moving if moving > 0 else 1.0
                    if own == choice[hub]:
                        present = gain
            if most > present + margin:
                choice[hub] = best
                switched = True
            if most > 2 * noise + margin:
                extra[hub] = extra[hub] + (most - 2 * noise) / leaving
                spreading = True
        if not (switched and spreading):
            break
    return choice
