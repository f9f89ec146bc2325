"""`fedepo paper`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from fedepo.cli.arguments import Out, number, output_folder
from fedepo.cli.terminal import progress_bar, say
from fedepo.errors import InputError, shown
from fedepo.runs.folder import claimed
from fedepo.studies.paper.protocol import QUICK, Protocol

app = typer.Typer(
    help="Reproduce the experiments of the EPO-AL paper.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Quick = Annotated[bool, typer.Option("--quick", help="A reduced run, of under a minute.")]


@app.command()
def trajectories(quick: Quick = False, out: Out = None) -> None:
    """Figure 1: each algorithm's path to the exact Pareto point."""
    with _fresh_folder(out, "paper-trajectories") as folder:
        from fedepo.studies.paper.outputs import save_trajectories
        from fedepo.studies.paper.trajectories import QUICK_STEPS, STEPS, trace

        say(save_trajectories(folder, trace(QUICK_STEPS if quick else STEPS)))


@app.command()
def scaling(
    quick: Quick = False,
    out: Out = None,
    clients: Annotated[
        str | None,
        typer.Option(metavar="K,K,...", help="Numbers of objectives. By default 2,5,10,20,50,100."),
    ] = None,
    trials: Annotated[int | None, number("Instances per family and K. By default 30.")] = None,
    gap_trials: Annotated[
        int | None, number("How many of them measure the final gap. By default 10.")
    ] = None,
    steps: Annotated[int | None, number("The step limit. By default 1000.")] = None,
    seed: Annotated[int, number("Draws the instances.")] = 0,
    backend: Annotated[Literal["ray", "local"], typer.Option(help="Where trials run.")] = "ray",
) -> None:
    """Figure 2: iterations and time against K, and the gap to the true optimum."""
    given: dict[str, Any] = {
        "clients": None if clients is None else _numbers(clients),
        "trials": trials,
        "gap_trials": gap_trials,
        "steps": steps,
        "seed": seed,
    }
    changes = {key: value for key, value in given.items() if value is not None}
    protocol = replace(QUICK if quick else Protocol(), **changes)
    with _fresh_folder(out, "paper-scaling") as folder:
        from fedepo.studies.paper.outputs import save_scaling
        from fedepo.studies.paper.scaling import measure

        with progress_bar("scaling") as advance:
            measured = measure(protocol, backend, advance)
        say(save_scaling(folder, measured, protocol))


def _numbers(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in text.split(","))
    except ValueError:
        raise InputError(
            f"--clients should be numbers such as 2,5,10, but is {shown(text)}."
        ) from None


@contextmanager
def _fresh_folder(out: Path | None, name: str) -> Iterator[Path]:
    folder = output_folder(out, name, resume=False)
    if any(folder.glob("[!.]*")):  # `claimed` would offer --resume, which these commands lack
        raise InputError(f"{folder} is not empty. Choose another --out.")
    with claimed(folder, resume=False):
        yield folder
    say(f"Saved in {folder}.")
