"""A set of clients in the form that travels to the actors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, Self

import numpy as np

from fedepo.arrays import Array, Floats, Indices, digest
from fedepo.errors import InputError
from fedepo.metrics.base import Metric
from fedepo.objectives.groups import Groups
from fedepo.objectives.linear import LinearForm
from fedepo.objectives.parts import Part, Parts
from fedepo.objectives.worker import Buffers, Worker
from fedepo.splits import TRAIN, first_fold_sizes

#: About what an actor needs for torch alone.
TORCH_BYTES = 400 * 2**20
#: What training passes may compute in, under mixed precision.
Precision = Literal["bfloat16"]


class Clients(ABC):
    """A picklable description of clients, from which any process can open a `Worker`."""

    names: Sequence[str]
    #: Each client's number of training rows; 1 for a plain function.
    sizes: Indices
    dtype: str = "float64"
    #: That of the training passes, if it is lower. Their losses then count as noisy.
    precision: Precision | None = None
    #: A strong-convexity constant of every loss, or 0 if none is known.
    convexity: float = 0.0
    #: Whether a loss at a fixed model varies from round to round, as under dropout.
    noisy: bool = False
    #: Whether the clients hold rows of data, and so have batches, metrics and held-out splits.
    has_rows: bool = False
    #: The splits that are scored, the training rows first, and the metrics beside the loss.
    splits: Sequence[str] = (TRAIN,)
    metrics: Sequence[Metric] = ()
    #: The rows' groups, if they have any, and the rates that are reported for those alone.
    groups: Groups | None = None
    rates: Sequence[Metric] = ()
    #: Whether their arrays may be read in place from shared, read-only memory.
    read_only: bool = False
    #: About how many bytes an actor needs before it holds any data.
    actor_bytes: int = 100 * 2**20
    #: The number of trained parameters, if they hold a model.
    parameters: int = 0
    #: The same by tensor, in the order of w.
    layers: Sequence[int] = ()
    #: Whether those are one linear layer's, under a convex loss with no noise and one optimum.
    linear: bool = False
    #: If their rows are not in this process: the processes that have loaded them.
    parts: Parts | None = None

    @abstractmethod
    def subset(self, members: Indices) -> Self:
        """The description of some of the clients, with their data and no one else's."""

    @abstractmethod
    def open(self, threads: int | None, device: str) -> AbstractContextManager[Worker]:
        """Load the data and start computing in this process. On exit its settings are restored."""

    def holding(self, part: Part) -> "Clients":
        """The same clients, in the process that has loaded their rows as this one of `parts`."""
        return self

    def split_sizes(self, split: str) -> Indices:
        """Each client's number of rows in a split."""
        return self.sizes if split == TRAIN else np.zeros_like(self.sizes)

    def fold_sizes(self, seed: int) -> tuple[Indices, Indices]:
        """Each objective's number of training rows in the first fold, and in any."""
        return first_fold_sizes(self.sizes, seed), np.where(self.sizes > 1, self.sizes, 0)

    def with_groups(self, groups: Groups) -> Self:
        """The same clients, whose rows have these groups. Only clients with rows can."""
        raise NotImplementedError

    def table(self) -> tuple[list[Array], Array] | None:
        """The training inputs that are rows × features, and one label a row, if held in memory."""
        return None

    def fingerprint(self) -> dict[str, str]:
        """Digests of what must not change under a stored run, by its name in a message."""
        return {"client names": digest([np.array(self.names)])}

    def with_metrics(self, metrics: Sequence[Metric]) -> Self:
        """The same clients, scored by these metrics."""
        if metrics:
            raise InputError("metrics need clients with rows of data, but these are functions.")
        return self

    def unfused(self) -> Self:
        """The same clients, of whom no two ever share a pass."""
        return self

    def with_l2(self, l2: float) -> Self:
        """The same clients under another L2 term. Only clients with rows have one."""
        raise NotImplementedError

    def with_precision(self, precision: Precision | None) -> Self:
        """The same clients, trained in this precision. Only those with a torch model have one."""
        return self

    def linear_form(self, most_parameters: int) -> LinearForm | None:
        """The model and its loss in closed form, if they have one that is no larger than this."""
        return None

    def for_tuning(self, fraction: float, seed: int) -> Self:
        """Without test rows. Unless they have validation rows, this share is held out as such."""
        return self

    def returned(self, w: Floats) -> Floats:
        """The parameters of `model(w)`."""
        return w

    def model(self, w: Floats, buffers: Buffers) -> Any:
        """The torch module that holds `w`, if these clients have one."""
        return None

    def check_device(self, device: str) -> None:
        """Refuse a device that these clients cannot compute on in this process."""
        if device != "cpu":
            raise InputError(f'engine.device is "{device}", but only torch models use a device.')


class Unloaded(Clients):
    """Stands in for clients whose rows are yet to be loaded. It decides where they go."""

    has_rows = True

    def __init__(
        self,
        names: Sequence[str],
        sizes: Indices,
        actor_bytes: int = TORCH_BYTES,
        parameters: int = 0,
    ) -> None:
        """`sizes` is a guess, in any unit."""
        self.names, self.sizes = names, sizes
        self.actor_bytes, self.parameters = actor_bytes, parameters

    def subset(self, members: Indices) -> Self:
        raise NotImplementedError("see Problem.loaded")

    def open(self, threads: int | None, device: str) -> AbstractContextManager[Worker]:
        raise NotImplementedError("see Problem.loaded")

    def with_metrics(self, metrics: Sequence[Metric]) -> Self:
        return self

    def check_device(self, device: str) -> None:
        """That is left to the loaded clients."""
