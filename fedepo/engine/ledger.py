"""Collects what the rounds of one stretch leave, and turns it into history in one go."""

import math

import numpy as np

from fedepo.algorithms.federation import Setting
from fedepo.arrays import Floats, Indices
from fedepo.engine.history import COLUMNS, History

Seen = tuple[Indices, Floats]


class Ledger:
    """The round loop only appends here: on small problems, any arithmetic there would show."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        #: Per round: its number, seconds, lower bound, participants, gradient steps, numbers sent,
        #: the exact losses if there are any, and the participants and losses that it saw.
        self.entries: list[
            tuple[int, float, float | None, int, int, int, Floats | None, Seen | None]
        ] = []
        self.duals: dict[int, Floats] = {}

    def history(self, number_bytes: int) -> History:
        if not self.entries:
            return History()
        rounds, seconds, bounds, clients, steps, numbers, losses, seen = zip(
            *self.entries, strict=True
        )
        exact = np.array([each is not None for each in losses])
        worst, mean = np.full((2, len(exact)), math.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            if exact.any():
                known = np.array([each for each in losses if each is not None])
                worst[exact], mean[exact] = self._summed_up(slice(None), known)
            for row in np.flatnonzero(~exact).tolist():
                if seen[row] is not None:
                    worst[row], mean[row] = self._summed_up(*seen[row])
        columns = {
            "round": rounds,
            "seconds": seconds,
            "worst_weighted_loss": worst,
            "mean_loss": mean,
            "lower_bound": [math.nan if bound is None else bound for bound in bounds],
            "exact": exact,
            "clients": clients,
            "gradient_steps": steps,
            "bytes": number_bytes * np.array(numbers),
        }
        return History(np.column_stack([columns[name] for name in COLUMNS]), self.duals)

    def _summed_up(self, clients: Indices | slice, losses: Floats) -> tuple[Floats, Floats]:
        sizes, preference = self._setting.sizes[clients], self._setting.preference[clients]
        return (preference * losses).max(-1), (sizes / sizes.sum() * losses).sum(-1)
