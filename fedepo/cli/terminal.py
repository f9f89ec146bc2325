"""What all the commands share in the terminal. Text from users' files is never markup."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)

#: (done, total, a few words on how it stands)
Advance = Callable[[int, int, str], None]

_LOG_SECONDS = 5.0
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that it cannot steer the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def say(text: str, console: Console = out, style: str | None = None) -> None:
    """Print a line, and leave its wrapping to the terminal."""
    console.print(printable(text), style=style, soft_wrap=True)


def paragraph(text: str, style: str | None = None) -> None:
    """Print prose, and a blank line. A terminal gets it wrapped between words."""
    out.print(printable(text) + "\n", style=style, soft_wrap=not out.is_terminal)


def complain(error: Exception) -> None:
    say("\n".join([f"error: {error}", *getattr(error, "__notes__", ())]), err, "red")


def show_warning(message: Warning | str, *ignored: Any, **also_ignored: Any) -> None:
    say(f"warning: {message}", err, "yellow")


@contextmanager
def progress_bar(title: str) -> Iterator[Advance]:
    """A bar on standard error; in a log file, a line every few seconds."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("{task.fields[standing]}", markup=False),
        TimeElapsedColumn(),
    )
    logged = -_LOG_SECONDS
    with Progress(*columns, console=err, refresh_per_second=4) as bar:
        task = bar.add_task(printable(title), total=None, standing="starting")

        def advance(done: int, total: int, standing: str) -> None:
            nonlocal logged
            bar.update(task, completed=done, total=total, standing=printable(standing))
            if not err.is_terminal and time.monotonic() - logged >= _LOG_SECONDS:
                say(f"{title} {done}/{total} {standing}", err)
                logged = time.monotonic()

        yield advance
