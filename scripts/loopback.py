"""Runs a command in a network of its own, which holds nothing but the loopback interface.

    python scripts/loopback.py COMMAND [ARGUMENT]...

Ray's dashboard asks cloud-metadata addresses at start-up, so tests and benchmarks that start a
cluster with Ray's own commands run in here. It needs Linux, and root or user namespaces.
Without them it runs nothing, and exits with status 125.
"""

import ctypes
import os
import socket
import struct
import sys
from pathlib import Path

import psutil

CLONE_NEWUSER, CLONE_NEWNET = 0x10000000, 0x40000000  # from linux/sched.h
SIOCSIFFLAGS, IFF_UP = 0x8914, 0x1  # from linux/sockios.h and linux/if.h


def isolated() -> bool:
    """Whether this process has no network but loopback."""
    return [name for name, stats in psutil.net_if_stats().items() if stats.isup] == ["lo"]


def isolate() -> None:
    """Leave the machine's network. Raises OSError if that is not allowed."""
    if sys.platform != "linux":
        raise OSError("only Linux has network namespaces")
    import fcntl

    unshare, user, group = ctypes.CDLL(None, use_errno=True).unshare, os.getuid(), os.getgid()
    if unshare(CLONE_NEWNET):
        if unshare(CLONE_NEWUSER | CLONE_NEWNET):
            raise OSError(os.strerror(ctypes.get_errno()))
        # The user stays who they are, so file permissions hold as they do outside.
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    with socket.socket() as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    try:
        isolate()
    except OSError as error:
        print(f"cannot leave the network: {error}", file=sys.stderr)
        sys.exit(125)
    os.execvp(sys.argv[1], sys.argv[1:])
