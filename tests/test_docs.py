"""The examples of the README and the general pages run, and every link leads somewhere."""

import re
from pathlib import Path

import pytest

import fedepo
from fedepo.runs.loading import shipped

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


@pytest.mark.usefixtures("ray_cluster")
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/python.md",
        "docs/metrics.md",
        "docs/diagnoses.md",
        "docs/generalization.md",
        "docs/groups.md",
        "docs/cluster.md",
        "docs/comparing.md",
    ],
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in blocks(page, "python"):
        exec(example, {"__name__": "__main__"})


@pytest.mark.parametrize("page", ["docs/getting-started.md", "docs/scenarios.md"])
def test_scenario_examples_run(page, tmp_path):
    rows = (f"{'AB'[i % 2]},{i % 7},{'yes' if i % 7 > 2 else 'no'}" for i in range(60))
    (tmp_path / "visits.csv").write_text("\n".join(["hospital,age,outcome", *rows]))
    (tmp_path / "example.toml").write_text(*blocks(page, "toml"))
    result = fedepo.run(tmp_path / "example.toml", overrides={"engine.backend": "local"})
    assert result.status == "converged"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_shipped_scenario_is_listed():
    page = (ROOT / "docs/scenarios.md").read_text()
    assert not [name for name in shipped() if f"`{name}`" not in page]
