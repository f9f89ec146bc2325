"""What computes for several clients in one process."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fedepo.arrays import Array, Floats, Indices
from fedepo.errors import ClientError
from fedepo.local_work import LocalResult, LocalWork
from fedepo.objectives.client_states import ClientStates, StatefulTask
from fedepo.objectives.linear import LinearForm, LinearReply
from fedepo.randomness import Purpose, stream

#: A model's buffers, such as BatchNorm's statistics, by their names in its state dict.
Buffers = dict[str, Array]


class Sampler(NamedTuple):
    """The source of a round's batches and dropout masks."""

    seed: int
    round: int
    batch_size: int | None

    def batches(self, client: int, size: int) -> Iterator[Indices | None]:
        """A client's batches in this round, epoch after epoch. None stands for all its rows."""
        while self.batch_size is None or size <= self.batch_size:
            yield None
        rng = stream(self.seed, Purpose.BATCH, self.round, client)
        while True:
            order = rng.permutation(size)
            for start in range(0, size, self.batch_size):
                yield order[start : start + self.batch_size]


class Variant(NamedTuple):
    """How `generalize` alters the clients' losses for one fit."""

    #: Decides the folds.
    seed: int
    l2: float
    #: Whether the first fold of each client's training rows is left out.
    holds_out: bool


class Scores(NamedTuple):
    """What is known of a returned model. Both arrays are members × `Clients.splits`."""

    #: For each, the loss and then `Clients.metrics`, NaN where undefined.
    figures: Floats
    #: For each a `Tally`, or None.
    tallies: Array


class FeatureMoments(NamedTuple):
    """Sums over the rows x that a linear layer is given. With a bias, x ends in a 1."""

    rows: int
    sums: Floats
    #: Σ x xᵀ; for many features, only its diagonal.
    products: Floats


class Worker(ABC):
    """Clients that compute together. `members` are rising indices into the worker."""

    _states: ClientStates

    @abstractmethod
    def losses(self, w: Floats, members: Indices, sampler: Sampler) -> Floats:
        """The members' losses at `w`, keeping what the two gradient methods need."""

    @abstractmethod
    def weighted_gradient(self, weights: Floats) -> Floats:
        """Σ weights_k ∇J_k over the members of the last `losses`. May be called repeatedly."""

    @abstractmethod
    def gradients(self) -> Floats:
        """One row ∇J_k for each member of the last `losses`."""

    @abstractmethod
    def train(
        self,
        w: Floats,
        members: Indices,
        sampler: Sampler,
        work: LocalWork,
        preference: Floats,
        weights: Floats | None,
    ) -> LocalResult:
        """Local training of each member from `w`."""

    @abstractmethod
    def measure(self, w: Floats, members: Indices) -> Floats:
        """The members' losses on all their rows, without dropout. For reporting."""

    def prepare(self, variant: Variant | None) -> None:  # noqa: B027
        """Return once the clients can compute, so that start-up is not timed as a round."""

    def statistics(self, w: Floats, members: Indices) -> dict[str, tuple[Array, float]]:
        """For each buffer that training changes: Σ n_k · (client k's value at `w`), and Σ n_k."""
        return {}

    def score(self, w: Floats, members: Indices, buffers: Buffers) -> Scores:
        """The figures of the model as it is returned to the user."""
        return Scores(self.measure(w, members).reshape(-1, 1, 1), np.full((len(members), 1), None))

    def tangent(self, w: Floats, members: Indices, weights: Floats) -> Floats:
        """Σ weights_k J_k and its gradient in one row, and below it their largest rounding errors.

        Asked once, of clients with rows whose losses are strongly convex.
        """
        raise NotImplementedError

    def loss_moments(
        self, models: Sequence[tuple[Floats, Buffers]], members: Indices, rows: int | str
    ) -> Floats:
        """Σ z zᵀ by member and half of a fold or split, with z = (1, a row's loss by model)."""
        raise NotImplementedError

    def feature_moments(self) -> FeatureMoments:
        """Of all the clients' training rows. Asked once, of a model that is one linear layer."""
        raise NotImplementedError

    def by_group(self, request: str, members: Indices, *arguments: Any) -> Any:
        """For rows with groups: sums over the members, as arrays, lists or a tuple of those."""
        raise NotImplementedError

    def linear_fits(
        self, form: LinearForm, w: Floats, left_out: Indices, weights: Floats
    ) -> LinearReply:
        """`LinearFits.evaluate` for all the clients. Each fit leaves out a fold."""
        raise NotImplementedError

    def load_states(self, round: int, states: Sequence[Floats]) -> None:
        """Give all the clients the states that they had after this round."""
        self._states = ClientStates(round, states)

    def for_each_client(self, task: StatefulTask) -> tuple[LocalResult, int]:
        """See `ClientStates.run`."""
        return self._states.run(self, task)

    def states(self, round: int) -> list[Floats]:
        """All the clients', after one of the last two rounds or the one of `keep_states`."""
        return self._states.after(round)

    def keep_states(self, round: int) -> None:
        """Let a run that diverges later come back to this round."""
        self._states.kept = round

    def measure_personal(self, round: int) -> Floats:
        """`measure` for all the clients, each with its state as the model."""
        models = enumerate(self.states(round))
        return np.concatenate([self.measure(w, np.array([member])) for member, w in models])


def client_error(name: str, error: Exception) -> ClientError:
    """Wrap an exception from a client's code. Its traceback, as text, survives any process."""
    if isinstance(error, ClientError):
        return error
    own = "".join(traceback.format_exception(error)).rstrip()
    return ClientError(f'client "{name}" raised {type(error).__name__}: {error}\n\n{own}')
