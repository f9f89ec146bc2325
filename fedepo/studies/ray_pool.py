"""Runs trials as Ray tasks. A task that waits is what makes an autoscaler add a node."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError, TaskCancelledError

from fedepo.engine.distributed import ray_compat
from fedepo.engine.distributed.cluster import cluster
from fedepo.engine.distributed.payload import Payload, pack
from fedepo.engine.distributed.placement import check_gpu_index, live_nodes
from fedepo.engine.distributed.resources import Wait, availability, log, sends_code, start_seconds
from fedepo.engine.job import Engine, Plan
from fedepo.errors import InputError, RunError, listing
from fedepo.objectives.problem import Problem
from fedepo.studies.trial import Key, Outcome, Trial, run_trial

_POLL_SECONDS = 0.5
#: How long no trial may start, or none may end, before that is mentioned.
_QUIET_START_SECONDS, _QUIET_RUN_SECONDS = 15.0, 120.0


@dataclass
class _Task:
    key: Key
    arguments: tuple[Any, Payload]
    retries: int = 0
    #: None as long as it waits for resources.
    running: Wait | None = None


class RayPool(ExitStack):
    """Ray starts with the first trial."""

    def __init__(self, engine: Engine) -> None:
        super().__init__()
        check_gpu_index(engine)
        self._engine, self._threads = engine, engine.threads or 1
        self._needs = f"{self._threads} CPU(s){' and a GPU' * engine.on_gpu}"
        #: The most trials at once, if the user has limited them.
        self._limit = engine.gpus or (engine.cpus and engine.cpus // self._threads)
        self._tasks: dict[Any, _Task] = {}
        self._function: Any = None
        self._begun = False

    def run(
        self, batches: Iterable[tuple[Problem, Plan, Sequence[Trial]]]
    ) -> Iterator[tuple[Key, Outcome]]:
        """Yields outcomes as they come."""
        for problem, plan, trials in batches:
            if self._function is None:
                self._start()
            read_only = problem.clients.read_only
            shared = ray.put(pack((problem, plan), read_only=read_only, with_code=self._with_code))
            for trial in trials:
                if self._limit:
                    yield from self._collect(leave=self._limit - 1)
                try:
                    payload = pack(trial, with_code=self._with_code)
                except Exception as error:
                    cause = f'It cannot be sent to Ray ({error}). Set engine.backend to "local".'
                    yield trial.key, Outcome("failed", cause)
                else:
                    self._submit(_Task(trial.key, (shared, payload)))
            # What is left keeps the cores busy while the next seed's data loads. As much again
            # as the cluster can take lets it grow.
            yield from self._collect(leave=2 * max(1, self._slots()))
        yield from self._collect(leave=0)

    def _start(self) -> None:
        engine = self._engine
        self.enter_context(cluster(engine.address))
        self.callback(self._cancel)
        if ray_compat.started_here() and not self._slots():
            raise InputError(
                f"engine: a trial needs {self._needs}, and no node has that. "
                "Change engine.threads or engine.device."
            )
        self._with_code = sends_code(engine)
        # Ray's own retries would hide that a trial is waiting again.
        options = ray.remote(num_cpus=self._threads, num_gpus=int(engine.on_gpu), max_retries=0)
        self._function = options(_open_and_run)

    def _slots(self) -> int:
        nodes = live_nodes()
        return sum(
            node.cores // self._threads for node in nodes if node.gpus >= self._engine.on_gpu
        )

    def _submit(self, task: _Task) -> None:
        task.running = None
        self._tasks[self._function.remote(*task.arguments, self._engine)] = task

    def _collect(self, leave: int) -> Iterator[tuple[Key, Outcome]]:
        silence = None
        while len(self._tasks) > leave:
            ready = ray.wait(list(self._tasks), timeout=_POLL_SECONDS)[0]
            for call in ready or self._overdue():
                silence, task = None, self._tasks[call]
                if outcome := self._read(call) if ready else self._stop(call):
                    yield task.key, outcome
            if not ready and self._tasks:
                silence = self._mention(silence)

    def _read(self, call: Any) -> Outcome | None:
        """A task first says that it has started, and then how it ended."""
        task = self._tasks[call]
        try:
            outcome: Outcome | None = ray.get(next(call))
        except RayError as error:
            del self._tasks[call]
            lost = not isinstance(error, RayTaskError | TaskCancelledError)
            if lost and task.retries < self._engine.restarts:
                task.retries += 1
                self._submit(task)
                return None
            return Outcome("failed", f"Ray lost it: {type(error).__name__}.\n\n{error}")
        if outcome is None:
            task.running, self._begun = Wait(0), True
        else:
            del self._tasks[call]
        return outcome

    def _overdue(self) -> list[Any]:
        limit = self._engine.trial_timeout
        running = ((call, task.running) for call, task in self._tasks.items() if task.running)
        return [call for call, since in running if limit and since.seconds > limit]

    def _stop(self, call: Any) -> Outcome:
        ray.cancel(call, force=True)
        del self._tasks[call]
        return Outcome(
            "failed",
            f"It did not end within {self._engine.trial_timeout:g} s. "
            "If it is only slow, raise engine.trial_timeout and resume.",
        )

    def _mention(self, silence: Wait | None) -> Wait:
        """Say why nothing happens, now and then. Give up if no trial can start."""
        running = [task.key.label for task in self._tasks.values() if task.running]
        waiting, limit = len(self._tasks) - len(running), start_seconds(self._engine)
        if running:
            silence = silence or Wait(_QUIET_RUN_SECONDS)
            if silence.due():
                log.warning(
                    "No trial has ended for %.0f s: %d running (%s), %d waiting. "
                    "engine.trial_timeout limits a trial's time.",
                    *(silence.seconds, len(running), listing(sorted(set(running))), waiting),
                )
            return silence
        silence = silence or Wait(_QUIET_START_SECONDS if self._slots() else 0)
        if (late := silence.seconds > limit) or silence.due():
            state = f"each needs {self._needs}, and "
            state += availability("GPU" if self._engine.on_gpu else "CPU")
            if late:
                raise (RunError if self._begun else InputError)(
                    f"no trial could start within {limit:g} s: {state}. Add a node, end another "
                    f"job or raise engine.timeout{', and resume' * self._begun}."
                )
            log.warning("%d trial(s) waiting up to %g s: %s.", waiting, limit, state)
        return silence

    def _cancel(self) -> None:
        """A cluster that is the caller's must not go on with an abandoned study."""
        for call in reversed(self._tasks):
            ray.cancel(call, force=True)


def _open_and_run(shared: Payload, trial: Payload, engine: Engine) -> Iterator[Outcome | None]:
    yield None
    problem, plan = shared.open()
    yield run_trial(problem, plan, trial.open(), engine)
