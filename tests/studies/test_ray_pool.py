"""Trials on Ray that hang, or whose process dies."""

from dataclasses import dataclass
from pathlib import Path

import pytest

import fedepo
from fedepo.studies import ray_pool
from tests.engine.faults import die, hang
from tests.studies.rules import ANCHOR, Shrink, write

pytestmark = pytest.mark.usefixtures("ray_cluster")


@dataclass(frozen=True)
class DiesOnce(Shrink):
    mark: str = ""

    def step(self, state, clients):
        if not Path(self.mark).exists():
            Path(self.mark).touch()
            die()
        return super().step(state, clients)


class Hangs(Shrink):
    def step(self, state, clients):
        hang()


def only_run(folder, algorithm, settings):
    scenario, overrides = write(folder, ANCHOR), {"engine.backend": "ray"} | settings
    result = fedepo.compare(scenario, algorithms={"mine": algorithm}, seeds=1, overrides=overrides)
    return result.runs.iloc[0]


def test_a_trial_whose_process_dies_runs_again(tmp_path):
    mark = tmp_path / "died"
    assert only_run(tmp_path, DiesOnce(mark=str(mark)), {}).status == "round-limit"
    assert mark.exists()


def test_a_trial_that_hangs_is_named_and_then_stopped(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(ray_pool, "_QUIET_RUN_SECONDS", 0)
    run = only_run(tmp_path, Hangs(), {"engine.trial_timeout": 2})
    assert run.status == "failed"
    assert "did not end within 2 s" in run.message
    assert '1 running ("mine"), 0 waiting' in caplog.text
