"""Finds the columns of a table that is aligned with spaces, whose cells may be blank or words."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from fedepo.data.limits import LIMITS
from fedepo.data.tables.cells import Row
from fedepo.data.tables.grid import HEAD_ROWS

_RULE = re.compile(r"(?=.*[-=]{3})[-=|:+\s]*")
_WORD = re.compile(r"\S")


def without_rules(lines: Iterable[str]) -> Iterator[str]:
    """With an empty line for each line of dashes, as is drawn below a header."""
    return ("\n" if _RULE.fullmatch(line) else line for line in lines)


def aligned_rows(
    lines: Callable[[], Iterable[str]], start: int, header: Sequence[str] | None
) -> Callable[[], Iterator[Row]] | None:
    """The rows, if they are aligned from line `start`, which has the names unless `header` has."""

    def table() -> Iterator[str]:
        return filter(None, map(str.rstrip, islice(without_rules(lines()), start - 1, None)))

    head = list(islice(table(), HEAD_ROWS))
    padded = any("  " in line or line.startswith(" ") for line in head)
    if not padded or any("\t" in line or ' "' in f" {line}" for line in head):
        return None
    spans = _spans(table())
    if len(spans) > LIMITS["columns"]:
        return None
    if header is None:
        spans = _joined(spans, head[0], _spans(islice(table(), 1, None)), head[1:])
    elif len(spans) != len(header):  # then one space is inside a cell
        spans = _spans(re.sub(r"(?<=\S) (?=\S)", "_", line) for line in table())
    if header and len(spans) != len(header):
        return None
    if any(_are_two_columns([line[span].strip() for line in head]) for span in spans):
        return None

    def rows() -> Iterator[Row]:
        for number, line in enumerate(without_rules(lines()), 1):
            yield number, [line] if number < start else [line[span].strip() for span in spans]

    return rows


def _spans(lines: Iterable[str]) -> list[slice]:
    """The stretches between the positions at which every line is blank."""
    used = 0
    for line in lines:
        used |= int(re.sub(r"\s", "0", _WORD.sub("1", line))[::-1], 2)
    return [slice(*found.span()) for found in re.finditer("1+", f"{used:b}"[::-1])]


def _joined(spans: list[slice], names: str, filled: list[slice], head: list[str]) -> list[slice]:
    """A word of a name with no values below, or of values with no name, joins its neighbour."""
    starts = {span.start for span in filled}
    joined: list[slice] = []
    carried = False
    for span, following in zip(spans, [*spans[1:], None], strict=True):
        whole = names[span].strip() and not starts.isdisjoint(range(span.start, span.stop))
        row_numbers = not joined and all(line[span].strip().isdigit() for line in head)
        loose = not (whole or row_numbers)
        leads = loose and following is not None and following.start == span.stop + 1
        if carried or (loose and not leads and joined and joined[-1].stop + 1 == span.start):
            joined[-1] = slice(joined[-1].start, span.stop)
        else:
            joined.append(span)
        carried = leads
    return joined


def _are_two_columns(cells: list[str]) -> bool:
    """As where one long value has filled the gap between them, or nothing was aligned."""
    words = [len(cell.split()) for cell in cells]
    parallel = words[0] > 1 and words[1:].count(words[0]) > 0.9 * len(words[1:])
    return parallel or any("  " in cell for cell in cells)
