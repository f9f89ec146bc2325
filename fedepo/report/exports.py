"""A comparison's figures at full precision, as records and as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from fedepo.metrics.base import LOSS
from fedepo.metrics.fairness import summary_key
from fedepo.report import against_alone
from fedepo.report.escaping import spreadsheet
from fedepo.report.measures import Measure, metrics_in, rates_in
from fedepo.report.wording import assignments
from fedepo.splits import SPLITS, TEST
from fedepo.studies.leaderboard import Leaderboard, column_name

Record = dict[str, Any]
_STANDING = ("better_than_alone", "level_with_alone", "worse_than_alone")


def results(board: Leaderboard) -> list[Record]:
    """One record per algorithm: each metric's mean, and half the width of its 95 % interval."""
    records = []
    for row in (*board.rows, *board.references):
        at_target = sum(each["rounds_to_target"] is not None for each in row.metrics)
        reference = board.is_reference(row)
        record: Record = {
            "algorithm": row.label,
            "status": row.status,
            "tuned": not reference and bool(board.study["algorithms"][row.label]["search"]),
            "seeds_at_target": None if board.generalizes or reference else at_target,
        }
        for metric in board.columns:
            record[metric], record[f"{metric}_ci95"] = row.estimate(metric) or (None, None)
        if board.references:
            found = against_alone.standings(board, row)
            counts = against_alone.mean_counts(found) if found else [None] * len(_STANDING)
            record |= {"reference": reference, **dict(zip(_STANDING, counts, strict=True))}
        records.append(record)
    return records


def runs(board: Leaderboard) -> list[Record]:
    """One record per algorithm and seed."""
    study = board.study
    fixed = {label: candidate["fixed"] for label, candidate in study["algorithms"].items()}
    return [
        {
            "algorithm": row.label,
            "seed": seed,
            "status": outcome.status,
            "settings": assignments({**fixed.get(row.label, {}), **outcome.point}),
            "lower_bound": bound,
            "target": target,
            **(dict.fromkeys(board.columns) | dict(metrics)),
            "message": outcome.message.partition("\n")[0],
        }
        for row in (*board.rows, *board.references)
        for seed, bound, target, outcome, metrics in zip(
            study["seeds"], board.bounds, board.targets, row.outcomes, row.metrics,
            strict=True,
        )
    ]  # fmt: skip


def clients(board: Leaderboard) -> list[Record]:
    """One record per algorithm, seed and client."""
    return _each(board, "client")


def groups(board: Leaderboard) -> list[Record]:
    """One record per algorithm, seed and group."""
    return _each(board, "group")


def _each(board: Leaderboard, unit: str) -> list[Record]:
    """Their fields, and a column such as `test_auc` for each split and metric.

    With reference rows, a client also has its gain over training alone, as `test_auc_gain`.
    """
    found = [
        (row.label, seed, each)
        for row in (*board.rows, *board.references)
        for seed, outcome in zip(board.study["seeds"], row.outcomes, strict=True)
        if outcome.finished
        for each in outcome.of(unit)
    ]
    rates = [rate.name for rate in rates_in([each for _, _, each in found])]
    splits = [s for s in SPLITS if column_name(unit, s, f"worst_{LOSS}") in board.columns]
    alone = {
        (seed, client.name): client
        for seed, run in zip(board.study["seeds"], against_alone.alone_runs(board), strict=False)
        for client in run.clients
    }
    measures = [Measure(LOSS, False), *metrics_in(board.study)]
    gained = measures if board.references and unit == "client" else []
    return [
        {"algorithm": label, "seed": seed}
        | {key: value for key, value in vars(each).items() if key != "metrics"}
        | {
            f"{split}_{summary_key('{}', name)}": each.metrics.get(split, {}).get(name)
            for split in splits
            for name in (LOSS, *board.study["metrics"], *rates)
        }
        | {
            f"{TEST}_{summary_key('{}_gain', measure.name)}": against_alone.gain(
                measure, each, alone.get((seed, each.name))
            )
            for measure in gained
        }
        for label, seed, each in found
    ]


def tuning(board: Leaderboard) -> list[Record]:
    """One record per grid point tried."""
    first = board.study["seeds"][0]
    return [
        {
            "algorithm": row.label,
            "seed": key.seed,
            "settings": assignments(outcome.point),
            "status": outcome.status,
            "score": outcome.score,
            "worst_weighted_loss": outcome.worst_weighted_loss,
            "chosen": outcome.point == row.outcomes[key.seed - first].point,
        }
        for row in board.rows
        for key, outcome in row.grid.items()
    ]


def as_csv(records: Sequence[Record]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(spreadsheet, record) for record in records[:1])
    for record in records:
        writer.writerow(spreadsheet(x) if isinstance(x, str) else x for x in record.values())
    return text.getvalue()
