"""The arguments that `run` and `compare` share."""

from pathlib import Path
from typing import Annotated

import typer

from fedepo.runs.folder import latest, unused

ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `fedepo list`.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as algorithm.name=afl."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The output folder. By default a new one in runs/."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue from what the folder holds.")]


def output_folder(out: Path | None, name: str, resume: bool) -> Path:
    """`out`; or else a new folder in `runs/`, or the last such folder when resuming."""
    return out or (latest if resume else unused)(Path("runs") / name)
