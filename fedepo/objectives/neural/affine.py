"""What a model that is one linear layer offers: its features' moments, and cheap gradients."""

from itertools import pairwise

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from fedepo.arrays import Indices
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.losses.predictions import Numbers
from fedepo.objectives.neural.model import onednn
from fedepo.objectives.neural.model.layers import affine_layers, trained_layers
from fedepo.objectives.worker import FeatureMoments

#: With more features than these, a client sends only the diagonal of its second moments.
_MOST_DENSE = 1024
_PIECES = 4  # of a chunk, whose float64 copy would be an actor's peak of memory


def trained_layer(module: nn.Module) -> nn.Linear | None:
    """The module's one layer, if w is all of its weights and then its bias."""
    layers = trained_layers(module) if affine_layers(module) else []
    return next((each for each in layers if isinstance(each, nn.Linear)), None)


def has_one_optimum(layer: nn.Linear, criterion: Criterion, rows: int) -> bool:
    """A guess, for a loss without an L2 term.

    Rows that can be fitted perfectly leave many optima, and in whitened features descent finds
    one that predicts far worse. Classes in many features are often separable despite many rows.
    """
    if isinstance(criterion.predictor, Numbers):
        return rows >= 2 * layer.in_features
    return rows >= layer.weight.numel() * max(2, layer.in_features / 16)


def feature_moments(layer: nn.Linear, data: Rows) -> FeatureMoments:
    """In float64, since a raw feature's variance can be a millionth of its mean square."""
    features, dense = layer.in_features, layer.in_features <= _MOST_DENSE
    width = features + (layer.bias is not None)
    count, sums, products = 0, np.zeros(width), np.zeros((width, width) if dense else width)
    with threadpool_limits(torch.get_num_threads(), "blas"):
        chunks = (batch.tensors[0].reshape(-1, features) for _, batch in data.chunks())
        for given in (piece for chunk in chunks for piece in chunk.chunk(_PIECES)):
            x = np.ones((len(given), width))
            x[:, :features] = given.numpy()
            count, sums = count + len(x), sums + x.sum(0)
            products += x.T @ x if dense else np.einsum("ni,ni->i", x, x)
    return FeatureMoments(count, sums, products)


def add_gradients(
    layer: nn.Linear, x: Tensor, slopes: Tensor, owners: Indices, totals: Tensor
) -> None:
    """Add each row's gradient to `totals[owner]`. `slopes` are those at the layer's outputs."""
    if (np.diff(owners) < 0).any():
        order = np.argsort(owners, kind="stable")
        x, slopes, owners = x[order], slopes[order], owners[order]
    x = x.reshape(len(x), -1, layer.in_features)
    slopes = slopes.reshape(len(x), -1, layer.out_features)
    size = layer.weight.numel()
    weights = totals[:, :size].unflatten(1, layer.weight.shape)
    for start, end in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(x)]):
        own = slopes[start:end].flatten(0, 1), x[start:end].flatten(0, 1)
        weights[owners[start]] += onednn.weight_gradient(*own)
    if layer.bias is not None:
        totals[:, size:].index_add_(0, torch.from_numpy(owners).to(x.device), slopes.sum(1))
