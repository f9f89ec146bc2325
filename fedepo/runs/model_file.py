"""Fills a module from a run's `model.safetensors`, and its `personal.safetensors`."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from fedepo.errors import InputError
from fedepo.runs.formats import PERSONAL


def fill(
    module: nn.Module, file: Path, dtype: torch.dtype | None = None, client: int | None = None
) -> nn.Module:
    """The module with the stored tensors, in evaluation mode. One that does not match is kept.

    The tensors of the `client`'s personal model take the place of the global one's.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"model should be an instance of torch.nn.Module, not {module!r:.60}.")
    stored = _tensors(file, "")
    if client is not None:
        stored |= _tensors(file.with_name(PERSONAL), f"{client}.")
    if found := list(_differences(module.state_dict(keep_vars=True), stored)):
        more = f" (the first of {len(found):,} differences)" if len(found) > 1 else ""
        raise InputError(
            f"the module does not match {file}: {found[0]}{more}. Build it as for training, with "
            "the same sizes, adapters and wrappers."
        )
    module.to(dtype).eval().load_state_dict(stored)
    return module


def _tensors(file: Path, prefix: str) -> dict[str, Tensor]:
    try:
        with safe_open(file, "pt") as stored:
            names = [name for name in stored.keys() if name.startswith(prefix)]  # noqa: SIM118
            return {name.removeprefix(prefix): stored.get_tensor(name) for name in names}
    except (OSError, SafetensorError) as error:
        raise InputError(f"{file} is damaged ({error}). Restore it, or run again.") from None


def _differences(own: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> Iterator[str]:
    yield from (f'it lacks "{name}"' for name in stored if name not in own)
    first_names: dict[int, str] = {}
    for name, tensor in own.items():
        if name not in stored:
            yield f'the run has no "{name}"'
        elif not is_lazy(tensor) and tensor.shape != (shape := stored[name].shape):
            yield f'"{name}" has shape {tuple(tensor.shape)}, but {tuple(shape)} in the run'
        elif (first := first_names.setdefault(id(tensor), name)) != name and not torch.equal(
            stored[first], stored[name]
        ):
            yield f'it ties "{name}" to "{first}", but they differ in the run'
