"""The floor: one forward and one backward pass over the pooled rows, with both cores.

Threads and processes are both measured, since either can be the faster.
"""

import multiprocessing
from multiprocessing.synchronize import Barrier

import torch
from cases import CORES, STEP_SIZE
from learner import Learner
from trial import Clock, Trial


def with_threads(trial: Trial) -> None:
    torch.set_num_threads(CORES)
    learner, clock = Learner(trial.inputs), Clock(trial)
    for _ in range(trial.rounds):
        learner.pooled_round()
        clock.tick()
    trial.finish(learner.w.numpy(), clock.ends)


def with_processes(trial: Trial) -> None:
    """Each takes an equal share of the rows, and they swap gradients in shared memory."""
    torch.set_num_threads(1)
    learner, context = Learner(trial.inputs), multiprocessing.get_context("fork")
    # Rounds alternate between two buffers, so that one barrier a round is enough.
    gradients = torch.zeros(2, CORES, len(learner.w)).share_memory_()
    shared = (trial, learner, gradients, context.Barrier(CORES))
    for rank in range(1, CORES):
        context.Process(target=_work, args=(rank, *shared)).start()
    _work(0, *shared)


def _work(
    rank: int, trial: Trial, learner: Learner, gradients: torch.Tensor, barrier: Barrier
) -> None:
    x, y, clock = learner.x.chunk(CORES)[rank], learner.y.chunk(CORES)[rank], Clock(trial)
    for round in range(trial.rounds):
        buffer = gradients[round % 2]
        torch.cat([part.flatten() for part in learner.gradient(x, y)], out=buffer[rank])
        barrier.wait()
        learner.w.sub_(buffer.sum(0), alpha=STEP_SIZE / CORES)
        if rank == 0:
            clock.tick()
    if rank == 0:
        trial.finish(learner.w.numpy(), clock.ends)


if __name__ == "__main__":
    given = Trial.from_argument()
    {"threads": with_threads, "processes": with_processes}[given.options["layout"]](given)
