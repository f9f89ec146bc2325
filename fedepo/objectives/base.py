"""The two forms of a set of clients: a description that travels, and a group that computes."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self

import numpy as np

from fedepo.arrays import Array, Floats, Indices
from fedepo.errors import ClientError, InputError
from fedepo.local_work import LocalResult, LocalWork
from fedepo.randomness import Purpose, stream

#: A model's buffers, such as BatchNorm's statistics, by their names in its state dict.
Buffers = dict[str, Array]

#: The columns of `Group.score`. NaN stands for "does not apply".
SCORES = ("train_loss", "train_accuracy", "test_loss", "test_accuracy")


class Draw(NamedTuple):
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


class Group(ABC):
    """Clients that compute together. `members` are rising indices into the group."""

    @abstractmethod
    def losses(self, w: Floats, members: Indices, draw: Draw) -> Floats:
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
        draw: Draw,
        work: LocalWork,
        preference: Floats,
        weights: Floats | None,
    ) -> LocalResult:
        """Local training of each member from `w`."""

    @abstractmethod
    def measure(self, w: Floats, members: Indices) -> Floats:
        """The members' losses on all their rows, without dropout. For reporting."""

    def wait_until_ready(self) -> None:  # noqa: B027
        """Return once the clients can compute, so that start-up is not timed as a round."""

    def statistics(self, w: Floats, members: Indices) -> dict[str, tuple[Array, float]]:
        """For each buffer that training changes: Σ n_k · (client k's value at `w`), and Σ n_k."""
        return {}

    def score(self, w: Floats, members: Indices, buffers: Buffers) -> Floats:
        """One row of `SCORES` per member, for the model as it is returned to the user."""
        scores = np.full((len(members), len(SCORES)), np.nan)
        scores[:, 0] = self.measure(w, members)
        return scores


class Clients(ABC):
    """A picklable description of clients, from which any process can open a `Group`."""

    names: Sequence[str]
    #: Each client's number of training rows; 1 for a plain function.
    sizes: Indices
    dtype: str = "float64"
    #: A strong-convexity constant of every loss, or 0 if none is known.
    convexity: float = 0.0
    #: Whether a loss at a fixed model varies from round to round, as under dropout.
    noisy: bool = False
    #: Whether the clients hold rows of data, and so have batches, accuracies and test sets.
    has_rows: bool = False
    #: Whether their arrays may be read in place from shared, read-only memory.
    read_only: bool = False
    #: About how many bytes an actor needs before it holds any data.
    actor_bytes: int = 100 * 2**20

    @abstractmethod
    def subset(self, members: Indices) -> Self:
        """The description of some of the clients, with their data and no one else's."""

    @abstractmethod
    def open(self, threads: int | None, device: str) -> AbstractContextManager[Group]:
        """Start computing in this process. On exit its global settings are as they were."""

    def model(self, w: Floats, buffers: Buffers) -> Any:
        """The torch module that holds `w`, if these clients have one."""
        return None

    def check_device(self, device: str) -> None:
        """Refuse a device that these clients cannot compute on in this process."""
        if device != "cpu":
            raise InputError(f'engine.device is "{device}", but only torch models use a device.')


def client_error(name: str, error: Exception) -> ClientError:
    """Wrap an exception from a client's code. Its traceback, as text, survives any process."""
    own = "".join(traceback.format_exception(error)).rstrip()
    return ClientError(f'client "{name}" raised {type(error).__name__}: {error}\n\n{own}')
