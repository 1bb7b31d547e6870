"""Checks a certificate of prism-resilience against a PRISM model, as Storm builds it. Needs stormpy, NumPy and SciPy.

    python check.py MODEL certificate.json        The status is 0 if the claim that it prints is proven, and else 1.

THE CLAIM. An error starts a repair, unless one is running, and the next operational state ends it. A repair is on time
if its steps cost at most the bound. A scheduler is resilient if every repair ends with probability 1 and, whatever came
before, is on time with at least the threshold of each requirement whose condition holds at its error. A pooled
threshold is instead for the long-run share of those repairs, on almost every run. The availability is the expected
long-run payoff per unit of time, from the worst initial state.

All else in the certificate is a witness. It is not trusted: a wrong one makes an inequality fail.

THE ARGUMENT. A node is a state, either idle (no repair is running, or one starts) or late (one has overrun). From an
error to the next node, a backward pass over the spent cost bounds the mean of

    the rewards on the way + the value of that node + the sum over requirements of multiplier * (on time - threshold).

With multipliers >= 0, the last term has a mean >= 0 under a resilient scheduler, so the bound holds without it. Where
steps of no cost form cycles or long paths, the witness has the values, and no choice may exceed them. That bounds every
scheduler that ends the repair.

1. Hopeless errors. If the last term alone has a negative bound, no resilient scheduler visits the error. It then takes
   no choice that may lead there, or to where a repair cannot end. If an initial state goes that way, none exists.
2. Where a run ends. No choice and no repair raises the mean of the `gain`, nor of the `rank`. Both are bounded
   supermartingales with finitely many values, so they become constant: the run ends in one *part* of the nodes. Choices
   that may leave a part, and errors that lower a mean, occur finitely often. Nor can a run end among late nodes.
3. What it earns there. For all other choices and repairs, payoff - gain * duration + the change of the `bias` has a
   mean <= 0. Summed over the run, payoff per time is at most the part's gain. The mean of that is at most the gain of
   the initial state, by 2.
4. Pooled thresholds count only in 3, with the same multipliers throughout a part. No run ends in an `avoided` part:
   there 3 holds with gain 0 and payoff 1 for each idle step, so the last term falls without bound. A bound below 0 for
   the payoff 0 shows that no scheduler is resilient.
5. The scheduler. Passes that take its decisions show that it keeps to its nodes, that its repairs end (the mean number
   of steps is finite), and that they are on time. 2 and 3 bound its payoff and minus its payoff, hence its availability
   from both sides, and likewise its pooled shares.

ROUNDING. In fractions there is none. In doubles, the model has Storm's numbers, and each distribution is scaled to the
sum 1. Every figure is an upper bound, up to a few roundings of its own size. Before it is used, `up` raises it by
(k + 8) / 2^52 of that size. This covers those roundings and the 2k of scaling and summing a row of k terms (Higham,
Accuracy and Stability of Numerical Algorithms, section 3.1). No factor is nearer to 0 than 1e-150, so none underflows.
Comparisons allow nothing more. Costs are added in fractions: a double stands for the fraction with a denominator up to
10^6 that is within 1e-14 of its size, or else for its shortest decimal.
"""

import json
import re
import sys
import tarfile
from bisect import bisect_left
from collections.abc import Callable
from fractions import Fraction
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

Array = NDArray[Any]
Json = dict[str, Any]

VERSION = 1
TINY = 1e-150
FAR = 10**80
"""Minus this is the bias outside a part. Any number would be sound."""
SWEEPS = 8
"""A pass follows so many steps of no cost in a row by itself."""
COLUMNS = 32
MOST_TOTALS = 2_000_000


class NotProven(Exception):
    """With the reason."""


def require(holds: Any, reason: str) -> None:
    if not np.all(holds):
        raise NotProven(reason)


# Numbers, matrices and graphs.


def up(values: Array, terms: int = 0) -> Array:
    if values.dtype == object:
        return values
    if (small := (abs(values) < TINY) & (values != 0)).any():
        values = np.where(small, TINY * (values > 0), values)
    return np.asarray(values + (terms + 8) / 2**52 * abs(values))


def fraction(given: Any) -> Fraction:
    is_text = isinstance(given, str) and re.fullmatch(r"-?\d+(/\d+)?", given)
    require(is_text or type(given) in (int, float, Fraction), f"{given!r:.40} is not a number")
    return Fraction(repr(given) if isinstance(given, float) else given)


def numbers(given: Any, exact: bool, *shape: int) -> Array:
    values = np.array([fraction(each) for each in given], object) if exact else np.array(given, float)
    require(values.shape == (np.prod(shape),), "a list of the certificate does not fit this model")
    require(exact or abs(values) < 1e100, "a number is too large, or is none")
    return (values if exact else np.where(abs(values) < TINY, 0, values)).reshape(shape)


def indices(given: Any, end: Any, lowest: int = 0) -> Array:
    values = np.array(given) if len(given) else np.zeros(0, int)
    require(values.ndim == 1 and values.dtype.kind == "i", "an index is not a whole number")
    require((lowest <= values) & (values < end), "the certificate names a state or choice that is not there")
    return values


def marked(size: int, members: Array) -> Array:
    return np.bincount(members, minlength=size) > 0


def reach(source: Array, target: Array, start: Array) -> Array:
    """The nodes to which the edges lead from those in the mask `start`."""
    size = len(start)
    first = np.flatnonzero(start)
    edges = np.append(source, np.full(len(first), size)), np.append(target, first)
    graph = csr_array((np.ones(len(edges[0])), edges), shape=(size + 1, size + 1))
    return marked(size + 1, breadth_first_order(graph, size, return_predecessors=False))[:size]


class Matrix:
    """Each row is a distribution."""

    def __init__(self, lengths: Array, column: Array, chance: Array) -> None:
        self.lengths = lengths
        self.start = np.append(0, np.cumsum(lengths))
        self.row = np.repeat(np.arange(len(lengths)), lengths)
        self.column = column
        self.chance = chance
        self.terms = int(lengths.max(initial=0))
        self._sparse: Any = None

    @staticmethod
    def scaled(lengths: Array, column: Array, chance: Array) -> "Matrix":
        require(lengths.sum() == len(column) == len(chance) and lengths.all(), "a distribution is incomplete")
        require(chance >= TINY, "a probability is negative or below 1e-150")
        total = np.repeat(Matrix(lengths, column, chance).sums(chance), lengths)
        require(abs(total - 1) < 1e-9, "probabilities do not sum to 1")
        return Matrix(lengths, column, chance / total)

    def take(self, rows: Array) -> "Matrix":
        lengths = self.lengths[rows]
        kept = np.repeat(self.start[rows] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        return Matrix(lengths, self.column[kept], self.chance[kept])

    def sums(self, entries: Array) -> Array:
        return np.add.reduceat(entries, self.start[:-1]) if len(entries) else entries

    def average(self, entries: Array) -> Array:
        """Per row, of a figure (or a row of figures) per entry."""
        return self.sums((up(entries, self.terms).T * self.chance).T)

    def mean(self, values: Array) -> Array:
        """The same, of figures per column."""
        if values.dtype == object:
            return self.average(values[self.column])
        if self._sparse is None:
            self._sparse = csr_array((self.chance, self.column, self.start), shape=(len(self.lengths), len(values)))
        return np.asarray(self._sparse @ up(values, self.terms))

    def change(self, values: Array, own: Array) -> Array:
        """The mean less a figure per row. It is exactly 0 where nothing changes."""
        return self.average(values[self.column] - own[self.row])


# The model and the claim.


class Built(NamedTuple):
    """What Storm makes of the file."""

    variables: dict[str, Array]
    initial: Array
    choices: Array
    """Per state, how many."""
    matrix: Matrix
    conditions: list[Array]
    """Per state: error, operational, and the condition of each requirement."""
    rewards: list[Array]
    """Per choice: cost, payoff and duration."""


def expression(text: str) -> str:
    """It can neither end the place where it is put nor ask Storm to compute anything."""
    is_plain = re.fullmatch(r"""[\w ."()!&|=<>+*/?:,-]+""", text, re.ASCII) and "//" not in text and "/*" not in text
    require(is_plain and text.count("(") < 200, f"{text!r:.80} is not a plain expression")
    return f"({text})"


def build(path: str, claim: Json, exact: bool) -> Built:
    import stormpy
    from stormpy import developer

    developer.set_log_level(developer.LogLevel.OFF)
    program = stormpy.parse_prism_program(path, simplify=False)
    require(program.model_type.name in ("MDP", "DTMC"), "the model is neither an mdp nor a dtmc")
    names = {f"R{{{place}}}": each.name for place, each in enumerate(program.reward_models, 1)}
    require(len(set(names.values())) == len(names), "two reward structures have the same name, or none")
    names |= {form: name for name in names.values() for form in (name, f'"{name}"')}
    labels = {each.name for each in program.labels}
    asked = [claim["error"], claim["operational"], *(each["condition"] or "true" for each in claim["requirements"])]
    asked = [expression(f'"{each}"' if each in labels else each) for each in asked]
    amounts = [claim["cost"], claim["payoff"], claim["duration"]]
    text = Path(path).read_bytes()
    for amount in amounts:
        if amount not in names and not amount.isdecimal():
            names[amount] = f"certificate_{len(names)}"
            text += f'\nrewards "{names[amount]}" true : {expression(amount)}; endrewards\n'.encode()

    def reward(amount: str) -> Array:
        if amount.isdecimal():
            return numbers([int(amount)], exact, 1).repeat(choices.sum())
        structure = model.reward_models[names[amount]]
        by_state = structure.state_rewards if structure.has_state_rewards else [0] * len(choices)
        by_choice = structure.state_action_rewards if structure.has_state_action_rewards else [0] * choices.sum()
        return np.asarray(read(by_state).repeat(choices) + read(by_choice))

    def read(values: Any) -> Array:
        return np.array([Fraction(str(each)) for each in values], object) if exact else np.array(values, float)

    with TemporaryDirectory() as folder:
        Path(folder, "model").write_bytes(text)
        program = stormpy.parse_prism_program(Path(folder, "model"), simplify=False)
        constants = ",".join(f"{name}={expression(value)[1:-1]}" for name, value in claim["constants"].items())
        program = stormpy.instantiate_constants(program, constants)[0]
        properties = [stormpy.parse_property(each, program) for each in asked]
        options = stormpy.BuilderOptions(properties)
        options.set_build_all_reward_models(True)
        options.set_build_state_valuations(True)
        options.set_add_out_of_bounds_state(True)
        model = stormpy.build_model[stormpy.Rational if exact else float](program, options=options)
        choices, matrix = _exact_matrix(model) if exact else _matrix(model, Path(folder, "model.umb"))
    values = model.state_valuations
    variables = {each.name: np.array(values.get_values_states(each), int) for each in values.get_all_variables()}
    require(variables.pop("_OutOfBoundsBit", 0) == 0, "an update leaves the range of its variable")
    holding = [stormpy.model_checking(model, each).get_truth_values_vector() for each in properties]
    conditions = [marked(len(choices), np.fromiter(each, int)) for each in holding]
    return Built(variables, np.array(model.initial_states), choices, matrix, conditions, list(map(reward, amounts)))


def _matrix(model: Any, path: Path) -> tuple[Array, Matrix]:
    """By way of Storm's archive of arrays, which is far quicker than asking for each entry."""
    import stormpy

    options = stormpy.io.UmbExportOptions()
    options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
    stormpy.io.export_to_umb(model, path, options=options)
    with tarfile.open(path) as archive:
        files = {
            each.name: file.read() for each in archive if "-to-" in each.name and (file := archive.extractfile(each))
        }
    start = files.get("state-to-choices.bin")
    choices = np.diff(np.frombuffer(start, "<i8")) if start else np.ones(model.nr_states, int)
    lengths = np.diff(np.frombuffer(files["choice-to-branches.bin"], "<i8"))
    target = np.frombuffer(files["branch-to-target.bin"], "<i8")
    return choices, Matrix.scaled(lengths, target, np.frombuffer(files["branch-to-probability.bin"], "<f8"))


def _exact_matrix(model: Any) -> tuple[Array, Matrix]:
    matrix = model.transition_matrix
    choices = np.diff([*map(matrix.get_row_group_start, range(model.nr_states)), matrix.nr_rows])
    rows = [[(each.column, Fraction(str(each.value))) for each in matrix.get_row(k)] for k in range(matrix.nr_rows)]
    target, chance = zip(*(each for row in rows for each in row), strict=True)
    return choices, Matrix.scaled(np.array(list(map(len, rows))), np.array(target), np.array(chance, object))


def stated(entry: Json, key: str) -> Fraction:
    """A number of the claim. `KEY_exact` may give the fraction that it is the rounding of."""
    precise = fraction(entry.get(f"{key}_exact", entry[key]))
    return precise if float(precise) == entry[key] else fraction(entry[key])


def simplest(cost: Any) -> Fraction:
    if isinstance(cost, Fraction):
        return cost
    near = Fraction(cost).limit_denominator(10**6)
    return near if abs(near - cost) <= 1e-14 * cost else Fraction(repr(cost))


class Model:
    """With its states in the certificate's order. The node of state s is s if idle, and n + s if late."""

    def __init__(self, built: Built, claim: Json, states: Json) -> None:
        require(set(states) == set(built.variables), "the model has other variables than the certificate")
        theirs = np.array([built.variables[name] for name in states])
        ours = np.array([indices(each, inf, -(2**62)) for each in states.values()])
        require(ours.shape == theirs.shape, "the witness has no values for the states of this model")
        order = np.lexsort(theirs)[np.argsort(np.lexsort(ours))]
        require(theirs[:, order] == ours, "the witness has no values for the states of this model")
        place = np.argsort(order)
        choice = np.argsort(place.repeat(built.choices), kind="stable")
        matrix = built.matrix.take(choice)
        self.variables = dict(zip(states, ours, strict=True))
        self.n = len(order)
        self.choices = built.choices[order]
        self.owner = np.arange(self.n).repeat(self.choices)
        self.matrix = Matrix(matrix.lengths, place[matrix.column], matrix.chance)
        self.exact = bool(matrix.chance.dtype == object)
        self.initial = place[built.initial]
        self.error, self.operational, *conditions = (each[order] for each in built.conditions)
        self.applies = np.array(conditions).T
        self.bounds = [stated(each, "bound") for each in claim["requirements"]]
        self.thresholds = [stated(each, "threshold") for each in claim["requirements"]]
        self.pooled = bool(claim["pooled"])
        cost, payoff, self.duration = (each[choice] for each in built.rewards)
        self.payoff = np.where(self.operational[self.owner] | (claim["payoff_in"] == "all"), payoff, 0)
        costs, level = np.unique(np.where(self.operational[self.owner], 0 * cost, cost), return_inverse=True)
        self.costs, merged = np.unique(np.array([simplest(each) for each in costs.tolist()]), return_inverse=True)
        self.level = merged[level]
        require(min(*self.costs, *self.bounds) >= 0, "a cost or a bound is negative")
        require([0 <= each <= 1 for each in self.thresholds], "a threshold is no probability")
        require(~(self.error & self.operational), "a state is both an error and operational")
        require((abs(self.payoff) < 1e100) & (self.duration < 1e100), "a reward is too large")
        require((self.duration == 0) | (self.duration >= TINY), "a duration is negative or below 1e-150")
        instant = self.duration == 0
        while (leaves := instant & self.may(~marked(self.n, self.owner[instant])[self.matrix.column])).any():
            instant &= ~leaves
        require(~instant, "a scheduler can stay where no time passes")
        # The choices once more, first as idle nodes take them and then as late ones do.
        target = self.matrix.column
        target = np.append(target, np.where(self.operational[target], target, target + self.n))
        self.moves = Matrix(np.tile(matrix.lengths, 2), target, np.tile(matrix.chance, 2))
        self.mover = np.append(self.owner, self.owner + self.n)
        self.starts = np.append(self.error, np.zeros(self.n, bool))
        self.late = np.arange(2 * self.n) >= self.n

    def may(self, branches: Array) -> Array:
        """Per choice, whether it has one of these branches."""
        return marked(len(self.owner), self.matrix.row[branches])

    def edges(self, taken: Array) -> tuple[Array, Array]:
        kept = taken[self.moves.row]
        return self.mover[self.moves.row[kept]], self.moves.column[kept]

    def can_end(self, taken: Array) -> Array:
        """The nodes from which these moves may lead to an idle one."""
        return reach(*self.edges(taken)[::-1], ~self.late)

    def require(self, holds: Array, nodes: Array, reason: str) -> None:
        for node in nodes[~holds][:1]:
            state = ", ".join(f"{name}={values[node % self.n]}" for name, values in self.variables.items())
            raise NotProven(f"{reason}, at the state ({state})")


def loosened(model: Model, slack: Fraction) -> list[Fraction]:
    return [each - slack * min(each, 1 - each) for each in model.thresholds]


# What may happen in the model: all that a resilient scheduler can do, or what the given one does.


class Behaviour:
    nodes: Array
    """Those that a run may visit, as a mask."""
    steps: Matrix
    """The decisions at those where no repair starts, as distributions over `Model.moves`."""
    repairing: Array
    """The choices that a repair may take, as a mask."""
    horizon: Fraction
    """Past this cost, a repair is at a late node."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @property
    def errors(self) -> Array:
        return np.flatnonzero(self.nodes & self.model.starts)

    def draws(self, errors: Array) -> Matrix:
        """Per error, the plans that it draws from."""
        return Matrix(np.ones(len(errors), int), 0 * errors, numbers([1] * len(errors), self.model.exact, len(errors)))

    def decide(self, region: "Region", total: Fraction, values: Array) -> Array:
        """From a value per choice and column to one per state and column."""
        raise NotImplementedError


class AnyScheduler(Behaviour):
    """One that keeps clear of the `hopeless` errors, and ends its repairs."""

    def __init__(self, model: Model, hopeless: Array) -> None:
        super().__init__(model)
        usable = ~model.starts[model.mover]
        errors = np.flatnonzero(model.starts & ~hopeless)
        while True:
            alive = marked(2 * model.n, model.mover[usable]) & model.can_end(usable)
            alive[errors] = alive[errors + model.n]
            risky = usable & (marked(len(usable), model.moves.row[~alive[model.moves.column]]) | ~alive[model.mover])
            if not risky.any():
                break
            usable &= ~risky
        source, target = model.edges(usable)
        initial = marked(2 * model.n, model.initial)
        self.nodes = alive & reach(np.append(source, errors), np.append(target, errors + model.n), initial & alive)
        self.usable = usable & self.nodes[model.mover]
        self.exists = bool(alive[model.initial].all())
        self.steps = super().draws(np.flatnonzero(self.usable))
        self.steps.column = np.flatnonzero(self.usable)
        self.repairing = self.usable[len(model.owner) :]
        self.horizon = max(model.bounds)

    def decide(self, region: "Region", total: Fraction, values: Array) -> Array:
        best = np.full((len(region.states), values.shape[1]), inf, values.dtype)
        first = np.flatnonzero(np.diff(region.owner, prepend=-1))
        best[region.owner[first]] = np.maximum.reduceat(values, first)
        return best


class GivenScheduler(Behaviour):
    """An option is a distribution over the choices of one state, which are numbered in Storm's order."""

    def __init__(self, model: Model, given: Json) -> None:
        super().__init__(model)
        self.state = indices(given["options"]["state"], model.n)
        options = self._rows(given["options"], "choice", inf)
        state = self.state[options.row]
        options.column = indices(options.column, model.choices[state]) + np.searchsorted(model.owner, state)
        self.options = options
        self.repairing = marked(len(model.owner), options.column) & ~model.operational[model.owner]
        self.horizon = fraction(given["horizon"])
        self.nodes = marked(2 * model.n, indices(given["nodes"], 2 * model.n))
        self.uncounted = self._options(given["uncounted"], np.tile(np.arange(model.n), 2))
        plain = np.flatnonzero(self.nodes & ~model.starts)
        model.require(self.uncounted[plain] >= 0, plain, "the scheduler decides nothing")
        self.steps = options.take(self.uncounted[plain])
        self.steps.column += len(model.owner) * model.late[plain][self.steps.row]
        self.drawn = self._rows(given["draws"], "plan", inf)
        require(len(self.drawn.lengths) == len(self.errors), "an error draws no plan")
        self.counted = {}
        for each in given["counted"]:
            state = indices(each["state"], model.n)
            entries = [indices(each["plan"], inf, -1), state, self._options(each["option"], state)]
            self.counted[fraction(each["spent"])] = np.array(entries)
            require(0 <= fraction(each["spent"]) <= self.horizon, "the scheduler counts past its horizon")
        require(self.horizon >= 0, "the scheduler counts past its horizon")

    def _rows(self, given: Json, key: str, end: float) -> Matrix:
        chance = numbers(given["chance"], self.model.exact, len(given[key]))
        return Matrix.scaled(indices(given["length"], inf), indices(given[key], end), chance)

    def _options(self, given: Any, state: Array) -> Array:
        option = indices(given, len(self.state), -1)
        require(len(option) == len(state), "a list of the certificate does not fit this model")
        require((option < 0) | (self.state[option] == state), "a decision is that of another state")
        return option

    def draws(self, errors: Array) -> Matrix:
        return self.drawn.take(np.searchsorted(self.errors, errors))

    def picks(self, region: "Region", total: Fraction) -> Array:
        """Per state and column: the plan's own option, or else that of the plan -1, or else the late one."""
        plans, column = np.unique(region.plan, return_inverse=True)
        pick = self.uncounted[region.states + self.model.n, None].repeat(len(plans), axis=1)
        plan, state, option = self.counted.get(total, np.zeros((3, 0), int))
        place = region.place[state]
        usual = (plan < 0) & (place >= 0)
        pick[place[usual]] = option[usual, None]
        own = np.isin(plan, plans) & (place >= 0)
        pick[place[own], np.searchsorted(plans, plan[own])] = option[own]
        return np.asarray(pick[:, column])

    def decide(self, region: "Region", total: Fraction, values: Array) -> Array:
        if region.options is None:
            there = marked(self.model.n, region.states[region.owner])[self.state]
            options = self.options.take(np.flatnonzero(there))
            options.column = np.searchsorted(region.choices, options.column)
            row = np.append(np.where(there, np.cumsum(there) - 1, -1), -1)
            region.options = options, row, row[self.picks(region, Fraction(-1))]
        options, row, as_if_late = region.options
        mixed = np.vstack((options.mean(values), np.full(values.shape[1], inf, values.dtype)))
        picked = row[self.picks(region, total)] if total in self.counted else as_if_late
        return np.asarray(mixed[picked, np.arange(values.shape[1])])


# The backward pass.


class Region:
    """The states that the repairs of some errors may meet, numbered anew, and a plan for each column of a pass."""

    def __init__(self, behaviour: Behaviour, errors: Array, plan: Array) -> None:
        model = behaviour.model
        kept = behaviour.repairing[model.matrix.row]
        met = reach(model.owner[model.matrix.row[kept]], model.matrix.column[kept], marked(model.n, errors))
        self.behaviour = behaviour
        self.plan = plan
        self.options: Any = None
        """What a given scheduler works out once for all spent costs."""
        self.states = np.flatnonzero(met)
        self.place = np.where(met, np.cumsum(met) - 1, -1)
        self.ends = model.operational[self.states]
        self.choices = np.flatnonzero(behaviour.repairing & met[model.owner])
        self.owner = self.place[model.owner[self.choices]]
        matrix = model.matrix.take(self.choices)
        matrix.column = self.place[matrix.column]
        level = model.level[self.choices]
        rows = {model.costs[each]: np.flatnonzero(level == each) for each in np.unique(level)}
        self.free_rows = rows.pop(Fraction(0), level[:0])
        self.free = matrix.take(self.free_rows)
        self.costly = {cost: (own, matrix.take(own)) for cost, own in rows.items()}
        # The states whose values the sweeps do not settle.
        self.open = ~self.ends
        self.sweeps = 0
        while self.sweeps < SWEEPS:
            waiting = marked(len(self.states), self.owner[self.free_rows[self.free.row[self.open[self.free.column]]]])
            if (waiting == self.open).all():
                break
            self.open = waiting
            self.sweeps += 1
        self.totals = self._totals(marked(len(self.states), self.place[errors]))[::-1]

    def _totals(self, errors: Array) -> list[Fraction]:
        """The costs that these repairs can have spent, ascending. A pass takes any other to have infinite values."""
        free_from = self.owner[self.free_rows[self.free.row]]
        totals: list[Fraction] = []
        arrivals = {Fraction(0): errors}
        while arrivals:
            totals.append(min(arrivals))
            require(len(totals) <= MOST_TOTALS, "a repair can have spent too many different costs")
            here = arrivals.pop(totals[-1])
            if here[free_from].any():
                here = reach(free_from, self.free.column, here)
            for cost, (rows, matrix) in self.costly.items():
                there = marked(len(here), matrix.column[here[self.owner[rows]][matrix.row]]) & ~self.ends
                if there.any() and (after := totals[-1] + cost) <= self.behaviour.horizon:
                    arrivals[after] = there | arrivals.get(after, False)
        return totals


class Prover:
    def __init__(self, model: Model, free_values: Any = ()) -> None:
        self.model = model
        self._free_values = numbers(
            [0 if each is None else each for each in free_values], model.exact, len(free_values)
        )
        self._free_values[[each is None for each in free_values]] = inf

    def given(self, region: Region, total: Fraction, values: Array, targets: Array, reward: Array) -> Array:
        """The values of the open states, which are the next ones of the witness."""
        count = int(region.open.sum()) * values.shape[1]
        require(count <= len(self._free_values), "the witness lacks values for steps that cost nothing")
        taken, self._free_values = np.split(self._free_values, [count])
        return taken.reshape(-1, values.shape[1])

    def backward(self, region: Region, reward: Array, exits: Array, on_time: Callable[[Any], Array]) -> Array:
        """Per state and column, the bound with no cost spent. `exits` has the values of the idle and the late nodes."""
        decide = region.behaviour.decide
        idle, late = np.split(up(exits), 2)
        ends = region.ends[:, None]
        overrun = late + on_time(inf)
        bounds = sorted(self.model.bounds)
        ended_by = [idle + on_time(each) for each in (*bounds, inf)]
        longest = max(region.costly, default=0)
        known: dict[Fraction, Array] = {}
        unknown = np.full(idle.shape, inf, idle.dtype)
        values = np.full(reward.shape, inf, reward.dtype)
        for total in region.totals:
            for cost, (rows, matrix) in region.costly.items():
                after = total + cost
                onward = known.get(after, unknown) if after <= region.behaviour.horizon else overrun
                values[rows] = matrix.mean(np.where(ends, ended_by[bisect_left(bounds, after)], onward)) + reward[rows]
            free = region.free_rows
            ended = ended_by[bisect_left(bounds, total)]
            found = unknown
            for _ in range(max(region.sweeps, 1)):
                if len(free):
                    values[free] = region.free.mean(np.where(ends, ended, found)) + reward[free]
                found = decide(region, total, values)
            if region.open.any():
                targets = up(np.where(ends, ended, found))
                found[region.open] = targets[region.open] = self.given(region, total, values, targets, reward)
                own = np.where(found == inf, 0, found)[region.owner]
                excess = up(values) - own
                excess[free] = region.free.change(targets, own[free]) + reward[free]
                holds = ((decide(region, total, excess) <= 0) | (found == inf)).all(axis=1)
                self.model.require(holds | ~region.open, region.states, "a step that costs nothing exceeds the witness")
            while known and next(iter(known)) >= total + longest:
                del known[next(iter(known))]
            known[total] = found
        return found

    def repairs(
        self,
        behaviour: Behaviour,
        errors: Array,
        multipliers: Array,
        values: Array | None = None,
        part: Array | None = None,
        reward: Callable[[Array, Array], Array] | None = None,
        thresholds: list[Fraction] | None = None,
    ) -> Array:
        """Per error, the bound of a backward pass, less the error's own value. Errors share columns where they can.

        With a `reward` for given choices and errors, the nodes outside an error's `part` have the value -FAR.
        """
        model = self.model
        zero = np.zeros(2 * model.n, model.payoff.dtype)
        values = zero if values is None else values
        part = np.zeros(2 * model.n, int) if part is None else part
        multipliers = np.where(model.applies[errors], multipliers, 0)
        limits = [each if model.exact else float(each) for each in thresholds or model.thresholds]
        spare = [1 - each if model.exact else float(1 - each) for each in thresholds or model.thresholds]
        draws = behaviour.draws(errors)
        columns: dict[Any, int] = {}
        keys = zip(
            part[errors[draws.row]].tolist(), draws.column.tolist(), multipliers[draws.row].tolist(), strict=True
        )
        column = np.array([columns.setdefault((own, plan, *rest), len(columns)) for own, plan, rest in keys], int)
        first = np.unique(column, return_index=True)[1]
        bound = np.zeros(len(column), zero.dtype)
        for lowest in range(0, len(columns), COLUMNS):
            chosen = first[lowest : lowest + COLUMNS]
            inside = np.flatnonzero((lowest <= column) & (column < lowest + COLUMNS))
            own = errors[draws.row[inside]]
            sample = errors[draws.row[chosen]]
            region = Region(behaviour, own, draws.column[chosen])
            nodes = np.append(region.states, region.states + model.n)[:, None]
            exits = values[nodes] - values[sample]
            earned = np.zeros((len(region.choices), len(chosen)), zero.dtype)
            if reward:
                exits[part[nodes] != part[sample]] = -FAR
                earned = up(earned + reward(region.choices[:, None], sample))
            exits[~behaviour.nodes[nodes[:, 0]]] = inf

            def on_time(total: Any, weights: Array = multipliers[draws.row[chosen]]) -> Array:
                term = np.zeros(len(weights), zero.dtype)
                for j, within in enumerate(model.bounds):
                    term = up(term + up(weights[:, j] * (spare[j] if total <= within else -limits[j])))
                return term

            found = self.backward(region, earned, exits, on_time)[region.place[own], column[inside] - lowest]
            bound[inside] = up(found) + up(values[sample][column[inside] - lowest] - values[own])
        return draws.average(bound)

    # The steps of the argument.

    def multipliers(self, behaviour: Behaviour, given: Json) -> Array:
        """Per node and requirement."""
        model = self.model
        table = np.zeros((2 * model.n, len(model.bounds)), model.payoff.dtype)
        errors = indices(given.get("errors", []), model.n)
        table[errors] = numbers(given.get("multipliers", []), model.exact, len(errors), len(model.bounds))
        require(table >= 0, "a multiplier is negative")
        require(isinstance(behaviour, AnyScheduler) or table == 0, "a scheduler's availability takes no multipliers")
        return table

    def viable(self, rounds: list[Json]) -> AnyScheduler:
        """Step 1."""
        model = self.model
        hopeless = np.zeros(2 * model.n, bool)
        anyone = AnyScheduler(model, hopeless)
        for each in rounds:
            require(not model.pooled, "no error is hopeless under a pooled promise")
            errors = np.intersect1d(indices(each["errors"], model.n), anyone.errors)
            bound = self.repairs(anyone, errors, self.multipliers(anyone, each)[errors])
            model.require(bound < 0, errors, "an error is not shown to be hopeless")
            hopeless[errors] = True
            anyone = AnyScheduler(model, hopeless)
        return anyone

    def excess(self, behaviour: Behaviour, values: Array, reward: Array | None = None) -> tuple[Array, Array]:
        """Per one of the `steps`: its node, and the mean of a reward per entry plus the change of the values."""
        steps = behaviour.steps
        node = self.model.mover[steps.column]
        change = self.model.moves.take(steps.column).change(values, values[node])
        return node[steps.start[:-1]], steps.average(change if reward is None else change + up(reward))

    def parts(self, behaviour: Behaviour, witness: Json) -> tuple[Array, Array]:
        """Step 2. Per node its gain, and its part if a run may end there or else -1."""
        model = self.model
        part = np.zeros(2 * model.n, int)
        recurs = behaviour.nodes.copy()
        for name in ("rank", "gain"):
            values = numbers(witness[name]["values"], model.exact, 2 * model.n)
            level = np.unique(values, return_inverse=True)[1]
            part = np.unique(part * len(part) + level, return_inverse=True)[1]
            if len(np.unique(level[behaviour.nodes])) > 1:
                node, excess = self.excess(behaviour, values)
                model.require(excess <= 0, node, f"a choice raises the {name}")
                errors = behaviour.errors
                multipliers = self.multipliers(behaviour, witness[name])[errors]
                require(not model.pooled or multipliers == 0, "a pooled threshold counts only in the long run")
                excess = self.repairs(behaviour, errors, multipliers, values, level)
                model.require(excess <= 0, errors, f"a repair raises the {name}")
                recurs[errors[excess < 0]] = False
        recurs &= np.isin(part, part[recurs & ~model.late])
        return values, np.where(recurs, part, -1)

    def stays(self, behaviour: Behaviour, part: Array) -> Array:
        """Per one of the `steps`, whether it surely stays in a part."""
        moves = self.model.moves
        own = part[self.model.mover[moves.row]]
        leaves = marked(len(moves.lengths), moves.row[(own < 0) | (part[moves.column] != own)])
        steps = behaviour.steps
        return ~marked(len(steps.lengths), steps.row[leaves[steps.column]])

    def earns_at_most(
        self,
        behaviour: Behaviour,
        part: Array,
        gain: Array,
        payoff: Array,
        bias: Array,
        multipliers: Array,
        what: str = "the payoff exceeds the gain",
        thresholds: list[Fraction] | None = None,
    ) -> None:
        """Step 3. The payoff is per move, and a repair has that of the late ones."""
        model = self.model
        steps = behaviour.steps
        duration = np.tile(model.duration, 2)

        def reward(move: Array, node: Array) -> Array:
            return np.asarray(up(payoff[move]) + up(-gain[node] * duration[move]))

        node, excess = self.excess(behaviour, bias, reward(steps.column, model.mover[steps.column]))
        model.require((excess <= 0) | ~self.stays(behaviour, part), node, what)
        errors = np.flatnonzero(model.starts & (part >= 0))
        if model.pooled:
            _, first, own = np.unique(part[errors], return_index=True, return_inverse=True)
            require(multipliers[errors] == multipliers[errors[first][own]], "pooled multipliers differ within a part")
        late = len(model.owner)
        excess = self.repairs(
            behaviour, errors, multipliers[errors], bias, part, lambda c, e: reward(c + late, e), thresholds
        )
        model.require(excess <= 0, errors, what)

    def bound(self, behaviour: Behaviour, payoff: Array, witness: Json) -> list[Fraction]:
        """Steps 2 to 4. Per initial state, a bound on the long-run average of a payoff per choice."""
        model = self.model
        gain, part = self.parts(behaviour, witness)
        if avoided := witness.get("avoided"):
            require(model.pooled and isinstance(behaviour, AnyScheduler), "only a pooled promise avoids parts")
            within = np.isin(part, part[indices(avoided["nodes"], 2 * model.n)])
            idle = (~model.late[model.mover]).astype(int).astype(payoff.dtype)
            bias = numbers(avoided["values"], model.exact, 2 * model.n)
            multipliers = self.multipliers(behaviour, avoided)
            what = "the pooled shares are not shown to be out of reach"
            self.earns_at_most(behaviour, np.where(within, part, -1), 0 * gain, idle, bias, multipliers, what=what)
            part[within] = -1
        bias = numbers(witness["bias"]["values"], model.exact, 2 * model.n)
        self.earns_at_most(
            behaviour, part, gain, np.tile(payoff, 2), bias, self.multipliers(behaviour, witness["bias"])
        )
        return [Fraction(each) for each in gain[model.initial].tolist()]

    def keeps_promise(self, scheduler: GivenScheduler, slack: Fraction, witness: Json) -> None:
        """Step 5, but for the availability."""
        model = self.model
        errors = scheduler.errors
        taken = marked(len(model.mover), scheduler.steps.column)
        visited = np.append(model.initial, model.edges(taken)[1])
        model.require(scheduler.nodes[visited], visited, "the scheduler leaves its nodes")
        model.require(~scheduler.nodes | model.can_end(taken), np.arange(2 * model.n), "a late repair never ends")
        none = np.zeros((2 * model.n, len(model.bounds)), model.payoff.dtype)
        steps = self.repairs(scheduler, errors, none[errors], reward=lambda choice, _: 1 + 0 * choice)
        model.require(steps < inf, errors, "a repair may never end, or leaves the scheduler's nodes")
        thresholds = loosened(model, slack)
        part = self.parts(scheduler, witness["at_most"])[1] if model.pooled else none
        for j in range(len(thresholds)):
            against = none - (np.arange(len(thresholds)) == j).astype(int)
            what = f"requirement {j + 1} is not shown to be met"
            if model.pooled:
                bias = numbers(witness["shares"][j], model.exact, 2 * model.n)
                nothing = np.tile(0 * model.payoff, 2)
                self.earns_at_most(scheduler, part, 0 * bias, nothing, bias, against, thresholds=thresholds, what=what)
            else:
                own = errors[model.applies[errors, j]]
                model.require(self.repairs(scheduler, own, against[own], thresholds=thresholds) <= 0, own, what)

    def prove(self, certificate: Json) -> None:
        model = self.model
        claim = certificate["claim"]
        witness = certificate["witness"]
        require(type(claim["resilient"]) is type(claim["pooled"]) is bool, "resilient and pooled must be true or false")
        require(claim["payoff_in"] in ("all", "operational"), "payoff_in must be all or operational")
        if not claim["resilient"]:
            require(claim["availability"] is claim["upper_bound"] is None, "without a scheduler there are no figures")
            anyone = self.viable(witness["hopeless"])
            is_proven = not anyone.exists or (
                model.pooled and min(self.bound(anyone, 0 * model.payoff, witness["best"])) < 0
            )
            require(is_proven, "every initial state can avoid what is shown to be hopeless")
            return
        require(
            0 <= float(stated(claim, "threshold_tolerance")) <= 1e-6, "threshold_tolerance must be between 0 and 1e-6"
        )
        tolerance = stated(claim, "tolerance")
        scheduler = GivenScheduler(model, certificate["scheduler"])
        self.keeps_promise(scheduler, stated(claim, "threshold_tolerance"), witness)
        least = -max(self.bound(scheduler, -model.payoff, witness["at_least"]))
        most = min(self.bound(scheduler, model.payoff, witness["at_most"]))
        is_near = most - tolerance <= stated(claim, "availability") <= least + tolerance
        require(is_near, f"the availability is between {float(least)!r} and {float(most)!r}")
        if claim["upper_bound"] is not None and (anyone := self.viable(witness["hopeless"])).exists:
            best = min(self.bound(anyone, model.payoff, witness["best"]))
            require(best <= stated(claim, "upper_bound") + tolerance, f"the witness gives the bound {float(best)!r}")
        elif claim["upper_bound"] is not None:
            require(most - tolerance <= stated(claim, "upper_bound"), "the scheduler itself beats the upper bound")


def in_words(claim: Json) -> str:
    def shown(entry: Json, key: str) -> str:
        return str(stated(entry, key) if f"{key}_exact" in entry else entry[key])

    lines = [
        "The model is read with",
        *(f"  the constant {name} = {value}" for name, value in claim["constants"].items()),
    ]
    lines += [f"  {role}: {claim[role]}" for role in ("error", "operational", "cost", "duration")]
    lines.append(f"  payoff: {claim['payoff']}, in {claim['payoff_in']} states")
    lines.append("The promise is that every repair ends, and that")
    for each in claim["requirements"]:
        where = "" if each["condition"] is None else f" that starts where {each['condition']}"
        how = "in a long-run share of at least" if claim["pooled"] else "with probability at least"
        lines.append(f"  a repair{where} costs at most {shown(each, 'bound')} {how} {shown(each, 'threshold')}")
    if not claim["resilient"]:
        lines.append("The claim is that no scheduler keeps it.")
    else:
        lines.append("The claim is that")
        lines.append(f"  the scheduler in the certificate keeps it, with availability {shown(claim, 'availability')}")
        if claim["upper_bound"] is not None:
            lines.append(f"  no scheduler that keeps it has an availability above {shown(claim, 'upper_bound')}")
        if stated(claim, "tolerance") or stated(claim, "threshold_tolerance"):
            lines.append(f"  up to {claim['tolerance']} in an availability")
            lines.append(f"  and up to {claim['threshold_tolerance']} of the lesser of p and 1 - p in a threshold p")
    return "\n".join(line if line.isprintable() else ascii(line) for line in lines)


def check(path: str, certificate: Json) -> None:
    """Raises an exception unless the claim is proven."""
    require(certificate["version"] == VERSION, f"this program reads only version {VERSION}")
    require(certificate["arithmetic"] in ("doubles", "fractions"), "the arithmetic must be doubles or fractions")
    claim = certificate["claim"]
    model = Model(build(path, claim, certificate["arithmetic"] == "fractions"), claim, certificate["states"])
    Prover(model, certificate["witness"]["free_values"]).prove(certificate)


def main(arguments: list[str]) -> int:
    sys.set_int_max_str_digits(0)
    try:
        require(len(arguments) == 2, "give the model and the certificate: python check.py MODEL certificate.json")
        certificate = json.loads(Path(arguments[1]).read_bytes())
        print(in_words(certificate["claim"]), flush=True)
        check(arguments[0], certificate)
    except NotProven as failure:
        reason = str(failure)
    except (OSError, RuntimeError, MemoryError, ImportError) as failure:
        reason = f"a file cannot be read, or Storm cannot build the model: {failure}"
    except Exception as failure:
        reason = f"the certificate is damaged ({type(failure).__name__}: {failure})"
    else:
        print(f"Proven, in {certificate['arithmetic']}.")
        return 0
    print(f"NOT proven: {ascii(reason)[1:-1]:.600}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
