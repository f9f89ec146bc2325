"""Patterns for the ways people write numbers, dates and missing values."""

import re
from collections.abc import Iterable

#: Missing in any column.
MISSING = (
    *("", "?", "NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "#N/A", "<NA>"),
    *("NaN", "nan", "NAN", "NaT", "NULL", "null", "Null", "\\N"),
)
#: Missing among numbers. In a column of text, "None" or "-" is often a real answer.
NO_NUMBER = ("None", "none", "NONE", "Nan", "Na", "-", "--", "–", "—", ".")
#: What a spreadsheet shows for a formula that failed.
FORMULA_ERRORS = ("#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#SPILL!", "#VALUE!")
#: What heads a row that sums up the others.
TOTAL = re.compile(r"((grand |sub-? ?)?totals?|sum(me)?|mean|average):?", re.IGNORECASE)

#: What groups thousands whichever the decimal mark is.
SPACES = " \u00a0\u202f\u2009'’"
CURRENCIES = "$€£¥₹"


def _number(mark: str, grouping: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{grouping}{SPACES}][0-9]{{3}})+"
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    symbol = f"[ \u00a0]?[{CURRENCIES}][ \u00a0]?"
    before = f"(?:[-+−]?{symbol}|{symbol}[-+−])"
    return f"^(?:{before}{digits}|[-+−]?{digits}(?:{symbol}|[ \u00a0]?%)?)$"


#: A number, by its decimal mark.
NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
INFINITY = r"(?i)^[-+−]?(?:inf|infinity|∞)$"
#: Something like "12 kg", "<0.5" or "(3.2)".
QUANTITY = r"^[<>≤≥~(]?=? ?[-+−]?[0-9][0-9.,]* ?[^0-9]{0,8}$"

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_TIME = "[0-9]{1,2}:[0-9]{2}"
_DAYS = (
    "[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}",
    "[0-9]{1,2}[-/.] ?[0-9]{1,2}[-/.] ?(?:[0-9]{4}|[0-9]{2})",
    f"[0-9]{{1,2}}(?:st|nd|rd|th|\\.)?[- ]{_MONTH}[-, ]+[0-9]{{2,4}}",
    f"{_MONTH} [0-9]{{1,2}}(?:st|nd|rd|th)?,? [0-9]{{4}}",
)
DATE = f"(?i)^(?:(?:[a-z]+,? )?(?:{'|'.join(_DAYS)})(?:[T, ]+{_TIME}.*)?|{_TIME}:[0-9]{{2}}.*)$"


def bare(name: str) -> str:
    """A name without the punctuation that a sentence, a list or an export leaves around it.

    Signs that can carry meaning stay, as in "A+", "A*", "5'", ".5" and "<=50K".
    """
    inner = name.rstrip(".,;:。 ").lstrip(",;: ")
    if len(inner) > 2 and inner[0] == inner[-1] in "'\"`":
        inner = inner[1:-1].rstrip(".,;:。 ").lstrip()
    return inner or name


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that are a number with one mark only."""
    point, comma = re.compile(NUMBER["."]).match, re.compile(NUMBER[","]).match
    fits = {(bool(point(cell)), bool(comma(cell))) for cell in map(str.strip, set(cells))}
    return {mark for mark, fit in ((".", (True, False)), (",", (False, True))) if fit in fits}
