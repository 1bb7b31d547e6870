"""The best scheduler with no requirement. If it keeps the promise it is the optimum, and it needs no clock."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_resilience.child.calling import OutOfTime
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Number, Rows
from prism_resilience.progress import phase, report
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.combinations import LP, PER_ERROR
from prism_resilience.synthesis.solver import Feasible
from prism_resilience.synthesis.time_limit import NO_VERDICT, out_of_time
from prism_resilience.synthesis.timed.backend import Backend


def best_unconstrained(uniformised: UniformisedModel, backend: Backend) -> tuple[Ints, Number | None]:
    """Per state the place of its choice, and the availability if there was anything to choose."""
    model = uniformised.model
    place = np.zeros(uniformised.model.space.states, np.int64)
    if not uniformised.timed.has_choices:
        return place, None
    report("Finding the best availability with no requirement")
    vacuous = Promise((Requirement(Fraction(0), Fraction(1)),))
    # With no errors there are no plans to share.
    backend = backend if backend.engine == LP else replace(backend, engine=PER_ERROR)
    try:
        found = backend.solve_quietly(replace(model, error=np.zeros_like(model.error)), vacuous, 0)
    except OutOfTime:
        # What the engine knows is about a model with no errors.
        raise out_of_time(NO_VERDICT) from None
    assert isinstance(found, Feasible) and isinstance(found.form, Decisions)
    if found.stopped_early:
        raise out_of_time(NO_VERDICT)
    unfolding = found.form.unfolding
    start, choice, _ = found.form.shared
    node = np.flatnonzero(np.diff(start))
    place[unfolding.state[node]] = choice[start[node]] - unfolding.mdp.choice_start[node]
    return place, found.upper_bound


def always(uniformised: UniformisedModel, place: Ints, backend: Backend) -> Decisions:
    """The scheduler that takes the choice at `place` in each state. All errors share its one plan."""
    with phase("unfold", backend.seconds):
        # Nothing is counted, so this is no larger than a few times the model.
        unfolding = unfold(uniformised.model, Fraction(0), 2**62)
    is_error = np.append(unfolding.root >= 0, np.zeros(unfolding.nodes - unfolding.uncounted, bool))
    one = uniformised.model.payoff
    choice = unfolding.mdp.choice_start[:-1] + place[unfolding.state] * ~is_error
    shared = Rows(np.arange(unfolding.nodes + 1), choice, filled(len(choice), 1, one))
    return Decisions(
        unfolding, shared, Rows(np.zeros(unfolding.uncounted + 1, np.int64), choice[:0], one[:0])
    ).as_one_plan()
