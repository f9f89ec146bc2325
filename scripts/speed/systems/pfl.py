"""Apple's pfl, with its FedAvg or with a custom algorithm that only takes gradients.

In pfl's favour: each user's tensors and `Dataset` are made once; evaluation, which pfl would
run in round 1, is off; and no metrics are printed. With several workers, pfl deals the users
out in turn, so they are listed in an order that balances the workers' rows. In a race, a user
whose weight is zero skips the backward pass, and no torch optimiser is made, which is slow to load.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

# Importing pfl opens the process group, and making an optimiser then imports this module, whose
# default arguments keep the group alive. Gloo's threads would outlive `destroy_process_group`, and
# abort the process if they asked for the GIL while Python exits. So it is imported first.
import torch.distributed.nn
from cases import STEP_SIZE
from learner import Learner
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
from pfl.callback.base import TrainingProcessCallback
from pfl.context import CentralContext
from pfl.data.dataset import Dataset
from pfl.data.federated_dataset import FederatedDataset
from pfl.data.sampling import get_user_sampler
from pfl.hyperparam import NNTrainHyperParams
from pfl.internal.ops.selector import get_framework_module
from pfl.metrics import Metrics
from pfl.model.pytorch import PyTorchModel
from pfl.stats import MappedVectorStatistics
from rules import AFL
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from trial import Clock, Referee, Trial


class Averaging(FederatedAveraging):
    def get_next_central_contexts(self, *arguments: Any) -> tuple[Any, PyTorchModel, Metrics]:
        contexts, model, metrics = super().get_next_central_contexts(*arguments)
        contexts = contexts and tuple(replace(each, do_evaluation=False) for each in contexts)
        return contexts, model, metrics


class Gradients(Averaging):
    """Spares each user FedAvg's optimiser, and the copying and restoring of the model."""

    def simulate_one_user(
        self, model: PyTorchModel, user_dataset: Dataset, central_context: CentralContext
    ) -> tuple[MappedVectorStatistics, Metrics]:
        variables = model.variable_map
        loss = model.pytorch_model.loss(*user_dataset.raw_data)
        downhill = torch.autograd.grad(-loss, list(variables.values()))
        return MappedVectorStatistics(dict(zip(variables, downhill, strict=True))), Metrics()


class Agnostic(Averaging):
    """AFL. A user's statistic is one vector: its weighted gradient, its loss in a place of its own,
    and whether the cap has passed. So after one all-reduce, every worker takes the same decisions.
    """

    def __init__(self, learner: Learner, referee: Referee) -> None:
        super().__init__()
        self._learner, self._referee, self._size = learner, referee, len(learner.w)
        self._rule = AFL(learner.w.numpy(), len(learner.clients), **referee.trial.settings)

    def simulate_one_user(
        self, model: PyTorchModel, user_dataset: Dataset, central_context: CentralContext
    ) -> tuple[MappedVectorStatistics, Metrics]:
        user, dual = user_dataset.user_id, self._rule.dual
        loss, gradient = self._learner.loss_and_gradient(user, float(dual[user]))
        vector = np.zeros(self._size + len(dual) + 1, np.float32)
        if gradient is not None:
            vector[: self._size] = gradient.numpy()
        vector[self._size + user], vector[-1] = loss, self._referee.late()
        return MappedVectorStatistics({"all": torch.from_numpy(vector)}), Metrics()

    def process_aggregated_statistics(
        self, central_context: CentralContext, aggregate_metrics: Metrics, model: PyTorchModel,
        statistics: MappedVectorStatistics,
    ) -> tuple[PyTorchModel, Metrics]:  # fmt: skip
        gradient, losses, late = np.split(statistics["all"].numpy(), [self._size, -1])
        self._referee.see(self._rule.w, self._rule.penalised(losses).max(), late.any())
        self._rule.step(losses, gradient)
        self._learner.w.numpy()[:] = self._rule.w
        return model, Metrics()


class Stopper(TrainingProcessCallback):
    def __init__(self, referee: Referee) -> None:
        self._referee = referee

    def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
        return self._referee.over, Metrics()


class Ticker(TrainingProcessCallback):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
        self._clock.tick()
        return False, Metrics()


def users_of(learner: Learner, clock: Clock) -> FederatedDataset:
    """Every user once a round."""
    whole = [Dataset(rows, user_id=user) for user, rows in enumerate(learner.clients)]

    def batched(user: int) -> Dataset:
        return Dataset(learner.rows(user, round=len(clock.ends) + 1))

    # By size, and every other pair swapped. pfl's own balancing would cost a process and a queue.
    order = sorted(range(len(whole)), key=lambda user: -len(whole[user]))
    for first in range(2, len(order) - 1, 4):
        order[first], order[first + 1] = order[first + 1], order[first]
    # A worker draws once for all workers. Without the repeats, an odd cohort would shift the turns.
    group = get_framework_module().distributed
    own = order[group.global_rank :: group.world_size]
    sampler = get_user_sampler("minimize_reuse", np.repeat(own, group.world_size).tolist())
    return FederatedDataset(batched if learner.case.trains_locally else whole.__getitem__, sampler)


def main(trial: Trial) -> None:
    torch.set_num_threads(trial.options["threads"])
    case, learner = trial.inputs.case, Learner(trial.inputs)
    module = learner.model
    module.loss = lambda x, y: cross_entropy(module(x), y)
    module.metrics = lambda x, y: {}
    if case.race:
        clock = Referee(trial)
        algorithm, callback, central = Agnostic(learner, clock), Stopper(clock), None
    else:
        clock, averages = Clock(trial), trial.options["algorithm"] == "fedavg"
        algorithm, callback = Averaging() if averages else Gradients(), Ticker(clock)
        central = torch.optim.SGD(module.parameters(), lr=1.0 if averages else STEP_SIZE)
    algorithm.run(
        NNAlgorithmParams(
            central_num_iterations=trial.rounds,
            evaluation_frequency=trial.rounds,
            train_cohort_size=case.clients,
            val_cohort_size=None,
        ),
        SimulatedBackend(users_of(learner, clock), val_data=None),
        PyTorchModel(module, torch.optim.SGD, central),
        NNTrainHyperParams(
            local_batch_size=case.batch_size, local_num_epochs=1, local_learning_rate=STEP_SIZE
        ),
        callbacks=[callback],
        send_metrics_to_platform=False,
    )
    if get_framework_module().distributed.global_rank == 0:
        if case.race:
            clock.finish()
        else:
            trial.finish(parameters_to_vector(module.parameters()).detach().numpy(), clock.ends)
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(Trial.from_argument())
