"""A scheduler as a certificate states it, and the witness of what it achieves."""

import numpy as np

from prism_resilience.certificate import check
from prism_resilience.certificate.instance import Instance, for_solvers
from prism_resilience.certificate.potentials import least_potential, room_for_instants
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arithmetic import filled, fraction, tolerances
from prism_resilience.numeric.arrays import Ints, Number, Numbers, Rows, take_rows
from prism_resilience.numeric.graph import closed_classes
from prism_resilience.numeric.long_run import LongRun, busiest, cut, gain_and_bias
from prism_resilience.scheduler.interface import Scheduler

_BONUS = 1e-14
"""The share of the largest payoff by which each step towards a closed class lowers the gain, in doubles."""


def stated(instance: Instance, scheduler: Scheduler) -> check.Json:
    """Only the situations that it reaches are decided."""
    n = instance.model.n
    table = scheduler.decision_table
    at, decision = table.after_draws()
    option, options = _options(instance, decision)
    errors = np.sort(table.at.state[table.starts])
    is_counted = at.spent >= 0
    node = (at.state + n * (at.spent == LATE))[~is_counted]
    uncounted = np.full(2 * n, -1)
    uncounted[node] = option[~is_counted]

    plan = at.plan
    draws = Rows(np.arange(len(errors) + 1), 0 * errors, filled(len(errors), 1, decision.value))
    if table.drawn.any():
        drawing, rows = table.draws()
        draws = take_rows(rows, np.argsort(drawing))
    elif (at.error[is_counted] >= 0).all():
        plan = at.error
        draws = draws._replace(column=errors)

    counted = []
    order = np.flatnonzero(is_counted)
    order = order[np.argsort(at.spent[order], kind="stable")]
    for rows_of_total in np.split(order, np.flatnonzero(np.diff(at.spent[order])) + 1)[: len(order)]:
        state = at.state[rows_of_total]
        own = option[rows_of_total]
        usual = uncounted[n:].copy()
        usual[state] = own
        like_late = state[own == uncounted[n + state]]
        usual[like_late] = uncounted[n + like_late]
        changed = np.flatnonzero(usual != uncounted[n:])
        departs = own != usual[state]
        entry = {
            "spent": int(at.spent[rows_of_total[0]]) * instance.repair.cost_unit,
            "plan": [-1] * len(changed) + plan[rows_of_total][departs].tolist(),
            "state": changed.tolist() + state[departs].tolist(),
            "option": usual[changed].tolist() + own[departs].tolist(),
        }
        counted += [entry] if entry["plan"] else []
    return {
        "horizon": scheduler.bound,
        "nodes": np.union1d(node, errors).tolist(),
        "options": options,
        "uncounted": uncounted.tolist(),
        "draws": {"length": np.diff(draws.start).tolist(), "plan": draws.column.tolist(), "chance": _chances(draws)},
        "counted": counted,
    }


def _options(instance: Instance, decision: Rows) -> tuple[Ints, check.Json]:
    """Per decision its option, and those. Decisions with no coin share theirs."""
    is_sure = np.diff(decision.start) == 1
    key = np.where(is_sure, decision.column[decision.start[:-1]], len(instance.place) + np.arange(len(is_sure)))
    _, first, option = np.unique(key, return_index=True, return_inverse=True)
    options = take_rows(decision, first)
    choice = instance.place[options.column]
    state = instance.model.owner[choice]
    return option, {
        "state": state[options.start[:-1]].tolist(),
        "length": np.diff(options.start).tolist(),
        "choice": (choice - instance.repair.space.choice_start[state]).tolist(),
        "chance": _chances(options),
    }


def _chances(rows: Rows) -> list[Number]:
    if rows.value.dtype == object:
        return [fraction(each) for each in rows.value]
    return list(np.maximum(rows.value, check.TINY).tolist())


class Achievement:
    """The gains and biases of a scheduler's chain, read at its uncounted nodes."""

    def __init__(self, instance: Instance, scheduler: Scheduler) -> None:
        self._instance = instance
        found = None if instance.promise.pooled else scheduler.single_class()
        if found:
            key, self._run = found
            self._node = key // 2 + instance.model.n * (key % 2)
            self._kept = np.arange(len(key))
            self._label = 0 * key
            return
        chain = scheduler.chain
        at = chain.situations()
        self._kept = np.flatnonzero(chain.starts | (at.spent == IDLE) | (at.spent == LATE))
        self._node = (at.state + instance.model.n * (at.spent == LATE))[self._kept]
        self._moves = chain.moves()
        label = closed_classes(self._moves.start, self._moves.column)
        self._label = np.where(label >= 0, np.searchsorted(np.unique(label[label >= 0]), label), -1)
        self._run = self._long_run(chain.per_state(instance.repair.durations), chain.per_state(instance.repair.payoff))

    def bounds(self, margin: Number) -> check.Json:
        """The witnesses of a bound on the payoff, and of one on minus the payoff."""
        instance = self._instance
        closed = self._label >= 0
        gain = filled(self._label.max() + 1, 0, self._run.gain)
        gain[self._label[closed]] = self._run.gain
        rank = (
            self._potential(0 * gain, instance.number(1))
            if len(gain) > 1 or not closed.all()
            else 0 * gain[self._label]
        )
        room = room_for_instants(instance, margin)
        witness = {}
        for name, sign in (("at_most", 1), ("at_least", -1)):
            stop = sign * gain + margin
            values = stop.max() + 0 * rank
            if stop.max() - stop.min() > margin / 2:
                values = self._potential(stop, instance.scale * instance.number(0 if instance.exact else _BONUS))
            witness[name] = {
                "rank": {"values": self._at_nodes(rank).tolist()},
                "gain": {"values": self._at_nodes(values).tolist()},
                "bias": {"values": (sign * self._bias(self._run) + room).tolist()},
            }
        return witness

    def share(self, shortfall: Numbers) -> list[Number]:
        """The bias of an amount per node."""
        amount = filled(len(self._label), 0, self._run.gain)
        amount[self._kept] = for_solvers(shortfall[self._node])
        return list(self._bias(self._long_run(filled(len(amount), 1, amount), amount)).tolist())

    def _long_run(self, duration: Numbers, amount: Numbers) -> LongRun:
        """Within the closed classes."""
        closed = self._label >= 0
        label = self._label[closed]
        within = cut(self._moves, closed, closed).moves
        reference = busiest(within, label)[label]
        return gain_and_bias(within, duration[closed], amount[closed], reference, ~closed[closed], tolerances(amount))

    def _bias(self, run: LongRun) -> Numbers:
        bias = filled(len(self._label), 0, run.gain)
        bias[self._label >= 0] = run.bias.high + run.bias.low
        return self._at_nodes(bias)

    def _potential(self, stop: Numbers, bonus: Number) -> Numbers:
        passing = np.flatnonzero(self._label < 0)
        return least_potential((passing, take_rows(self._moves, passing)), self._label, stop, bonus)

    def _at_nodes(self, values: Numbers) -> Numbers:
        return self._instance.spread(self._node, values[self._kept])
