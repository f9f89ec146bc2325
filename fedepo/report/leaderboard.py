"""The tables of a comparison."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

from fedepo.report import wording
from fedepo.report.measures import (
    ACCURACY,
    LOSS,
    MEAN,
    SPREAD_FORMS,
    WORST,
    WORST_TENTH,
    metrics_in,
)
from fedepo.report.method import (
    Statistic,
    criterion,
    has_tenth,
    in_order,
    leading_figure,
    objective,
    row_name,
    target_sentence,
    timing_sentence,
    tuning_sentence,
)
from fedepo.report.table import Cell, Line, Table
from fedepo.report.wording import MISSING, assignments, count, number, rough, sentence_case, whole
from fedepo.splits import SPLITS, TEST, TRAIN, VALIDATION
from fedepo.studies.leaderboard import COSTS, OBJECTIVE, Leaderboard, Row

_MOST_CLIENT_COLUMNS = 8
_MOST_LEAGUE_COLUMNS = 6


class Column(NamedTuple):
    metric: str
    heading: str
    form: Callable[[float | None, float | None], str]


def league(board: Leaderboard, brief: bool = False) -> Table:
    """The main table. A `brief` one fits a terminal."""
    study, figure = board.study, leading_figure(board, board.unit)
    seeds = len(study["seeds"])
    spread = f"Means over {seeds} seeds ± 95 % intervals" if seeds > 1 else "One seed, no intervals"
    sentences = [
        f"{spread}, after at most {count(study['scenario']['rounds'], 'round')}.",
        *([f"In order of {figure.words(board)}."] if figure else []),
        "Bold: the best, and those that tie with it when compared seed by seed.",
        target_sentence(board),
        tuning_sentence(board),
    ]
    if board.references:
        sentences.append(
            "The references are not ranked: pooled is one model on everybody's rows, and alone "
            "is each client's own model on its own rows."
        )
    return _table(
        board, "League table", _league_columns(board, brief), " ".join(sentences), everyone=True
    )


def _league_columns(board: Leaderboard, brief: bool) -> list[Column]:
    def columns(statistics: Sequence[Statistic]) -> list[Column]:
        return [
            Column(x.key, sentence_case(x.words(board)) + x.measure.unit, x.measure.form)
            for x in statistics
        ]

    ranked, unit = criterion(board), board.unit
    leading = dict.fromkeys(filter(None, [leading_figure(board, unit), ranked]))
    first = [each for figure in leading for each in _levels(board, figure, brief)]
    rest = [] if first else _without_test_rows(board, brief)
    main = first[0] if first else rest[-1]
    training, speed = [], []
    if not board.generalizes:
        training = [Column(OBJECTIVE, sentence_case(objective(board)), number)]
        if not brief and board.ranking("gap"):
            training.append(Column("gap", "Gap to optimum, at most", rough))
        speed = [Column("rounds_to_target", "Rounds to target", whole)]
    rest += beside(board)
    room = 0 if brief else max(0, _MOST_LEAGUE_COLUMNS - len([*first, *rest, *training, *speed]))
    others = [x for x in metrics_in(board.study) if x != main.measure]
    rest += [Statistic(each, main.split, WORST_TENTH, unit) for each in others[:room]]
    tested = [each for each in (*first, *rest) if each.split == TEST]
    first, rest = ([each for each in part if each.split != TEST] for part in (first, rest))
    return [*columns([*tested, *first]), *training, *columns(rest), *speed]


def _without_test_rows(board: Leaderboard, brief: bool) -> list[Statistic]:
    """What follows the training objective in their place."""
    accuracy = Statistic(ACCURACY, VALIDATION, WORST_TENTH, board.unit)
    if board.ranking(accuracy.key):
        return _levels(board, accuracy, brief)
    worst = [Statistic(LOSS, split, WORST, board.unit) for split in _held_out(board, board.unit)]
    return [Statistic(LOSS, TRAIN, MEAN, board.unit), *worst]


def _levels(board: Leaderboard, figure: Statistic, brief: bool) -> list[Statistic]:
    """The figure, the single worst where that is another, and the mean."""
    apart = figure.level != WORST and has_tenth(board, figure.unit) and not brief
    return [figure._replace(level=level) for level in (figure.level, *[WORST] * apart, MEAN)]


def beside(board: Leaderboard) -> list[Statistic]:
    """The worst of the groups where the clients were optimised, and the reverse."""
    ranked, figures = criterion(board), []
    for unit in board.units[1:]:
        held_out = _held_out(board, unit)
        choices = [Statistic(ranked.measure, ranked.split, WORST_TENTH, unit)] if ranked else []
        choices += [Statistic(ACCURACY, split, WORST_TENTH, unit) for split in held_out]
        choices += [Statistic(LOSS, split, WORST_TENTH, unit) for split in (*held_out, TRAIN)]
        if len(board.study[f"{unit}s"]) > 1:
            figures += [each for each in choices if board.ranking(each.key)][:1]
    return figures


def _held_out(board: Leaderboard, unit: str) -> list[str]:
    return [split for split in (TEST, VALIDATION) if board.ranking(LOSS.key(split, WORST, unit))]


def details(board: Leaderboard) -> list[Table]:
    """Fairness by split and metric, and the cost of reaching the target."""
    tables = []
    for unit, (split, word) in product(board.units, reversed(SPLITS.items())):
        for measure in (LOSS, *metrics_in(board.study)):
            levels = {WORST: "Worst", WORST_TENTH: "Worst-10 % mean", MEAN: "Mean"}
            caption = f"Each {unit} counts once."
            if measure == LOSS:
                levels = {WORST: "Worst loss", MEAN: "Mean loss"}
                term = "include" if split == TRAIN else "without"
                caption += f" Losses are unweighted, and {term} the L2 term."
            elif measure != ACCURACY:
                caption += f" {'Higher' if measure.higher_is_better else 'Lower'} is better."
            columns = [
                *(
                    Column(measure.key(split, level, unit), heading + measure.unit, measure.form)
                    for level, heading in levels.items()
                ),
                *(
                    Column(measure.key(split, spread, unit), name.title(), form)
                    for spread, (name, form) in SPREAD_FORMS.items()
                ),
            ]
            tables.append(
                _table(board, f"{unit.title()}s' {word} {measure.name}", columns, caption)
            )
    costs = [
        Column("rounds_to_target", "Rounds", whole),
        Column("gradient_steps_to_target", "Local gradient steps", whole),
        Column("bytes_to_target", "Bytes", wording.size),
        Column("seconds_to_target", "Seconds", wording.duration),
        Column("seconds", "Seconds, whole run", wording.duration),
    ]
    caption = f"{target_sentence(board)} Tuning is not counted. {timing_sentence(board)}"
    if not board.generalizes:
        tables.append(_table(board, "Cost of reaching the target", costs, caption))
    return [table for table in tables if len(table.headings) > 1]


def hardest(board: Leaderboard, unit: str) -> Table:
    """Every algorithm on the clients or groups that the leader serves worst. Needs a ranked row."""
    rows = [row for row in in_order(board) if row.values(board.criterion)]
    rows += [row for row in board.references if not row.setbacks and row.outcomes[0].of(unit)]
    clients = rows[0].outcomes[0].of(unit)
    choices = [
        (measure, split)
        for split in (TEST, VALIDATION, TRAIN)
        for measure in (*(metrics_in(board.study) if split != TRAIN else ()), LOSS)
        if split in measure.splits(clients)
    ]
    ranked = criterion(board)
    measure, split = (
        ranked[:2] if ranked and ranked.split in ranked.measure.splits(clients) else choices[0]
    )
    places = {client.name: place for place, client in enumerate(clients)}
    shown = [places[each.name] for each in measure.worst_first(clients, split)]
    shown = shown[:_MOST_CLIENT_COLUMNS]
    which = f"each {unit}" if len(shown) == len(clients) else f"{len(shown)} of the {unit}s"
    what = f"{SPLITS[split].capitalize()} {measure.name}{' in percent' * measure.in_percent}"
    return Table(
        f"{unit.title()} by {unit}",
        ["Algorithm", *(clients[k].name for k in shown)],
        [
            Line(
                row_name(board, row),
                [Cell(measure.form(measure.of(row.outcomes[0].of(unit)[k], split))) for k in shown],
                reference=board.is_reference(row),
            )
            for row in rows
        ],
        f"{what} of {which} on seed {board.study['seeds'][0]}, starting with the worst off "
        f"under {rows[0].label}. {unit}s.csv has every {unit} and seed.",
    )


def settings(board: Leaderboard) -> Table:
    lines = []
    for row in in_order(board):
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
    if everyone and not columns:  # a row's remark needs a column to stand in
        columns = [Column(board.criterion, "Result", number)]
    leaders = [[row.label for row in board.leaders(column.metric)] for column in columns]
    lines = []
    for row in (row for row in in_order(board) if everyone or not row.setbacks):
        untuned = everyone and not board.study["algorithms"][row.label]["search"]
        name = row.label + " (untuned)" * untuned
        cells = [
            Cell(_text(row, column), row.label in best)
            for column, best in zip(columns, leaders, strict=True)
        ]
        lines.append(Line(name, remark=row.status) if row.setbacks else Line(name, cells))
    for row in board.references:
        found = [row.estimate(column.metric) for column in columns]
        if everyone or any(found):
            cells = [
                Cell(x.form(*y) if y else MISSING) for x, y in zip(columns, found, strict=True)
            ]
            lines.append(
                Line(row_name(board, row), () if row.setbacks else cells, row.status, True)
            )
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
    return column.metric in (f"{cost}_to_target" for cost in COSTS)
