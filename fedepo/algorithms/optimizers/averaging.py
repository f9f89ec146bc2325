"""Polynomial-decay averaging of the models, which takes out most of the noise."""

from fedepo.algorithms.optimizers.base import Moments
from fedepo.arrays import Floats

_AVERAGED_PART = 9  # the average leans on about the last ninth of the rounds


def average_models(
    update: Floats, moments: Moments, w: Floats, round: int
) -> tuple[Floats, Moments]:
    """The last link of a chain. It passes the update on as it is."""
    w = w - update
    earlier = w if moments.average is None else moments.average
    share = _AVERAGED_PART / (round - 1 + _AVERAGED_PART)
    return update, moments._replace(average=earlier + share * (w - earlier))
