"""A comparison's figures at full precision, as records and as CSV."""

import csv
import dataclasses
import io
from collections.abc import Sequence
from typing import Any

from fedepo.report.escaping import spreadsheet
from fedepo.report.wording import assignments
from fedepo.studies.standings import COLUMNS, Standings

Record = dict[str, Any]


def results(standings: Standings) -> list[Record]:
    """One record per algorithm: each metric's mean, and half the width of its 95 % interval."""
    records = []
    for row in standings.rows:
        record: Record = {
            "algorithm": row.label,
            "status": row.status,
            "tuned": bool(standings.study["algorithms"][row.label]["search"]),
            "seeds_at_target": sum(each["rounds_to_target"] is not None for each in row.metrics),
        }
        for metric in COLUMNS:
            record[metric], record[f"{metric}_ci95"] = row.estimate(metric) or (None, None)
        records.append(record)
    return records


def runs(standings: Standings) -> list[Record]:
    """One record per algorithm and seed."""
    study = standings.study
    return [
        {
            "algorithm": row.label,
            "seed": seed,
            "status": outcome.status,
            "settings": assignments({**study["algorithms"][row.label]["fixed"], **outcome.point}),
            "lower_bound": bound,
            "target": target,
            **metrics,
            "message": outcome.message.partition("\n")[0],
        }
        for row in standings.rows
        for seed, bound, target, outcome, metrics in zip(
            study["seeds"], standings.bounds, standings.targets, row.outcomes, row.metrics,
            strict=True,
        )
    ]  # fmt: skip


def clients(standings: Standings) -> list[Record]:
    """One record per algorithm, seed and client."""
    return [
        {"algorithm": row.label, "seed": seed, **dataclasses.asdict(client)}
        for row in standings.rows
        for seed, outcome in zip(standings.study["seeds"], row.outcomes, strict=True)
        if outcome.finished
        for client in outcome.clients
    ]


def tuning(standings: Standings) -> list[Record]:
    """One record per grid point tried."""
    first = standings.study["seeds"][0]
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
        for row in standings.rows
        for key, outcome in row.grid.items()
    ]


def as_csv(records: Sequence[Record]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(list(record) for record in records[:1])
    for record in records:
        writer.writerow(spreadsheet(x) if isinstance(x, str) else x for x in record.values())
    return text.getvalue()
