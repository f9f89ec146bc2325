"""Reads a sample, a collated batch or a client's columns as inputs and targets: nests of arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import keystr, tree_map_with_path

from fedepo.arrays import Array
from fedepo.errors import InputError

Collate = Callable[[list[Any]], Any]
#: An array, or tuples and dicts of them.
Nest = Any

_LABELS = ("labels", "label")


@dataclass(frozen=True)
class Reader:
    """How data is read. Where that can be done in two ways, only the model can tell which."""

    #: What floats are cast to.
    dtype: str
    collate: Collate | None = None
    #: Whether a tuple is one array, and not several arguments.
    stacks: bool = False
    #: Whether inputs that are booleans or tables of integers become floats.
    floats: bool = False
    #: Whether a dict's only input is given by position, whatever its name.
    unnamed: bool = False
    #: Those of the last three that would have changed what has been read so far.
    doubts: set[str] = field(default_factory=set)
    #: The paths in (inputs, targets) that become floats, because other clients have floats there.
    promoted: frozenset[str] = frozenset()

    def split(self, sample: Any, place: str, collated: bool = False) -> tuple[Nest, Nest | None]:
        """The inputs and the targets, if there are any. Nothing is copied without need."""

        def promote(path: Any, array: Array | None) -> Array | None:
            wanted = array is not None and keystr(path) in self.promoted
            return np.asarray(array, self.dtype) if wanted else array

        pair = self._pair(sample, place, collated)
        return tree_map_with_path(promote, pair) if self.promoted else pair

    def _pair(self, sample: Any, place: str, collated: bool) -> tuple[Nest, Nest | None]:
        if isinstance(sample, Mapping):
            label = next((key for key in _LABELS if key in sample), None)
            rest = {key: sample[key] for key in sample if key != label}
            x = self._nest(rest, f"{place}: x", True, collated)
            if len(x) == 1:
                self.doubts.add("unnamed")
                x = next(iter(x.values())) if self.unnamed else x
            if label is None:
                return x, None
            return x, self._nest(sample[label], f"{place}: {label}", False, collated)
        if not (isinstance(sample, tuple | list) and len(sample) >= 2):
            raise InputError(
                f"{place} is a {type(sample).__name__}, but should be a pair (input, target), "
                'several inputs and then the target, or a dict with "labels".'
            )
        inputs = [self._nest(each, f"{place}: x", True, collated) for each in sample[:-1]]
        y = self._nest(sample[-1], f"{place}: y", False, collated)
        return tuple(inputs) if len(inputs) > 1 else inputs[0], y

    def _nest(self, value: Any, place: str, is_input: bool, collated: bool) -> Nest:
        if isinstance(value, Mapping):
            entries = {
                key: self._nest(each, f"{place}[{key!r}]", is_input, collated)
                for key, each in without_text(value).items()
                if each is not None
            }
            if not entries:
                raise InputError(
                    f"{place} has no numbers among {list(value)}. Tokenise text first, or give a "
                    "collate_fn that does."
                )
            return entries
        if collated and isinstance(value, list) and all(getattr(v, "ndim", 0) for v in value):
            value = tuple(value)  # torch's default_collate makes lists of tuples
        if isinstance(value, tuple) and value and not self.stacks:
            self.doubts.add("stacks")
            return tuple(self._nest(each, place, is_input, collated) for each in value)
        array = numbers(value, place)
        if is_input and array.dtype.kind != "f":
            of_table = hasattr(value, "iloc") or (
                isinstance(value, np.ndarray) and value.dtype.hasobject
            )
            if of_table or array.dtype.kind == "b":
                self.doubts.add("floats")
                return array.astype(self.dtype) if self.floats else array
        return array


def without_text(sample: Mapping[Any, Any]) -> dict[Any, Any]:
    """A tokenised dataset usually keeps its raw text, which no model takes."""

    def is_text(value: Any) -> bool:
        return isinstance(value[0] if isinstance(value, list) and value else value, str)

    return {key: each for key, each in sample.items() if key in _LABELS or not is_text(each)}


def numbers(value: Any, place: str) -> Array:
    """A tensor, array, pandas object or list as an array, without a copy where possible."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().to_dense()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if type(value).__module__.startswith("PIL."):
        raise InputError(
            f"{place} is a PIL image. Give the Dataset a transform such as ToTensor()."
        )
    if hasattr(value, "columns") and hasattr(value, "items") and len(value.columns):
        columns = [numbers(each, f'{place}, column "{key}",') for key, each in value.items()]
        return np.column_stack(columns)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{place} is not an array with rows of one shape: {str(error).rstrip('.')}. "
            "Pad the rows, or give a collate_fn that does."
        ) from None
    if array.dtype.kind in "fiub":
        return array
    found = next((type(v) for v in array.flat if not isinstance(v, Real | np.bool_)), None)
    if found is None and (plain := np.array(array.tolist())).dtype.kind in "fiub":
        return plain  # what `to_numpy()` makes of a table with booleans and numbers
    raise InputError(
        f"{place} should hold real numbers, but holds {found.__name__ if found else 'others'} "
        f"({array.dtype}). Encode text and categories as numbers first."
    )
