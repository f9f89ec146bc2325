import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

from fedepo import InputError
from fedepo.cli.main import app


def paper(*arguments):
    return CliRunner().invoke(app, ["paper", *map(str, arguments)], catch_exceptions=False)


def assert_drawn(stem):
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert stem.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_trajectories_end_at_the_reference_optimum(tmp_path):
    result = paper("trajectories", "--out", tmp_path)
    assert result.exit_code == 0
    ends = pd.read_csv(tmp_path / "trajectories.csv").groupby("algorithm").last()
    assert len(ends) == 5
    assert ends.worst_weighted_loss["epo-al"] == approx(0.17873916, abs=1e-8)
    assert (tmp_path / "summary.md").read_text() in result.stdout
    assert_drawn(tmp_path / "trajectories")


def test_scaling_saves_its_tables_and_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sizes = ["--clients", "5,2", "--trials", 4, "--gap-trials", 1, "--steps", 5]
    result = paper("scaling", "--quick", "--backend", "local", *sizes)
    folder = tmp_path / "runs" / "paper-scaling"
    assert result.exit_code == 0
    assert len(pd.read_csv(folder / "trials.csv")) == 2 * 2 * 4 * 5
    assert pd.read_csv(folder / "summary.csv").clients.unique().tolist() == [2, 5]
    assert (folder / "summary.md").read_text() in result.stdout
    assert_drawn(folder / "scaling")
    assert_drawn(folder / "gaps")


@pytest.mark.parametrize("command", ["trajectories", "scaling"])
def test_a_used_folder_is_left_alone(command, tmp_path):
    (tmp_path / "summary.md").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        paper(command, "--out", tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("option", "value"),
    [("clients", "2,x"), ("clients", "1,5"), ("trials", 3), ("steps", 0), ("seed", -1)],
)
def test_a_bad_size_is_refused_before_anything_is_written(option, value, tmp_path):
    with pytest.raises(InputError, match=option):
        paper("scaling", f"--{option}", value, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
