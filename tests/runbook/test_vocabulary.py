"""Conditions say what their terms mean, in few words."""

import numpy as np
import pytest

from prism_resilience.language.printing import show
from prism_resilience.loading import parse_program
from prism_resilience.runbook.vocabulary import AT_LEAST, AT_MOST, UNEQUAL, RuleTerm, Vocabulary


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ([("x", AT_MOST, 4), ("x", AT_LEAST, 2)], "x>=2 & x<=4"),
        ([("x", AT_LEAST, 3), ("x", AT_MOST, 3)], "x=3"),
        ([("x", AT_MOST, 4), ("x", AT_MOST, 2)], "x<=2"),
        ([("x - y", AT_MOST, -3)], "y>=x + 3"),
        ([("x - y", AT_LEAST, -1)], "y<=x + 1"),
        ([("x - y", AT_LEAST, 2)], "x>=y + 2"),
        ([("x - y", UNEQUAL, 0)], "x!=y"),
    ],
)
def test_a_condition_has_no_needless_term_and_no_negative_number(terms, text):
    x, y = np.divmod(np.arange(49), 7)
    program = parse_program("mdp module m x : [0..6]; y : [0..6]; [go] true -> true; endmodule")
    words = Vocabulary(program, {"x": x, "y": y}, "repair_spent")
    names = [show(feature.expression) for feature in words.features]

    def term(name, relation, value):
        return RuleTerm(names.index(name), relation, words.features[names.index(name)].values.tolist().index(value))

    assert words.condition([term(*each) for each in terms], {"go": np.ones(49, bool)}) == text
