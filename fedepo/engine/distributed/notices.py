"""Keeps Ray's notices about faults that fedepo mends, and reports itself, off the terminal."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

_HANDLED = re.compile(
    "A worker died or was killed|has been marked dead|Raylet is terminated"
    "|worker processes have been started"
)


@contextmanager
def quiet_notices() -> Iterator[None]:
    """Send them to the logger "fedepo", at level INFO. Ray prints them, on standard output."""
    from ray._private import worker

    show = worker.print_to_stdstream

    def show_or_log(data: dict[str, Any], ignore_prefix: bool) -> None:
        if data.get("pid") == "raylet" and _HANDLED.search(text := "\n".join(data["lines"])):
            logging.getLogger("fedepo").info("Ray: %s", text)
        else:
            show(data, ignore_prefix)

    with mock.patch.object(worker, "print_to_stdstream", show_or_log):
        yield
