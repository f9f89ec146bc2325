"""`fedepo compare`."""

from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from fedepo import plugins
from fedepo.api.compare import run_study
from fedepo.cli.arguments import Assignments, Out, Resume, ScenarioName, number, output_folder
from fedepo.cli.terminal import err, out, progress_bar, say
from fedepo.report.escaping import one_line
from fedepo.report.findings import findings, setbacks
from fedepo.report.leaderboard import league
from fedepo.runs.formats import STUDY
from fedepo.runs.loading import find, parse_overrides
from fedepo.studies.leaderboard import Leaderboard
from fedepo.studies.study import plan_study

Algorithms = Annotated[
    str | None,
    typer.Option(
        metavar="A,B,C", help="Names or file.py:Class. By default the scenario's, or else all."
    ),
]
Seeds = Annotated[int | None, number("How many seeds. By default the scenario's, or 3.")]
References = Annotated[
    bool,
    typer.Option("--references", help="Also train the pooled model, and each client alone."),
]


def command(
    scenario: ScenarioName,
    algorithms: Algorithms = None,
    seeds: Seeds = None,
    assignments: Assignments = None,
    out: Out = None,
    resume: Resume = False,
    references: References = False,
) -> None:
    """Tune and rank algorithms on a scenario, and write a report."""
    folder = output_folder(out, f"{find(scenario).stem}-compare", resume)
    chosen = None if algorithms is None else _names(algorithms)
    overrides = parse_overrides(assignments or ())
    study = plan_study(scenario, overrides, chosen, seeds, folder, resume, references or None)
    if resume and not (folder / STUDY).exists():
        say(f"note: {folder} holds no comparison to resume, so one starts.", err)
    for note in [*study.notes, *study.first.notes]:
        say(f"note: {note}", err)
    try:
        with progress_bar("trials") as advance:
            board = run_study(study, folder, resume, advance)
    except KeyboardInterrupt:
        say(f"Interrupted. The finished trials are in {folder}. Continue with --resume.", err)
        raise typer.Exit(130) from None
    _show(board)
    say(f"Saved in {folder}. Open {folder / 'report.html'}")
    raise typer.Exit(0 if board.ranking() else 1)


def _names(text: str) -> list[str]:
    names = filter(None, (name.strip() for name in text.split(",")))
    return [plugins.anchor(name, Path.cwd()) if ":" in name else name for name in names]


def _show(board: Leaderboard) -> None:
    brief = league(board, brief=True)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(brief.headings):
        texts = [row[index] for row in brief.texts(one_line)]
        widest = max(map(len, [*texts, *heading.split()]))
        table.add_column(
            heading, justify="right" if index else "left", max_width=widest, overflow="fold"
        )
    for line in brief.lines:
        cells = [Text(cell.text, "bold" if cell.best else "") for cell in line.cells]
        table.add_row(Text(one_line(line.name)), *(cells or [Text(line.remark)]))
    out.print(table)
    say(f"{brief.caption}\n", style="dim")
    found = findings(board)
    say(found.headline, style="bold")
    for sentence in filter(None, [found.warning, *found.remarks, *setbacks(board)]):
        say(sentence)
