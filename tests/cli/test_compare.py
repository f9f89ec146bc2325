import os
import signal
import subprocess
import sys
import time

from typer.testing import CliRunner

from fedepo.cli.main import app
from tests.studies.rules import ANCHOR, write

MINE = """
import pathlib, time
import fedepo

class Quick(fedepo.Subgradient):
    search_space = {}

class Stuck(Quick):
    def step(self, state, clients):
        while not pathlib.Path(__file__).with_name("go").exists():
            time.sleep(0.05)
        return super().step(state, clients)
"""


def test_ctrl_c_on_ray_keeps_the_finished_trials(tmp_path, monkeypatch):
    write(tmp_path, ANCHOR.replace('"local"', '"ray"'))
    write(tmp_path, MINE, "mine.py")
    arguments = ["compare", "study.toml", "--algorithms=mine.py:Quick,mine.py:Stuck", "--seeds=1"]
    with subprocess.Popen(
        [sys.executable, "-m", "fedepo", *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        trials = tmp_path / "runs/study-compare/trials"
        while not (done := list(trials.glob("quick*.json"))):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        complaints = process.communicate(timeout=120)[1]
    assert process.returncode == 130, complaints
    assert "--resume" in complaints
    assert "Traceback" not in complaints
    assert not list(trials.glob("stuck*"))

    saved = done[0].stat().st_mtime_ns
    (tmp_path / "go").touch()
    monkeypatch.chdir(tmp_path)
    resumed = CliRunner().invoke(app, [*arguments, "--resume", "--set=engine.backend=local"])
    assert resumed.exit_code == 0
    assert "Quick and Stuck tie" in resumed.output
    assert done[0].stat().st_mtime_ns == saved


def test_a_study_with_no_result_exits_with_1_and_keeps_markup_as_text(tmp_path):
    variant = '[compare.settings."[red]x"]\nname = "tests.studies.rules:Crash"\n'
    file = write(tmp_path, ANCHOR + variant)
    arguments = ["compare", str(file), "--algorithms=[red]x", f"--out={tmp_path / 'out'}"]
    ended = CliRunner().invoke(app, arguments)
    assert ended.exit_code == 1
    assert "[red]x (untuned)" in ended.output
    assert "[red]x (failed): ZeroDivisionError: my own bug" in ended.output
    assert "No algorithm finished" in (tmp_path / "out/report.html").read_text("utf-8")
