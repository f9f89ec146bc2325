"""Turns an algorithm's state into JSON data and arrays, and back, with no code stored."""

import dataclasses
import sys
import typing
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fedepo.arrays import Array
from fedepo.errors import InputError


def flattened(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    """The value as JSON data, with its arrays moved to `arrays` under names that extend `path`.

    Whatever could change a later bit is kept: NumPy scalars stay NumPy scalars, a column-major
    array stays one, and an array that occurs twice is still one array.
    """
    stored: dict[int, dict[str, str]] = {}

    def plain(value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            if id(value) not in stored:
                kind = "array" if isinstance(value, np.ndarray) else "scalar"
                if value.flags.f_contiguous and not value.flags.c_contiguous:
                    kind = "transposed"
                name = path if path not in arrays else f"{path}#{len(arrays)}"
                arrays[name] = np.asarray(value.T if kind == "transposed" else value, order="C")
                stored[id(value)] = {kind: name}
            return stored[id(value)]
        if (names := _field_names(type(value))) is not None:
            fields = {name: plain(getattr(value, name), f"{path}.{name}") for name in names}
            return {"record": type(value).__name__, "fields": fields}
        if isinstance(value, dict):
            return {"dict": [[plain(k, path), plain(v, f"{path}.{k}")] for k, v in value.items()]}
        if isinstance(value, tuple | list):
            items = [plain(item, f"{path}.{index}") for index, item in enumerate(value)]
            return {"list": items} if isinstance(value, list) else items
        if value is None or isinstance(value, int | float | str):
            return value
        what = f"an array of {value.dtype}" if hasattr(value, "flags") else type(value).__name__
        raise InputError(
            f"a checkpoint cannot hold {path.partition('.')[2]}, which is {what}. An algorithm's "
            "state is made of real NumPy arrays, numbers, text, tuples, lists, dicts and records."
        )

    return plain(value, path)


def rebuilt(plain: Any, like: Any, arrays: Mapping[str, Array]) -> Any:
    """The inverse of `flattened`. Records get their classes from `like`, an earlier value."""
    classes = _record_classes(like)
    arrays = dict(arrays)
    transposed: dict[str, Array] = {}

    def value(plain: Any) -> Any:
        match plain:
            case {"array": name}:
                return arrays[name]
            case {"transposed": name}:
                return transposed.setdefault(name, arrays[name].T)
            case {"scalar": name}:
                return arrays[name][()]
            case {"record": name, "fields": fields}:
                return _record(name, {key: value(item) for key, item in fields.items()}, classes)
            case {"dict": pairs}:
                return {value(key): value(item) for key, item in pairs}
            case {"list": items}:
                return [value(item) for item in items]
            case list():
                return tuple(value(item) for item in plain)
        return plain

    whole = value(plain)
    arrays.clear()  # `value` refers to itself, and would hold them until the collector runs
    return whole


def _field_names(kind: Any) -> list[str] | None:
    """None unless this is the class of a record: a dataclass or a named tuple."""
    if not isinstance(kind, type):
        return None
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields) if issubclass(kind, tuple) and hasattr(kind, "_fields") else None


def _record(name: str, fields: dict[str, Any], classes: list[Any]) -> Any:
    """A class may be renamed, or gain fields that have defaults, but not both at once."""
    exact = [kind for kind in classes if set(_field_names(kind) or ()) == fields.keys()]
    grown = [
        kind
        for kind in classes
        if kind.__name__ == name and set(_field_names(kind) or ()) == {*fields, *_defaults(kind)}
    ]
    if not (fitting := grown + exact):
        raise InputError(
            f"its state has a record {name}({', '.join(fields)}), and the algorithm now has none "
            "with those fields. Resume with the code that saved it, or choose another --out."
        )
    kind = fitting[0]
    fields = _defaults(kind) | fields
    if issubclass(kind, tuple):
        return kind(**fields)
    record = object.__new__(kind)  # `__init__` need not take every field, nor leave it as it is
    for key, item in fields.items():
        object.__setattr__(record, key, item)
    return record


def _defaults(kind: Any) -> dict[str, Any]:
    if issubclass(kind, tuple):
        return dict(kind._field_defaults)
    missing = dataclasses.MISSING
    return {
        field.name: field.default if field.default_factory is missing else field.default_factory()
        for field in dataclasses.fields(kind)
        if field.default is not missing or field.default_factory is not missing
    }


def _record_classes(like: Any) -> list[Any]:
    """The classes of the records in `like`; then those that they annotate, or have beside them."""
    classes: dict[Any, None] = {}
    values = [like]
    for value in values:
        if (names := _field_names(type(value))) is not None:
            classes[type(value)] = None
            values += [getattr(value, name) for name in names]
        elif isinstance(value, dict | tuple | list):
            values += value.values() if isinstance(value, dict) else value
    modules = [sys.modules.get(kind.__module__) for kind in classes]
    hints, seen = [*classes], set()
    for hint in hints:
        hints += typing.get_args(hint)
        if _field_names(hint) is not None and hint not in seen:
            seen.add(hint)
            classes[hint] = None
            with suppress(NameError):
                hints += typing.get_type_hints(hint).values()
    beside = [item for module in modules if module for item in vars(module).values()]
    return [*classes, *(item for item in beside if _field_names(item) is not None)]
