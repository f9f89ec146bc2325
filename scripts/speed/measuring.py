"""Launches a trial in processes of its own, and takes its times and its memory."""

import socket
import subprocess
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
from catalogue import System
from environments import private_variables, python_of
from family import Family
from records import Failure, Measurement
from trial import Trial

_LOOK_SECONDS = 0.05
_PATIENCE_SECONDS = 600
_WARM_UP_SHARE = 0.2


def measure(
    system: System, trial: Trial, launch: int, log: Path, given: Namespace
) -> Measurement | Failure:
    case = trial.inputs.case
    which = system.name, case.name, launch
    command = [python_of(system.environment, given.environments), "-m", f"systems.{system.module}"]
    variables = private_variables(trial.folder)
    if (variant := system.options.get("variant")) == "baseline":
        variables["PYTHONPATH"] += f":{given.baseline}"
    elif variant == "no-mallopt":
        variables["GLIBC_TUNABLES"] = ""  # fedepo leaves a malloc that the user has tuned alone
    with log.open("w") as output:
        launched = time.monotonic()
        command.append(replace(trial, deadline=launched + given.cap).to_argument())
        processes = [
            subprocess.Popen(
                command, env=variables | worker, cwd=trial.folder, stdout=output, stderr=output
            )
            for worker in _workers(system.workers)
        ]
    family = Family(process.pid for process in processes)
    try:
        cause = _follow(processes, family, trial, _PATIENCE_SECONDS + given.cap)
    finally:
        family.end()
        for process in processes:
            process.wait()
    if cause:
        return Failure(*which, f"{cause}; see {log.parent.name}/{log.name}")
    outcome = trial.outcome()
    ends = outcome["ends"]
    if not case.race and len(ends) != trial.rounds:
        return Failure(*which, f"ran {len(ends)} rounds of {trial.rounds}")
    warm_up = max(1, int(_WARM_UP_SHARE * len(ends)))
    timed = np.diff(ends[warm_up - 1 :]).tolist()
    start = float(trial.first_round.read_text()) - launched
    race = (float(ends[-1] - launched), trial.gap(float(outcome["worst"]))) if case.race else ()
    return Measurement(*which, len(ends), timed, start, family.peak_bytes, *race)


def _follow(
    processes: list[subprocess.Popen], family: Family, trial: Trial, patience: float
) -> str:
    """Watch until all have ended. Returns what went wrong, if anything did."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        statuses = [process.poll() for process in processes]
        if failed := [status for status in statuses if status]:
            return f"ended with status {failed[0]}"
        if None not in statuses:
            return ""
        family.watch(starting=not trial.first_round.exists())
        time.sleep(_LOOK_SECONDS)
    return f"did not end within {patience:g} s"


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
