"""What FedMDFG and FedLF share: a direction that lowers every loss and their angle to equality."""

import math

import numpy as np

from fedepo.algorithms.epo_al import refuse_negative
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.simplex import min_norm
from fedepo.arrays import Floats

_ROUNDING_ERRORS = 10


def weighted_losses(w: Floats, clients: Federation, algorithm: str) -> Floats:
    """v = r∘J on all the rows. An angle to equality means nothing for losses of both signs."""
    losses = clients.losses(w, whole=True)
    refuse_negative(losses, clients, algorithm)
    return clients.preference * losses


def angle(losses: Floats) -> float:
    """Between the losses and the vector of ones, in radians."""
    return math.atan2(losses.std(), losses.mean())


def fairness_direction(losses: Floats) -> Floats:
    """a = (ΣJ / ‖J‖²) J − 1, along which the angle grows fastest. Zeros for equal losses."""
    if np.ptp(losses) == 0:
        return np.zeros(len(losses))
    return losses.sum() / (losses @ losses) * losses - 1


def shortest(gram: Floats, setting: Setting) -> Floats | None:
    """The weights of `min_norm`, or None where the vectors cancel but for rounding."""
    weights = min_norm(gram)
    uncancelled = (weights @ np.sqrt(np.abs(gram.diagonal()))) ** 2
    noise = _ROUNDING_ERRORS * setting.precision * uncancelled
    return weights if weights @ gram @ weights > noise else None


def stored(gradients: Floats, setting: Setting) -> Floats:
    """In the clients' own precision, since the server keeps and multiplies many of them."""
    return gradients.astype(np.float32) if setting.precision > 1e-10 else gradients
