"""A pretrained ResNet-18, fine-tuned on Fashion-MNIST as four unlike cameras would see it.

Fashion-MNIST is from Xiao, Rasul and Vollgraf (2017), of Zalando Research.

Run it with `python examples/resnet_cameras.py`, after `pip install ".[examples]"`.
"""

import argparse

import numpy as np
import timm
import torch
from torch import nn
from torchvision.transforms.v2 import functional as F
from versus_fedavg import versus_fedavg

from fedepo.data.images import FashionMNIST

#: The number of training rows, and what the camera does to an image.
CAMERAS = {
    "studio": (600, lambda x: x),
    "blurred": (200, lambda x: F.gaussian_blur(x, [5, 5])),
    "negative": (100, F.invert),
    "sideways": (100, lambda x: F.rotate(x, 90)),
}
TEST_ROWS = 300
PIXELS = 56


def main(rounds: int, scale: float) -> None:
    torch.manual_seed(0)
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)
    # BatchNorm keeps ImageNet's statistics, as no mean of these clients' own would suit them all.
    for layer in model.modules():
        layer.training = not isinstance(layer, nn.BatchNorm2d)

    generator = np.random.default_rng(0)
    pool = FashionMNIST().read(generator)
    unused = iter(generator.permutation(len(pool.labels)))
    clients, test = {}, {}
    for name, (size, camera) in CAMERAS.items():
        for split, count in ((clients, size), (test, TEST_ROWS)):
            rows = np.fromiter(unused, int, round(scale * count))
            grey = F.resize(camera(torch.tensor(pool.features.values[rows]) / 255), [PIXELS])
            x = F.normalize(
                grey.repeat(1, 3, 1, 1), *map(model.pretrained_cfg.get, ("mean", "std"))
            )
            split[name] = x, pool.labels[rows]

    versus_fedavg(model, clients, test=test, rounds=rounds, batch_size=16)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the numbers of rows")
    main(**vars(parser.parse_args()))
