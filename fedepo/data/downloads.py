"""Downloads by torchvision, which writes in place and then takes any file that exists for whole."""

import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

from fedepo.data.locations import cache_folder
from fedepo.errors import InputError


def download(name: str, fetch: Callable[[Path], object], way_out: str) -> None:
    """Have `fetch` fill an empty folder, and only then move its files over those in the cache."""
    cache = cache_folder()
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="download-", dir=cache) as scratch:
            with redirect_stdout(sys.stderr):
                fetch(Path(scratch))
            for file in [each for each in Path(scratch).rglob("*") if each.is_file()]:
                target = cache / file.relative_to(scratch)
                target.parent.mkdir(parents=True, exist_ok=True)
                file.replace(target)
    except Exception as error:  # of the network, the disk, or any of the unpackers
        cause = " ".join(str(error).split())
        raise InputError(
            f"{name} is missing or damaged on this machine, and could not be downloaded into "
            f"{cache} ({cause}). {way_out}"
        ) from None
