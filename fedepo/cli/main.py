"""The `fedepo` command: its subcommands and its exit statuses."""

import io
import signal
import sys
import warnings
from typing import Annotated

import typer

import fedepo
from fedepo.cli import catalogue, compare, fit, paper, predict, report, run
from fedepo.cli.terminal import complain, show_warning
from fedepo.errors import InputError, RunError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("fit")(fit.command)
app.command("predict")(predict.command)
app.command("run")(run.command)
app.command("compare")(compare.command)
app.command("report")(report.command)
app.add_typer(paper.app, name="paper")
app.command("list")(catalogue.command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fedepo {fedepo.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fair (min-max) federated learning on Ray.

    Try: fedepo fit TABLE --label COLUMN --client COLUMN, or fedepo run digits
    """


def main() -> None:
    """Exit with 0 for a finished run, 2 for bad input, 1 for a failure and 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows a pipe has a code page, without Σ
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = show_warning
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="fedepo")
    except (InputError, RunError) as error:
        complain(error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except (MemoryError, RuntimeError) as error:  # the limits count only the least that is needed
        if isinstance(error, RuntimeError) and "can't allocate memory" not in str(error):  # torch's
            raise
        complain(InputError("out of memory. Use a smaller model, or fewer clients or rows."))
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
