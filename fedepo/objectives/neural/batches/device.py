"""Brings rows to a GPU. A copy from ordinary memory in every pass is slow, and blocks."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import psutil
import torch
from torch import Tensor

from fedepo.arrays import Indices
from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.batches.store import Rows

#: Rows leave this share of a device free, for the passes and for the actors that share it.
_DEVICE_SHARE_LEFT = 0.5
#: Pinned memory cannot be swapped, and torch rounds it up to a power of two.
_HOST_SHARE_TAKEN = 0.125


class DeviceLoader:
    """Keeps each set of rows on the device if it fits, or else in pinned memory if that fits."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._kept: dict[int, Batch | None] = {}

    def take(self, data: Rows, rows: slice | Indices) -> Batch:
        """As `data.take`, but on the device."""
        if id(data) not in self._kept:
            self._kept[id(data)] = self._keep(data)
            weakref.finalize(data, self._kept.pop, id(data))  # a fold's rows are soon dropped
        if (kept := self._kept[id(data)]) is None:
            return data.take(rows).map(lambda tensor: tensor.to(self._device))
        # Only a slice of pinned rows is itself pinned.
        return kept[rows].map(lambda x: x.to(self._device, non_blocking=isinstance(rows, slice)))

    def _keep(self, data: Rows) -> Batch | None:
        # Other devices, such as Apple's, share the host's memory or do not say what is free.
        if data.lazy or data.padded or self._device.type not in ("cuda", "xpu"):
            return None
        first, count = data.take(slice(0, 1)), int(data.offsets[-1])
        size = first.row_bytes * count

        def empty(**where: Any) -> Callable[[Tensor], Tensor]:
            return lambda row: torch.empty(count, *row.shape[1:], dtype=row.dtype, **where)

        if self._has_room(size):
            with suppress(torch.OutOfMemoryError):
                kept = first.map(empty(device=self._device))
                if self._has_room(0):  # other actors may have taken theirs at the same moment
                    return _filled(kept, data)
                del kept
                torch.get_device_module(self._device).empty_cache()
        if size <= _HOST_SHARE_TAKEN * psutil.virtual_memory().available:
            with suppress(RuntimeError):  # the system's limit on pinned memory
                return _filled(first.map(empty(pin_memory=True)), data)
        return None

    def _has_room(self, size: int) -> bool:
        free, total = torch.get_device_module(self._device).mem_get_info(self._device)
        return bool(free - size >= _DEVICE_SHARE_LEFT * total)


def _filled(kept: Batch, data: Rows) -> Batch:
    for start, batch in data.chunks():
        kept[start : start + len(batch)].map(Tensor.copy_, batch)
    return kept
