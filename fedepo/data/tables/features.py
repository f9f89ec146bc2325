"""Decides what each column is: numbers, categories, or something that no model can use."""

import re
import warnings
from collections import Counter
from unicodedata import normalize

import numpy as np

from fedepo.arrays import Floats
from fedepo.data.limits import within
from fedepo.data.tables.encoding import Names
from fedepo.data.tables.notation import FORMULA_ERRORS, bare
from fedepo.data.tables.values import FEW, Column, plain_name
from fedepo.errors import InputError, listing
from fedepo.peers import Peers

AS_CATEGORIES = ". If the column holds categories, put it in data.categorical"
_OR_LEAVE_OUT = AS_CATEGORIES + ", or else in data.ignore"
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)$|^id[\W_]|^unnamed: 0$)|[a-z](Id|ID)$")


def feature_of(column: Column, chosen: bool, categorical: bool) -> Floats | Names | None:
    """None for a column that is left out. One that the user has `chosen` never is."""
    name = column.name
    if not categorical and column.is_numeric():
        numbers = column.numbers(_OR_LEAVE_OUT)
        if column.peers.all(np.isnan(numbers).all()):
            _warn(name, "is empty. If it holds formulas, open the workbook and save it again.")
        elif not chosen and (_IDENTIFIER.search(name) or _counts_rows(numbers, column.peers)):
            _warn(name, "looks like an identifier, but is used as a number. See data.ignore.")
        elif not chosen and column.has_leading_zeros():
            _warn(
                name,
                "has leading zeros like a code, but is used as a number. See data.categorical.",
            )
        return numbers
    distinct, cells = column.variety()
    if not categorical:
        if column.is_dates():
            advice = "Turn them into numbers, or put the column in data.categorical."
            if chosen:
                raise InputError(f'data.features: column "{name}" holds dates. {advice}')
            _warn(name, f"holds dates, and is left out. {advice}")
            return None
        if column.is_quantities() and not _IDENTIFIER.search(name):
            column.numbers(". Write numbers without their unit" + _OR_LEAVE_OUT)
        if distinct > 0.9 * cells and (cells >= FEW or _IDENTIFIER.search(name)):
            fate = "Remove it from data.features." if chosen else "It is left out."
            _warn(name, f"looks like an identifier: {distinct:,} values in {cells:,} rows. {fate}")
            if not chosen:
                return None
        elif distinct > FEW and (distinct > cells / 5 or _IDENTIFIER.search(name)):
            _warn(name, f"has {distinct:,} categories. If it is an identifier, see data.ignore.")
        else:
            warn_if_mixed(column)
    within("categories", distinct, f'column "{name}"', "Put it in data.ignore.")
    found = column.names()
    warn_if_alike(name, found)
    return found


def warn_if_alike(column: str, found: Names) -> None:
    """For names that are nearly the same, or are a spreadsheet's errors."""
    plain = {
        name: bare(normalize("NFKC", plain_name(name)).casefold().rstrip("!?"))
        for name in found.names
    }
    counts = Counter(plain.values())
    if alike := [name for name in found.names if counts[plain[name]] > 1]:
        how = "only in case, character width or punctuation"
        _warn(column, f"has values that differ {how}, kept apart: {listing(alike)}.")
    if errors := [name for name in FORMULA_ERRORS if name.casefold().rstrip("!?") in counts]:
        _warn(column, f"has the formula error {listing(errors)} as a name. See data.missing.")


def warn_if_mixed(column: Column) -> None:
    """For a column with too few numbers to be read as numbers."""
    if column.has_numbers():
        _warn(
            column.name,
            "mixes numbers and words, and is read as names. If that is right, "
            "put it in data.categorical.",
        )


def _counts_rows(numbers: Floats, peers: Peers) -> bool:
    """Whether the numbers are whole, all different, and nearly without gaps."""
    rows, ends = peers.sum(len(numbers)), peers.joined([numbers.min() / 2, numbers.max() / 2])
    if not (rows >= FEW and np.ptp(ends) < rows) or peers.any(np.any(numbers % 1)):
        return False
    least = 0.96 * rows if peers.is_estimate(rows) else rows
    return peers.count_distinct(np.unique(numbers)) >= least


def _warn(name: str, text: str) -> None:
    warnings.warn(f'column "{name}" {text}', stacklevel=3)
