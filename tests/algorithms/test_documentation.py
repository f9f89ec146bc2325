import json
import re
import runpy
import sys
from pathlib import Path

import pytest
from pytest import approx

import fedepo
from fedepo.algorithms.registry import ALGORITHMS
from tests.algorithms.by_hand import bowls, solve

DOCS = Path(__file__).parents[2] / "docs"


def blocks(language):
    page = (DOCS / "custom-algorithms.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}[^\n]*\n(.*?)```", page, re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "worst_few.py").write_text(blocks("python")[0])
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("worst_few", None)


def test_own_algorithm_runs_in_the_library(folder):
    (folder / "use.py").write_text(blocks("python")[1])
    result = runpy.run_path(str(folder / "use.py"))["result"]
    assert result.w == approx([2.0], abs=0.01)  # midway between the outer anchors, 0 and 4


def test_own_algorithm_runs_in_a_scenario(folder):
    (folder / "own.toml").write_text(blocks("toml")[0])
    result = fedepo.run(folder / "own.toml", overrides={"engine.backend": "local"})
    assert sorted(result.dual)[-2:] == [0.5, 0.5]
    assert result.worst_weighted_loss < 1.0  # it starts at ln 10


def test_own_algorithm_with_state_at_the_clients():
    names = {"__name__": __name__}
    exec(blocks("python")[2], names)
    result = solve(names["ErrorFeedback"](), bowls((1, 0.9)), 2)
    assert result.w == approx([0.19, 2 * 0.19 * 0.9])  # the second entry comes a round late


def test_table_of_keys_agrees_with_the_classes():
    page = (DOCS / "baselines.md").read_text(encoding="utf-8")
    section = page.partition("## Keys")[2].partition("###")[0]
    rows = re.findall(
        r"^\| `(.+?)` \| `(\w+)`.* \| (\S+) \|(?: (\S+) to (\S+))? \|$", section, re.M
    )
    spaces = {name: {} for name in re.findall(r"^\| `(\S+)`, `[A-Z]", page, re.M)}
    assert len(spaces) == 19
    for name, key, default, low, high in rows:
        value = getattr(ALGORITHMS[name](), key)
        assert default == (f"{value:g}" if type(value) is float else json.dumps(value)), (name, key)
        if low:
            spaces[name][key] = float(low), float(high)
    assert spaces == {name: ALGORITHMS[name].search_space for name in spaces}
