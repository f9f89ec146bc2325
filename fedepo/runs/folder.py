"""A run's folder: who may write to it, and the checkpoints it keeps."""

import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from fedepo.errors import InputError
from fedepo.runs import checkpoint
from fedepo.runs.checkpoint import Checkpoint, DamagedError
from fedepo.runs.files import remove_partial_files, write_atomically
from fedepo.runs.formats import SCENARIO, SELECTION

_LOCK = ".lock"
_KEPT_CHECKPOINTS = 2


def unused(stem: Path) -> Path:
    """`stem`, or else the first of `stem-2`, `stem-3`, … that does not exist."""
    names = (stem.with_name(f"{stem.name}-{number}") for number in count(2))
    return next(name for name in names if not name.exists()) if stem.exists() else stem


def latest(stem: Path) -> Path:
    """The last of the folders that `unused` has handed out."""
    found = stem
    for number in count(2):
        if not (later := stem.with_name(f"{stem.name}-{number}")).exists():
            break
        found = later
    return found


def check_free(folder: Path, resume: bool, marker: str = SCENARIO) -> None:
    """Refuse a folder whose content would be overwritten. `marker` tells ours from any other."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose a folder for the output.")
    content = folder.iterdir() if folder.is_dir() else ()
    if all(entry.name.startswith(".") for entry in content):
        return
    if not (folder / marker).is_file():
        raise InputError(f"{folder} is not empty, and holds no run. Choose another --out.")
    if not resume:
        raise InputError(
            f"{folder} already holds a run. Continue it with --resume, or choose another --out."
        )


@contextmanager
def claimed(folder: Path, resume: bool, marker: str = SCENARIO) -> Iterator[None]:
    """Hold the folder for one run. The kernel drops the lock if the process is killed."""
    check_free(folder, True, marker)  # whether it holds a run is judged under the lock
    lock = FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"another run is writing to {folder}. Choose another --out.") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None
    try:
        check_free(folder, resume, marker)
        remove_partial_files(folder)
        yield
    finally:
        lock.release()


def save_checkpoint(folder: Path, round: int, content: list[bytes | memoryview]) -> None:
    """Write a checkpoint, and only then drop all but the one before it."""
    file = folder / f"checkpoint-{round:09d}.safetensors"
    with suppress(OSError):  # the write then says why
        folder.mkdir(parents=True, exist_ok=True)
    write_atomically(file, *content)
    # Later ones exist only if the run has diverged and gone back to its last finite model.
    kept = [other for other in _checkpoints(folder) if other <= file][:_KEPT_CHECKPOINTS]
    for old in set(_checkpoints(folder)).difference(kept):
        old.unlink(missing_ok=True)


def discard(folder: Path) -> None:
    """Free the folder of a run that has done no round."""
    for file in [*_checkpoints(folder), folder / SCENARIO]:
        file.unlink(missing_ok=True)
    shutil.rmtree(folder / SELECTION, ignore_errors=True)


def has_checkpoints(folder: Path) -> bool:
    """Of the run, or of its search."""
    return any(map(_checkpoints, [folder, *folder.glob(f"{SELECTION}/*")]))


def newest_checkpoint(folder: Path, expendable: bool = False) -> Checkpoint | None:
    """The newest whole checkpoint; None if none was saved, or an `expendable` one is lost."""
    files = _checkpoints(folder)
    for index, file in enumerate(files):
        try:
            found = checkpoint.read(file)
        except DamagedError as damage:
            if file == files[-1] and not expendable:
                raise InputError(
                    f"{damage}, and no earlier checkpoint is whole. To start this run over, "
                    "delete its checkpoints or choose another --out."
                ) from None
            way = "the checkpoint before it" if file != files[-1] else "doing that part again"
            warnings.warn(f"{damage}; falling back to {way}.", stacklevel=2)
        else:
            for damaged in files[:index]:  # kept for inspection, out of the rotation's way
                damaged.replace(damaged.with_suffix(".damaged"))
            return found
    for damaged in files:
        damaged.replace(damaged.with_suffix(".damaged"))
    return None


def _checkpoints(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"checkpoint-{'[0-9]' * 9}.safetensors"), reverse=True)
