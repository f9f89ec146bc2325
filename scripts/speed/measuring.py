"""Launches a trial in processes of its own, and takes its times and its memory."""

import socket
import subprocess
import time
from pathlib import Path

import numpy as np
from catalogue import System
from environments import private_variables
from family import Family
from records import Failure, Measurement
from trial import Trial

_LOOK_SECONDS = 0.05
_PATIENCE_SECONDS = 600
_WARM_UP_SHARE = 0.2


def measure(
    system: System, trial: Trial, python: Path, log: Path, baseline: Path | None
) -> Measurement | Failure:
    case = trial.inputs.case.name
    command = [python, "-m", f"systems.{system.module}", trial.to_argument()]
    variables = private_variables(trial.folder)
    if (variant := system.options.get("variant")) == "baseline":
        variables["PYTHONPATH"] += f":{baseline}"
    elif variant == "no-mallopt":
        variables["GLIBC_TUNABLES"] = ""  # fedepo leaves a malloc that the user has tuned alone
    with log.open("w") as output:
        launched = time.monotonic()
        processes = [
            subprocess.Popen(
                command, env=variables | worker, cwd=trial.folder, stdout=output, stderr=output
            )
            for worker in _workers(system.workers)
        ]
    family = Family(process.pid for process in processes)
    try:
        cause = _follow(processes, family, trial)
    finally:
        family.end()
        for process in processes:
            process.wait()
    if cause:
        return Failure(system.name, case, f"{cause}; see {log.parent.name}/{log.name}")
    ends = trial.outcome()[1]
    if len(ends) != trial.rounds:
        return Failure(system.name, case, f"ran {len(ends)} rounds of {trial.rounds}")
    warm_up = max(1, int(_WARM_UP_SHARE * trial.rounds))
    timed = np.diff(ends[warm_up - 1 :]).tolist()
    start = float(trial.first_round.read_text()) - launched
    return Measurement(system.name, case, trial.rounds, timed, start, family.peak_bytes)


def _follow(processes: list[subprocess.Popen], family: Family, trial: Trial) -> str:
    """Watch until all have ended. Returns what went wrong, if anything did."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        statuses = [process.poll() for process in processes]
        if failed := [status for status in statuses if status]:
            return f"ended with status {failed[0]}"
        if None not in statuses:
            return ""
        family.watch(starting=not trial.first_round.exists())
        time.sleep(_LOOK_SECONDS)
    return f"did not end within {_PATIENCE_SECONDS} s"


def _workers(count: int) -> list[dict[str, str]]:
    """The variables that make several copies of a pfl script one simulation."""
    if count == 1:
        return [{}]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # All meet at the first address. The others only tell pfl how many workers there are.
    addresses = ",".join(f"127.0.0.1:{port + rank}" for rank in range(count))
    shared = {"PFL_WORKER_ADDRESSES": addresses, "GLOO_SOCKET_IFNAME": "lo"}
    return [shared | {"PFL_WORKER_RANK": str(rank)} for rank in range(count)]
