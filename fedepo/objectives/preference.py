"""The weights r in min max r_k J_k, from the forms in which a user gives them."""

from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from typing import Any

import numpy as np

from fedepo.arrays import Floats
from fedepo.config import Positive, check
from fedepo.errors import InputError, shown, suggest
from fedepo.objectives.named_clients import by_label

#: One positive number per client, or numbers by client name, where 1 is the default.
Preference = Sequence[float] | Floats | Mapping[Any, float] | None


def plain_preference(given: Any, names: Sequence[str] = ()) -> list[Any] | dict[str, Any]:
    """A preference in Python's own types, as TOML can hold it. Its numbers are checked later."""
    if (named := by_label(given, "preference", names)) is not None:
        return {name: _native(value) for name, value in named.items()}
    if not isinstance(given, str | Set):
        with suppress(TypeError):
            return [_native(value) for value in _native(given)]
    raise InputError(
        f"preference should have one number per client, in order or by name, not {shown(given)}."
    )


def _native(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def preference_weights(given: Preference, names: Sequence[str], unit: str = "client") -> Floats:
    if given is None:
        return np.ones(len(names))
    values = plain_preference(given, names)
    if isinstance(values, dict):
        if unknown := sorted(values.keys() - set(names)):
            raise InputError(f'preference: no {unit} "{unknown[0]}". {suggest(unknown[0], names)}')
        values = [values.get(name, 1.0) for name in names]
    if len(values) != len(names):
        raise InputError(
            f"preference has {len(values)} entries, but there are {len(names)} {unit}s."
        )
    return np.array(
        [
            value
            if isinstance(value, float) and 0 < value < np.inf
            else check(f'preference of {unit} "{name}"', value, Positive)
            for name, value in zip(names, values, strict=True)
        ],
        dtype=np.float64,
    )
