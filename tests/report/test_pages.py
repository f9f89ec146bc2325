import base64
import csv
import shutil
import signal
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

import fedepo
from fedepo.api.run import run_problem
from fedepo.cli.main import app
from fedepo.report.rebuild import rebuild
from fedepo.runs.loading import load
from tests.engine.faults import prepare
from tests.report.browser import Document, open_page
from tests.studies.rules import ANCHOR, Explode, write

NAMES = ["<script>", "=1+1", r"$\bad{$", "_医院"]
SCENARIO = """
rounds = 30
[data]
source = "table"
path = "rows.csv"
label = "label"
client = "site"
[engine]
backend = "local"
"""
FIGURES = ["Progress", "Spread over clients", "Dual weights", "Label mix"]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    with (folder / "rows.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [["site", "x", "label"]]
            + [
                [name, row % 7 - 3, "<b>" if row % 7 + row % 3 > site + 2 else "no"]
                for site, name in enumerate(NAMES)
                for row in range(40)
            ]
        )
    return write(folder, SCENARIO)


@pytest.fixture(scope="module")
def run(scenario):
    return fedepo.run(scenario, scenario.with_name("run"))


@pytest.fixture(scope="module")
def study(scenario):
    algorithms = {"epo-al-plus": "epo-al-plus", "=a_<i>&": fedepo.FedAvg, "boom": Explode}
    out, overrides = scenario.with_name("study"), {"compare.grid_size": 2}
    return fedepo.compare(scenario, out, algorithms=algorithms, seeds=2, overrides=overrides)


def read(folder):
    return Document((folder / "report.html").read_text("utf-8"))


def check_figures_and_names(page):
    assert [title for title in page.texts("h2") if title in FIGURES] == FIGURES
    assert not page.texts("script") + page.texts("b") + page.texts("i") + page.attribute("href")
    assert set(NAMES) <= set(page.texts("th"))
    prefix, sources = "data:image/svg+xml;base64,", page.attribute("src")
    assert [source[: len(prefix)] for source in sources] == [prefix] * 4
    duals, labels = (
        set(ElementTree.fromstring(base64.b64decode(source.removeprefix(prefix))).itertext())
        for source in sources[2:]
    )
    assert set(NAMES) <= duals
    assert {*NAMES, "<b>"} <= labels


def test_run_report_in_a_browser(run, tmp_path):
    page = open_page(run.out / "report.html", tmp_path)
    check_figures_and_names(page)
    worst = max(run.clients, key=lambda client: client.train_loss)
    assert (
        f"training loss is {worst.train_loss:.4f} (“{worst.name}”), within" in page.texts("h1")[0]
    )


def test_comparison_report_in_a_browser(study, tmp_path):
    page = open_page(study.out / "report.html", tmp_path)
    check_figures_and_names(page)
    best = study.results.worst_weighted_loss.min()
    tested = study.results.test_worst_accuracy["epo-al-plus"]
    assert page.texts("h1")[0].startswith(
        f"epo-al-plus has the lowest worst-client training loss: {best:.4f}"
    )
    rows = page.texts("tr")[1:4]
    assert rows[0].startswith(f"epo-al-plus (untuned){100 * tested:.1f} ± ")
    assert f"{best:.4f} ± " in rows[0]
    assert rows[1].startswith("=a_<i>&")
    assert rows[2] == "boom (untuned)diverged"


def test_files_keep_names_as_text(study):
    with (study.out / "clients.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["name"] for row in rows} == {"<script>", "'=1+1", r"$\bad{$", "_医院"}
    assert {row["algorithm"] for row in rows} == {"epo-al-plus", "'=a_<i>&"}
    latex, markdown = ((study.out / f"results.{end}").read_text("utf-8") for end in ("tex", "md"))
    assert r"=a\_\textless{}i\textgreater{}\& & " in latex
    assert r"| =a\_\<i\>\& | " in markdown
    assert (study.out / "figures/worst-loss.pdf").read_bytes().startswith(b"%PDF")
    assert (study.out / "figures/worst-loss.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", ["run", "study"])
def test_report_command_rebuilds_the_same_page_anywhere(kind, request, tmp_path):
    original = request.getfixturevalue(kind).out
    unwanted = shutil.ignore_patterns("report.html", "figures")
    moved = shutil.copytree(original, tmp_path / "moved", ignore=unwanted)
    assert CliRunner().invoke(app, ["report", str(moved)]).exit_code == 0
    assert (moved / "report.html").read_bytes() == (original / "report.html").read_bytes()


def test_a_damaged_trial_shows_as_unreadable(study, tmp_path):
    moved = shutil.copytree(study.out, tmp_path / "moved")
    for file in (moved / "trials").glob("*_seed-1.safetensors"):
        file.write_bytes(b"cut")
    rebuild(moved)
    assert "unreadable on 1 of 2 seeds" in read(moved).texts("td")


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("summary.json", "{", "cannot be read"),
        ("summary.json", "[]", "not written by fedepo"),
        ("summary.json", '{"format": 1}', "not as fedepo wrote them"),
        ("summary.json", '{"format": 99}', "newer fedepo"),
        ("history.csv", "round\n1", "history.csv cannot be read"),
    ],
)
def test_damaged_files_are_bad_input(run, tmp_path, file, content, message):
    moved = shutil.copytree(run.out, tmp_path / "moved")
    (moved / file).write_text(content)
    with pytest.raises(fedepo.InputError, match=message):
        rebuild(moved)


def test_a_folder_of_runs_gets_a_hint(run):
    with pytest.raises(fedepo.InputError, match=r'Did you mean ".*run"\?'):
        rebuild(run.out.parent)


@pytest.mark.parametrize(
    ("overrides", "algorithm", "opening"),
    [
        ({"rounds": 0}, None, "After 0 rounds"),
        ({}, Explode(), "tests.studies.rules:Explode diverged after 0 rounds"),
        ({"data.clients": 1000}, fedepo.Subgradient(1e150), "After 4 rounds"),
    ],
)
def test_odd_runs_have_a_report(tmp_path, overrides, algorithm, opening):
    fedepo.run(write(tmp_path, ANCHOR), tmp_path / "out", overrides=overrides, algorithm=algorithm)
    assert read(tmp_path / "out").texts("h1")[0].startswith(opening)


def test_an_interrupted_run_leaves_its_figures_for_later(tmp_path):
    def interrupt(history, rounds):
        signal.raise_signal(signal.SIGINT)

    out = tmp_path / "out"
    run_problem(*prepare(load(write(tmp_path, ANCHOR))), out, False, interrupt)
    assert read(out).texts("h1")[0].startswith("Interrupted after")
    assert not read(out).attribute("src")
