"""`fedepo run`."""

import typer
from rich import box
from rich.table import Table

from fedepo.api.run import run_problem
from fedepo.cli.arguments import Assignments, Out, Resume, ScenarioName, output_folder
from fedepo.cli.terminal import err, out, printable, progress_bar, say
from fedepo.engine.history import History
from fedepo.engine.result import Result
from fedepo.runs.build import build_problem
from fedepo.runs.folder import check_free
from fedepo.runs.formats import SCENARIO
from fedepo.runs.loading import find, load, parse_overrides

_EXIT_STATUS = {"converged": 0, "round-limit": 0, "diverged": 1, "interrupted": 130}
_MOST_ROWS = 20


def command(
    scenario: ScenarioName, assignments: Assignments = None, out: Out = None, resume: Resume = False
) -> None:
    """Train one model on a scenario."""
    loaded, file = load(scenario, parse_overrides(assignments or ())), find(scenario)
    if resume and out is None and file.name == SCENARIO and any(file.parent.glob("checkpoint-*")):
        out = file.parent
    folder = output_folder(out, file.stem, resume)
    check_free(folder, resume)
    problem = build_problem(loaded)
    if resume and not (folder / SCENARIO).exists():
        say(f"note: {folder} holds no run to resume, so one starts from round 1.", err)
    for note in problem.notes:
        say(f"note: {note}", err)
    with progress_bar(loaded.algorithm.name or type(loaded.algorithm).__name__) as advance:

        def watch(history: History, rounds: int) -> None:
            if history:
                advance(
                    len(history), rounds, f"worst loss {history[-1]['worst_weighted_loss']:.6g}"
                )

        result = run_problem(problem, loaded, folder, resume, watch)
    _show(result)
    raise typer.Exit(_EXIT_STATUS[result.status])


def _show(result: Result) -> None:
    clients = list(result.clients)
    caption = None
    if len(clients) > _MOST_ROWS:
        caption = f"The {_MOST_ROWS} worst of {len(clients):,} clients"
        clients.sort(key=lambda client: -client.preference * (client.train_loss or 0))
        clients = clients[:_MOST_ROWS]
    columns = {
        "size": ("train_size", ",d"),
        "preference": ("preference", ".4g"),
        "loss": ("train_loss", "#.6g"),
        "weight": ("weight", "#.4g"),
        "test loss": ("test_loss", "#.4g"),
        "test accuracy": ("test_accuracy", ".1%"),
    }
    if all(client.preference == 1 for client in result.clients):
        del columns["preference"]
    table = Table("client", box=box.SIMPLE_HEAD, caption=caption)
    cells = [[printable(client.name)] for client in clients]
    for title, (field, form) in columns.items():
        values = [getattr(client, field) for client in clients]
        if any(value is not None for value in values):
            table.add_column(title, justify="right")
            for row, value in zip(cells, values, strict=True):
                row.append("–" if value is None else format(value, form))
    for row in cells:
        table.add_row(*row)
    out.print(table)
    say(result.message)
    resumable = " Continue it with --resume." if result.status == "interrupted" else ""
    say(f"Saved in {result.out}.{resumable}")
