"""Apple's pfl, with its FedAvg or with a custom algorithm that only takes gradients.

In pfl's favour: each user's tensors and `Dataset` are made once; evaluation, which pfl would
run in round 1, is off; and no metrics are printed. With several workers, pfl deals the users
out in turn, which balances them here, since all have the same size.
"""

from dataclasses import replace
from typing import Any

import torch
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
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from trial import Clock, Trial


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


class Ticker(TrainingProcessCallback):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
        self._clock.tick()
        return False, Metrics()


def users_of(learner: Learner, clock: Clock) -> FederatedDataset:
    """Every user once a round."""
    whole = [Dataset(rows) for rows in learner.clients]

    def batched(user: int) -> Dataset:
        return Dataset(learner.rows(user, round=len(clock.ends) + 1))

    sampler = get_user_sampler("minimize_reuse", list(range(len(whole))))
    return FederatedDataset(batched if learner.case.trains_locally else whole.__getitem__, sampler)


def main(trial: Trial) -> None:
    torch.set_num_threads(trial.options["threads"])
    case, learner, clock = trial.inputs.case, Learner(trial.inputs), Clock(trial)
    averages = trial.options["algorithm"] == "fedavg"
    module = learner.model
    module.loss = lambda x, y: cross_entropy(module(x), y)
    module.metrics = lambda x, y: {}
    central = torch.optim.SGD(module.parameters(), lr=1.0 if averages else STEP_SIZE)
    model = PyTorchModel(module, torch.optim.SGD, central)
    (Averaging() if averages else Gradients()).run(
        NNAlgorithmParams(
            central_num_iterations=trial.rounds,
            evaluation_frequency=trial.rounds,
            train_cohort_size=case.clients,
            val_cohort_size=None,
        ),
        SimulatedBackend(users_of(learner, clock), val_data=None),
        model,
        NNTrainHyperParams(
            local_batch_size=case.batch_size, local_num_epochs=1, local_learning_rate=STEP_SIZE
        ),
        callbacks=[Ticker(clock)],
        send_metrics_to_platform=False,
    )
    if get_framework_module().distributed.global_rank == 0:
        trial.finish(parameters_to_vector(module.parameters()).detach().numpy(), clock.ends)
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(Trial.from_argument())
