"""`fedepo predict`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from fedepo.api.load import predictions_csv
from fedepo.cli.arguments import in_flags
from fedepo.cli.terminal import err, say
from fedepo.data.files import PACKED
from fedepo.data.tables.reading import Reading
from fedepo.errors import InputError, RunError, suggest
from fedepo.runs.formats import HISTORY
from fedepo.runs.loading import parse_overrides

_OTHER_FORMATS = (".xlsx", ".xls", ".parquet", ".tsv", ".json", ".toml", ".safetensors", *PACKED)


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a finished run.")],
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", help="A file with the model's feature columns.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The CSV file to write. By default, standard output."),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="How to read it, such as data.sheet=May."),
    ] = None,
) -> None:
    """Write a table's rows with a model's predictions, as CSV."""
    reading = _reading(parse_overrides(assignments or ()))
    _check_target(out, table, run)
    with in_flags({}, [f"data.{key}" for key in Reading.field_names()]):
        content = predictions_csv(run, table, reading).encode()
    try:
        if out is None:
            sys.stdout.buffer.write(content)
            sys.stdout.buffer.flush()
        else:
            out.parent.mkdir(parents=True, exist_ok=True)
            out.write_bytes(content)
            say(f"Wrote {out}", err)
    except OSError as error:
        if out is None:  # or Python would fail again, on flushing at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has had enough
            raise RunError(f"cannot write {out or 'the output'}: {error.strerror}.") from None


def _reading(overrides: dict[str, Any]) -> dict[str, Any]:
    known = {f"data.{key}": key for key in Reading.field_names()}
    for key in overrides.keys() - known:
        raise InputError(f'--set: "{key}" does not say how to read a table. {suggest(key, known)}')
    given = {known[key]: value for key, value in overrides.items() if value is not None}
    checked = Reading.from_table(given, "data")
    return {known[key]: getattr(checked, known[key]) for key in overrides}


def _check_target(out: Path | None, table: Path, run: Path) -> None:
    for file in (table, run / HISTORY):
        with suppress(OSError):  # one of the two does not exist
            target = out.stat() if out else os.fstat(sys.stdout.fileno())
            if file.is_file() and os.path.samestat(target, file.stat()):
                raise InputError(f"the output would overwrite {file}. Choose another --out.")
    if out and (out.is_dir() or out.suffix.lower() in _OTHER_FORMATS):
        raise InputError(f'--out should name a CSV file, such as predictions.csv, not "{out}".')
