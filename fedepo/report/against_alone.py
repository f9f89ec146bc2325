"""Whether a client gains from joining: its test figures against those of its own model."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fedepo.engine.records import ClientResult
from fedepo.report.measures import Measure
from fedepo.report.method import in_order, leading_figure, row_name
from fedepo.report.table import Cell, Line, Table
from fedepo.report.wording import MISSING, count, series
from fedepo.splits import TEST
from fedepo.studies.leaderboard import Leaderboard, Row
from fedepo.studies.references import ALONE
from fedepo.studies.statistics import NEGLIGIBLE
from fedepo.studies.trial import Outcome


class Standing(NamedTuple):
    """The clients' names on one seed. The worse start with the one that loses most."""

    better: Sequence[str]
    level: Sequence[str]
    worse: Sequence[str]


def alone_runs(board: Leaderboard) -> Sequence[Outcome]:
    """By seed. Empty without reference rows."""
    return next((row.outcomes for row in board.references if row.label == ALONE), ())


def gain(measure: Measure, joined: ClientResult, alone: ClientResult | None) -> float | None:
    """Above zero where the client is better off for joining."""
    value, own = measure.of(joined, TEST), measure.of(alone, TEST) if alone else None
    if value is None or own is None:
        return None
    return value - own if measure.higher_is_better else own - value


def standings(board: Leaderboard, row: Row) -> list[Standing]:
    """By seed. Empty unless this row and the clients alone finished on every one."""
    figure, alone = leading_figure(board, "client"), alone_runs(board)
    if not (figure and alone) or row.label == ALONE or row.setbacks:
        return []
    if not all(run.finished for run in alone):
        return []
    return [_standing(figure.measure, *runs) for runs in zip(row.outcomes, alone, strict=True)]


def mean_counts(found: Sequence[Standing]) -> list[float]:
    """How many do better, are level and do worse."""
    return [sum(map(len, names)) / len(found) for names in zip(*found, strict=True)]


def sentences(board: Leaderboard) -> Iterator[str]:
    """About the first row of the league table."""
    leader, figure = in_order(board)[0], leading_figure(board, "client")
    if not (figure and (found := standings(board, leader))):
        return
    better, level, worse = mean_counts(found)
    clients = f"{_amount(better + level + worse)} client{'s' * (better + level + worse != 1)}"
    average = f", on average over the {count(len(found), 'seed')}" * (len(found) > 1)
    yield (
        f"Under {leader.label}, test {figure.measure.name} is better than alone for "
        f"{_amount(better)} of {clients} and worse for {_amount(worse)}{average}."
        + f" Worse off: {_worse_off(found)}."
        * bool(worse)
    )


def tables(board: Leaderboard) -> list[Table]:
    """One, if there is anything to set against the clients alone."""
    lines = []
    for row in (*in_order(board), *board.references):
        if found := standings(board, row):
            texts = [*map(_amount, mean_counts(found)), _worse_off(found)]
            reference = board.is_reference(row)
            lines.append(Line(row_name(board, row), list(map(Cell, texts)), reference=reference))
    if not (lines and (figure := leading_figure(board, "client"))):
        return []
    caption = (
        f"The number of clients whose test {figure.measure.name} is better than that of their own "
        "model, within 0.1 % of it, or worse. With few test rows, a small difference is chance."
    )
    if len(board.study["seeds"]) > 1:
        caption += " Counts are means over the seeds."
        if "partition" in board.study["scenario"]:
            caption += " Where the seed draws the partition, a name is another client on each."
    headings = ["Algorithm", "Better", "Level", "Worse", "Worse off"]
    caption += " clients.csv has each client's gain."
    return [Table("Against training alone", headings, lines, caption, prose=True)]


def _standing(measure: Measure, joined: Outcome, alone: Outcome) -> Standing:
    gains = sorted(
        (change, NEGLIGIBLE * abs(measure.of(own, TEST) or 0), client.name)
        for client, own in zip(joined.clients, alone.clients, strict=True)
        if (change := gain(measure, client, own)) is not None
    )
    return Standing(
        better=[name for change, least, name in gains if change > least],
        level=[name for change, least, name in gains if abs(change) <= least],
        worse=[name for change, least, name in gains if change < -least],
    )


def _worse_off(found: Sequence[Standing]) -> str:
    seeds = Counter(name for each in found for name in each.worse).most_common()
    names = [
        f"“{name}”" + f" ({on} of {len(found)} seeds)" * (len(found) > 1) for name, on in seeds
    ]
    return series(names) if names else MISSING


def _amount(clients: float) -> str:
    return f"{clients:,.1f}".removesuffix(".0")
