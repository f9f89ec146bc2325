"""Packs what an actor needs, the user's own code included, so that any node can open it."""

import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from ray import cloudpickle

from fedepo.arrays import Array

_SHARED_FROM_BYTES = 2**16
_UNPICKLABLE = (pickle.PickleError, TypeError, AttributeError, ValueError, RuntimeError)


class Payload(NamedTuple):
    """A pickle that is opened only once the actor has the driver's import path."""

    import_path: list[str]
    content: bytes
    #: Large arrays, which Ray's object store shares between processes without a copy.
    buffers: list[Array]

    def open(self) -> Any:
        sys.path.extend(folder for folder in self.import_path if folder not in sys.path)
        return pickle.loads(self.content, buffers=self.buffers)


def pack(value: Any, *, read_only: bool = False, with_code: bool = False) -> Payload:
    """`with_code` sends the user's own modules along, for nodes that do not have the files."""
    if with_code:
        try:
            with _by_value(_own_modules()):
                return pack(value, read_only=read_only)
        except _UNPICKLABLE:  # a module that cannot travel may well be installed on the nodes
            pass
    buffers: list[Array] = []

    def keep_inside(buffer: pickle.PickleBuffer) -> bool:
        if not read_only or buffer.raw().nbytes < _SHARED_FROM_BYTES:
            return True
        buffers.append(np.frombuffer(buffer.raw(), np.uint8))
        return False

    # A process that multiprocessing spawns knows its script by this name, and no actor does.
    script = sys.modules["__main__"]
    with _by_value([script] if script.__name__ == "__mp_main__" else []):
        content = cloudpickle.dumps(value, protocol=5, buffer_callback=keep_inside)
    return Payload(list(sys.path), content, buffers)


def _own_modules() -> list[ModuleType]:
    """The modules that come neither with Python nor from an installed package."""
    installed = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    return [
        module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in ("fedepo", "__main__", "__mp_main__")
        and isinstance(module, ModuleType)
        and vars(module).get("__name__") == name
        and isinstance(file := vars(module).get("__file__"), str)
        and not file.startswith(installed)
        and Path(file).is_absolute()  # torch makes up relative names for some of its modules
    ]


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in registered]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
