"""Min-max training of a torch model on the clients' own data."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Unpack

from fedepo.algorithms.base import Algorithm
from fedepo.api.options import Options, run_config
from fedepo.api.run import output_folder, run_problem, warn_about_groups
from fedepo.engine.hosts import head_start
from fedepo.engine.result import Result
from fedepo.metrics.resolve import Metrics
from fedepo.objectives.clients import Precision
from fedepo.objectives.named_clients import Data
from fedepo.objectives.preference import Preference
from fedepo.objectives.problem import FairTo, Problem
from fedepo.runs.build import open_given

if TYPE_CHECKING:
    from torch import Tensor, nn


def train(
    model: "nn.Module",
    clients: Data,
    loss: "str | Callable[[Any, Any], Tensor] | None" = None,
    *,
    test: Data | None = None,
    l2: float | None = None,
    algorithm: Algorithm | None = None,
    preference: Preference = None,
    rounds: int = 300,
    validation: Data | None = None,
    metrics: Metrics = None,
    generalize: bool = False,
    shrinkage: float | None = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    sample_weight: Data | None = None,
    groups: Data | None = None,
    validation_groups: Data | None = None,
    test_groups: Data | None = None,
    fair_to: FairTo | None = None,
    precision: Precision | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Train a copy of `model` to minimise max_k preference_k · J_k.

    J_k is client k's mean loss per row, plus (l2 / 2)·‖w‖². The result's `model` is the trained
    copy, in evaluation mode, and its `clients` hold each client's losses and metrics.

    Args:
        model: Any module with float32 or float64 parameters. It is left unchanged.
        clients: A dict by name, or a list, of Datasets, DataLoaders, pairs (x, y), or callables
            that return one. On Ray those are called only on the client's actor.
            A sample may be any nest of dicts, tuples and tensors.
        loss: A name such as "cross-entropy" or "mse", a torch loss, or any callable
            (outputs, targets). By default cross-entropy for labels, squared error for floats.
            "model" is the loss that the model computes from its `labels`.
        test: Test sets, in the form of `clients`. A client may have none.
        l2: The weight of the L2 term, over all trained parameters. By default 0.
        algorithm: By default `EPOALPlus()`.
        preference: One positive weight per client, used as given. By default all ones.
        rounds: The most rounds to run.
        validation: Validation sets, in the same form. They are scored, and never trained on.
        metrics: Names such as "auc", `Metric`s or torchmetrics' objects, by client and split.
        generalize: Aim at rows that the model has not seen: choose the objective, `l2` and when
            to stop, on held-out training rows or on `validation`. What you give is not chosen.
        shrinkage: Count each client as if it had this many more rows, drawn from everybody, so
            that a small client's noise does not decide the model. By default 0.
        collate_fn: Makes a batch of a list of samples, as in a DataLoader. It may pad them.
        sample_weight: By client, a weight for each training row. J_k is then the weighted mean.
        groups: By client, each training row's group; several columns give their intersections.
            The maximum, `preference` and `shrinkage` then refer to the groups.
        validation_groups: The same for the rows of `validation`.
        test_groups: The same for the rows of `test`. Without them, groups get no test figures.
        fair_to: With "clients", the groups are only reported.
        precision: With "bfloat16", a float32 model trains under `torch.autocast`. Reported figures
            are still in full precision. The losses count as noisy, so no bound is claimed.
        out: A folder for checkpoints, the model and a report. Without one, nothing is written.
        resume: Continue the run in `out`.
        **options: `batch_size`, `backend`, `seed`, `device` and the other scenario keys.

    >>> import torch
    >>> clients = {"low": ([[1.0]], [0.0]), "high": ([[1.0], [1.0]], [2.0, 2.0])}
    >>> result = train(torch.nn.Linear(1, 1), clients, backend="local")
    >>> round(result.model(torch.ones(1)).item(), 2)
    1.0
    """
    if type(device := options.get("device")).__module__ == "torch":
        options["device"] = str(device)
    config, folder = run_config(algorithm, rounds, options, train), output_folder(out, resume)
    with head_start(config.engine, torch=True):
        problem = Problem.from_torch(
            model, clients, loss, validation=validation, test=test, l2=l2, preference=preference,
            metrics=metrics, generalize=generalize, shrinkage=shrinkage, seed=config.plan.seed,
            collate_fn=collate_fn, sample_weight=sample_weight, groups=groups,
            validation_groups=validation_groups, test_groups=test_groups, fair_to=fair_to,
            precision=precision,
        )  # fmt: skip
        with open_given(problem, config, folder if resume else None) as problem:
            warn_about_groups(problem)
            return run_problem(problem, config, folder, resume)
