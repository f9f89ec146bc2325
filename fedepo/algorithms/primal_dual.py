"""The stopping test of the rules that play a model against weights on the clients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.federation import Setting


@dataclass(frozen=True)
class PrimalDual(Algorithm):
    """The base of the rules that have converged only when the model and the dual both rest."""

    def converged(self, previous: Any, state: Any, setting: Setting) -> bool:
        if setting.tolerance is None:
            return False
        changes = state.w - previous.w, state.dual - previous.dual
        return all(np.linalg.norm(change) <= setting.tolerance for change in changes)
