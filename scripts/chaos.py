"""Kills a client actor, the server actor or the driver in a seeded round, again and again.

    python scripts/chaos.py               # 100 runs, with one SIGKILL each
    python scripts/chaos.py --kills 3     # a smoke test

Each run must end with the model, duals and history of the undisturbed run, bit for bit. A kill
counts only if it left a trace: a replaced actor, or a driver's exit status. The exit status is 1
if any run differs, or if any kill did not happen.
"""

import argparse
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ray

import fedepo
from fedepo.runs.build import build_problem
from fedepo.runs.execution import execute
from fedepo.runs.folder import newest_checkpoint
from fedepo.runs.loading import load

VICTIMS = ("client", "server", "driver")
COMMON = {"rounds": 60, "engine.actors": 2, "engine.checkpoint_seconds": 0.01}
SETTINGS = (
    {"algorithm.name": "epo-al"},
    {"algorithm.name": "epo-al-plus"},
    {"algorithm.name": "epo-al-plus", "clients_per_round": 3, "client_dropout": 0.2},
    {"algorithm.name": "afl", "client_dropout": 0.2},
    {"algorithm.name": "q-fedavg"},
)
#: The driver hears from the server five times a second. Slower rounds give it checkpoints.
ROUND_SECONDS = 0.01


class Kill(NamedTuple):
    victim: str
    round: int
    #: Between the forward and the backward pass, or else before the round.
    midway: bool
    #: Chooses among the client actors.
    lot: int


def actor_pids(kind: str) -> list[int]:
    """The processes of this job's live actors of one class."""
    job = ray.get_runtime_context().get_job_id()
    return sorted(
        actor["Pid"]
        for actor in ray._private.state.actors(actor_state_name="ALIVE").values()
        if actor["ActorClassName"] == kind and actor["JobID"] == job
    )


def sabotaged(algorithm: fedepo.Algorithm, kill: Kill, mark: Path) -> fedepo.Algorithm:
    """The same rule, which also carries out `kill`, once. It leaves the file `mark` behind."""
    driver = os.getpid()

    def strike() -> None:
        if not mark.exists():
            mark.touch()
            clients = actor_pids("ClientActor")
            pids = {"client": clients[kill.lot % len(clients)], "server": os.getpid()}
            os.kill(pids.get(kill.victim, driver), signal.SIGKILL)

    class StrikesAfterLosses:
        def __init__(self, clients: fedepo.Federation) -> None:
            self._clients = clients

        def __getattr__(self, name: str) -> Any:
            return getattr(self._clients, name)

        def losses(self, *arguments: Any, **options: Any) -> Any:
            losses = self._clients.losses(*arguments, **options)
            strike()
            return losses

    class Sabotaged(type(algorithm)):
        def step(self, state: Any, clients: Any) -> Any:
            if clients.round < kill.round and not mark.exists():
                time.sleep(ROUND_SECONDS)
            if clients.round != kill.round:
                return super().step(state, clients)
            if not kill.midway:
                strike()
            state = super().step(state, StrikesAfterLosses(clients))
            strike()  # for a rule that asks for no losses
            return state

    return Sabotaged(**algorithm.to_table())


def same(one: fedepo.Result, other: fedepo.Result) -> bool:
    """Whether two results agree in every bit, apart from the clock."""

    def bits(result: fedepo.Result) -> list[bytes]:
        columns = [result.history[name] for name in result.history.columns if name != "seconds"]
        return [array.tobytes() for array in (result.w, result.dual, result.losses, *columns)]

    return one.status == other.status and bits(one) == bits(other)


def attempt(scenario: str, settings: dict[str, Any], kill: Kill, folder: Path) -> fedepo.Result:
    loaded = load(scenario, settings)
    doomed = loaded.using(sabotaged(loaded.algorithm, kill, folder / "killed"))
    return execute(build_problem(doomed), doomed, folder / "run", resume=True)


def disturbed(
    scenario: str, settings: dict[str, Any], kill: Kill, folder: Path
) -> tuple[fedepo.Result, bool, bool]:
    """A run with one kill; whether that happened; and whether a checkpoint was resumed."""
    if kill.victim != "driver":
        result = attempt(scenario, settings, kill, folder)
        whose = '"' if kill.victim == "client" else "the server"
        return result, f"1 lost actor was replaced ({whose}" in result.message, False
    joining = settings | {"engine.address": ray.get_runtime_context().gcs_address}
    driver = multiprocessing.get_context("spawn").Process(
        target=attempt, args=(scenario, joining, kill, folder)
    )
    driver.start()
    driver.join()
    killed = driver.exitcode == -signal.SIGKILL and (folder / "killed").exists()
    (folder / "killed").touch()  # whatever happened, this process must not be the next victim
    resumed = newest_checkpoint(folder / "run") is not None
    return attempt(scenario, settings, kill, folder), killed, resumed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenario", default="convex-anchors", help="digits uses torch")
    options = parser.parse_args()

    rng, started = np.random.default_rng(options.seed), time.perf_counter()
    references: dict[int, fedepo.Result] = {}
    outcomes = defaultdict(list)
    with fedepo.cluster():
        for number in range(options.kills):
            choice = number // len(VICTIMS) % len(SETTINGS)
            settings = COMMON | SETTINGS[choice]
            if choice not in references:
                references[choice] = fedepo.run(options.scenario, overrides=settings)
            reference = references[choice]
            kill = Kill(
                victim=VICTIMS[number % len(VICTIMS)],
                round=int(rng.integers(1, reference.rounds - 1)),
                midway=bool(rng.integers(2)),
                lot=int(rng.integers(1000)),
            )
            with tempfile.TemporaryDirectory() as folder:
                result, killed, resumed = disturbed(options.scenario, settings, kill, Path(folder))
            equal = same(result, reference)
            outcomes[kill.victim].append((killed, resumed, equal))
            print(f"{number + 1}: {SETTINGS[choice]} {kill} {killed=} {equal=}", file=sys.stderr)

    print("| Killed | Runs | Kills confirmed | Resumed from a checkpoint | Equal, bit for bit |")
    print("| --- | --- | --- | --- | --- |")
    for victim, rows in outcomes.items():
        killed, resumed, equal = np.sum(rows, axis=0)
        from_disk = resumed if victim == "driver" else "–"
        print(f"| {victim} | {len(rows)} | {killed} | {from_disk} | {equal} |")
    print(f"\n{time.perf_counter() - started:.0f} s in all.")
    return int(not all(row[0] and row[2] for rows in outcomes.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
