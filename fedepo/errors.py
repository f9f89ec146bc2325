"""The errors that users see, and the wording they share."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, TypeVar

T = TypeVar("T")

_LONGEST_MESSAGE, _KEPT_ENDS = 3000, 300
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxstring, _BRIEF.maxother = 2, 80, 80


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the way out."""

    def __str__(self) -> str:
        text = super().__str__()
        if len(text) <= _LONGEST_MESSAGE:
            return text
        # It quotes an enormous name or path. The place comes before that, and the way out after.
        return f"{text[:_KEPT_ENDS]} … {text[-_KEPT_ENDS:]}"


class NotOnActorsError(Exception):
    """Why data that was to be loaded on the actors has to be loaded in the driver."""


class RunError(RuntimeError):
    """A run that could not go on: a lost client, a lost cluster or a full disk."""

    #: The `Result` as of the last finished round, where there is one.
    result: Any = None


class ClientError(RunError):
    """An exception in a client's own code. The message holds its name and its traceback."""


class MismatchError(RunError):
    """Training has minimised other losses than the model has."""

    def __str__(self) -> str:
        client, trained, true = self.args
        return (
            f'client "{client}" had the loss {trained:.6g} in training, but has {true:.6g} under '
            "the returned model on its own rows. Either a row's loss depends on the other rows "
            "of its batch, and then fuse=False (engine.fuse = false) mends that; or the model "
            "keeps something from one call to the next, outside its parameters and buffers."
        )


def shown(value: Any) -> str:
    """A value for a message, cut short if it is long or deeply nested."""
    try:
        return _BRIEF.repr(value)
    except ValueError:  # Python will not write such an integer
        return "a value with thousands of digits"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or the choices when none is near."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    if nearest := get_close_matches(str(word)[:_KEPT_ENDS].lower(), by_lower_case, n=1):
        return f'Did you mean "{by_lower_case[nearest[0]]}"?'
    return f"Choose from {listing(names, most=20)}." if names else "There is none to choose."


def lookup(key: str, name: Any, choices: Mapping[str, T]) -> T:
    """The choice that the setting `key` names."""
    name = name if isinstance(name, str) else shown(name)
    if name not in choices:
        raise InputError(f'{key}: unknown name "{name}". {suggest(name, choices)}')
    return choices[name]


def listing(names: Sequence[str], most: int = 5) -> str:
    """Quoted names for a message, cut short after `most`."""
    first = ", ".join(f'"{name}"' for name in names[:most])
    return first if len(names) <= most else f"{first} and {len(names) - most:,} more"
