"""Tomorrow's fedepo, with one more column, field or key, reads what today's has stored."""

import dataclasses
import json
from typing import NamedTuple

import numpy as np
import pytest

import fedepo
from fedepo.engine import history
from fedepo.report.rebuild import rebuild
from fedepo.runs import formats
from fedepo.runs.outputs import read_history
from fedepo.studies import records
from fedepo.studies.trial import Key
from tests.studies.rules import ANCHOR, Shrink, write

LOCAL = {"engine.backend": "local", "rounds": 4}


@pytest.fixture
def study(tmp_path):
    def compare(algorithms=(Shrink,), **options):
        file, grid = write(tmp_path, ANCHOR), {"compare.grid_size": 2}
        return fedepo.compare(
            file, tmp_path / "study", algorithms=algorithms, seeds=1, overrides=grid, **options
        )

    return compare


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("fedepo.report.study_report._plots", lambda board: [])
    monkeypatch.setattr("fedepo.report.run_report._plots", lambda *_: [])


def test_a_new_history_column_is_filled_in_wherever_it_stands(tmp_path, study, monkeypatch):
    from fedepo.runs.folder import newest_checkpoint

    losses = fedepo.run("convex-anchors", tmp_path / "run", overrides=LOCAL).history["mean_loss"]
    study()
    for module in (history, formats):
        monkeypatch.setattr(module, "COLUMNS", ("round", "new", *history.History.columns[1:]))
    run = read_history(tmp_path / "run")
    saved = newest_checkpoint(tmp_path / "run").restore(fedepo.State(0, 0))[1]
    trial = records.load(tmp_path / "study", Key("Shrink", 0)).history
    assert list(run["mean_loss"]) == list(saved["mean_loss"]) == list(losses)
    assert list(trial["clients"]) == [1] * 4
    assert np.isnan([run["new"], saved["new"], trial["new"]]).all()


def test_a_new_result_field_takes_its_default(tmp_path, study, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Grown(fedepo.ClientResult):
        new: int = 7

    study()
    monkeypatch.setattr(formats, "ClientResult", Grown)
    assert [
        client.new for client in records.load(tmp_path / "study", Key("Shrink", 0)).clients
    ] == [7]


def halving(grown):
    """A rule before and after it gains a setting and a field of its state, under the same names."""

    class Memory(NamedTuple):
        w: np.ndarray
        dual: np.ndarray

    @dataclasses.dataclass(frozen=True)
    class Halve(fedepo.Algorithm):
        def init(self, w, clients):
            return Memory(w, fedepo.uniform(len(clients.present)))

        def step(self, state, clients):
            return state._replace(w=state.w * getattr(self, "share", 0.5))

    if grown:

        class Memory(NamedTuple):
            w: np.ndarray
            dual: np.ndarray
            steps: int = 0

        name = Halve.__qualname__
        Halve = dataclasses.make_dataclass(
            "Halve", [("share", float, 0.5)], bases=(Halve,), frozen=True
        )
        Halve.__qualname__, Halve.__module__ = name, __name__
    return Halve


def test_a_new_setting_and_a_new_state_field_take_their_defaults(tmp_path):
    def run(algorithm, rounds):
        objectives = [lambda w: (w @ w, 2 * w)]
        options = {"out": tmp_path, "resume": True, "backend": "local"}
        return fedepo.minimize(objectives, [64.0], algorithm=algorithm, rounds=rounds, **options)

    run(halving(grown=False)(), 2)
    with pytest.raises(fedepo.InputError, match=r"algorithm.share was 0.5 and is now 0.25"):
        run(halving(grown=True)(0.25), 5)
    assert run(halving(grown=True)(), 5).w == [2.0]


def test_a_comparison_resumes_when_an_instance_has_a_new_setting(study):
    before = study([halving(grown=False)()])
    after = study([halving(grown=True)()], resume=True)
    assert after.runs.seconds[0] == before.runs.seconds[0]  # not run again


def test_a_new_key_of_the_plan_takes_its_default(tmp_path):
    fedepo.run("convex-anchors", tmp_path, overrides=LOCAL)
    for file in tmp_path.glob("checkpoint-*"):
        file.unlink()
    stored = tmp_path / "scenario.toml"
    stored.write_text(stored.read_text().replace("client_dropout = 0.0\n", ""))
    with pytest.raises(fedepo.InputError, match=r"client_dropout was 0.0 and is now 0.5"):
        fedepo.run(stored, tmp_path, overrides={"client_dropout": 0.5}, resume=True)
    assert fedepo.run(stored, tmp_path, resume=True).rounds == 4


@pytest.mark.parametrize(
    "name", ["*seed-0.json", "*seed-0.safetensors", "*grid-1.json"], ids=["run", "arrays", "grid"]
)
def test_a_record_that_cannot_be_read_is_reported_kept_and_run_again(name, tmp_path, study):
    before = study().results.worst_weighted_loss
    (file,) = (tmp_path / "study" / "trials").glob(name)
    file.write_text('{"outcome": 3}')
    assert f"{file.name} cannot be read" in rebuild(tmp_path / "study").read_text()
    with pytest.warns(UserWarning, match=f"{file.name} cannot be read"):
        assert study(resume=True).results.worst_weighted_loss.equals(before)
    assert json.loads(file.with_name(f"{file.name}.damaged").read_text()) == {"outcome": 3}
