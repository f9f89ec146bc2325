"""Tunes how an actor's process manages memory. The caller's own process is left alone."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_TUNING = ("GLIBC_TUNABLES", "MALLOC_TRIM_", "MALLOC_MMAP_")  # the user's choice stands
_KEPT_BYTES = 128 * 2**20
_LARGEST_BLOCK_BYTES = 32 * 2**20


def keep_freed_memory() -> None:
    """Every round frees the arrays that the next needs again. Unmapped, each page faults anew."""
    tuned = any(name.startswith(_TUNING) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK_BYTES)
