"""Trains one model by fedepo's default and by FedAvg, and prints their figures side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from torch import nn

import fedepo

# FedAvg gets the default's self-tuning optimiser, so only the clients' weights differ.
ALGORITHMS = [
    fedepo.EPOALPlus(),
    fedepo.FedAvg(1.0, optimizer="warm-prodigy", schedule="inverse-sqrt", averaging=True),
]


def versus_fedavg(model: nn.Module, clients: Mapping[str, Any], **options: Any) -> None:
    """`options` are those of `fedepo.train`."""
    # Exact losses for the history would cost as much as several rounds, so they wait for the end.
    options |= {"actors": 2, "evaluate_every": options["rounds"]}
    columns = {}
    with fedepo.cluster():
        for algorithm in ALGORITHMS:
            result = fedepo.train(model, clients, algorithm=algorithm, **options)
            print(f"{algorithm.name}: {result.message}\n", flush=True)
            for figure, worst in (("train_loss", max), ("test_loss", max), ("test_accuracy", min)):
                values = [getattr(client, figure) for client in result.clients]
                columns[figure, algorithm.name] = [*values, worst(values)]
    table = pd.DataFrame(columns, index=[*clients, "worst"])
    print(table.sort_index(axis=1).to_string(float_format="{:.3f}".format))
