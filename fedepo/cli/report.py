"""`fedepo report`."""

from pathlib import Path
from typing import Annotated

import typer

from fedepo.cli.terminal import say

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's or a comparison's folder.")]


def command(folder: Folder) -> None:
    """Rebuild a folder's report.html and figures."""
    from fedepo.report.rebuild import rebuild

    say(f"Wrote {rebuild(folder)}")
