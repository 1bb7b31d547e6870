"""Prints the seconds of one evaluation of the web shop's scheduler, or of the slopes of its ten constants.

python -m prism_resilience.bench.slopes evaluation|slopes N
"""

import sys
from time import perf_counter

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.api.estimates import parametric, varied
from prism_resilience.api.model import load
from prism_resilience.api.results import problem_of
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.api.synthesize import synthesize
from prism_resilience.bench.catalogue import study
from prism_resilience.uncertainty.ranges import VariableConstants
from prism_resilience.uncertainty.slopes import slopes


def seconds(work: str, servers: int) -> float:
    result = synthesize(load(study("webshop").model, {"N": servers}), 24, 0.5)
    assert result.scheduler is not None
    problem = problem_of(result)
    controlled = controlled_by(result.scheduler)
    start = perf_counter()
    if work == "evaluation":
        evaluate(controlled.scheduler, controlled.promise)
    else:
        names = VariableConstants(problem.program, problem.selection, controlled.promise).names()
        slopes(varied(controlled, parametric(problem, names), problem), names)
    return perf_counter() - start


if __name__ == "__main__":
    sys.stdout.write(f"{seconds(sys.argv[1], int(sys.argv[2]))}\n")
