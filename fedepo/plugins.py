"""Finds a user's own class or function from `module:name` or `file.py:name`."""

import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from fedepo.errors import InputError, suggest


def anchor(reference: str, folder: Path) -> str:
    """Spell a reference to a file in `folder` so that it holds from any working directory."""
    module, _, name = reference.rpartition(":")
    file = folder / (module if module.endswith(".py") else module.replace(".", "/") + ".py")
    found = os.path.isfile(file)  # noqa: PTH113  (pathlib raises for a name that is too long)
    return f"{file.resolve()}:{name}" if found else reference


def load(reference: str, key: str) -> Any:
    """The object that a reference names. `key` is the setting that holds the reference."""
    where, _, name = reference.rpartition(":")
    try:
        module = (
            _from_file(Path(where)) if where.endswith(".py") else importlib.import_module(where)
        )
    except Exception as error:
        raise InputError(
            f'{key}: cannot import "{where}": {type(error).__name__}: {error}'
        ) from error
    if not hasattr(module, name):
        public = [attribute for attribute in dir(module) if not attribute.startswith("_")]
        raise InputError(f'{key}: "{where}" has no "{name}". {suggest(name, public)}')
    return getattr(module, name)


def _from_file(file: Path) -> ModuleType:
    from ray import cloudpickle

    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # for the file's imports of its neighbours
    spec = importlib.util.spec_from_file_location(f"fedepo_user_{file.stem}", file)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    # Compiled from the text each time: cached bytecode can miss an edit made within a second.
    exec(compile(file.read_bytes(), file, "exec"), module.__dict__)
    cloudpickle.register_pickle_by_value(module)  # actors cannot import it by this name
    return module
