"""The witness of shared plans, in the form that all engines have in common."""

import numpy as np

from prism_resilience.numeric.arrays import Numbers
from prism_resilience.synthesis.shared.bound import Witness, mec_bounds
from prism_resilience.synthesis.shared.grid import Grid
from prism_resilience.synthesis.shared.mec import Decomposition
from prism_resilience.synthesis.shared.pool import Pool
from prism_resilience.synthesis.witness import Dual


def dual_of(decomposition: Decomposition, witness: Witness) -> Dual:
    viable = decomposition.viable
    uncounted = viable.uncounted
    requirements = viable.requirements
    gain = np.zeros(uncounted.nodes)
    bias = np.zeros(uncounted.nodes)
    candidates: list[Numbers] = []
    for mecs, staying in zip(decomposition.groups, witness.staying, strict=True):
        values, masters = staying.valuation
        gain[mecs.members] = mec_bounds(mecs, staying)[mecs.label[mecs.members]]
        bias[mecs.members] = (values.high + values.low)[mecs.members]
        for master in masters:
            assert isinstance(master, Grid | Pool)
            places, needed = master.errors
            table = master.multipliers[None]
            if isinstance(master, Grid):
                region = viable.layout.regions(requirements)[uncounted.roots[places]]
                table = master.multipliers[region * (len(master.multipliers) > 1), :, None]
            for plan in range(table.shape[1]):
                if plan == len(candidates):
                    candidates.append(np.zeros((uncounted.nodes, len(requirements))))
                own = np.ix_(uncounted.errors[places], np.array([requirements.index(each) for each in needed]))
                candidates[plan][own] = table[:, plan]
    tied = uncounted.state[decomposition.tied]
    has_ties = any(each.threshold < 1 and each.applies(tied).any() for each in requirements)
    return Dual(uncounted.state, uncounted.late, decomposition.label, gain, bias, candidates, True, has_ties)
