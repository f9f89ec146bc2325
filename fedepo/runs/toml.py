"""Reads TOML, and refuses what is too long or too deeply nested for the code that follows."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedepo.errors import InputError

_MOST_BYTES, _MOST_VALUES, _MOST_LEVELS, _MOST_DIGITS = 16 * 2**20, 1_000_000, 100, 4300
_TOO_MANY = f"has more than {_MOST_VALUES:,} values, which is the limit. Use shorter lists."
_TOO_DEEP = f"is nested more than {_MOST_LEVELS} levels deep, which is the limit. Flatten it."
_TOO_LONG = f"has an integer of more than {_MOST_DIGITS:,} digits, which is the limit. Shorten it."
_FIRST_TOO_LONG = 10**_MOST_DIGITS
#: tomllib's time and memory grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MOST_LEVELS}}}"""
)


def read_toml(file: Path) -> dict[str, Any]:
    """A TOML file, also as Windows editors save one: with a byte-order mark, or in UTF-16."""
    try:
        with file.open("rb") as stream:
            content = stream.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise InputError(
                f"{file} is larger than {_MOST_BYTES >> 20} MiB, the limit for a scenario. "
                "If it holds data, name it in a scenario as data.path."
            )
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
        return parse_toml(text, str(file))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{file}: line {line} is not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file}: not valid TOML: {error}.{_lookalike(text, error)}") from None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}.") from None


def _lookalike(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Names a no-break space or a curly quote, as pasted text has, at the place of the error."""
    if at := re.search(r"line (\d+), column (\d+)\)$", str(error)):
        character = text.split("\n")[int(at[1]) - 1][int(at[2]) - 1 :][:1]
        if not character.isascii() and (name := unicodedata.name(character, "")):
            return f" The character there is {name}. Retype it in ASCII, or put it in quotes."
    return ""


def parse_toml(text: str, place: str) -> dict[str, Any]:
    """Bad syntax raises `TOMLDecodeError`, and anything beyond a limit `InputError`."""
    if max(text.count(","), text.count("="), text.count("[")) > _MOST_VALUES:
        raise InputError(f"{place} {_TOO_MANY}")
    if _DEEP_KEY.search(text):
        raise InputError(f"{place} {_TOO_DEEP}")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except RecursionError:
        raise InputError(f"{place} {_TOO_DEEP}") from None
    except ValueError:  # from int()
        raise InputError(f"{place} {_TOO_LONG}") from None


def check_extent(table: Mapping[str, Any]) -> None:
    """Hold settings to the limits, be they from a file or from Python, where they may be cyclic."""
    count = 0
    for key, value in table.items():
        level = [value]
        for _ in range(_MOST_LEVELS):
            inner: list[Any] = []
            for each in level:
                if isinstance(each, int) and abs(each) >= _FIRST_TOO_LONG:
                    raise InputError(f"{key} {_TOO_LONG}")
                if isinstance(each, Mapping):
                    each = [*each.values(), *(name for name in each if not isinstance(name, str))]
                if isinstance(each, list | tuple | range):
                    if (count := count + len(each[: _MOST_VALUES + 1])) > _MOST_VALUES:
                        raise InputError(f"{key} {_TOO_MANY}")
                    inner += each
            if not (level := inner):
                break
        else:
            raise InputError(f"{key} {_TOO_DEEP}")
