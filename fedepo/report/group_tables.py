"""The tables that only groups have: their rates of two classes, and where their rows lie."""

from collections import Counter
from collections.abc import Mapping, Sequence

from fedepo.engine.records import ClientResult
from fedepo.report.measures import rates_in
from fedepo.report.table import Cell, Line, Table
from fedepo.report.wording import percent, whole
from fedepo.splits import SPLITS

_MOST_CLIENTS, _MOST_GROUPS = 16, 10


def rates_table(groups: Sequence[ClientResult], classes: Sequence[str] | None) -> list[Table]:
    """Worst first, as given. There is none unless there are two classes."""
    columns = [(rate, split) for rate in rates_in(groups) for split in rate.splits(groups)]
    if not columns:
        return []
    headings = [f"{SPLITS[s].capitalize()} {x.name.replace('-', ' ')}, %" for x, s in columns]
    lines = [
        Line(group.name, [Cell(percent(rate.of(group, split))) for rate, split in columns])
        for group in groups
    ]
    caption = (
        f"Worst in training first. The share of rows that are predicted as "
        f"{f'“{classes[1]}”' if classes else 'class 1'}: of all the group's rows, of those that "
        "are of this class, and of those that are not. A rate with no such rows is not defined."
    )
    return [Table("Rates by group", ["Group", *headings], lines, caption)]


def counts_table(cells: Sequence[tuple[str, str, int]]) -> Table:
    """Clients × groups. The smallest of many are summed, so the table's size has a limit."""
    of_clients, of_groups = Counter[str](), Counter[str]()
    for client, group, rows in cells:
        of_clients[client] += rows
        of_groups[group] += rows
    clients, row_of = _largest(of_clients, _MOST_CLIENTS, "clients")
    groups, column_of = _largest(of_groups, _MOST_GROUPS, "groups")
    counts = [[0] * len(groups) for _ in clients]
    for client, group, rows in cells:
        counts[row_of.get(client, -1)][column_of.get(group, -1)] += rows
    counts.append([sum(column) for column in zip(*counts, strict=True)])
    lines = [
        Line(name, [Cell(whole(rows)) for rows in (*own, sum(own))])
        for name, own in zip([*clients, "All clients"], counts, strict=True)
    ]
    caption = "Largest first."
    if len(clients) < len(of_clients) or len(groups) < len(of_groups):
        caption += ' "cells" in summary.json has every count.'
    headings = ["Client", *groups, "All groups"]
    return Table("Training rows by client and group", headings, lines, caption)


def _largest(sizes: Counter[str], most: int, plural: str) -> tuple[list[str], Mapping[str, int]]:
    """The headings, of which the last may stand for the rest; and the places of those named."""
    named = [name for name, _ in sizes.most_common(most - (len(sizes) > most))]
    rest = [f"{len(sizes) - len(named):,} other {plural}"] * (len(sizes) > most)
    return [*named, *rest], {name: place for place, name in enumerate(named)}
