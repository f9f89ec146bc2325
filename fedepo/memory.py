"""Refuses settings whose product cannot fit in memory, before anything is allocated."""

import resource

import psutil

from fedepo.errors import InputError


def require_memory(needed: int, place: str, way_out: str) -> None:
    """`needed` is the fewest bytes that could do, so that nothing which fits is refused."""
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    memory = min([psutil.virtual_memory().total, *(cap for cap in caps if cap > 0)])
    if needed > memory:
        raise InputError(
            f"{place} needs at least {needed / 1e9:,.1f} GB of memory, but there are "
            f"{memory / 1e9:,.1f} GB. {way_out}"
        )
