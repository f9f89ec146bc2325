"""Convergence tests."""

from typing import Any

import numpy as np

from fedepo.algorithms.federation import Setting


def at_rest(previous: Any, state: Any, setting: Setting, *fields: str) -> bool:
    """Whether a tolerance is given, and none of these fields has moved further in one round."""
    return setting.tolerance is not None and all(
        np.linalg.norm(getattr(state, field) - getattr(previous, field)) <= setting.tolerance
        for field in fields
    )
