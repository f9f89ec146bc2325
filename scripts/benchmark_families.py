"""The default algorithm against three step sizes of Adam, on six families of networks.

    python scripts/benchmark_families.py [FAMILY...]

Each cell is the worst client's training loss. Nothing here is timed.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.efficientnet import EfficientNet, MBConvConfig
from torchvision.models.resnet import BasicBlock

import fedepo
from fedepo.data.images import FashionMNIST

ADAM_STEPS = (1e-4, 1e-3, 1e-2)
#: The batch size, and the rounds.
PLANS = ((32, 200), (None, 60))
SIDE, WIDTH = 8, 32


class Sequences(nn.Module):
    """Reads an image as a sequence of its rows."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.embedding, self.body = nn.Linear(3 * SIDE, WIDTH), body
        self.positions = nn.Parameter(0.02 * torch.randn(SIDE, WIDTH))
        self.head = nn.Linear(WIDTH, 10)

    def forward(self, x: Tensor) -> Tensor:
        states = self.body(self.embedding(x.transpose(1, 2).flatten(2)) + self.positions)
        return self.head(states[0][:, -1] if isinstance(states, tuple) else states.mean(1))


def convolution(before: int, after: int, stride: int) -> list[nn.Module]:
    return [nn.Conv2d(before, after, 3, stride, 1), nn.BatchNorm2d(after), nn.ReLU()]


def mlp() -> nn.Module:
    hidden = nn.Linear(3 * SIDE**2, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, 10))


def cnn() -> nn.Module:
    body = *convolution(3, 12, 1), *convolution(12, 24, 2)
    return nn.Sequential(*body, nn.Flatten(), nn.Linear(6 * SIDE**2, 10))


def efficientnet() -> nn.Module:
    stages = (1, 3, 1, 8, 8, 1), (2, 3, 2, 8, 16, 3), (2, 3, 2, 16, 24, 3), (2, 3, 1, 24, 24, 3)
    return EfficientNet([MBConvConfig(*each) for each in stages], 0.2, num_classes=10)


def resnet() -> nn.Module:
    body = *convolution(3, 16, 2), *(BasicBlock(16, 16) for _ in range(4))
    return nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 10))


def transformer() -> nn.Module:
    layer = nn.TransformerEncoderLayer(WIDTH, 2, 2 * WIDTH, batch_first=True)
    return Sequences(nn.TransformerEncoder(layer, 2, enable_nested_tensor=False))


FAMILIES: dict[str, Callable[[], nn.Module]] = {
    "MLP": mlp,
    "CNN": cnn,
    "EfficientNet": efficientnet,
    "ResNet": resnet,
    "LSTM": lambda: Sequences(nn.LSTM(WIDTH, WIDTH, 2, batch_first=True)),
    "Transformer": transformer,
}


def images() -> tuple[Tensor, Tensor]:
    pool, first = FashionMNIST().read(np.random.default_rng(0)), np.arange(10_000)
    x = torch.from_numpy(pool.features.encode(first, first[:0], "float32", None)[0])
    return functional.adaptive_avg_pool2d(x, SIDE).repeat(1, 3, 1, 1), torch.tensor(
        pool.labels[first]
    )


def pretrain(model: nn.Module, x: Tensor, y: Tensor) -> None:
    """On other images, turned on their side. Then the last layer starts anew."""
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for rows in torch.randint(len(y), (300, 64)):
        optimizer.zero_grad()
        functional.cross_entropy(model(x[rows].rot90(1, (2, 3))), y[rows].long()).backward()
        optimizer.step()
    [layer for layer in model.modules() if isinstance(layer, nn.Linear)][-1].reset_parameters()


def main(families: list[str]) -> None:
    torch.set_flush_denormal(True)  # they make a saturated network ten times slower
    x, y = images()
    clients = {"large": (x[:600], y[:600]), "mirrored": (x[600:900].flip(3), y[600:900])}
    steps = " | ".join(f"Adam {step:g}" for step in ADAM_STEPS)
    print(f"| Family | Start | Batch | Default | {steps} | Against the best |")
    print("| --- " * 3 + "| ---: " * 5 + "|")
    for family in families:
        torch.manual_seed(0)
        model = FAMILIES[family]()
        for start in ("scratch", "pretrained"):
            if start == "pretrained":
                pretrain(model, x[1000:], y[1000:])
            for size, rounds in PLANS:
                # One epoch on all rows is the plain gradient, and selects the first-order form.
                adam = partial(fedepo.EPOALPlus, optimizer="adam", local_epochs=None if size else 1)
                own, *others = (
                    fedepo.train(
                        model,
                        clients,
                        algorithm=each,
                        rounds=rounds,
                        batch_size=size,
                        backend="local",
                    ).worst_weighted_loss
                    for each in (None, *(adam(step_size=step) for step in ADAM_STEPS))
                )
                cells = " | ".join(f"{loss:.3f}" for loss in (own, *others))
                change = f"{100 * (own / min(others) - 1):+.0f} %"
                print(f"| {family} | {start} | {size or 'all'} | {cells} | {change} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(FAMILIES))
