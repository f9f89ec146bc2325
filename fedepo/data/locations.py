"""Where public data sets are looked for, and where downloads are kept."""

import os
from pathlib import Path


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fedepo"


def data_folders(path: str | None, *system: Path) -> list[Path]:
    """The folders to search, in order. A `data.path` is the only one."""
    if path is not None:
        return [Path(path)]
    given = [Path(folder).expanduser()] if (folder := os.environ.get("FEDEPO_DATA")) else []
    return [*given, *system, cache_folder()]
