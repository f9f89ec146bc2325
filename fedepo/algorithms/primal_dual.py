"""The stopping test of the rules that play a model against weights on the clients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.federation import Setting
from fedepo.errors import InputError


@dataclass(frozen=True)
class PrimalDual(Algorithm):
    """The base of the rules that have converged only when the model and the dual both rest."""

    def check(self, setting: Setting) -> None:
        # A round whose participants all have weight zero moves nothing, far from the optimum.
        if setting.tolerance is not None and not setting.exact:
            raise InputError(
                "tolerance cannot be honoured: with batches, sampling or dropout, a small step "
                f"of {self.name} does not show that it has converged. Remove it, and set rounds."
            )

    def converged(self, previous: Any, state: Any, setting: Setting) -> bool:
        if setting.tolerance is None:
            return False
        changes = state.w - previous.w, state.dual - previous.dual
        return all(np.linalg.norm(change) <= setting.tolerance for change in changes)
