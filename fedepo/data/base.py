"""What a source reads, before its rows are dealt to clients."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.config import Config, Fraction
from fedepo.errors import InputError
from fedepo.peers import ALONE, Peers
from fedepo.splits import TEST, TRAIN, VALIDATION

Task = Literal["classification", "regression"]
#: What stands for an unknown category: the mean of the known ones' indicators, the commonest, or
#: all zeros. Only a linear model is sure to predict between the categories for their mean.
Impute = Literal["mean", "mode"] | None
#: The splits as `Pool.splits` numbers them, so that a mask of the test rows will do for it.
OWN_SPLITS = (TRAIN, TEST, VALIDATION)


class Encoded(NamedTuple):
    """A model's inputs for the training rows, and for the rest."""

    train: Array
    held_out: Array
    #: What was fitted to the training rows, as JSON data, to encode new rows the same way.
    preprocessing: Mapping[str, Any] | None = None
    #: What the user should know, such as how many values were imputed.
    notes: Sequence[str] = ()


class Features(Protocol):
    """Raw features. They are encoded last, so that nothing is ever fitted to a held-out row."""

    def encode(self, train: Indices, held_out: Indices, dtype: str, impute: Impute) -> Encoded: ...


class Numbers(NamedTuple):
    """Features that need no fitting, such as pixels, with the number to divide them by."""

    values: Array
    divisor: float = 1.0

    def encode(self, train: Indices, held_out: Indices, dtype: str, impute: Impute) -> Encoded:
        def scaled(rows: Indices) -> Array:
            return np.divide(self.values[rows], self.divisor, dtype=dtype)

        return Encoded(
            scaled(train), scaled(held_out), {"kind": "numbers", "divisor": self.divisor}
        )


@dataclass(frozen=True)
class Pool:
    """All the rows of a source; or those of some clients, if `peers` have the others."""

    features: Features
    #: Indices into `classes`, or numbers for regression.
    labels: Array
    #: The names of the classes. None means regression.
    classes: Sequence[str] | None
    #: Each row's index into `OWN_SPLITS`, if the source holds rows out itself.
    splits: Array | None = None
    #: A natural partition: each row's index into `clients`.
    owners: Indices | None = None
    clients: Sequence[str] = ()
    #: What the user should know, such as how many rows were dropped.
    notes: Sequence[str] = ()
    #: By column of `data.group`, each row's text, which is empty for a blank.
    groups: Mapping[str, Array] = field(default_factory=dict)
    peers: Peers = ALONE


@dataclass(frozen=True)
class Source(Config, ABC):
    """The `[data]` table of a scenario. The first line of a docstring shows in `fedepo list`."""

    #: The share of each client's rows held out for testing, in place of the source's own test
    #: split. By default that split is used, or 0.2 if there is none. 0 holds nothing out.
    test_fraction: Fraction | None = field(default=None, kw_only=True)
    #: The share of each client's remaining rows held out for validation.
    validation_fraction: Fraction | None = field(default=None, kw_only=True)

    @abstractmethod
    def read(self, rng: np.random.Generator) -> Pool:
        """Load the rows. `rng` is for sources that generate theirs."""


@dataclass(frozen=True, kw_only=True)
class UserFiles(Source):
    """A source that reads the user's files. It leaves a label of numbers as numbers."""

    paths = ("path", "test_path", "validation_path")
    later_keys: ClassVar[tuple[str, ...]] = ("center_label",)

    #: A file, a folder, a glob, or a list of these.
    path: tuple[str, ...] | str
    test_path: tuple[str, ...] | str | None = None
    validation_path: tuple[str, ...] | str | None = None
    #: By default the label and the model decide.
    task: Task | None = None
    #: Whether a regression's intercept is measured from the mean of the training labels, so that
    #: the L2 term pulls predictions to that mean and not to zero.
    center_label: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.validation_path and self.validation_fraction:
            raise InputError(
                "validation_path and data.validation_fraction exclude each other. Keep one."
            )
