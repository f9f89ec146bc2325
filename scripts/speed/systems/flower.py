"""Flower's simulation engine with its own FedAvg, through either of its Python APIs, or with AFL.

In Flower's favour: a client asks for one CPU, since the default of two would leave one actor;
an actor keeps its model and data between clients; the model travels as one flat array; the
server never imports torch; and evaluation, the dashboard and per-round logging are off. In a race,
a client whose weight is zero skips the backward pass and sends only its loss.
"""

import logging
import tempfile
from typing import Any

import numpy as np
from cases import CORES
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Parameters, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import History, Server, ServerConfig, SimpleClientManager
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation, start_simulation
from rules import AFL
from trial import Clock, Inputs, Referee, Trial

RESOURCES = {"num_cpus": 1, "num_gpus": 0.0}


def fit(inputs: Inputs, w: np.ndarray, context: Context, round: int) -> np.ndarray:
    from learner import kept  # torch loads in the actors only

    learner = kept(inputs, w)
    learner.train(int(context.node_config["partition-id"]), round)
    return learner.w.numpy()


class LegacyClient(NumPyClient):
    def __init__(self, inputs: Inputs, context: Context) -> None:
        self._inputs, self._context = inputs, context

    def fit(self, parameters: list[np.ndarray], config: dict[str, Any]) -> tuple[list, int, dict]:
        w = fit(self._inputs, parameters[0], self._context, config["round"])
        return [w], self._inputs.case.rows, {}


class AFLClient(LegacyClient):
    def fit(self, parameters: list[np.ndarray], config: dict[str, Any]) -> tuple[list, int, dict]:
        from learner import kept

        client = int(self._context.node_config["partition-id"])
        w, dual = np.split(parameters[0], [-self._inputs.case.clients])
        loss, gradient = kept(self._inputs, w).loss_and_gradient(client, float(dual[client]))
        return [] if gradient is None else [gradient.numpy()], 1, {"client": client, "loss": loss}


class AFLStrategy(LegacyFedAvg):
    """The model and the dual travel as one array. Of FedAvg it keeps the sampling."""

    def __init__(self, trial: Trial, **sampling: Any) -> None:
        super().__init__(**sampling)
        self._rule = AFL(trial.inputs.load("w0"), trial.inputs.case.clients, **trial.settings)
        self.referee = Referee(trial)

    def parameters(self) -> Parameters:
        joined = np.concatenate([self._rule.w, self._rule.dual], dtype=np.float32)
        return ndarrays_to_parameters([joined])

    def aggregate_fit(self, round: int, results: list, failures: list) -> tuple[Parameters, dict]:
        if failures:
            raise RuntimeError(f"{len(failures)} clients failed, the first with {failures[0]!r}")
        rule, losses, gradient = self._rule, np.empty(len(results)), 0.0
        for _, reply in results:
            losses[reply.metrics["client"]] = reply.metrics["loss"]
            gradient = sum(parameters_to_ndarrays(reply.parameters), gradient)
        self.referee.see(rule.w, rule.penalised(losses).max(), self.referee.late())
        rule.step(losses, gradient)
        return self.parameters(), {}


class StoppingServer(Server):
    """Flower's own loop cannot stop early."""

    def fit(self, num_rounds: int, timeout: float | None) -> tuple[History, float]:
        referee, self.parameters = self.strategy.referee, self.strategy.parameters()
        while not referee.over:
            self.parameters, _, _ = self.fit_round(len(referee.ends) + 1, timeout)
        referee.finish()
        return History(), 0.0


class Recorder:
    """Stands in for the server's evaluation, which Flower calls after each aggregation."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._clock = trial, Clock(trial)

    def __call__(self, round: int, model: ArrayRecord | list[np.ndarray], *_: Any) -> None:
        if round > 0:
            self._clock.tick()
        if round == self._trial.rounds:
            arrays = model if isinstance(model, list) else model.to_numpy_ndarrays()
            self._trial.finish(arrays[0], self._clock.ends)


def legacy(trial: Trial, ray_arguments: dict[str, Any]) -> None:
    """`start_simulation` with `NumPyClient`."""
    inputs, count = trial.inputs, trial.inputs.case.clients
    client = AFLClient if inputs.case.race else LegacyClient

    def client_fn(context: Context) -> Client:
        return client(inputs, context).to_client()

    sampling = {"fraction_evaluate": 0.0, "min_fit_clients": count, "min_available_clients": count}
    if inputs.case.race:
        strategy = AFLStrategy(trial, **sampling)
    else:
        strategy = LegacyFedAvg(
            **sampling,
            accept_failures=False,
            initial_parameters=ndarrays_to_parameters([inputs.load("w0")]),
            on_fit_config_fn=lambda round: {"round": round},
            evaluate_fn=Recorder(trial),
        )
    server = StoppingServer if inputs.case.race else Server
    start_simulation(
        client_fn=client_fn,
        num_clients=count,
        client_resources=RESOURCES,
        config=ServerConfig(num_rounds=trial.rounds),
        server=server(client_manager=SimpleClientManager(), strategy=strategy),
        ray_init_args=ray_arguments,
    )


def messages(trial: Trial, ray_arguments: dict[str, Any]) -> None:
    """`run_simulation` with the Message API."""
    inputs, count = trial.inputs, trial.inputs.case.clients
    client_app, server_app = ClientApp(), ServerApp()

    @client_app.train()
    def train(message: Message, context: Context) -> Message:
        (w,) = message.content["arrays"].to_numpy_ndarrays()
        w = fit(inputs, w, context, message.content["config"]["server-round"])
        size = MetricRecord({"num-examples": inputs.case.rows})
        return Message(RecordDict({"arrays": ArrayRecord([w]), "size": size}), reply_to=message)

    @server_app.main()
    def serve(grid: Grid, _: Context) -> None:
        strategy = FedAvg(fraction_evaluate=0.0, min_train_nodes=count, min_available_nodes=count)
        initial = ArrayRecord([inputs.load("w0")])
        strategy.start(grid, initial, trial.rounds, evaluate_fn=Recorder(trial))

    backend = {"client_resources": RESOURCES, "init_args": ray_arguments}
    run_simulation(server_app, client_app, count, backend_config=backend)


def main(trial: Trial) -> None:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        ray_arguments = {
            "address": "local",
            "num_cpus": CORES,
            "resources": {"TPU": 0},  # looking for TPUs can ask a cloud-metadata address
            "include_dashboard": False,
            "log_to_driver": False,
            "_temp_dir": folder,
        }
        {"legacy": legacy, "messages": messages}[trial.options["api"]](trial, ray_arguments)


if __name__ == "__main__":
    # Ray would pickle the classes of __main__ anew for each task. Imported ones go by name.
    from systems import flower

    flower.main(Trial.from_argument())
