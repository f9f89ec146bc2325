"""The tables of a comparison."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fedepo.report import wording
from fedepo.report.table import Cell, Line, Table
from fedepo.report.wording import MISSING, assignments, count, number, percent, rough, whole
from fedepo.studies.leaderboard import DEFAULT_TARGET_GAP, OBJECTIVE, Leaderboard, Row

_MOST_CLIENT_COLUMNS = 8


class Column(NamedTuple):
    metric: str
    heading: str
    form: Callable[[float | None, float | None], str]


def league(board: Leaderboard, brief: bool = False) -> Table:
    """The main table. A `brief` one fits a terminal."""
    study = board.study
    loss = "Worst weighted training loss" if is_weighted(board) else "Worst training loss"
    columns = [Column(OBJECTIVE, loss, number)]
    if not brief:
        columns.append(Column("gap", "Gap to optimum, at most", rough))
    if not board.ranking("test_worst_accuracy"):
        columns.append(Column("train_mean_loss", "Mean training loss", number))
        columns.append(Column("test_worst_loss", "Worst test loss", number))
    else:
        if not (brief and has_tenth(board)):
            columns.append(Column("test_worst_accuracy", "Worst test accuracy, %", percent))
        if has_tenth(board):
            heading = "Worst-10 % test accuracy, %"
            columns.append(Column("test_worst_10_percent_accuracy", heading, percent))
        columns.append(Column("test_mean_accuracy", "Mean test accuracy, %", percent))
    columns.append(Column("rounds_to_target", "Rounds to target", whole))
    seeds = len(study["seeds"])
    spread = f"Means over {seeds} seeds ± 95 % intervals" if seeds > 1 else "One seed, no intervals"
    sentences = [
        f"{spread}, after at most {count(study['scenario']['rounds'], 'round')}.",
        "Bold: the best, and those that tie with it when compared seed by seed.",
        target_sentence(board),
        tuning_sentence(board),
    ]
    return _table(board, "League table", columns, " ".join(sentences), everyone=True)


def details(board: Leaderboard) -> list[Table]:
    """Fairness on the training and the test rows, and the cost of reaching the target."""
    tables = []
    for split, title, caption in (
        ("train", "training", "Losses are unweighted, and include the L2 term."),
        ("test", "test", "Losses are unweighted, and without the L2 term."),
    ):
        losses = [
            Column(f"{split}_worst_loss", "Worst loss", number),
            Column(f"{split}_mean_loss", "Mean loss", number),
            Column(f"{split}_loss_variance", "Variance", rough),
            Column(f"{split}_loss_gini", "Gini", wording.share),
        ]
        accuracies = [
            Column(f"{split}_worst_accuracy", "Worst, %", percent),
            Column(f"{split}_worst_10_percent_accuracy", "Worst-10 % mean, %", percent),
            Column(f"{split}_mean_accuracy", "Mean, %", percent),
            Column(f"{split}_accuracy_variance", "Variance", rough),
            Column(f"{split}_accuracy_gini", "Gini", wording.share),
        ]
        each = "Each client counts once."
        tables.append(_table(board, f"Clients' {title} loss", losses, f"{each} {caption}"))
        tables.append(_table(board, f"Clients' {title} accuracy", accuracies, each))
    costs = [
        Column("rounds_to_target", "Rounds", whole),
        Column("gradient_steps_to_target", "Local gradient steps", whole),
        Column("bytes_to_target", "Bytes", wording.size),
        Column("seconds_to_target", "Seconds", wording.duration),
        Column("seconds", "Seconds, whole run", wording.duration),
    ]
    caption = f"{target_sentence(board)} Tuning is not counted. {timing_sentence(board)}"
    tables.append(_table(board, "Cost of reaching the target", costs, caption))
    return [table for table in tables if len(table.headings) > 1]


def hardest_clients(board: Leaderboard) -> Table:
    """Every algorithm on the clients that the leader serves worst. Needs a ranked row."""
    rows = board.ranking()
    clients = rows[0].outcomes[0].clients
    field, what, form = next(
        choice
        for choice in (
            ("test_accuracy", "Test accuracy in percent", percent),
            ("test_loss", "Test loss", number),
            ("train_loss", "Training loss", number),
        )
        if any(getattr(client, choice[0]) is not None for client in clients)
    )
    having = [k for k, client in enumerate(clients) if getattr(client, field) is not None]
    having.sort(key=lambda k: getattr(clients[k], field), reverse=field != "test_accuracy")
    shown = having[:_MOST_CLIENT_COLUMNS]
    which = "each client" if len(shown) == len(clients) else f"{len(shown)} of the clients"
    return Table(
        "Client by client",
        ["Algorithm", *(clients[k].name for k in shown)],
        [
            Line(row.label, [Cell(form(getattr(row.outcomes[0].clients[k], field))) for k in shown])
            for row in rows
        ],
        f"{what} of {which} on seed {board.study['seeds'][0]}, starting with the worst off "
        f"under {rows[0].label}. clients.csv has every client and seed.",
    )


def settings(board: Leaderboard) -> Table:
    lines = []
    for row in board.rows:
        candidate = board.study["algorithms"][row.label]
        space = candidate["search"]
        points = [outcome.point for outcome in row.outcomes if outcome.point]
        chosen = []
        for field, (low, high) in space.items() if points else ():
            values = list(dict.fromkeys(point[field] for point in points))
            ends = [f"{value:g}{'†' * _is_end(value, low, high)}" for value in values]
            chosen.append(f"{field} = {' / '.join(ends)}")
        searched = [f"{field} {low:g} to {high:g}" for field, (low, high) in space.items()]
        texts = (
            ", ".join(chosen),
            ", ".join(searched) or "untuned",
            assignments(candidate["fixed"]),
        )
        lines.append(Line(row.label, [Cell(text or MISSING) for text in texts]))
    caption = (
        "Every other setting has its default. † An end of the range: a wider one may do better."
    )
    return Table("Settings", ["Algorithm", "Chosen", "Searched", "Fixed"], lines, caption, True)


def at_an_end(board: Leaderboard, row: Row) -> bool:
    """Whether a chosen value is an end of the range that was searched."""
    space = board.study["algorithms"][row.label]["search"]
    return any(
        _is_end(value, *space[field]) for run in row.outcomes for field, value in run.point.items()
    )


def is_weighted(board: Leaderboard) -> bool:
    return "preference" in board.study["scenario"]


def has_tenth(board: Leaderboard) -> bool:
    """Up to ten clients, the worst tenth is the worst client."""
    return len(board.study["clients"]) > 10


def target_sentence(board: Leaderboard) -> str:
    comparison = board.study["scenario"]["compare"]
    loss = "worst weighted training loss" if is_weighted(board) else "worst training loss"
    if "target_loss" in comparison:
        return f"The target is a {loss} of {comparison['target_loss']:g}."
    share = 100 * comparison.get("target_gap", DEFAULT_TARGET_GAP)
    return f"The target is a {loss} within {share:g} % of the best final one on the same seed."


def tuning_sentence(board: Leaderboard) -> str:
    study = board.study
    comparison = study["scenario"]["compare"]
    if not any(candidate["search"] for candidate in study["algorithms"].values()):
        return "No algorithm was tuned."
    judge = "the worst training loss"
    if study["validation"]:
        worst = "worst-10 %" if has_tenth(board) else "worst"
        judge = (
            f"the {worst} loss on {100 * study['validation']:g} % of the training rows, held out"
        )
    where = "on each seed" if comparison["tune_each_seed"] else f"on seed {study['seeds'][0]}"
    grid = count(comparison["grid_size"], "setting")
    return f"Each tuned algorithm had a grid of {grid}, judged {where} by {judge}."


def timing_sentence(board: Leaderboard) -> str:
    local = board.study["scenario"]["engine"]["backend"] == "local"
    how = "one trial after another" if local else "with trials running side by side"
    return f"Seconds were measured {how}, evaluation included: take them as rough."


def _table(
    board: Leaderboard,
    title: str,
    columns: Sequence[Column],
    caption: str,
    everyone: bool = False,
) -> Table:
    columns = [
        column
        for column in columns
        if board.ranking(column.metric) or _is_to_target(column) or column.metric == OBJECTIVE
    ]
    leaders = [[row.label for row in board.leaders(column.metric)] for column in columns]
    lines = []
    for row in board.rows if everyone else board.ranking():
        untuned = everyone and not board.study["algorithms"][row.label]["search"]
        name = row.label + " (untuned)" * untuned
        cells = [
            Cell(_text(row, column), row.label in best)
            for column, best in zip(columns, leaders, strict=True)
        ]
        lines.append(Line(name, remark=row.status) if row.setbacks else Line(name, cells))
    return Table(title, ["Algorithm", *(column.heading for column in columns)], lines, caption)


def _text(row: Row, column: Column) -> str:
    if estimate := row.estimate(column.metric):
        return column.form(*estimate)
    if not _is_to_target(column):
        return MISSING
    reached = sum(metrics[column.metric] is not None for metrics in row.metrics)
    return f"on {reached} of {len(row.metrics)} seeds" if reached else "not reached"


def _is_end(value: float, low: float, high: float) -> bool:
    """Grid values are rounded to three digits."""
    return not 1.005 * low < value < high / 1.005


def _is_to_target(column: Column) -> bool:
    return column.metric.endswith("_to_target")
