import weakref

import numpy as np
import pytest

from prism_resilience.model import transitions
from prism_resilience.numeric.arrays import Mdp
from prism_resilience.numeric.factored import expanded, factored
from tests.random_models import in_weather, sketch


def weathered(seed):
    return in_weather(sketch(seed, size=6), seed).model().space.mdp


def are_equal(one, other):
    return all(np.array_equal(*pair) for pair in zip(one, other, strict=True))


@pytest.mark.parametrize("way", ["compiled", "unsigned"])
def test_common_branches_are_stored_once_and_come_back_entry_for_entry(way, request):
    request.getfixturevalue(way)
    saved = 0
    for seed in range(40):
        choice_start, branch_start, target, probability = mdp = weathered(seed)
        matrix, branches = factored(mdp), list(zip(target.tolist(), probability.tolist(), strict=True))
        assert are_equal(expanded(matrix), mdp)
        for state in range(len(choice_start) - 1):
            own = [set(branches[slice(*branch_start[c : c + 2])]) for c in range(*choice_start[state : state + 2])]
            common = {each for each in set.intersection(*own) if each[0] != state and len(own) > 1}
            held = slice(*matrix.common_start[state : state + 2])
            assert set(zip(matrix.target[held].tolist(), matrix.probability[held].tolist(), strict=True)) == common
        saved += len(target) - len(matrix.target)
    assert saved > 100


def test_branches_that_are_out_of_order_keep_it():
    mdp = Mdp(
        np.array([0, 2, 3, 4]), np.array([0, 2, 4, 5, 6]), np.array([2, 1, 1, 0, 1, 2]), np.array([0.5] * 4 + [1, 1])
    )
    assert are_equal(expanded(factored(mdp)), mdp)


def test_a_large_matrix_is_held_in_one_form_at_a_time(compiled, monkeypatch):
    monkeypatch.setattr(transitions, "LARGE", 0)
    mdp = weathered(1)
    held, plain = transitions.Transitions(mdp), weakref.ref(mdp.probability)
    del mdp
    held.factored()
    assert plain() is None
    assert are_equal(held.plain(), weathered(1))
