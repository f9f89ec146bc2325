"""The keys of the `table` source: which column plays which part."""

from dataclasses import dataclass

from fedepo.data.base import UserFiles
from fedepo.data.groups import Grouping
from fedepo.data.tables.reading import Reading, Words, key_of, words
from fedepo.errors import InputError


@dataclass(frozen=True, kw_only=True)
class TableSettings(Grouping, Reading, UserFiles):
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
    #: With one file per client: whether each actor reads its own. By default on Ray.
    read_on_actors: bool | None = None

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
        if self.group_as_feature and self.features is not None:
            raise InputError(
                "group_as_feature and data.features exclude each other. List the column there."
            )

    @property
    def roles(self) -> dict[str, str]:
        """The columns that are read but are no features, each with its key."""
        roles = {self.label: "data.label"}
        if self.client is not None:
            roles[self.client] = "data.client"
        taken = set(map(key_of, [*roles, *words(self.features or ())]))
        ignored = set(map(key_of, words(self.ignore)))
        for name in self.group_columns:
            if key_of(name) not in taken and (key_of(name) in ignored or not self.group_as_feature):
                roles[name] = "data.group"
        return roles
