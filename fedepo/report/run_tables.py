"""The tables of one run: each client's or group's figures, and their summaries."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fedepo.engine.records import ClientResult
from fedepo.metrics.fairness import LEVELS, fairness, summary_key
from fedepo.report.measures import ACCURACY, LOSS, MEAN, SPREAD_FORMS, WORST, WORST_TENTH, Measure
from fedepo.report.table import Cell, Line, Table
from fedepo.report.wording import number, share, whole
from fedepo.splits import SPLITS, TRAIN

_LEVELS = {WORST: "Worst", WORST_TENTH: "Worst-10 %", MEAN: "Mean"}


class _Column(NamedTuple):
    heading: str
    values: Sequence[float | None]
    form: Callable[[float | None], str]


def client_tables(
    clients: Sequence[ClientResult],
    metrics: Sequence[Measure],
    unit: str,
    named: bool,
    weight: str | None,
) -> list[Table]:
    """One for the loss and the accuracy, and one for any other metrics. Worst first, as given.

    `weight` heads the column of dual weights, if there is to be one. With `named`, every title
    says whether it is of clients or of groups.
    """

    def column(measure: Measure, split: str) -> _Column:
        heading = f"{SPLITS[split].capitalize()} {measure.name}{measure.unit}"
        return _Column(heading, [measure.of(client, split) for client in clients], measure.form)

    given = [
        _Column("Rows", [client.train_size for client in clients], whole),
        _Column("Preference", [client.preference for client in clients], number),
    ]
    columns = [each for each in given if any(value != 1 for value in each.values)]
    for split in SPLITS:
        columns.append(column(LOSS, split))
        if split == TRAIN and weight:
            columns.append(_Column(weight, [client.weight for client in clients], share))
        columns.append(column(ACCURACY, split))
    names = [client.name for client in clients]
    order = "Worst in training first."
    caption = f"{order} Training losses include the L2 term, if any; the others do not."
    tables = [_table(f"{unit.title()}s", unit.title(), names, columns, caption)]
    if others := [metric for metric in metrics if metric != ACCURACY]:
        columns = [column(metric, split) for metric in others for split in SPLITS]
        title = "Metrics" + f" by {unit}" * named
        tables.append(_table(title, unit.title(), names, columns, f"{order} {_directions(others)}"))
    return [table for table in tables if len(table.headings) > 1]


def fairness_tables(
    clients: Sequence[ClientResult], metrics: Sequence[Measure], unit: str, named: bool
) -> list[Table]:
    """In the same two parts."""
    found = fairness([client.metrics for client in clients], dict(metrics))

    def values(summary: str, rows: Sequence[tuple[Measure, str]]) -> list[float | None]:
        return [found[split][summary_key(summary, measure.name)] for measure, split in rows]

    splits, columns, each = LOSS.splits(clients), [], f"Each {unit} counts once."
    title = "Fairness" + f" to {unit}s" * named
    for measure, levels in ((LOSS, (WORST, MEAN)), (ACCURACY, LEVELS)):
        rows = [(measure, split) for split in splits]
        for level in levels:
            heading = f"{_LEVELS[level]} {measure.name}{measure.unit}"
            columns.append(_Column(heading, values(level, rows), measure.form))
        for spread, (word, form) in SPREAD_FORMS.items():
            columns.append(_Column(f"{measure.title} {word}", values(spread, rows), form))
    tables = [_table(title, "Data", [SPLITS[s].capitalize() for s in splits], columns, each)]

    others = [metric for metric in metrics if metric != ACCURACY]
    rows = [(metric, split) for metric in others for split in metric.splits(clients)]
    columns = [
        *(_Column(word, values(level, rows), number) for level, word in _LEVELS.items()),
        *(_Column(word.title(), values(x, rows), form) for x, (word, form) in SPREAD_FORMS.items()),
    ]
    names = [f"{SPLITS[split].capitalize()} {metric.name}" for metric, split in rows]
    tables.append(_table(f"{title} by metric", "Metric", names, columns, each))
    return [table for table in tables if table.lines]


def _directions(metrics: Sequence[Measure]) -> str:
    sentences = []
    for word, higher in (("Higher", True), ("Lower", False)):
        if names := [each.name for each in metrics if each.higher_is_better == higher]:
            sentences.append(f"{word} is better: {', '.join(names)}.")
    return " ".join(sentences)


def _table(
    title: str, corner: str, names: Sequence[str], columns: Sequence[_Column], caption: str
) -> Table:
    columns = [each for each in columns if any(value is not None for value in each.values)]
    lines = [
        Line(name, [Cell(each.form(each.values[row])) for each in columns])
        for row, name in enumerate(names)
    ]
    return Table(title, [corner, *(each.heading for each in columns)], lines, caption)
