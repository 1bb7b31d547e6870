import math

from prism_resilience.numeric.bisection import bisect, first_true, last_true


def test_integers_are_found_wherever_the_answer_changes():
    for change in range(-2, 8):
        assert first_true(lambda n, change=change: n >= change, -3, 7) == change
        assert last_true(lambda n, change=change: n < change, -3, 7) == change - 1


def test_with_no_tolerance_the_two_numbers_are_adjacent():
    low, high = bisect(lambda x: x <= math.pi, 0.0, 4.0, 0.0)
    assert (low, high) == (math.pi, math.nextafter(math.pi, 4))
