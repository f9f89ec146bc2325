"""Some rows on their way into a model. Only this package looks inside their inputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from fedepo.arrays import Indices

LEAVES = (np.ndarray, Tensor)


@dataclass(frozen=True, slots=True)
class Batch:
    """Each side is a tensor, or any nest of tuples and dicts of tensors. Rows lie on axis 0."""

    inputs: Any
    targets: Any

    def __len__(self) -> int:
        return row_count(self.targets)

    def __getitem__(self, rows: slice | Indices) -> "Batch":
        return self.map(lambda tensor: tensor[rows])

    def map(self, function: Callable[..., Tensor], *others: "Batch") -> "Batch":
        """Apply a function to each tensor, with its counterparts in `others`."""
        return Batch(
            nest_map(function, self.inputs, *(other.inputs for other in others)),
            nest_map(function, self.targets, *(other.targets for other in others)),
        )

    def clone(self) -> "Batch":
        return self.map(Tensor.clone)

    @property
    def tensors(self) -> list[Tensor]:
        """The inputs, and last the targets."""
        return [*leaves(self.inputs), *leaves(self.targets)]

    @property
    def row_bytes(self) -> int:
        return sum(tensor[0].nbytes for tensor in self.tensors)


def nest_map(function: Callable[..., Any], nest: Any, *others: Any) -> Any:
    """Torch's `tree_map`, at no cost for a lone tensor or array."""
    if isinstance(nest, LEAVES):
        return function(nest, *others)
    return tree_map(function, nest, *others)


def leaves(nest: Any) -> list[Any]:
    return [nest] if isinstance(nest, LEAVES) else tree_leaves(nest)


def row_count(nest: Any) -> int:
    return len(leaves(nest)[0])


def call(model: Callable[..., Any], inputs: Any) -> Any:
    """The model's outputs. A tuple is its arguments, and a dict its keywords."""
    if isinstance(inputs, Mapping):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, tuple) else model(inputs)
