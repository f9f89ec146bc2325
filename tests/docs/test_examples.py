"""Follows each page from top to bottom in an empty folder, as CONTRIBUTING.md describes."""

import re
import shlex
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from fedepo.cli.main import app
from fedepo.data.registry import SOURCES
from tests.docs.pages import PAGES, ROOT, blocks

#: Tests that say more about the outcome run these pages' Python and TOML.
TESTED_ELSEWHERE = {"custom-algorithms", "data", "estimators", "models", "pretrained"}
ON_RAY = {"README", "cluster", "comparing", "large-data"}
OFFLINE = {"table", "digits", "synthetic"}
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
DIGITS = '\n[data]\nsource = "digits"\n'
NUMBER = r"(\d+(?:\.\d+)?)"


class Accepted(BaseException):
    """A command's settings have passed their checks, and what follows would take too long."""


def accept(*_, **__):
    raise Accepted


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Holds the files that the pages suppose their reader to have."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    rng = np.random.default_rng(0)
    choices = {
        "hospital": ["North", "South"],
        "sex": ["female", "male"],
        "age_band": ["up to 65", "over 65"],
        "outcome": ["recovered", "readmitted"],
    }
    visits = pd.DataFrame({name: rng.choice(values, 80) for name, values in choices.items()})
    visits["age"] = rng.normal(60, 9, 80) + 9 * (visits["outcome"] == "readmitted")
    visits.to_csv("visits.csv", index=False)
    visits.drop(columns="outcome").to_csv("new.csv", index=False)
    Path("sites").mkdir()
    for name, rows in visits.rename_axis("patient_id").groupby("hospital"):
        rows.drop(columns="hospital").to_csv(f"sites/{name}.csv")
    Path("mine.toml").write_text(DIGITS)
    Path("rules.py").write_text("import fedepo\nclass MyRule(fedepo.FedAvg): name = 'mine'\n")
    with torch.random.fork_rng():
        yield
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def fedepo(command, *words):
    """A command, in this process. `run` takes two rounds, and `compare` stops at its plan."""
    if command in ("paper", "report") or "engine.address" in " ".join(words):
        words = [*words, "--help"]  # still refuses a flag that does not exist
    elif command == "run":
        words = [*words, "--set", "rounds=2", "--set", "engine.backend=local"]
    elif command == "predict" and not Path(words[0]).exists():
        fedepo("fit", "visits.csv", "--label", "outcome", "--client", "hospital", "--out", words[0])
    with pytest.MonkeyPatch.context() as patch, suppress(Accepted):
        patch.setattr("fedepo.cli.compare.run_study", accept)
        for name in SOURCES.keys() - OFFLINE:
            patch.setattr(SOURCES[name], "read", accept)
        assert not app([command, *words], standalone_mode=False)


def shell(script):
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words and Path(words[0]).name == "fedepo":
            fedepo(*words[1:])
        for word in words:
            if word.startswith(("scripts/", "examples/")):
                assert (ROOT / word).exists()
            if word.startswith(".["):
                assert set(word[2:-1].split(",")) <= EXTRAS.keys()


def scenario(text):
    table = tomllib.loads(text)
    Path("example.toml").write_text(text if "data" in table else text + DIGITS)
    fedepo("compare" if "compare" in table else "run", "example.toml")


def assert_shown(text, output):
    """But for line breaks, and for the rounding of another processor."""
    pieces = re.split(NUMBER, " ".join(text.split()))
    pattern = NUMBER.join(map(re.escape, pieces[::2]))
    found = re.finditer(f"(?={pattern})", " ".join(output.split()))
    wanted = pytest.approx(list(map(float, pieces[1::2])), rel=0.01)
    assert any(list(map(float, each.groups())) == wanted for each in found), output


@pytest.mark.usefixtures("folder")
@pytest.mark.filterwarnings("ignore:::fairlearn", "ignore:missing numbers imputed")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, request, capsys):
    if page.stem in ON_RAY:
        request.getfixturevalue("ray_cluster")
    names, output = {"__name__": "__main__"}, ""
    for language, title, text in blocks(page):
        if Path(title).suffix:
            Path(title).write_text(text)
        if language == "sh":
            shell(text)
        elif language == "text":
            output += capsys.readouterr().out
            assert_shown(text, output)
        elif language == "toml" and page.stem not in TESTED_ELSEWHERE:
            scenario(text)
        elif language == "python" and page.stem not in TESTED_ELSEWHERE:
            code = compile(text, page.name, "exec")
            if "from flwr" not in text:  # Flower needs an older Ray, and contacts other hosts
                exec(code, names)


def test_the_torch_tutorials_fair_model_serves_the_small_client(folder):
    page = blocks(ROOT / "docs/tutorial-torch.md")
    exec("".join(block.text for block in page if block.language == "python"), names := {})
    fair, average = ([c.test_accuracy for c in names[k].clients] for k in ("fair", "average"))
    assert fair[2] > average[2] + 0.2 and fair[:2] == pytest.approx(average[:2], abs=0.04)
