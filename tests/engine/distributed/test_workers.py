"""An aggregator is `RemoteWorkers` behind `RemoteWorkers`. Here all of them share one process."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import fedepo
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.engine import driver
from fedepo.engine.backend import LocalBackend
from fedepo.engine.distributed.transport import Message
from fedepo.engine.distributed.workers import RemoteWorkers

#: By node, each actor's clients.
NODES = [[[0, 4], [2]], [[1], [3], [5]]]
SMALL = {"rounds": 12, "dtype": "float64", "engine.backend": "local", "data.clients": 6}


class Call:
    def __init__(self, worker):
        self.worker = worker

    def send(self, request):
        self.method, *self.arguments = Message.of(request).open()

    def receive(self):
        return Message.of(getattr(self.worker, self.method)(*self.arguments)).open()


@contextmanager
def by_node(clients, engine):
    with ExitStack() as stack:

        def node(actors):
            own = np.sort(np.concatenate(actors))
            opened = [clients.subset(np.array(each)).open(1, "cpu") for each in actors]
            calls = [Call(stack.enter_context(each)) for each in opened]
            places = [np.searchsorted(own, each) for each in actors]
            return Call(RemoteWorkers(calls, places, clients.dtype)), own

        yield LocalBackend(RemoteWorkers(*zip(*map(node, NODES), strict=True), clients.dtype))


@pytest.mark.parametrize(
    "settings",
    [
        *({"algorithm.name": name} for name in ALGORITHMS if name != "fedminmax"),
        {"algorithm.name": "fedavg", "clients_per_round": 2},
        {"generalize": True},
    ],
    ids=str,
)
def test_sums_by_node_give_the_result_of_one_process(settings, monkeypatch):
    overrides = SMALL | {"data.features": 3, "data.classes": 2} | settings
    plain = fedepo.run("synthetic", overrides=overrides)
    monkeypatch.setattr(driver, "local_backend", by_node)
    summed = fedepo.run("synthetic", overrides=overrides)
    assert plain.w.any()
    np.testing.assert_allclose(summed.w, plain.w, atol=1e-8)
    np.testing.assert_allclose(summed.worst_weighted_loss, plain.worst_weighted_loss, atol=1e-8)
