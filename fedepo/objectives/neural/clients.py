"""The description of clients that share one torch model and each hold rows of data."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from fedepo.arrays import Floats, Indices
from fedepo.errors import InputError
from fedepo.objectives.base import Buffers, Clients, Group
from fedepo.objectives.neural import generators
from fedepo.objectives.neural.criteria import Criterion
from fedepo.objectives.neural.group import TorchGroup
from fedepo.objectives.neural.network import Network, trained_parameters, with_vector
from fedepo.objectives.neural.passes import Passes
from fedepo.objectives.neural.plain import affine_layers
from fedepo.objectives.neural.rows import Rows
from fedepo.objectives.neural.traits import Traits, probe


@dataclass
class TorchClients(Clients):
    """J_k(w) is the mean loss over client k's rows, plus (l2 / 2)·‖w‖²."""

    module: nn.Module
    criterion: Criterion
    l2: float
    names: Sequence[str]
    train: Rows
    test: Rows | None
    traits: Traits
    #: Each client's index in the whole federation, from which its random numbers derive.
    ids: Indices

    has_rows = True
    actor_bytes = 400 * 2**20

    @classmethod
    def of(
        cls,
        module: nn.Module,
        criterion: Criterion,
        l2: float,
        names: Sequence[str],
        train: Rows,
        test: Rows | None,
    ) -> Self:
        """The whole federation, once the module has been tried on the data."""
        precision(module)
        traits = probe(module, criterion, train, names)
        return cls(module, criterion, l2, names, train, test, traits, np.arange(len(names)))

    def __post_init__(self) -> None:
        self.sizes = self.train.sizes
        self.dtype = precision(self.module)
        self.noisy = self.traits.random or self.train.random
        self.read_only = not (self.train.lazy or (self.test is not None and self.test.lazy))
        convex = self.criterion.convex and affine_layers(self.module) and not self.noisy
        self.convexity = self.l2 if convex else 0.0

    def subset(self, members: Indices) -> Self:
        return replace(
            self,
            names=[self.names[member] for member in members],
            train=self.train.subset(members),
            test=self.test and self.test.subset(members),
            ids=self.ids[members],
        )

    def model(self, w: Floats, buffers: Buffers) -> nn.Module:
        return with_vector(self.module, w, buffers)

    def check_device(self, device: str) -> None:
        try:
            torch.zeros(1, device=device).cpu()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0].split(". ")[0]
            raise InputError(
                f'engine.device "{device}" is not available here ({cause}). Use "cpu".'
            ) from None

    @contextmanager
    def open(self, threads: int | None, device: str) -> Iterator[Group]:
        before = torch.get_num_threads()
        # NumPy's idle BLAS threads spin, and would take the cores from torch.
        with threadpool_limits(1, "blas"), generators.preserved(), torch.enable_grad():
            torch.set_num_threads(threads or before)
            try:
                network = Network(self.module, device)
                criterion = self.criterion
                if criterion.module is not None and device != "cpu":
                    criterion = copy.deepcopy(criterion)
                    assert criterion.module is not None
                    criterion.module.to(device)
                passes = Passes(network, criterion, self.traits, self.names, self.ids)
                yield TorchGroup(passes, self.train, self.test, self.l2)
            finally:
                torch.set_num_threads(before)


def precision(module: nn.Module) -> str:
    """The one dtype of the module's trained parameters, "float32" or "float64"."""
    dtypes = {str(each.dtype).removeprefix("torch.") for each in trained_parameters(module)}
    if not dtypes:
        raise InputError("the model has no trainable parameter.")
    if dtypes not in ({"float32"}, {"float64"}):
        found = " and ".join(sorted(dtypes))
        raise InputError(f"the model's parameters are {found}. Use all float32 or all float64.")
    return dtypes.pop()
