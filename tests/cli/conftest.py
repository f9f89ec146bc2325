import pytest
from typer.testing import CliRunner

from fedepo.cli.main import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, and without the slow report."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
