"""Runs trials: as tasks on one Ray cluster, or one after another in this process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from fedepo.engine.job import Engine, Plan
from fedepo.errors import InputError
from fedepo.objectives.problem import Problem
from fedepo.studies.trial import Key, Outcome, Trial, run_trial

if TYPE_CHECKING:
    from fedepo.engine.distributed.payload import Payload

#: Batches are asked for one at a time, so that only the data in use is held.
Batches = Iterable[tuple[Problem, Plan, Sequence[Trial]]]
Runner = Callable[[Batches], Iterator[tuple[Key, Outcome]]]

_POLL_SECONDS = 0.5


@contextmanager
def open_pool(engine: Engine) -> Iterator[Runner]:
    """A function that yields outcomes as they come. Ray starts with the first trial."""
    if engine.backend == "local":
        yield lambda batches: (
            (trial.key, run_trial(problem, plan, trial, engine))
            for problem, plan, trials in batches
            for trial in trials
        )
        return
    with ExitStack() as stack:
        yield _RayPool(engine, stack).run


class _RayPool:
    def __init__(self, engine: Engine, stack: ExitStack) -> None:
        self._engine, self._stack = engine, stack
        self._pending: dict[Any, Key] = {}
        self._task: Any = None

    def run(self, batches: Batches) -> Iterator[tuple[Key, Outcome]]:
        import ray

        from fedepo.engine.distributed.payload import pack

        for problem, plan, trials in batches:
            if self._task is None:
                self._start()
            read_only = problem.clients.read_only
            shared = ray.put(pack((problem, plan), read_only=read_only, with_code=self._with_code))
            for trial in trials:
                try:
                    payload = pack(trial, with_code=self._with_code)
                except Exception as error:
                    cause = f'It cannot be sent to Ray ({error}). Set engine.backend to "local".'
                    yield trial.key, Outcome("failed", cause)
                else:
                    self._pending[self._task.remote(shared, payload, self._engine)] = trial.key
            # What is left keeps the cores busy while the next seed's data loads.
            yield from self._collect(leave=2 * self._slots)
        yield from self._collect(leave=0)

    def _start(self) -> None:
        import ray

        from fedepo.engine.distributed.cluster import cluster
        from fedepo.engine.distributed.placement import live_nodes

        engine = self._engine
        self._stack.enter_context(cluster(engine.address))
        self._stack.callback(self._cancel)
        threads, gpus = engine.threads or 1, int(engine.device.startswith("cuda"))
        nodes = live_nodes()
        self._slots = sum(node.cores // threads for node in nodes if node.gpus >= gpus)
        if not self._slots:  # Ray would wait for ever
            raise InputError(
                f"engine: a trial needs {threads} CPU(s){' and a GPU' * gpus}, and no node has "
                "that. Change engine.threads or engine.device."
            )
        self._with_code = engine.address is not None or len(nodes) > 1
        options = ray.remote(num_cpus=threads, num_gpus=gpus, max_retries=engine.restarts)
        self._task = options(_open_and_run)

    def _collect(self, leave: int) -> Iterator[tuple[Key, Outcome]]:
        import ray
        from ray.exceptions import RayError

        while len(self._pending) > leave:
            for reference in ray.wait(list(self._pending), timeout=_POLL_SECONDS)[0]:
                try:
                    outcome = ray.get(reference)
                except RayError as error:
                    outcome = Outcome("failed", f"Ray lost it: {type(error).__name__}.\n\n{error}")
                yield self._pending.pop(reference), outcome

    def _cancel(self) -> None:
        """A cluster that is the caller's must not go on with an abandoned study."""
        import ray

        for reference in reversed(self._pending):
            ray.cancel(reference, force=True)


def _open_and_run(shared: "Payload", trial: "Payload", engine: Engine) -> Outcome:
    problem, plan = shared.open()
    return run_trial(problem, plan, trial.open(), engine)
