"""Ctrl-C, SIGTERM and SIGKILL, at every stage of a run."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import ray

from fedepo.runs import execution
from fedepo.runs.execution import execute
from scripts.chaos import same
from tests.engine.faults import (
    DEADLINE,
    ROOT,
    anchors,
    hang,
    logged,
    run_locally,
    running,
    wait_until,
    wait_until_gone,
    with_fault,
)

LOCAL = {"engine.backend": "local"}
both_signals = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])

HANGING_RUN = """
import sys
from pathlib import Path
from fedepo.runs.execution import execute
from tests.engine.faults import anchors, hang, with_fault
problem = anchors({"engine.actors": 1, "evaluate_every": 1000})
execute(*with_fault(problem, 1, hang, Path("hung"), after=7), Path("run"))
"""


def signalling(monkeypatch, owner, name, number, when=lambda: True):
    """Make a function send this process a signal as it is called."""
    original = getattr(owner, name)

    def signalled(*arguments, **options):
        if when():
            os.kill(os.getpid(), number)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, signalled)


@contextmanager
def started(*arguments, folder):
    """Python in a process group of its own, as a shell would start it."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with (folder / "output").open("w") as output:
        process = psutil.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait()


def summary(out):
    return json.loads((out / "summary.json").read_text())


@both_signals
def test_a_signal_in_a_round_saves_the_round_before(number, tmp_path):
    handler, out = signal.getsignal(number), tmp_path / "run"
    problem = with_fault(
        anchors(LOCAL), 1, lambda: signal.raise_signal(number), tmp_path / "log", 7
    )
    result = execute(*problem, out)
    assert (result.status, result.rounds) == ("interrupted", 6)
    assert (summary(out)["status"], summary(out)["rounds"]) == ("interrupted", 6)
    assert signal.getsignal(number) == handler
    assert same(execute(*anchors(LOCAL), out, resume=True), run_locally())


def test_a_local_client_that_still_hangs_when_scored_is_not_waited_for(tmp_path):
    calls = []

    def hanging(w):
        calls.append(None)
        if len(calls) == 10:
            signal.raise_signal(signal.SIGINT)
        if len(calls) > 10:
            hang()
        return w @ w, 2 * w

    problem = anchors(LOCAL | {"client_dropout": 0.1})  # so the last losses are not at hand
    problem.objectives[0] = hanging
    result = execute(*problem, tmp_path)
    assert len(calls) == 11
    assert result.status == "interrupted"
    assert "were not scored" in result.message


def test_a_client_cannot_swallow_the_signal(tmp_path):
    def swallow():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    problem = with_fault(anchors(LOCAL | {"rounds": 10**8}), 0, swallow, tmp_path / "log", 3)
    assert execute(*problem, None).status == "interrupted"


@both_signals
def test_a_signal_in_the_last_checkpoint_write_loses_nothing(number, tmp_path, monkeypatch):
    signalling(monkeypatch, os, "fsync", number, lambda: any(tmp_path.glob(".checkpoint*")))
    result = execute(*anchors(LOCAL), tmp_path)
    assert (result.status, result.rounds) == ("interrupted", 30)
    assert (tmp_path / "checkpoint-000000030.safetensors").exists()
    assert result.w.tobytes() == run_locally().w.tobytes()


def test_a_signal_while_the_outputs_are_written_waits_for_them(tmp_path, monkeypatch):
    signalling(monkeypatch, execution, "write_outputs", signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        execute(*anchors(LOCAL), tmp_path)
    assert summary(tmp_path)["status"] == "round-limit"


def test_signals_as_ray_starts_and_stops_leave_no_process_and_the_folder_as_it_was(
    tmp_path, monkeypatch, capfd
):
    execute(*anchors(LOCAL), tmp_path)
    before, children = summary(tmp_path), set(psutil.Process().children(recursive=True))
    signalling(monkeypatch, ray._private.node.Node, "start_raylet", signal.SIGTERM)
    signalling(monkeypatch, ray._private.node.Node, "kill_all_processes", signal.SIGTERM)
    result = execute(*anchors({"rounds": 60}), tmp_path, resume=True)
    assert (result.status, result.rounds) == ("interrupted", 30)
    assert summary(tmp_path) == before
    assert not ray.is_initialized()
    assert not list(filter(running, set(psutil.Process().children(recursive=True)) - children))
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_in_a_terminal_saves_and_exits(tmp_path):
    settings = ["rounds=100000000", "algorithm.name=epo-al", "engine.actors=1"]
    sets = [f"--set={setting}" for setting in [*settings, "engine.checkpoint_seconds=0.1"]]
    out = tmp_path / "run"
    with started("-m", "fedepo", "run", "convex-anchors", *sets, "--out=run", folder=tmp_path) as p:
        wait_until(lambda: any(out.glob("checkpoint-*")), "a checkpoint")
        family = p.children(recursive=True)
        os.killpg(p.pid, signal.SIGINT)
        assert p.wait(DEADLINE) == 130
    wait_until_gone(family)
    assert summary(out)["status"] == "interrupted"
    assert (out / f"checkpoint-{summary(out)['rounds']:09d}.safetensors").exists()
    output = (tmp_path / "output").read_text()
    assert "--resume" in output
    assert "Traceback" not in output
    assert "raylet" not in output


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_hanging_client_outlives_no_driver_and_blocks_no_resume(number, tmp_path):
    with started("-c", HANGING_RUN, folder=tmp_path) as process:
        wait_until(lambda: logged(tmp_path / "hung"), "the client to hang")
        family = process.children(recursive=True)
        assert logged(tmp_path / "hung")[0] in [member.pid for member in family]
        reaper = next(member for member in family if "reaper.py" in " ".join(member.cmdline()))
        rays_folder = Path(reaper.cmdline()[3])
        assert rays_folder.is_dir()
        os.killpg(process.pid, number)
        assert process.wait(DEADLINE) == (0 if number == signal.SIGTERM else -number)
    wait_until_gone(family)
    assert not rays_folder.exists()
    settings = LOCAL | {"evaluate_every": 1000}
    assert same(execute(*anchors(settings), tmp_path / "run", resume=True), run_locally(settings))
