"""All that an algorithm may know of, or ask from, the clients."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fedepo.arrays import Floats, Indices
from fedepo.local_work import ClientUpdate, LocalResult, LocalWork


class Setting(NamedTuple):
    """The facts about a run that stay the same in every round."""

    names: Sequence[str]
    #: The preference and the number of training rows of all K clients.
    preference: Floats
    sizes: Indices
    #: The round limit.
    rounds: int
    #: Whether every round sees every client's true loss: no batches, sampling or dropout.
    exact: bool
    #: Whether a round can miss clients, through sampling or drop-out.
    partial: bool
    #: The machine epsilon of the clients' arithmetic.
    precision: float
    #: A strong-convexity constant that holds for every J_k, or 0 if none is known.
    convexity: float
    #: The run's stopping tolerance, if one was given.
    tolerance: float | None
    #: Rows per client and step; None for all of them.
    batch_size: int | None
    #: "client"; or "group", where groups take the clients' place in all of this interface.
    unit: str = "client"
    #: The sizes of the parameter tensors that make up w, in order. Empty for plain functions.
    layers: Sequence[int] = ()
    #: Whether w is one linear layer, weights and then bias, under a convex loss with one optimum.
    linear: bool = False


class Federation(Protocol):
    """The clients that take part in one round. Per-client arrays follow `present`."""

    setting: Setting
    #: The number of this round, from 1. It is 0 during `init`, when all clients are present.
    round: int
    #: The participants' indices among all K clients, in rising order.
    present: Indices
    preference: Floats
    sizes: Indices

    def rng(self) -> np.random.Generator:
        """A fresh generator that depends on the seed and the round alone."""

    def among(self, clients: Indices) -> "Federation":
        """This round with other participants, for a rule that chooses its own."""

    def reachable(self) -> Indices:
        """The clients that have not dropped out of this round, sampled or not."""

    def losses(self, w: Floats, *, whole: bool = False, trial: bool = False) -> Floats:
        """The unweighted J_k(w), on this round's batches or on the `whole` of each client.

        A loss that is not finite ends the run as diverged, unless `w` is a `trial` point.
        """

    def weighted_gradient(self, weights: Floats) -> Floats:
        """Σ weights_k ∇J_k at the model last given to `losses`. No K × d matrix is formed."""

    def local_gradient(self, work: LocalWork, weights: Floats) -> tuple[Floats, float]:
        """`weighted_gradient`, with each ∇J_k averaged along local SGD from that model.

        Also the root mean square, under the weights, of the norms of those averages times r_k.
        """

    def gradients(self) -> Floats:
        """Each ∇J_k at the model last given to `losses`, one per row."""

    def train(self, w: Floats, work: LocalWork, weights: Floats | None = None) -> LocalResult:
        """Local training from `w`. With `weights`, only the weighted sum of updates travels."""

    def for_each_client(
        self, update: ClientUpdate, sent: Sequence[Floats], weights: Floats
    ) -> Floats:
        """Run `reply, state = update(client, *sent)` at each client. Returns Σ weights_k reply_k.

        The state stays there, and is `client.state` from the next round on.
        """
