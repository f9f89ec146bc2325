import errno
import os
import subprocess
import sys

import numpy as np
import pytest

import fedepo
from fedepo.runs.execution import execute
from fedepo.runs.folder import latest, unused
from scripts.chaos import same
from tests.engine.faults import anchors, run_locally, with_fault

HOLD_THE_FOLDER = """
import sys
from pathlib import Path
from fedepo.runs.folder import claimed
with claimed(Path(sys.argv[1]), resume=True):
    print("held", flush=True)
    sys.stdin.read()
"""


def problem(rounds=30):
    return anchors({"engine.backend": "local", "rounds": rounds})


def run_in_stages(out, *stages):
    for rounds in stages:
        execute(*problem(rounds), out, resume=True)


def saved_rounds(out):
    return sorted(int(file.stem[-9:]) for file in out.glob("checkpoint-*.safetensors"))


def contents(out):
    return {file.name: file.read_bytes() for file in out.iterdir() if file.name != ".lock"}


def test_the_last_two_checkpoints_are_kept(tmp_path):
    run_in_stages(tmp_path, 5, 10, 20)
    assert saved_rounds(tmp_path) == [10, 20]


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path):
    run_in_stages(tmp_path, 10, 20)
    newest = tmp_path / "checkpoint-000000020.safetensors"
    newest.write_bytes(newest.read_bytes()[:-1])
    with pytest.warns(UserWarning, match=r"checkpoint-000000020.* falling back"):
        assert same(execute(*problem(), tmp_path, resume=True), run_locally())
    assert saved_rounds(tmp_path) == [10, 30]
    assert newest.with_suffix(".damaged").exists()


def test_with_no_whole_checkpoint_nothing_is_overwritten(tmp_path):
    run_in_stages(tmp_path, 10)
    (tmp_path / "checkpoint-000000010.safetensors").write_bytes(b"")
    before = contents(tmp_path)
    with pytest.raises(fedepo.InputError, match="no earlier checkpoint is whole"):
        execute(*problem(), tmp_path, resume=True)
    assert contents(tmp_path) == before


def test_a_run_is_not_overwritten_without_resume(tmp_path):
    run_in_stages(tmp_path, 10)
    with pytest.raises(fedepo.InputError, match=r"already holds a run.*--resume"):
        execute(*problem(), tmp_path)


@pytest.mark.parametrize("resume", [False, True])
def test_a_folder_of_other_files_is_left_alone(resume, tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(fedepo.InputError, match="holds no run"):
        execute(*problem(), tmp_path, resume)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_live_writer_keeps_others_out_and_a_killed_one_does_not(tmp_path):
    run_in_stages(tmp_path, 10)
    command = [sys.executable, "-c", HOLD_THE_FOLDER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline() == b"held\n"
        half_written = tmp_path / ".checkpoint-000000015.safetensors.partial"
        half_written.touch()
        with pytest.raises(fedepo.InputError, match="another run is writing"):
            execute(*problem(), tmp_path, resume=True)
        assert half_written.exists()
        writer.kill()
    assert same(execute(*problem(), tmp_path, resume=True), run_locally())
    assert not half_written.exists()


def test_a_full_disk_is_named_and_leaves_the_folder_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run_in_stages(tmp_path, 10)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(fedepo.RunError, match=r"checkpoint-.*No space left") as caught:
            execute(*problem(), tmp_path, resume=True)
    assert caught.value.result.rounds == 30
    assert caught.value.__notes__[0].startswith("Round 10 is saved")
    assert contents(tmp_path) == before
    assert same(execute(*problem(), tmp_path, resume=True), run_locally())


def test_a_clients_error_at_the_start_does_not_block_the_corrected_run(tmp_path):
    with pytest.raises(fedepo.ClientError):
        execute(*with_fault(problem(), 0, lambda: 1 / 0, tmp_path / ".log", after=0), tmp_path)
    assert execute(*problem(), tmp_path).rounds == 30


def test_a_clients_error_later_on_leaves_a_checkpoint_and_no_outdated_summary(tmp_path):
    run_in_stages(tmp_path, 10)
    failing = with_fault(problem(), 0, lambda: 1 / 0, tmp_path / ".log", after=21)
    with pytest.raises(fedepo.ClientError, match="ZeroDivisionError"):
        execute(*failing, tmp_path, resume=True)
    assert saved_rounds(tmp_path) == [10, 20]
    assert not (tmp_path / "summary.json").exists()


def test_a_setting_that_toml_cannot_hold_is_refused_before_anything_is_written(tmp_path):
    class Scaled(fedepo.EPOAL):
        def to_table(self):
            return {"scale": np.ones(2)}

    with pytest.raises(fedepo.InputError, match="cannot hold every setting"):
        fedepo.run("convex-anchors", tmp_path / "run", algorithm=Scaled())
    assert not (tmp_path / "run").exists()


def test_default_folders_are_numbered(tmp_path):
    for _ in range(3):
        unused(tmp_path / "heart").mkdir()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["heart", "heart-2", "heart-3"]
    assert latest(tmp_path / "heart").name == "heart-3"
