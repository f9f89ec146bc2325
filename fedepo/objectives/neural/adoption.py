"""Makes clients of a user's own module, loss and data. The originals are only read."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from fedepo.errors import InputError
from fedepo.objectives.neural.clients import TorchClients, precision
from fedepo.objectives.neural.datasets import rows_from
from fedepo.objectives.neural.losses import Loss, criterion_for
from fedepo.objectives.neural.missing import check_finite
from fedepo.objectives.neural.readying import fill_lazy_layers
from fedepo.objectives.neural.traits import check_independent, trial


def adopt(
    model: nn.Module,
    train: Mapping[str, Any],
    test: Mapping[str, Any],
    loss: Loss,
    l2: float,
    seed: int,
) -> TorchClients:
    """The clients named in `train`, with a private copy of the model."""
    module, names = _private_copy(model), list(train)
    rows, test_rows = rows_from(train, test, precision(module))
    fill_lazy_layers(module, rows, names, seed)
    criterion = criterion_for(loss, module, names, rows, test_rows)
    check_finite(module, criterion, rows, "training", names)
    check_finite(module, criterion, test_rows, "test", names)
    trial(lambda x, y: check_independent(module, model, criterion, x, y), rows, names)
    return TorchClients.of(module, criterion, l2, names, rows, test_rows)


def _private_copy(model: nn.Module) -> nn.Module:
    if not isinstance(model, nn.Module):
        found = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise InputError(f"model should be an instance of torch.nn.Module, not {found}.")
    if any(isinstance(layer, torch.jit.ScriptModule) for layer in model.modules()):
        raise InputError(
            "the model holds TorchScript. Give the module that was scripted or traced."
        )
    try:
        module = copy.deepcopy(model).cpu()
    except Exception as error:
        raise InputError(
            f"the model is trained as a copy, but copy.deepcopy fails on it: {error}"
        ) from error
    module.zero_grad()
    return module
