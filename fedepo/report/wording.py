"""How numbers and lists read in a report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

MISSING = "–"


def number(value: float | None, margin: float | None = None, digits: int = 4) -> str:
    """Some significant digits, and the margin to the same place."""
    if value is None or not math.isfinite(value):
        return MISSING
    if value and not 1e-4 <= abs(value) < 1e5:
        return _with_margin(value, margin, f".{digits - 1}e")
    places = max(0, digits - 1 - math.floor(math.log10(abs(value)))) if value else 0
    return _with_margin(value, margin, f",.{places}f")


def rough(value: float | None, margin: float | None = None) -> str:
    """Two significant digits, for figures that span many orders of magnitude."""
    return number(value, margin, digits=2)


def percent(value: float | None, margin: float | None = None) -> str:
    """A share in percent, without the sign."""
    return MISSING if value is None else _with_margin(100 * value, margin and 100 * margin, ".1f")


def share(value: float | None, margin: float | None = None) -> str:
    """A weight, a Gini coefficient or an angle, which is at most about 1."""
    if value is None or not abs(value) < 10:
        return number(value, margin)
    return _with_margin(value, margin, ".4f")


def whole(value: float | None, margin: float | None = None) -> str:
    return MISSING if value is None else _with_margin(value, margin, ",.0f")


def size(value: float | None, margin: float | None = None) -> str:
    """A number of bytes."""
    if value is None:
        return MISSING
    power = min(4, int(math.log10(max(value, 1)) // 3))
    scaled = _with_margin(value / 1000**power, margin and margin / 1000**power, ".1f")
    return f"{scaled} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def duration(value: float | None, margin: float | None = None) -> str:
    return MISSING if value is None else _with_margin(value, margin, ".3f" if value < 1 else ",.1f")


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def series(names: Sequence[str], most: int = 4) -> str:
    """As in "a, b and c", or "a, b, c and 5 others"."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def sentence_case(text: str) -> str:
    """Unlike `capitalize`, it leaves the names further on as they are."""
    return text[:1].upper() + text[1:]


def assignments(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items())


def _with_margin(value: float, margin: float | None, form: str) -> str:
    return format(value, form) + (f" ± {margin:{form}}" if margin else "")
