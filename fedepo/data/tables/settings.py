"""The keys of the `table` source: which column plays which part."""

from dataclasses import dataclass

from fedepo.data.base import UserFiles
from fedepo.data.tables.reading import Reading, Words, key_of, words
from fedepo.errors import InputError


@dataclass(frozen=True, kw_only=True)
class TableSettings(Reading, UserFiles):
    later_keys = (*UserFiles.later_keys, "merge_labels", "impute_categories")

    label: str
    client: str | None = None
    #: By default every other column.
    features: Words | None = None
    ignore: Words = ()
    #: Columns to read as categories even if they hold numbers.
    categorical: Words = ()
    #: Whether labels that differ only by stray punctuation are one class.
    merge_labels: bool = True
    #: Whether a regression imputes a missing or new category, or encodes it as all zeros.
    impute_categories: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        roles: dict[str, str] = {}
        for role in ("label", "client", "features", "ignore"):
            for name in () if getattr(self, role) is None else words(getattr(self, role)):
                if (key := key_of(name)) in roles:
                    raise InputError(
                        f'{role} names "{name}", which is already in data.{roles[key]}. '
                        "Name each column once."
                    )
                roles[key] = role
