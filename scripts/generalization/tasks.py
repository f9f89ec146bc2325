"""Three Fashion-MNIST tasks on which a network is unfair."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fedepo.data.images import FashionMNIST

Rows = tuple[Tensor, Tensor]
Clients = dict[str, Rows]

_TEST_ROWS = 2000  # a standard error of one point for one client and one seed


class Task(NamedTuple):
    """The arguments of `fedepo.train(model, clients, test=test)`."""

    model: nn.Module
    clients: Clients
    test: Clients


def label_skew(seed: int, count: int = 30, rows: int = 200, hidden: int = 32) -> Task:
    """Clients of about `rows` rows, each with its own Dirichlet(0.3) mix of the classes."""
    rng = np.random.default_rng(seed)
    (x, y), (test_x, test_y) = _images()
    unused = np.ones(len(y))
    clients, test = {}, {}
    for k in range(count):
        mix = rng.dirichlet(np.full(10, 0.3))
        size = max(10, round(rows * rng.lognormal(-0.125, 0.5)))
        chances = mix[y.numpy()] * unused
        own = rng.choice(len(y), size, replace=False, p=chances / chances.sum())
        unused[own] = 0
        chances = mix[test_y.numpy()]
        unseen = rng.choice(len(test_y), _TEST_ROWS, p=chances / chances.sum())
        clients[f"client-{k}"] = x[own], y[own]
        test[f"client-{k}"] = test_x[unseen], test_y[unseen]
    return Task(_mlp(seed, 1, hidden, 10), clients, test)


def transformed(
    seed: int,
    large: Sequence[int] = (800,) * 7,
    small: Sequence[int] = (120,) * 3,
    hidden: int = 32,
) -> Task:
    """The small clients' images are rotated, inverted or upside down."""
    changes = (lambda x: x.rot90(1, (2, 3)), lambda x: 1 - x, lambda x: x.flip(2))

    def view(rows: Rows, rank: int | None) -> Rows:
        return rows if rank is None else (changes[rank % len(changes)](rows[0]), rows[1])

    return Task(_mlp(seed, 1, hidden, 10), *_dealt(np.random.default_rng(seed), large, small, view))


def spurious_colour(
    seed: int, large: Sequence[int] = (600,) * 8, small: Sequence[int] = (80,) * 2, hidden: int = 32
) -> Task:
    """Classes 0–4 or 5–9? The colour agrees in 98 % of rows, but in 5 % in small clients."""
    rng = np.random.default_rng(seed)

    def view(rows: Rows, rank: int | None) -> Rows:
        x, y = rows[0], (rows[1] < 5).long()
        agrees = torch.from_numpy(rng.random(len(y)) < (0.98 if rank is None else 0.05))
        colour = functional.one_hot(torch.where(agrees, y, 1 - y), 2)
        return x * colour[:, :, None, None], y

    return Task(_mlp(seed, 2, hidden, 2), *_dealt(rng, large, small, view))


TASKS: dict[str, Callable[[int], Task]] = {
    "label-skew": label_skew,
    "transformed": transformed,
    "spurious-colour": spurious_colour,
}


@cache
def _images() -> tuple[Rows, Rows]:
    """The training and the test images, at 14 × 14."""
    pool = FashionMNIST().read(np.random.default_rng(0))
    kept, held = np.arange(60_000), np.arange(60_000, 70_000)
    encoded = pool.features.encode(kept, held, "float32", None)
    x, test_x = (functional.avg_pool2d(torch.from_numpy(part), 2) for part in encoded[:2])
    y = torch.from_numpy(pool.labels)
    return (x, y[kept]), (test_x, y[held])


def _dealt(
    rng: np.random.Generator,
    large: Sequence[int],
    small: Sequence[int],
    view: Callable[[Rows, int | None], Rows],
) -> tuple[Clients, Clients]:
    """Random rows for each client, seen through `view` with its rank among the small ones."""
    (x, y), (test_x, test_y) = _images()
    members = [(f"large-{k}", size, None) for k, size in enumerate(large)]
    members += [(f"small-{k}", size, k) for k, size in enumerate(small)]
    order, unseen = rng.permutation(len(y)), rng.permutation(len(test_y))[:_TEST_ROWS]
    clients, test = {}, {}
    for name, size, rank in members:
        own, order = order[:size], order[size:]
        clients[name] = view((x[own], y[own]), rank)
        test[name] = view((test_x[unseen], test_y[unseen]), rank)
    return clients, test


def _mlp(seed: int, channels: int, hidden: int, classes: int) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        first, last = nn.Linear(channels * 14 * 14, hidden), nn.Linear(hidden, classes)
    return nn.Sequential(nn.Flatten(), first, nn.ReLU(), last)
