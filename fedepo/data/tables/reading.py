"""The settings that say how a table's cells are to be read, and how names are compared."""

import unicodedata
from dataclasses import dataclass
from typing import Literal

from fedepo.config import Config
from fedepo.errors import InputError

Words = tuple[str, ...] | str

_PLAIN = str.maketrans("‘’“”–—‑", "''\"\"---", "\ufeff\u200b\u00ad")


class NoSheetError(InputError):
    """A workbook lacks the worksheet that `Reading.sheet` names."""


@dataclass(frozen=True, kw_only=True)
class Reading(Config):
    """Every one is optional: it settles what a file leaves ambiguous."""

    #: More markers of a missing cell.
    missing: tuple[str | int | float, ...] | str | int | float = ()
    #: Markers that are real names in columns of text, such as "NA".
    not_missing: Words = ()
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    #: The columns' names, for files that have no header.
    header: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("missing", "not_missing"):
            object.__setattr__(self, key, tuple(map(str, words(getattr(self, key)))))
        try:
            b"    ".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise InputError(
                f'encoding: unknown name "{self.encoding}". Try one such as "cp1250".'
            ) from None


def tidy(text: str) -> str:
    """Text without the differences that cannot be seen, or that a word processor makes."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return " ".join(text.split())


def key_of(name: str) -> str:
    """What two spellings of one column's name have in common."""
    return tidy(name).casefold()


def words(given: object) -> tuple[str, ...]:
    """A setting that may be one word in place of a list."""
    return given if isinstance(given, tuple) else (str(given),)
