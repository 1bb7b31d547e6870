"""The witness that errors are hopeless, and that no resilient scheduler beats a bound, for promises at each error."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from prism_resilience.certificate import check
from prism_resilience.certificate.instance import Instance, for_checker, for_solvers
from prism_resilience.certificate.multipliers import PROHIBITIVE, best_of, for_error, listed
from prism_resilience.certificate.potentials import (
    Moves,
    as_mdp,
    end_components,
    least_potential,
    room_for_instants,
    sharp,
)
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Number, Numbers, Rows, join_rows, owners
from prism_resilience.numeric.elimination import Values
from prism_resilience.synthesis.per_error import dual_of
from prism_resilience.synthesis.per_error.improvement import best_plans, zero_prices
from prism_resilience.synthesis.per_error.smdp import Smdp, merge, pose, safest_plan
from prism_resilience.synthesis.per_error.viability import Viability, largest_part
from prism_resilience.synthesis.witness import Dual

BONUS = 1e-12
"""The share of the largest payoff by which each move between end components lowers the gain, in doubles."""


def hopeless_rounds(instance: Instance, prover: check.Prover) -> tuple[list[check.Json], check.AnyScheduler]:
    """The order in which errors fall, and what is left. Requirements are weighed together only where none suffices."""
    model = instance.model
    hopeless = np.zeros(2 * model.n, bool)
    rounds: list[check.Json] = []
    while (anyone := check.AnyScheduler(model, hopeless)).exists and not model.pooled:
        errors = anyone.errors

        def bound(own: Ints, weights: Numbers, anyone: check.AnyScheduler = anyone) -> Numbers:
            return prover.repairs(anyone, own, weights)

        single = np.eye(len(model.bounds), dtype=int).astype(model.payoff.dtype)
        weights, least = best_of([np.tile(each, (len(errors), 1)) for each in single], errors, bound, enough=False)
        if not (least < 0).any() and (model.applies[errors].sum(axis=1) > 1).any():
            unfolding, usable = instance.within(anyone)
            part = largest_part(unfolding, instance.promise.requirements, usable)
            nothing = np.zeros(2 * model.n, model.payoff.dtype)
            for place in np.searchsorted(errors, instance.node[part.errors[part.slack < 0]]):
                if least[place] >= 0:
                    own = for_error(
                        instance, unfolding, usable, errors[place], nothing, 0 * model.payoff, instance.number(1)
                    )
                    falls = (bound(errors, np.tile(own, (len(errors), 1))) < 0) & (least >= 0)
                    weights[falls] = own
                    least[falls] = -1
        if not (least < 0).any():
            break
        rounds.append(listed(errors[least < 0], weights[least < 0]))
        hopeless[errors[least < 0]] = True
    return rounds, anyone


class Bounding:
    """Turns an engine's `Dual` into the witness that the checker reads."""

    def __init__(self, instance: Instance, prover: check.Prover, anyone: check.AnyScheduler) -> None:
        self._instance = instance
        self._model = instance.model
        self._prover = prover
        self._anyone = anyone
        self._errors = anyone.errors
        self._highest = instance.number(PROHIBITIVE) * instance.scale

    def witness(self, dual: Dual | None, upper_bound: Number, margin: Number) -> check.Json:
        """With no `dual`, the per-error engine finds one."""
        instance = self._instance
        dual = dual or dual_of(self._viability, self._smdp)
        node = dual.state + self._model.n * dual.late
        label = np.full(2 * self._model.n, -1)
        label[node] = dual.label
        stop = filled(label.max() + 1, 0, dual.gain)
        stop[dual.label[dual.label >= 0]] = dual.gain[dual.label >= 0] + margin
        moves = self._moves(through_late=dual.is_relaxed)
        label = self._with_other_components(moves, label, must_be_late=dual.is_relaxed)
        witness: check.Json = {"rank": {"values": [0] * len(label)}}
        if len(np.unique(label[self._anyone.nodes])) > 1:
            witness["rank"] = self._potential(moves, label, 0 * stop, instance.number(1), dual.is_relaxed)
        witness["gain"] = {"values": [for_checker(stop).max()] * len(label)}
        if stop.max() > upper_bound + margin * 3 / 2:
            bonus = instance.scale * instance.number(0 if instance.exact else BONUS)
            witness["gain"] = self._potential(moves, label, stop, bonus, dual.is_relaxed)
        bias = instance.spread(node, dual.bias) + room_for_instants(instance, margin)
        return witness | {"bias": self.bias(dual, *self._prover.parts(self._anyone, witness), bias)}

    @cached_property
    def _viability(self) -> Viability:
        unfolding, usable = self._instance.within(self._anyone)
        promise = self._instance.promise
        part = largest_part(unfolding, promise.requirements, usable)
        check.require(part.holds and (part.slack >= 0).all(), "an error that fails is not shown to be hopeless")
        return Viability(unfolding, promise, part)

    @cached_property
    def _smdp(self) -> Smdp:
        return pose(self._viability)

    def _moves(self, through_late: bool) -> Moves:
        """Those of all nodes but errors, and one of each error: to its late node, or by a plan that is resilient."""
        model = self._model
        taken = np.flatnonzero(self._anyone.usable)
        steps = model.moves.take(taken)
        plain = Rows(steps.start, steps.column, for_solvers(steps.chance))
        errors = self._errors
        repairs = Rows(np.arange(len(errors) + 1), errors + model.n, filled(len(errors), 1, plain.value))
        if not through_late:
            smdp = self._smdp
            plans = merge(*best_plans(smdp, zero_prices(smdp, safest_plan(smdp)), np.ones(len(smdp.late), bool))[0])
            errors = self._instance.node[plans.error]
            repairs = plans.exits._replace(column=self._instance.node[plans.exits.column])
        return np.append(model.mover[taken], errors), join_rows([plain, repairs])

    def _with_other_components(self, moves: Moves, label: Ints, must_be_late: bool) -> Ints:
        """A run cannot stay in those, but their nodes have to share a value."""
        mdp = as_mdp(len(label), *moves)[0]
        other = end_components(mdp, (label < 0)[owners(mdp.choice_start)])[0]
        check.require(not must_be_late or (other < 0) | self._model.late, "the engine knows no gain for a component")
        return np.where(other >= 0, label.max() + 1 + other, label)

    def _potential(self, moves: Moves, label: Ints, stop: Numbers, bonus: Number, through_late: bool) -> check.Json:
        if through_late:
            return {"values": for_checker(least_potential(moves, label, stop, bonus)).tolist()}
        node = self._instance.node
        smdp = self._smdp._replace(tolerance=sharp(stop))
        prices = zero_prices(smdp, safest_plan(smdp))._replace(forced=False)

        def better_plans(values: Numbers, bonus: Numbers) -> Moves:
            own = prices._replace(
                values=Values(values[node], 0 * values[node]), fee=-bonus[node] / 2 * (label[node] < 0)
            )
            plans = merge(*best_plans(smdp, own, np.ones(len(node), bool))[0])
            return node[plans.error], plans.exits._replace(column=node[plans.exits.column])

        values = for_checker(least_potential(moves, label, stop, bonus, better_plans))
        level = np.unique(values, return_inverse=True)[1]
        found = self._instance.spread(node, prices.multiplier.reshape(len(node), -1))

        def bound(errors: Ints, multipliers: Numbers) -> Numbers:
            return self._prover.repairs(self._anyone, errors, multipliers, values, level)

        def block(error: int) -> tuple[Numbers, Numbers]:
            return values - values[error], 0 * self._model.payoff

        # An error in no component has to lower the mean, and not just keep it.
        is_strict = (label[self._errors] < 0) & (bonus > 0)
        multipliers = self._low_enough(self._errors, [0 * found, found], bound, block, is_strict)
        return {"values": values.tolist(), **listed(self._errors, multipliers)}

    def bias(self, dual: Dual, gain: Numbers, part: Ints, bias: Numbers) -> check.Json:
        """With a multiplier for each error. The arrays are per node of the checker."""
        model = self._model
        node = dual.state + model.n * dual.late
        candidates = [self._instance.spread(node, np.minimum(each, self._highest)) for each in dual.multipliers]
        errors = self._errors[part[self._errors] >= 0]

        def reward(choice: Ints, error: Ints | int) -> Numbers:
            return check.up(model.payoff[choice]) + check.up(-gain[error] * model.duration[choice])

        def bound(own: Ints, multipliers: Numbers) -> Numbers:
            return self._prover.repairs(self._anyone, own, multipliers, bias, part, reward)

        def block(error: int) -> tuple[Numbers, Numbers]:
            return np.where(part == part[error], bias - bias[error], -np.inf), reward(
                np.arange(len(model.owner)), error
            )

        candidates = candidates or [np.zeros((len(bias), len(model.bounds)), bias.dtype)]
        if dual.is_relaxed:
            multipliers, least = best_of(
                [self._surely(each[errors]) for each in candidates], errors, bound, enough=False
            )
            # Other errors then share its column, which changes the rounding.
            bias[errors] += np.clip(least, -1e90, 1e90) + BONUS * (
                abs(bias).max() + self._instance.scale * model.duration.max()
            )
        else:
            multipliers = self._low_enough(errors, candidates, bound, block, np.zeros(len(errors), bool))
        return {"values": bias.tolist(), **listed(errors, multipliers)}

    def _surely(self, multipliers: Numbers) -> Numbers:
        """Engines keep a threshold of 1 on the graph."""
        is_sure = np.array(self._model.thresholds) == 1
        return np.where(is_sure, for_checker(np.array([self._highest], multipliers.dtype)), multipliers)

    def _low_enough(
        self,
        errors: Ints,
        candidates: list[Numbers],
        bound: Callable[[Ints, Numbers], Numbers],
        block: Callable[[int], tuple[Numbers, Numbers]],
        is_strict: Numbers,
    ) -> Numbers:
        """Per error, multipliers with a bound of at most 0. Where no candidate has that, its `block` is searched."""
        best, least = best_of([self._surely(each[errors]) for each in candidates], errors, bound, enough=True)
        unfolding, usable = self._instance.within(self._anyone)
        for place in np.flatnonzero((least > 0) | (is_strict & (least == 0))):
            error = int(errors[place])
            best[place] = self._surely(
                for_error(self._instance, unfolding, usable, error, *block(error), self._highest)
            )
        return best
