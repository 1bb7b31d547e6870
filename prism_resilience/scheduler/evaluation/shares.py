"""The long-run shares of repairs that are on time, in each closed class of a chain."""

from collections.abc import Sequence

import numpy as np

from prism_resilience.numeric.arithmetic import filled, tolerances
from prism_resilience.numeric.arrays import Ints, Rows
from prism_resilience.numeric.long_run import frequencies
from prism_resilience.scheduler.evaluation.result import Chances


def pooled(moves: Rows, errors: Ints, own: Sequence[Chances]) -> list[Chances]:
    """Each error's `own` chances, averaged over the errors that count in its closed class. `errors` are nodes."""
    label, often = (each[errors] for each in frequencies(moves))
    shares = []
    tiny = tolerances(often).tiny
    for counts, on_time, miss in own:
        counted = counts & (label >= 0)
        classes, which = np.unique(label[counted], return_inverse=True)
        total = filled(len(classes), 0, often)
        share = Chances(counted, on_time.copy(), miss.copy())
        np.add.at(total, which, often[counted])
        for chance in share[1:]:
            mean = filled(len(classes), 0, often)
            part = often[counted] / total[which] * chance[counted]
            np.add.at(mean, which, np.where(chance[counted] > 0, np.maximum(part, tiny), part))
            chance[counted] = mean[which]
        shares.append(share)
    return shares
