"""Reads a column of text as numbers or as names. What could be read in two ways is refused."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedepo.arrays import Array, Floats, Indices
from fedepo.data.files import natural_order
from fedepo.data.tables import notation
from fedepo.data.tables.cells import Cells
from fedepo.data.tables.encoding import Names
from fedepo.data.tables.reading import Reading, tidy, words
from fedepo.errors import InputError
from fedepo.peers import ALONE, Peers

#: More distinct numbers than this are measurements, not the names of categories.
FEW = 20
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0{1,2}")


class Column:
    """One column of a table. Patterns are tried on its distinct cells, not on every row.

    What it tells of the column as a whole also covers the rows that `peers` have.
    """

    def __init__(self, cells: Cells, position: int, reading: Reading, peers: Peers = ALONE) -> None:
        self.name, self.peers = cells.names[position], peers
        self._cells, self._reading = cells, reading
        self._text: pa.ChunkedArray = cells.columns[position]
        self._no_number = [*notation.MISSING, *notation.NO_NUMBER, *words(reading.missing)]
        usual = set(notation.MISSING) - set(words(reading.not_missing))
        self._no_name = ["", *usual, *words(reading.missing)]

    def refuse(self, row: int, cause: str) -> NoReturn:
        """Stop at a cell. `cause` goes on from its value."""
        value = self._text[int(row)].as_py()
        shown = value if len(value) <= 40 else value[:40] + "…"
        raise InputError(f'{self._cells.place(row, self.name)}: "{shown}" {cause}')

    def rows_with(self, marker: str) -> Indices:
        return np.flatnonzero(pc.equal(self._text, marker).to_numpy())

    def is_numeric(self) -> bool:
        """Whether numbers are meant, even if some cells are not one."""
        if (plain := self._plain()) is not None:
            return not (self.peers.all(np.isnan(plain).all()) and self._has_names())
        return self._prevails(self._fits["."] | self._fits[","] | self._match(notation.INFINITY))

    def is_dates(self) -> bool:
        present = self._present(self._no_number)
        return self._cells_with(self._match(notation.DATE)) > self._cells_with(present) / 2

    def is_quantities(self) -> bool:
        """Whether the cells are many different numbers with a unit or a qualifier."""
        alike = self._values_with(self._match(notation.QUANTITY))
        return alike > max(FEW, self.variety()[0] * 0.9)

    def has_numbers(self) -> bool:
        return self.peers.any((self._fits["."] | self._fits[","]).any())

    def has_leading_zeros(self) -> bool:
        found = pc.match_substring_regex(self._text[:10_000], "^0[0-9]{2,}$")
        return self.peers.any(pc.any(found).as_py())

    def numbers(self, way_out: str = "") -> Floats:
        """NaN where a cell is missing. `way_out` ends the message about a stray word."""
        if (numbers := self._plain()) is None:
            numbers = self._written_numbers(way_out)
        if np.isinf(numbers).any():
            self.refuse(
                int(np.argmax(np.isinf(numbers))),
                "is not a finite number. Correct it, or add it to data.missing.",
            )
        for marker in words(self._reading.missing):
            with suppress(ValueError):  # -999 also means -999.0
                numbers = np.where(numbers == float(marker), np.nan, numbers)
        return numbers

    def names(self) -> Names:
        """The distinct values in natural order. "1" and "1.0" are one name."""
        return self._named(plain_name, self._no_name)

    def written_names(self) -> Names:
        """The same with "1.0" and "NA" as they stand. Only the user's markers mean a blank."""
        return self._named(tidy, ["", *words(self._reading.missing)])

    def _named(self, spelling: Callable[[str], str], blanks: list[str]) -> Names:
        spelt = [spelling(cell) for cell in self._distinct.to_pylist()]
        names = sorted(self.peers.union(spelt).difference(blanks), key=natural_order)
        places = {name: place for place, name in enumerate(names)}
        return Names(np.array([places.get(name, -1) for name in spelt])[self._codes], names)

    def variety(self) -> tuple[int, int]:
        """How many different values the column has, and in how many cells."""
        present = self._present(self._no_name)
        cells = self._cells_with(present)
        return min(self._values_with(present), cells), cells

    def _cells_with(self, chosen: Array) -> int:
        """How many cells have one of some distinct values."""
        return self.peers.sum(int(self._counts[chosen].sum()))

    def _values_with(self, chosen: Array) -> int:
        return self.peers.count_distinct(self._distinct.filter(chosen))

    def _has_names(self) -> bool:
        return self.peers.any(self._present(self._no_name).any())

    def _plain(self) -> Floats | None:
        """No `cached_property` may wait for peers: in Python 3.11 all columns share its lock."""
        return self._cast if self.peers.all(self._cast is not None) else None

    @cached_property
    def _cast(self) -> Floats | None:
        """The quick way, for the numbers that programs write."""
        marks = {self._reading.decimal or origin.marks[0] for origin in self._cells.origins}
        if marks == {"."}:
            with suppress(pa.ArrowInvalid):
                for text in (self._text[:100], self._text):  # a cast that fails is slow
                    missing = pc.is_in(text, pa.array(self._no_number))
                    numbers = pc.if_else(missing, None, text).cast(pa.float64())
                return np.asarray(numbers.to_numpy())
        return None

    @cached_property
    def _dictionary(self) -> pa.DictionaryArray:
        return self._text.cast(pa.large_string()).combine_chunks().dictionary_encode()

    @property
    def _distinct(self) -> pa.Array:
        return self._dictionary.dictionary

    @cached_property
    def _codes(self) -> Indices:
        return np.asarray(self._dictionary.indices)

    @cached_property
    def _counts(self) -> Indices:
        return np.bincount(self._codes)

    @cached_property
    def _fits(self) -> dict[str, Array]:
        present = self._present(self._no_number)
        return {mark: self._match(pattern) & present for mark, pattern in notation.NUMBER.items()}

    def _match(self, pattern: str) -> Array:
        return np.asarray(pc.match_substring_regex(self._distinct, pattern))

    def _present(self, markers: list[str]) -> Array:
        return ~np.asarray(pc.is_in(self._distinct, pa.array(markers, pa.large_string())))

    def _prevails(self, chosen: Array) -> bool:
        present = self._present(self._no_number)
        if not (cells := self._cells_with(present)):
            return not self._has_names()
        most = 2 * self._cells_with(chosen & present) >= cells
        return most or self._values_with(chosen) > max(FEW, self._values_with(present) / 2)

    def _refuse_first(self, rows: Array, cause: str) -> None:
        if rows.any():
            self.refuse(int(np.argmax(rows)), cause)

    def _written_numbers(self, way_out: str) -> Floats:
        present, codes, fits = self._present(self._no_number), self._codes, self._fits
        self._refuse_first(
            (present & ~fits["."] & ~fits[","])[codes],
            f"is not a number. Correct it, or add it to data.missing{way_out}.",
        )
        self._check_units(present)
        comma = self._has_decimal_comma()
        numbers = np.full(len(codes), np.nan)
        for mark, grouping, rows in ((".", ",", ~comma), (",", ".", comma)):
            if rows.any():
                self._refuse_first(
                    rows & (present & ~fits[mark])[codes],
                    f'is not a number with the decimal mark "{mark}". Write all the numbers in '
                    "one way, and name that mark in data.decimal.",
                )
                text = pc.if_else(fits[mark], self._distinct, None)
                noise = f"[{grouping}{notation.SPACES}{notation.CURRENCIES}%+]"
                text = pc.replace_substring_regex(text, noise, "")
                text = pc.replace_substring(pc.replace_substring(text, "−", "-"), mark, ".")
                values = np.asarray(text.cast(pa.float64())) / np.where(self._match("%"), 100, 1)
                numbers[rows] = values[codes[rows]]
        return numbers

    def _check_units(self, present: Array) -> None:
        """5 beside 5% could mean either, and dollars are not euros."""
        if not self.peers.any(self._match(f"[%{notation.CURRENCIES}]").any()):
            return
        priced = self._match(f"[{notation.CURRENCIES}]")
        for symbol in "%" + notation.CURRENCIES:
            has = self._match(f"[{symbol}]") & present
            if self.peers.any(has.any()):
                others = present & ~has & (priced | (symbol == "%"))
                self._refuse_first(
                    others[self._codes],
                    f'is among values in "{symbol}". Write the whole column in one unit.',
                )

    def _has_decimal_comma(self) -> Array:
        """For each row. A file's own cells in this column decide, or else its other columns."""
        cells, codes = self._cells, self._codes
        if self._reading.decimal is not None:
            return np.full(len(cells), self._reading.decimal == ",")

        def per_file(chosen: Array) -> Array:
            return np.bincount(cells.files[chosen[codes]], minlength=len(cells.origins))

        point, comma = self._fits["."], self._fits[","]
        points, commas = per_file(point & ~comma), per_file(comma & ~point)
        marks = np.where(commas > points, ",", np.where(points, ".", ""))
        for place, symbol in enumerate(".,"):
            either = point & comma & self._match(f"[{symbol}]")
            assumed = np.array([origin.marks[place] for origin in cells.origins])
            marks = np.where((marks == "") & (per_file(either) > 0), assumed, marks)
            self._refuse_first(
                either[codes] & (marks == "")[cells.files],
                f'is ambiguous: "{symbol}" may mark decimals or thousands. '
                'Set data.decimal to "." or ",".',
            )
        return np.asarray(marks == ",")[cells.files]


def plain_name(cell: str) -> str:
    name = tidy(cell)
    if whole := _WHOLE.fullmatch(name):
        return whole[1]
    return name.capitalize() if name.lower() in ("true", "false") else name
