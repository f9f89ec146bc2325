"""LEAF's JSON format, as the LEAF, FedProx and q-FFL repositories write it."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from unicodedata import normalize

import numpy as np

from fedepo.arrays import Array
from fedepo.config import Size, at_most
from fedepo.data.archives import read_bytes
from fedepo.data.base import Numbers, Pool, UserFiles
from fedepo.data.files import files_by_split, natural_order
from fedepo.data.limits import within
from fedepo.data.text import encoding_of
from fedepo.errors import InputError, listing


class _User(NamedTuple):
    name: str
    #: The file and the user, for a message.
    place: str
    x: Array
    y: Array


@dataclass(frozen=True, kw_only=True)
class Leaf(UserFiles):
    """JSON files in LEAF's format, with one client per user."""

    name = "leaf"

    #: A shape for each sample, such as (1, 28, 28) for FEMNIST's 784 numbers.
    shape: Annotated[tuple[Size, ...], at_most(60)] | None = None

    def read(self, rng: np.random.Generator) -> Pool:
        files = self._files()
        parts = [[user for file in own for user in _users(file)] for own in files]
        names = list(dict.fromkeys(user.name for user in parts[0] if len(user.y)))
        if not names:
            raise InputError(f"{files[0][0].name} holds no sample.")
        within("clients", len(names), "data.path", "Use a sample of the users.")
        places = {name: place for place, name in enumerate(names)}
        absent = list(dict.fromkeys(u.name for part in parts for u in part if u.name not in places))
        parts = [[u for u in part if u.name in places and len(u.y)] for part in parts]
        users = [user for part in parts for user in part]
        for key, own, part in zip(self.paths, files, parts, strict=True):
            if own and not part:
                raise InputError(
                    f"data.{key}: none of its users has training samples. Split the data by "
                    "sample, not by user, or name the training files alone."
                )
        sizes = [len(user.y) for user in users]
        within("rows", sum(sizes), "data.path", "Use a sample of the users.")
        labels, classes = self._labels(users)
        return Pool(
            Numbers(self._inputs(users)),
            labels,
            classes,
            splits=np.repeat(np.repeat(range(3), list(map(len, parts))), sizes),
            owners=np.repeat([places[user.name] for user in users], sizes),
            clients=names,
            notes=[
                f"users dropped for having no training sample: {len(absent):,} ({listing(absent)})."
            ]
            if absent
            else [],
        )

    def _files(self) -> list[list[Path]]:
        path, test_path = self.path, self.test_path
        if isinstance(path, str) and (Path(path) / "train").is_dir():
            beside = Path(path) / "test"
            test_path = test_path or (str(beside) if beside.is_dir() else None)
            path = str(Path(path) / "train")
        files = files_by_split(replace(self, path=path, test_path=test_path), (".json",))
        train = files[0]
        kinds = [{word for word in ("train", "test") if word in file.name} for file in train]
        if {"train"} in kinds and {"test"} in kinds:
            raise InputError(
                f"data.path takes in {train[kinds.index({'test'})].name}, which would be trained "
                "on. Name the training files in data.path and the others in data.test_path."
            )
        return files

    def _inputs(self, users: Sequence[_User]) -> Array:
        first = users[0].x.shape[1:]
        for user in users:
            if user.x.shape[1:] != first:
                raise InputError(
                    f"{user.place}: a sample has shape {user.x.shape[1:]}, but those of "
                    f'"{users[0].name}" have {first}. All must be alike.'
                )
        if self.shape is not None and math.prod(self.shape) != math.prod(first):
            raise InputError(
                f"data.shape is {list(self.shape)}, but a sample has {math.prod(first):,} numbers."
            )
        within("input values", sum(user.x.size for user in users), "data.path", "Use fewer users.")
        return np.concatenate([user.x for user in users]).reshape(-1, *(self.shape or first))

    def _labels(self, users: Sequence[_User]) -> tuple[Array, Sequence[str] | None]:
        worded = [user for user in users if user.y.dtype.kind == "U"]
        if not worded:
            return np.concatenate([user.y for user in users]), None
        if len(worded) < len(users) or self.task == "regression":
            raise InputError(
                f'{worded[0].place}: "y" holds text, such as "{worded[0].y[0]}", where numbers '
                "are expected. Use one kind of label throughout."
            )
        found, codes = np.unique(np.concatenate([user.y for user in users]), return_inverse=True)
        within("classes", len(found), "the label", "Use fewer.")
        classes = sorted(found.tolist(), key=natural_order)
        places = {name: place for place, name in enumerate(classes)}
        return np.array([places[name] for name in found])[codes], classes


def _users(file: Path) -> Iterator[_User]:
    document = _document(file)
    data = document.get("user_data") if isinstance(document, dict) else None
    if not isinstance(data, dict) or not isinstance(document.get("users"), list):
        raise InputError(
            f'{file.name} is not in LEAF\'s format, an object with "users" and "user_data".'
        )
    names = [str(name) for name in document["users"]]
    names = [normalize("NFC", name) for name in names]
    data = {normalize("NFC", name): entry for name, entry in data.items()}
    if odd := list((Counter(names) - Counter(list(data))) + (Counter(list(data)) - Counter(names))):
        raise InputError(
            f'{file.name}: "users" should list each user of "user_data" once, but they differ in '
            f"{listing(odd)}."
        )
    for name in names:
        place, entry = f'{file.name}, user "{name}"', data[name]
        x, y = (entry.get(key) if isinstance(entry, dict) else None for key in "xy")
        if not (isinstance(x, list) and isinstance(y, list) and len(x) == len(y)):
            raise InputError(f'{place}: "x" and "y" should be lists of the same length.')
        inputs = _numbers(x, f'{place}, "x"')
        inputs = inputs[:, None] if inputs.ndim == 1 else inputs
        yield _User(name, place, inputs, _targets(y, f'{place}, "y"'))


def _document(file: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f'{file.name}: the key "{key}" is there twice. Keep one.')
        return found

    content = read_bytes(file)
    try:
        return json.loads(content.decode(encoding_of(content, file.name)), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file.name}, line {error.lineno}, column {error.colno}: not valid JSON "
            f"({error.msg}). Write the file again."
        ) from None
    except RecursionError:
        raise InputError(f"{file.name} is nested too deeply to be LEAF's JSON.") from None


def _targets(values: list[Any], place: str) -> Array:
    if values and all(isinstance(value, str) for value in values):
        try:
            np.array(values, dtype=float)
        except ValueError:
            return np.array(values)
    targets = _numbers(values, place)
    if targets.size != len(values):
        raise InputError(f"{place}: each sample should have one label, not a list of them.")
    return targets.reshape(-1)


def _numbers(values: list[Any], place: str) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{place}: each sample should be numbers, and as many as the others. Turn text and "
            "the names of images into numbers first."
        ) from None
    if not np.isfinite(numbers).all():
        sample = np.argwhere(~np.isfinite(numbers))[0, 0] + 1
        raise InputError(f"{place}: sample {sample} holds null, NaN or infinity. Correct it.")
    return numbers
