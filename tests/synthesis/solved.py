"""Solves a sketch or a model's text below the API."""

from fractions import Fraction

from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solving import Bottleneck, solve
from tests.support import quiet, repair_model_from


def solved(model, bound, threshold, **options):
    with quiet():
        return solve(unfold(model, Fraction(bound)), Requirement(Fraction(bound), Fraction(threshold)), **options)


def availability(model, bound, threshold, **options):
    """The optimum as a fraction, or None if no scheduler is resilient."""
    outcome = solved(model, bound, threshold, **options)
    return None if isinstance(outcome, Bottleneck) else fraction(outcome.evaluation.availability)


def system(commands, error, operational, cost, payoff, exact=False, variables="s : [0..9];"):
    """A model of one module, from its parts."""
    text = f"""mdp module system {variables} {commands} endmodule
        label "error" = {error}; label "operational" = {operational};
        rewards "cost" {cost} endrewards rewards "payoff" {payoff} endrewards"""
    return repair_model_from(text, exact=exact)


def agrees(found, truth, exact=False):
    if found is None or truth is None or exact:
        return found == truth
    return abs(found - truth) <= 1e-9 * max(1, truth)


def best_threshold(model, bound):
    return Router(model).best_threshold(Requirement(bound, Fraction(1)))
