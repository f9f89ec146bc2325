"""A small process that clears a private cluster away once its driver is gone, even by SIGKILL.

Ray ends most of its processes with the driver, but its agents then linger for a minute, and its
temporary folder stays. This file runs as a script, so that it need not import fedepo.
"""

import os
import select
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil

_LOOK_SECONDS = 1.0


@contextmanager
def reaping(pids: Iterable[int], folder: str) -> Iterator[None]:
    """If this process dies in the block, end these processes and remove `folder`."""
    if os.name != "posix":  # Windows ends a job's processes together
        yield
        return
    command = [sys.executable, "-P", __file__, folder, str(os.getpid()), *map(str, pids)]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    ) as reaper:
        try:
            yield
        finally:
            reaper.kill()


def _reap(folder: str, driver: int, pids: Iterable[int]) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to every process of a job
    family = set()  # a psutil.Process is never mistaken for a later one with its id
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            family.add(psutil.Process(pid))
    # The pipe closes with the driver, unless a fork of it holds a copy.
    while os.getppid() == driver and not select.select([sys.stdin], [], [], _LOOK_SECONDS)[0]:
        pass
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(family, timeout=_LOOK_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _reap(sys.argv[1], int(sys.argv[2]), map(int, sys.argv[3:]))
