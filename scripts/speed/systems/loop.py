"""What one writes without a framework: a loop over the clients, on one thread."""

import torch
from learner import Learner
from trial import Clock, Trial


def main(trial: Trial) -> None:
    torch.set_num_threads(1)
    learner, clock = Learner(trial.inputs), Clock(trial)
    for round in range(1, trial.rounds + 1):
        learner.looped_round(round)
        clock.tick()
    trial.finish(learner.w.numpy(), clock.ends)


if __name__ == "__main__":
    main(Trial.from_argument())
