"""The models and the plain torch training code that the systems share."""

from functools import cache

import numpy as np
import torch
from cases import STEP_SIZE, Case
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import vector_to_parameters
from trial import Inputs


def build(case: Case) -> nn.Module:
    if case.model == "linear":
        return nn.Linear(784, case.classes)
    if case.model == "mlp":
        return nn.Sequential(nn.Linear(784, 200), nn.ReLU(), nn.Linear(200, 10))
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(16 * 7 * 7, 10)),
    )


class Learner:
    """A case's data, and its model, whose parameters are views of the vector `w`."""

    def __init__(self, inputs: Inputs) -> None:
        self.case = case = inputs.case
        self.x, self.y = torch.from_numpy(inputs.load("x")), torch.from_numpy(inputs.load("y"))
        sizes = inputs.load("sizes").tolist()
        self.clients = list(zip(self.x.split(sizes), self.y.split(sizes), strict=True))
        self._batches = torch.from_numpy(inputs.load("batches")) if case.trains_locally else None
        self.w = torch.tensor(inputs.load("w0"))
        self.model = build(case)
        self._parameters = list(self.model.parameters())
        vector_to_parameters(self.w, self._parameters)
        self._views = [parameter.detach() for parameter in self._parameters]

    def rows(self, client: int, round: int) -> tuple[Tensor, Tensor]:
        """What a client trains on in a round, counted from 1: one batch after another."""
        x, y = self.clients[client]
        if self._batches is None:
            return x, y
        chosen = self._batches[round - 1, client].flatten()
        return x.index_select(0, chosen), y.index_select(0, chosen)

    def gradient(self, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(cross_entropy(self.model(x), y), self._parameters)

    def loss_and_gradient(self, client: int, weight: float) -> tuple[float, Tensor | None]:
        """One pass: a client's loss, and its weighted gradient as a vector, unless that is zero."""
        x, y = self.clients[client]
        with torch.set_grad_enabled(weight > 0):
            loss = cross_entropy(self.model(x), y)
        if weight == 0:
            return loss.item(), None
        parts = torch.autograd.grad(weight * loss, self._parameters)
        return loss.item(), torch.cat([part.flatten() for part in parts])

    def descend(self, gradient: tuple[Tensor, ...]) -> None:
        for view, part in zip(self._views, gradient, strict=True):
            view.sub_(part, alpha=STEP_SIZE)

    def train(self, client: int, round: int) -> None:
        """A client's local steps, from the model as it stands."""
        x, y = self.rows(client, round)
        steps = self.case.local_steps
        for batch in zip(x.chunk(steps), y.chunk(steps), strict=True):
            self.descend(self.gradient(*batch))

    def looped_round(self, round: int) -> None:
        """FedAvg, client by client. All clients have the same size, and so the same weight."""
        count = len(self.clients)
        if not self.case.trains_locally:
            self.model.zero_grad()
            for x, y in self.clients:
                cross_entropy(self.model(x), y).backward()
            self.descend(tuple(parameter.grad / count for parameter in self._parameters))
            return
        start, total = self.w.clone(), torch.zeros_like(self.w)
        for client in range(count):
            self.w.copy_(start)
            self.train(client, round)
            total += self.w
        self.w.copy_(total / count)

    def pooled_round(self) -> None:
        """The same step as one full-batch gradient per client, with no clients."""
        self.descend(self.gradient(self.x, self.y))


def kept(inputs: Inputs, w: np.ndarray) -> Learner:
    """This process's learner, set to `w`."""
    learner = _opened(inputs)
    learner.w.numpy()[:] = w
    return learner


@cache
def _opened(inputs: Inputs) -> Learner:
    """A worker that serves many clients builds its model and opens its data once."""
    torch.set_num_threads(1)
    return Learner(inputs)
