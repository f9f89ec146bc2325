"""`fedepo fit`."""

import dataclasses
import re
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from fedepo.cli.arguments import Assignments, Out, Resume, in_flags, output_folder
from fedepo.cli.run import train
from fedepo.cli.terminal import err, say
from fedepo.data.files import unpacked_name
from fedepo.data.partitions import IID
from fedepo.data.tables.source import Table
from fedepo.errors import InputError
from fedepo.runs.build import open_problem
from fedepo.runs.folder import check_free
from fedepo.runs.loading import load_table, parse_overrides
from fedepo.runs.scenario import Scenario

_FLAGS = {
    "data.path": "TABLE",
    "data.label": "--label",
    "data.client": "--client",
    "data.group": "--group",
    "data.test_path": "--test",
    "model.kind": "--model",
}
_ONE_CLIENT = (
    "all rows are one client, so this is an ordinary model, with nobody to be fair to. Name the "
    "column of sites with --client or of groups with --group, or give a folder with one file for "
    "each site."
)


def command(
    tables: Annotated[
        list[str],
        typer.Argument(
            metavar="TABLE", help="A CSV, TSV, Parquet or xlsx file; or several, or a folder."
        ),
    ],
    label: Annotated[str, typer.Option(metavar="COLUMN", help="The column to predict.")],
    client: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The column of those to be fair to. By default, the files."
        ),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN",
            help="Be fair to these groups, in place of the clients. Repeat it for intersections.",
        ),
    ] = None,
    test: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Test rows. By default a fifth of each client's."),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="Such as mlp. By default logistic, or linear."),
    ] = None,
    assignments: Assignments = None,
    out: Out = None,
    resume: Resume = False,
) -> None:
    """Fit a fair model to a table, tuned on held-out rows."""
    overrides = parse_overrides(assignments or ())
    if overrides.get("data.source", Table.name) != Table.name:
        raise InputError("fit reads tables. For another data.source, use `fedepo run`.")
    path = tables[0] if len(tables) == 1 else tables
    data = {
        "path": path,
        "label": label,
        "client": client,
        "group": group or None,
        "test_path": test,
    }
    folder = output_folder(out, _name(tables), resume)
    flags = {key: flag for key, flag in _FLAGS.items() if key not in overrides}
    keys = [f"data.{key}" for key in Table.field_names()]
    with in_flags(flags, keys) as reworded, ExitStack() as stack:
        scenario = _scenario(data, model, overrides)
        check_free(folder, resume)
        problem = stack.enter_context(open_problem(scenario, folder if resume else None))
        if problem.settings["data"]["task"] == "regression" and "metrics" not in overrides:
            settings = {**problem.settings, "metrics": ["rmse"]}
            problem = dataclasses.replace(problem, settings=settings).updated(metrics="rmse")
        alone = problem.unit == "client" and len(problem.clients.names) == 1
        for note in [*map(reworded, problem.notes), *[_ONE_CLIENT] * alone]:
            say(f"note: {note}", err)
        status = train(problem, scenario, folder, resume)
    if status == 0:
        say(f"To predict: fedepo predict {shlex.quote(str(folder))} NEW.csv --out predictions.csv")
    raise typer.Exit(status)


def _scenario(data: dict[str, Any], model: str | None, overrides: dict[str, Any]) -> Scenario:
    given = {key: value for key, value in data.items() if value is not None}
    table = {
        "generalize": True,
        "dtype": "float64",
        "data": {"source": Table.name} | given,
        "model": {} if model is None else {"kind": model},
        "engine": {"backend": "local"},
    }
    scenario = load_table(table, overrides)
    source = scenario.data
    assert isinstance(source, Table)
    one_file = isinstance(source.path, str) and Path(source.path).is_file()
    if one_file and source.client is None and scenario.partition is None:
        return dataclasses.replace(scenario, partition=IID(1))  # in place of made-up clients
    return scenario


def _name(tables: list[str]) -> str:
    """After the file, or else the folder."""
    path = Path(tables[0]).absolute()
    if len(tables) > 1 or not path.exists():
        path = path.parent
    return re.sub(r"[^\w.-]+", "-", Path(unpacked_name(path)).stem).strip(".-") or "table"
