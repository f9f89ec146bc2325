"""Names for the arrays that the packages pass to each other, and their digests."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]

#: A model with more parameters is large: its vectors, and not its rows, decide a run's memory.
LARGE = 2**20


def vector_dtype(w: Floats) -> type[np.floating[Any]]:
    """That of the vectors which go with the model `w`: float64, unless it is large and float32."""
    return np.float32 if len(w) > LARGE and w.dtype == np.float32 else np.float64


def digest(arrays: Iterable[Array]) -> str:
    """The SHA-256 of the arrays' bytes, one array after another."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hashed.hexdigest()
