"""The global random generators that a model or a Dataset may draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def preserved() -> Iterator[None]:
    """Leave torch's, NumPy's and Python's generators as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(devices=gpus):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def seed_all(seed: int, on_cpu: bool = True) -> None:
    """Seed the three generators, and those of the accelerators unless `on_cpu`."""
    seed %= 2**32
    (torch.default_generator.manual_seed if on_cpu else torch.manual_seed)(seed)
    random.seed(seed)
    np.random.seed(seed)


def position() -> object:
    """A value that changes whenever one of the three generators is drawn from."""
    _, key, *rest = np.random.get_state()
    return (
        torch.get_rng_state().numpy().tobytes(),
        np.asarray(key).tobytes(),
        rest,
        random.getstate(),
    )
