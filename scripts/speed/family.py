"""Follows all the processes of a trial, for their peak memory and to leave none behind."""

import time
from collections.abc import Iterable
from contextlib import suppress

import psutil

_NEW_HIGH = 1.02
_START_UP_SHARE = 0.05  # of one core


class Family:
    """Some processes and their descendants.

    PSS counts shared pages once, but reading it walks the page tables and stalls the process.
    So `watch` reads the resident size, which is a counter, and PSS only at a new high of that.
    Steady rounds set no new highs, and are left alone.
    """

    def __init__(self, pids: Iterable[int]) -> None:
        self._members = {pid: psutil.Process(pid) for pid in pids}
        self._seen = set(self._members)
        self._resident = 0
        self._next_reading = 0.0
        self.peak_bytes = 0

    def watch(self, starting: bool) -> None:
        """While `starting`, every look finds a new high, so the readings are rationed."""
        self._adopt()
        resident, began = self._total("memory_info", "rss"), time.monotonic()
        if resident <= _NEW_HIGH * self._resident or (starting and began < self._next_reading):
            return
        self._resident = resident
        self.peak_bytes = max(self.peak_bytes, self._total("memory_full_info", "pss"))
        self._next_reading = began + (time.monotonic() - began) / _START_UP_SHARE

    def end(self) -> None:
        """Kill what is left, which would take time from the next trial."""
        self._adopt()
        for member in self._members.values():
            with suppress(psutil.NoSuchProcess):
                member.kill()  # psutil checks that the id has not been reused

    def _adopt(self) -> None:
        alive = set(psutil.pids())
        self._members = {pid: each for pid, each in self._members.items() if pid in alive}
        for pid in sorted(alive - self._seen):
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                if any(parent.pid in self._members for parent in process.parents()):
                    self._members[pid] = process
        self._seen = alive

    def _total(self, reading: str, figure: str) -> int:
        total = 0
        for member in self._members.values():
            with suppress(psutil.Error):
                total += getattr(getattr(member, reading)(), figure)
        return total
