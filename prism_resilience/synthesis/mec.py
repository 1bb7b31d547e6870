"""The decomposition into the maximal end components (MECs) that a resilient scheduler can stay in.

It is the usual refinement: find the strongly connected components, drop every choice that may leave its own, and
repeat until none does. Only errors are new. One stays if some plan meets its requirements with exits in its component
alone, which is for an oracle to decide.
"""

from typing import Protocol

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.graph import strong_components


class SubMdp(Protocol):
    """The choices that may still lie in a MEC. They become fewer as the decomposition goes on."""

    def edges(self) -> tuple[Ints, Ints]:
        """Per node, the targets of its choices: the start of each row, and the entries."""

    def confine(self, label: Ints) -> bool:
        """Drop the choices and errors that cannot keep to the label of their node, and say whether there were any.

        It may drop whatever else is in no MEC, and overwrite `label` if it returns True.
        """

    def idle(self) -> Mask:
        """Per node, whether no repair is pending there and it still has a choice."""


def decompose(sub_mdp: SubMdp) -> Ints:
    """Per node, the number of its MEC, or -1. Leaves `sub_mdp` with the choices that stay in an end component."""
    label = strong_components(*sub_mdp.edges())[0]
    while sub_mdp.confine(label):
        label = strong_components(*sub_mdp.edges())[0]
    # In a component with no idle node, a repair would never end.
    kept = np.unique(label[sub_mdp.idle()])
    return np.where(np.isin(label, kept), np.searchsorted(kept, label), -1)
