"""The arguments that several commands share."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from fedepo.errors import InputError, shown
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


def number(help: str) -> Any:
    """An option that takes an integer. Typer's own would quote the whole of an enormous one."""

    def parse(text: str) -> int:
        try:
            return int(text)
        except ValueError:
            fault = "has too many digits" if text.isdecimal() else "is not an integer"
            raise typer.BadParameter(f"{shown(text)} {fault}.") from None

    return typer.Option(metavar="N", help=help, parser=parse)


def output_folder(out: Path | None, name: str, resume: bool) -> Path:
    """`out`; or else a new folder in `runs/`, or the last such folder when resuming."""
    return out or (latest if resume else unused)(Path("runs") / name)


@contextmanager
def in_flags(flags: Mapping[str, str], settable: Sequence[str]) -> Iterator[Callable[[str], str]]:
    """For a command without a scenario: errors and warnings name the flag in place of its key,
    and say how to give a key that is `settable`. It yields the rewording, for other messages."""
    key = re.compile(r'(?<![\w/."])((?:data|model)\.\w+)(?!\.?\w)(?: = "(\w+)")?')

    def flag(match: re.Match[str]) -> str:
        if match[1] in flags:
            return " ".join(filter(None, [flags[match[1]], match[2]]))
        return f"--set {match[1]}={match[2]}" if match[2] and match[1] in settable else match[0]

    def reworded(text: str) -> str:
        return key.sub(flag, text)

    def advised(message: object) -> str:
        text = reworded(str(message))
        named = [match[1] for match in key.finditer(text) if match[1] in settable]
        if named and "--set" not in text:
            text += f" (Give a key as --set {named[-1]}=VALUE.)"
        return text

    def show_reworded(message: Warning | str, *details: Any, **more: Any) -> None:
        show(advised(message), *details, **more)

    show, warnings.showwarning = warnings.showwarning, show_reworded
    try:
        yield reworded
    except InputError as error:
        error.args = (advised(error),)
        raise
    finally:
        warnings.showwarning = show
