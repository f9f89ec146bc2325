"""The description of one run: what to solve, for how long, and where."""

import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import PositiveInt

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.federation import Setting
from fedepo.arrays import LARGE, Floats
from fedepo.config import Config, Count, Fraction, Natural, Positive, Seed, at_most
from fedepo.engine.client_states import check_client_states
from fedepo.errors import InputError, shown
from fedepo.memory import require_memory
from fedepo.objectives.cells import CellMap
from fedepo.objectives.groups import Groups
from fedepo.objectives.preference import preference_weights
from fedepo.objectives.problem import Problem
from fedepo.objectives.worker import Variant

#: These compare every pair of clients in every round.
QUADRATIC = frozenset({"epo-search", "fedmgda", "fedfv", "fedmdfg", "fedlf"})

#: The fewest copies of a large model that a run of some rounds holds: under the default algorithm,
#: under any other, and what Ray adds on the driver's machine.
_DEFAULT_COPIES, _FEWEST_COPIES, _RAY_COPIES = 16, 7, 5
#: Of the clients' states on Ray, while a snapshot passes from the server to the driver.
_RAY_STATE_COPIES = 3

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NO_LOCAL_STEPS = (
    "local steps have no meaning for groups, whose rows lie at many clients. Take one step a "
    'round; or set fair_to to "clients", which reports the groups without optimising them.'
)


@dataclass(frozen=True, kw_only=True)
class Plan(Config):
    """The settings of a run that do not belong to one algorithm."""

    seed: Seed = 0
    rounds: Natural = 300
    #: Stop as converged at this accuracy. Each algorithm says what it measures.
    tolerance: Positive | None = None
    #: Rows per client and step. By default all of them.
    batch_size: Count | None = None
    #: Clients sampled in each round. By default all of them.
    clients_per_round: Count | None = None
    #: The chance that a client misses a round.
    client_dropout: Fraction = 0.0
    #: Rounds between exact evaluations for the history, where a round does not give one free.
    #: By default 1, or 20 if the run has batches, sampling or dropout.
    evaluate_every: Count | None = None


@dataclass(frozen=True, kw_only=True)
class Engine(Config):
    """Where a run computes. These settings change no result beyond rounding."""

    backend: Literal["ray", "local"] = "ray"
    actors: Literal["auto", "per-client"] | Count = "auto"
    #: A running Ray cluster to join: "auto" or "host:port".
    address: str | None = None
    device: str = "cpu"
    #: Threads per actor, or in all for the local back end. By default the cores are shared out.
    threads: Annotated[PositiveInt, at_most(4096)] | None = None
    #: Whether clients may share a pass, and step together, where that changes no loss.
    fuse: bool = True
    #: Seconds that an actor may take over one request, and a cluster to grant resources.
    timeout: Positive = 600.0
    #: How often an actor is replaced within one round before the run ends.
    restarts: Natural = 3
    #: Seconds between checkpoints, for a run that has a folder.
    checkpoint_seconds: Positive = 10.0
    #: The CPUs to wait for and keep to on Ray. By default those that the cluster has.
    cpus: Annotated[PositiveInt, at_most(100_000)] | None = None
    #: The same for GPUs. By default those that are free.
    gpus: Annotated[PositiveInt, at_most(100_000)] | None = None
    #: Seconds that one trial of a comparison may run on Ray.
    trial_timeout: Positive | None = None

    @property
    def on_gpu(self) -> bool:
        return self.device.startswith("cuda")

    def __post_init__(self) -> None:
        super().__post_init__()
        # These are as good as endless, and more would overflow in Ray and in a socket.
        object.__setattr__(self, "timeout", min(self.timeout, 1e9))
        object.__setattr__(self, "restarts", min(self.restarts, 10**9))
        if self.backend == "local" and self.address is not None:
            raise InputError('address names a Ray cluster, but the back end is "local".')
        for key in ("cpus", "gpus", "trial_timeout"):
            if self.backend == "local" and getattr(self, key):
                raise InputError(f'{key} has no effect on the "local" back end. Remove it.')
        if self.gpus and not self.on_gpu:
            raise InputError(f'gpus is set, but device is "{self.device}". Set it to "cuda".')
        if self.cpus and self.on_gpu:
            raise InputError(f'cpus is set, but device is "{self.device}". Set gpus instead.')
        if self.cpus and (self.threads or 1) > self.cpus:
            raise InputError(f"threads is {self.threads}, which is more than cpus ({self.cpus}).")


@dataclass(frozen=True)
class Job:
    """All that the server knows. It holds no client's data."""

    algorithm: Algorithm
    w0: Floats
    plan: Plan
    setting: Setting
    #: How the clients' losses make up the algorithm's objectives, if they are not those.
    cells: CellMap | None
    #: Whether a resumed run must find the losses that it saved. No scenario vouches for them.
    verify_start: bool
    #: From `generalize`: how the workers alter their losses, and a round to stop at.
    variant: Variant | None = None
    last_round: int | None = None
    #: Clients × groups, the numbers of rows, if the groups are the objectives.
    group_cells: "csr_array | None" = None

    @property
    def rounds(self) -> int:
        """Where the run ends. Schedules go by `plan.rounds`."""
        return min(self.plan.rounds, self.last_round or self.plan.rounds)

    @property
    def dtype(self) -> np.dtype[np.floating[Any]]:
        """That in which the clients compute."""
        return np.dtype(np.float32 if self.setting.precision > 1e-10 else np.float64)

    @property
    def lean(self) -> bool:
        """Whether the model is large, and the algorithm lets the engine spare copies of it."""
        return len(self.w0) > LARGE and self.algorithm._lean

    def objectives(self, losses: Floats) -> Floats:
        """What the algorithm sees of all the clients' losses."""
        return losses if self.cells is None else self.cells.objectives(losses)


def make_job(problem: Problem, algorithm: Algorithm, plan: Plan) -> Job:
    """Check the parts against each other, before anything starts."""
    clients = problem.clients
    count = len(clients.names)
    if not isinstance(algorithm, Algorithm):
        raise InputError(
            f"algorithm should be an instance such as fedepo.EPOAL(0.1, 1.0), not "
            f"{shown(algorithm)}."
        )
    if plan.clients_per_round is not None and plan.clients_per_round > count:
        raise InputError(
            f"clients_per_round is {plan.clients_per_round}, but there are {count} clients."
        )
    if algorithm.name in QUADRATIC:
        present = int((plan.clients_per_round or count) * (1 - plan.client_dropout))
        place = f'algorithm.name "{algorithm.name}" on {present:,} clients a round'
        require_memory(8 * present**2, place, "Use fewer clients, or another algorithm.")
    if problem.generalize and not plan.rounds:
        raise InputError("rounds is 0, which leaves generalize nothing to choose from. Raise it.")
    if plan.batch_size is not None and not clients.has_rows:
        raise InputError("batch_size needs clients with rows of data, but these are functions.")
    if (plan.batch_size or 0) > sys.maxsize:  # NumPy's integers end there
        plan = replace(plan, batch_size=sys.maxsize)
    partial = plan.client_dropout > 0 or (plan.clients_per_round or count) < count
    noisy = (
        partial
        or clients.noisy
        or (plan.batch_size is not None and plan.batch_size < clients.sizes.max())
    )
    check_client_states(problem, algorithm)
    objectives = problem.objectives
    cells = objectives.cells if isinstance(objectives, Groups) else None
    local = getattr(algorithm, "local_steps", 1) != 1 or getattr(algorithm, "local_epochs", None)
    if local and cells is not None:
        raise InputError(NO_LOCAL_STEPS)
    setting = Setting(
        names=objectives.names,
        preference=preference_weights(problem.preference, objectives.names, problem.unit),
        sizes=objectives.sizes,
        unit=problem.unit,
        rounds=plan.rounds,
        exact=not noisy,
        partial=partial,
        precision=float(np.finfo(clients.dtype).eps),
        convexity=clients.convexity,
        tolerance=plan.tolerance,
        batch_size=plan.batch_size,
        layers=clients.layers,
        linear=clients.linear,
    )
    if noisy and plan.tolerance is not None:
        raise InputError(
            "tolerance cannot be honoured with batches, sampling, dropout or mixed precision, "
            "where one small step says nothing about convergence. Remove it, and set rounds."
        )
    algorithm.check(setting)
    return Job(
        algorithm, problem.w0, plan, setting, problem.cells, problem.from_python, group_cells=cells
    )


def require_room(job: Job, engine: Engine) -> None:
    """Refuse a model whose copies cannot fit on this machine, which holds the server."""
    if (state := job.algorithm.init_client_state(job.w0)) is not None:
        count, size = len(job.setting.names), np.size(state)
        # A result has personal models a second time, as modules.
        copies = _RAY_STATE_COPIES if engine.backend == "ray" else 1 + job.algorithm.personalizes
        require_memory(
            copies * count * size * job.dtype.itemsize,
            f"a state of {size:,} numbers at each of {count:,} clients",
            "Use fewer clients, a smaller model, or an algorithm whose clients keep none.",
        )
    if len(job.w0) <= LARGE or job.rounds < 2:
        return
    copies, way_out = _DEFAULT_COPIES if job.lean else _FEWEST_COPIES, "Train fewer parameters"
    if engine.backend == "ray":
        copies, way_out = copies + _RAY_COPIES, f'{way_out}, or set engine.backend to "local"'
    needed = copies * len(job.w0) * job.dtype.itemsize
    require_memory(needed, f"training {len(job.w0):,} parameters", f"{way_out}.")
