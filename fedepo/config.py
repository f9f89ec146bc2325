"""Frozen dataclasses that check their own fields, and read and write themselves as tables."""

import dataclasses
import os
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, ClassVar, Self, get_type_hints

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    PydanticSchemaGenerationError,
    TypeAdapter,
    ValidationError,
)

from fedepo.errors import InputError, shown, suggest


@dataclasses.dataclass(frozen=True)
class _Limit:
    """The most that an integer may be, or the most entries that a list may have."""

    most: int
    words: str

    def __call__(self, value: int | tuple[Any, ...]) -> Any:
        if (value if isinstance(value, int) else len(value)) > self.most:
            raise ValueError(f"at most {self.words}{' entries long' * isinstance(value, tuple)}")
        return value


def at_most(most: int, words: str = "") -> AfterValidator:
    """A size's limit, for its annotation. docs/scenarios.md states each one."""
    return AfterValidator(_Limit(most, words or f"{most:,}"))


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Share = Annotated[float, Field(gt=0, le=1)]
#: For a number such as `rounds`, which a run need not reach. The limit is the range of a float.
Natural = Annotated[int, Field(ge=0), at_most(10**308, "1e308")]
Count = Annotated[int, Field(ge=1), at_most(10**308, "1e308")]
#: For a number of things that are all made, or of steps that are all taken.
Size = Annotated[int, Field(ge=1), at_most(100_000_000)]
#: Python writes no longer integer as text.
Seed = Annotated[int, Field(ge=0), at_most(10**4300 - 1, "4,300 digits long")]


@dataclasses.dataclass(frozen=True)
class Config:
    """The base of every algorithm, data source, partition, model and engine setting.

    A field's annotation is its rule. A check in `__post_init__` starts its message with the
    field's name, to which `from_table` prefixes the section.
    """

    #: The name that selects this class in a scenario.
    name: ClassVar[str] = ""
    #: Fields that hold paths, which a scenario gives relative to its own file.
    paths: ClassVar[tuple[str, ...]] = ()
    #: Keys that are on by default, but were off in a stored run that lacks them.
    later_keys: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for key, rule in _rules(type(self)).items():  # type: ignore[arg-type]
            object.__setattr__(self, key, _checked(key, getattr(self, key), rule))

    @classmethod
    def field_names(cls) -> list[str]:
        """The keys that `from_table` accepts."""
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def from_table(cls, table: Mapping[str, Any], section: str = "") -> Self:
        """Build from a TOML table. Errors name the key as `section.key`."""
        prefix = f"{section}." if section else ""
        owner = f' for "{cls.name}"' if cls.name else ""
        known = cls.field_names()
        for key in table:
            if key not in known:
                raise InputError(f'unknown key "{prefix}{key}"{owner}. {suggest(key, known)}')
        for field in dataclasses.fields(cls):
            required = field.default is field.default_factory is dataclasses.MISSING
            if required and field.name not in table:
                raise InputError(f"{prefix}{field.name} is required{owner}.")
        try:
            return cls(**table)
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None

    def to_table(self) -> dict[str, Any]:
        """The fields as a TOML table, which has no way to write None."""
        values = {key: getattr(self, key) for key in self.field_names()}
        return {key: value for key, value in values.items() if value is not None}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """What a stored table meant by leaving out a key that it did not know."""
        return {
            field.name: field.default
            for field in dataclasses.fields(cls)
            if field.default is not dataclasses.MISSING and field.default is not None
        } | dict.fromkeys(cls.later_keys, False)


def check(key: str, value: Any, annotation: Any) -> Any:
    """Hold one loose value to the rule of an annotation such as `Positive`."""
    return _checked(key, value, _rule(annotation))


@cache
def _rules(cls: Any) -> dict[str, TypeAdapter[Any]]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: _rule(hints[field.name]) for field in dataclasses.fields(cls)}


@cache
def _rule(annotation: Any) -> TypeAdapter[Any]:
    try:
        return TypeAdapter(annotation)
    except PydanticSchemaGenerationError:  # a user's algorithm may have a field of any type
        return TypeAdapter(Any)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return tuple(_plain(item) for item in value)
    return value


def _checked(key: str, value: Any, rule: TypeAdapter[Any]) -> Any:
    try:
        return rule.validate_python(_plain(value), strict=True)
    except RecursionError:
        raise InputError(f"{key} is nested too deeply. Give a plain value or list.") from None
    except ValidationError as error:
        details = error.errors(include_url=False)
        limits = [str(each["ctx"]["error"]) for each in details if each["type"] == "value_error"]
        wishes = limits or [each["msg"].removeprefix("Input should be ") for each in details]
        wanted = " or ".join(dict.fromkeys(wishes)).replace("tuple", "list").replace("valid ", "")
        wanted = wanted.replace("a integer", "an integer")
        raise InputError(f"{key} should be {wanted}, but is {shown(value)}.") from None
