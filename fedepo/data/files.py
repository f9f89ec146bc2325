"""Finds the files that a setting means: one file, a folder, a glob, or a list of these."""

import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from fedepo.data.base import UserFiles
from fedepo.errors import InputError, suggest

PACKED = (".gz", ".bz2", ".xz", ".zip")


def find_files(given: str | Sequence[str], suffixes: Sequence[str], key: str) -> list[Path]:
    """A list keeps its order. Of a folder, the files with one of `suffixes` count."""
    entries = [given] if isinstance(given, str) else given
    if not entries or not all(entries):
        raise InputError(f"{key} is empty. Name a file, a folder or a pattern such as data/*.")
    return list(dict.fromkeys(file for each in entries for file in _of(Path(each), suffixes, key)))


def files_by_split(source: UserFiles, suffixes: Sequence[str]) -> list[list[Path]]:
    """The training, test and validation files. None may be in two of these."""
    found = {
        key: find_files(given, suffixes, f"data.{key}") if given or key == "path" else []
        for key in source.paths
        for given in [getattr(source, key)]
    }
    for one, other in combinations(found, 2):
        if both := sorted(set(found[one]) & set(found[other])):
            raise InputError(
                f"{both[0]} is in both data.{one} and data.{other}. Keep the "
                f"{other.removesuffix('_path')} files in a folder of their own, or name the "
                "others with a pattern or a list."
            )
    return list(found.values())


def unpacked_name(file: Path) -> str:
    return file.stem if file.suffix.lower() in PACKED else file.name


def natural_order(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """A sorting key that puts "site 2" before "site 10"."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if place % 2 else part
        for place, part in enumerate(parts)
    ], name


def _of(path: Path, suffixes: Sequence[str], key: str) -> list[Path]:
    try:
        if path.is_dir():
            found = [
                file
                for file in path.iterdir()
                if (name := unpacked_name(file)).lower().endswith(tuple(suffixes))
                # Unpacking leaves the archive beside its content.
                and (name == file.name or not (path / name).exists())
            ]
            trouble = f"the folder {path} holds no {', '.join(suffixes)} file."
        elif path.exists():
            return [path]
        else:
            # The folders that exist are no part of the pattern, whatever their names hold.
            root = next(parent for parent in path.parents if parent.is_dir())
            pattern = path.relative_to(root)
            found = list(root.glob(str(pattern)))
            near = suggest(pattern.parts[0], sorted(each.name for each in root.iterdir()))
            trouble = f"found no file {path}. {near}"
    except (OSError, ValueError) as error:
        raise InputError(f"{key}: {path}: {getattr(error, 'strerror', error)}.") from None
    # Office and macOS leave such files beside the real ones.
    files = [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]
    if not files:
        raise InputError(f"{key}: {trouble}")
    return sorted(files, key=lambda file: natural_order(str(file)))
