"""A comparison's figures at full precision, as records and as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from fedepo.engine.records import ClientResult
from fedepo.metrics.base import LOSS
from fedepo.metrics.fairness import summary_key
from fedepo.report.escaping import spreadsheet
from fedepo.report.wording import assignments
from fedepo.splits import SPLITS
from fedepo.studies.leaderboard import Leaderboard

Record = dict[str, Any]


def results(board: Leaderboard) -> list[Record]:
    """One record per algorithm: each metric's mean, and half the width of its 95 % interval."""
    records = []
    for row in board.rows:
        at_target = sum(each["rounds_to_target"] is not None for each in row.metrics)
        record: Record = {
            "algorithm": row.label,
            "status": row.status,
            "tuned": bool(board.study["algorithms"][row.label]["search"]),
            "seeds_at_target": None if board.generalizes else at_target,
        }
        for metric in board.columns:
            record[metric], record[f"{metric}_ci95"] = row.estimate(metric) or (None, None)
        records.append(record)
    return records


def runs(board: Leaderboard) -> list[Record]:
    """One record per algorithm and seed."""
    study = board.study
    return [
        {
            "algorithm": row.label,
            "seed": seed,
            "status": outcome.status,
            "settings": assignments({**study["algorithms"][row.label]["fixed"], **outcome.point}),
            "lower_bound": bound,
            "target": target,
            **(dict.fromkeys(board.columns) | dict(metrics)),
            "message": outcome.message.partition("\n")[0],
        }
        for row in board.rows
        for seed, bound, target, outcome, metrics in zip(
            study["seeds"], board.bounds, board.targets, row.outcomes, row.metrics,
            strict=True,
        )
    ]  # fmt: skip


def clients(board: Leaderboard) -> list[Record]:
    """One record per algorithm, seed and client."""
    return [
        {"algorithm": row.label, "seed": seed, **_flat(client, board)}
        for row in board.rows
        for seed, outcome in zip(board.study["seeds"], row.outcomes, strict=True)
        if outcome.finished
        for client in outcome.clients
    ]


def _flat(client: ClientResult, board: Leaderboard) -> Record:
    """Its fields, and a column such as `test_auc` for each split and metric."""
    record = {key: value for key, value in vars(client).items() if key != "metrics"}
    return record | {
        f"{split}_{summary_key('{}', name)}": client.metrics.get(split, {}).get(name)
        for split in SPLITS
        if f"{split}_worst_{LOSS}" in board.columns
        for name in (LOSS, *board.study["metrics"])
    }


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
