"""The sizes beyond which data is refused at once, before it exhausts the machine."""

import numpy as np

from fedepo.errors import InputError
from fedepo.memory import require_memory

LIMITS = {
    "rows": 50_000_000,
    "columns": 20_000,
    "categories": 10_000,
    "classes": 10_000,
    "clients": 100_000,
    "groups": 10_000,
    "bytes": 8 * 2**30,
    "input values": 2_000_000_000,
}


class TooLargeError(InputError):
    """Data beyond a limit."""


def within(what: str, count: int, place: str, way_out: str) -> None:
    """Refuse a count above the limit on `what`."""
    if count > LIMITS[what]:
        raise TooLargeError(
            f"{place}: {count:,} {what}, but the limit is {LIMITS[what]:,}. {way_out}"
        )


def room_for(values: int, dtype: str, place: str, way_out: str) -> None:
    """Refuse a matrix of inputs that is beyond the limit, or larger than the machine's memory."""
    within("input values", values, place, way_out)
    require_memory(values * np.dtype(dtype).itemsize, place, way_out)
