"""Your own torch model: a CNN with BatchNorm, on digits held by three very unequal clients.

Run it with `python scenarios/custom_cnn.py`.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset, random_split

import fedepo


class Net(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2)
        )
        self.head = nn.Linear(8 * 4 * 4, 10)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.head(self.features(images).flatten(1))


if __name__ == "__main__":
    torch.manual_seed(0)
    digits = load_digits()
    dataset = TensorDataset(torch.tensor(digits.images[:, None] / 16), torch.tensor(digits.target))
    names = ("large", "medium", "small")
    clients, test = {}, {}
    for name, part in zip(names, random_split(dataset, [0.7, 0.2, 0.1]), strict=True):
        clients[name], test[name] = random_split(part, [0.75, 0.25])

    result = fedepo.train(Net(), clients, loss="cross-entropy", test=test, l2=0.01, rounds=60)
    print(result.message)
    for client in result.clients:
        print(
            f"{client.name:7} {client.train_size:4} rows  training loss {client.train_loss:.3f}  "
            f"test accuracy {client.test_accuracy:.1%}"
        )
