import numpy as np
import pytest

from prism_resilience.numeric.indexing import as_compiled, never_from_the_end


@never_from_the_end
def picked(values, index):
    return values[index[0]] + values[1:][index[1]]


def test_the_copy_gives_the_same_result_and_keeps_its_place_in_the_source():
    copy = as_compiled(picked)
    assert copy(np.array([1, 10, 100]), np.array([0, 1])) == 101
    assert list(copy.__code__.co_lines())[-1][2] == list(picked.__code__.co_lines())[-1][2]


def test_the_copy_does_not_count_from_the_end():
    with pytest.raises((IndexError, OverflowError)):
        as_compiled(picked)(np.array([1, 10, 100]), np.array([-1, 1]))


@never_from_the_end
def annotated(values: np.ndarray, index: int = 1, unused=lambda: None) -> int:
    return values[index]


def test_the_copy_is_of_the_function_and_not_of_other_code_in_its_definition():
    """A lambda has code of its own, and from Python 3.14 on so have the annotations."""
    copy = as_compiled(annotated)
    assert copy is not annotated
    assert copy(np.array([1, 10, 100])) == 10
