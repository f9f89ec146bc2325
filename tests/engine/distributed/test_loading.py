"""Data that only the actors load, on a real Ray cluster."""

import os
import sys
import threading
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from torch import nn

import fedepo
from fedepo.errors import ClientError

pytestmark = pytest.mark.usefixtures("ray_cluster")


def rows(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(seed, 1, size=(80, 3))
    return x, (x[:, 0] + rng.normal(size=80) > seed).astype(int)


def test_callables_are_called_on_their_actor_alone_and_again_on_a_replacement(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    driver = os.getpid()

    def calls(k):
        return (tmp_path / f"calls-{k}").read_text().split()

    def client(k):
        def load():
            with Path(f"calls-{k}").open("a") as log:
                print(os.getpid(), file=log)
            if k == 0 and len(calls(0)) == 1:
                os._exit(1)  # while it loads
            return rows(k)

        return load

    class Dying(fedepo.FedAvg):
        def step(self, state, federation):
            if os.getpid() != driver and federation.round == 3 and len(calls(1)) == 1:
                os.kill(int(calls(1)[0]), 9)
            return super().step(state, federation)

    torch.manual_seed(0)
    model, options = nn.Linear(3, 2).double(), {"rounds": 5, "algorithm": Dying(), "metrics": "auc"}
    options |= {"test": {"client-1": rows(7)}}
    result = fedepo.train(model, [client(0), client(1)], **options)
    expected = fedepo.train(model, [rows(0), rows(1)], backend="local", **options)
    assert [len({*calls(k)} - {str(driver)}) for k in range(2)] == [2, 2]
    assert [len(calls(k)) for k in range(2)] == [2, 2]
    assert "2 lost actors were replaced" in result.message
    assert result.w == approx(expected.w, abs=1e-12)
    assert result.clients[1].metrics["test"] == approx(expected.clients[1].metrics["test"])


def test_a_callable_that_raises_is_named_and_leaves_no_folder(tmp_path):
    with pytest.raises(ClientError, match='client "north" raised FileNotFoundError'):
        fedepo.train(nn.Linear(3, 2), {"north": (tmp_path / "x").read_text}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("words", ['client "north" cannot be sent', "No module named 'unlisted'"])
def test_a_callable_that_cannot_travel_is_called_in_the_driver(monkeypatch, words):
    monkeypatch.setitem(sys.modules, "unlisted", ModuleType("unlisted"))
    held = sys.modules["unlisted"] if "unlisted" in words else threading.Lock()
    waiting = fedepo.Problem.from_torch(nn.Linear(3, 2), {"north": lambda: held and rows(0)})
    with (
        pytest.warns(UserWarning, match=f"driver loads all the data, since .*{words}"),
        fedepo.engine.hosts.open_hosts(fedepo.engine.job.Engine()) as hosts,
    ):
        assert waiting.loaded(hosts, 0).clients.table()[1].tolist() == rows(0)[1].tolist()


def test_a_loss_that_cannot_travel_is_refused_before_any_data_is_loaded():
    lock = threading.Lock()
    with pytest.raises(fedepo.InputError, match="the loss or collate_fn cannot be sent"):
        fedepo.train(nn.Linear(3, 2), [lambda: 1 / 0], lambda outputs, _: lock and outputs.sum())


def test_a_table_that_the_driver_never_reads_gives_the_central_result(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    (tmp_path / "sites").mkdir()
    for k in range(3):
        x, y = rows(k)
        table = pd.DataFrame({"x": x[:, 0], "ward": np.where(x[:, 1] > 1, "east", f"west {k}")})
        table = table.assign(sex=np.where(x[:, 2] > 1, "f", "m"), outcome=y, copy=2 * y)
        table.to_csv(tmp_path / "sites" / f"site {k}.csv", index=False)
    scenario = tmp_path / "sites.toml"
    scenario.write_text(
        'generalize = true\ndtype = "float64"\nmetrics = "auc"\nrounds = 20\nmodel.l2 = 0.1\n'
        '[data]\nsource = "table"\npath = "sites"\nlabel = "outcome"\ngroup = "sex"\n'
    )
    local = {"engine.backend": "local"}
    central = fedepo.run(scenario, tmp_path / "central", overrides=local)
    with monkeypatch.context() as patch:
        patch.setattr("fedepo.data.tables.formats.read_bytes", None)
        result = fedepo.run(scenario, tmp_path / "run", overrides={"engine.actors": 2})
    assert result.w == approx(central.w, abs=1e-7)
    assert result.selection["score"].tolist() == approx(central.selection["score"].tolist())
    assert "feature-repeats-label" in [each.kind for each in result.diagnoses]
    assert result.diagnoses == central.diagnoses
    records = zip(
        [*result.clients, *result.groups], [*central.clients, *central.groups], strict=True
    )
    for found, expected in records:
        assert (found.name, found.train_size) == (expected.name, expected.train_size)
        assert found.metrics["test"] == approx(expected.metrics["test"])
    chances = [fedepo.load(tmp_path / name).probabilities(table) for name in ("run", "central")]
    assert np.allclose(*chances)

    resumed = fedepo.run(scenario, tmp_path / "run", overrides=local, resume=True)
    assert resumed.w == approx(result.w)
    table.assign(x=0).to_csv(tmp_path / "sites" / "site 2.csv", index=False)
    with pytest.raises(fedepo.InputError, match=r"training data .*changed"):
        fedepo.run(scenario, tmp_path / "run", overrides=local, resume=True)
