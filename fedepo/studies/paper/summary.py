"""The statistics of Figure 2 and of the gaps, as a data frame and as Markdown."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fedepo.arrays import Floats
from fedepo.studies.paper.markdown import gap_text, table
from fedepo.studies.paper.protocol import STEP_SIZES, Protocol

_CONFIDENCE = 0.99


def trimmed_interval(values: Floats) -> tuple[float, float, float]:
    """The mean without the smallest and the largest value, and its 99 % Student interval."""
    kept = np.sort(values)[1:-1]
    error = kept.std(ddof=1) / np.sqrt(len(kept))
    half = stats.t.ppf((1 + _CONFIDENCE) / 2, len(kept) - 1) * error
    return kept.mean(), kept.mean() - half, kept.mean() + half


def summarise(trials: pd.DataFrame) -> pd.DataFrame:
    """One row per family, K and algorithm. A run that missed the target counts at the limit."""
    rows = []
    for key, group in trials.groupby(["family", "clients", "algorithm"], sort=False):
        row = dict(zip(("family", "clients", "algorithm"), key, strict=True))
        row |= {"trials": len(group), "missed": int((~group.reached).sum())}
        for name in ("iterations", "seconds"):
            interval = trimmed_interval(group[name].to_numpy())
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
        row |= {
            "gap_at_target": group.gap_at_target.dropna().median(),
            "final_gap": group.final_gap.median(),
            "final_gap_low": group.final_gap.min(),
            "final_gap_high": group.final_gap.max(),
            "lowest_gap": group.lowest_gap.median(),
            "optimum": group.optimum.median(),
            "active": group.active.median(),
            "active_low": group.active.min(),
            "active_high": group.active.max(),
            "exact_pareto": int((group.active == group.clients).sum()),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def markdown(trials: pd.DataFrame, summary: pd.DataFrame, protocol: Protocol) -> str:
    """The tables that the command prints."""
    instances = summary.drop_duplicates(["family", "clients"]).itertuples()
    tuned = trials.dropna(subset="step_size")
    at_edge = (tuned.step_size == STEP_SIZES[-1]).groupby(tuned.algorithm, sort=False).mean()
    edges = ", ".join(f"{name} {100 * share:.0f} %" for name, share in at_edge.items())
    sections = [
        f"{protocol.trials} trials for each family and K; d = {protocol.dimension}; at most "
        f"{protocol.steps:,} steps; ε = {protocol.tolerance:g}; seed {protocol.seed}.",
        "Iterations to come within ε of J* (trimmed mean ± 99 % interval). A trial that missed "
        "the target counts at the step limit:",
        _by_algorithm(summary, lambda row: _estimate(row, "iterations", 1)),
        "Milliseconds for those iterations:",
        _by_algorithm(summary, lambda row: _estimate(row, "seconds", 1000)),
        f"Relative gap to the true optimum, best setting of the grid (median of "
        f"{protocol.gap_trials} trials): at the end, and in brackets the lowest at any step:",
        _by_algorithm(
            summary, lambda row: f"{gap_text(row.final_gap)} ({gap_text(row.lowest_gap)})"
        ),
        "The instances (medians):",
        table(
            [
                "family",
                "K",
                "optimum",
                "ε / optimum",
                "at the maximum",
                "with an exact Pareto point",
            ],
            [
                [
                    row.family,
                    row.clients,
                    f"{row.optimum:.3g}",
                    gap_text(protocol.tolerance / row.optimum),
                    f"{row.active:g} ({row.active_low} to {row.active_high})",
                    f"{row.exact_pareto} of {row.trials}",
                ]
                for row in instances
            ],
        ),
        f"Winners with the largest step size of the grid: {edges}.",
        f"EPO Search fell back in {trials.fallbacks.sum():,} of {trials.programs.sum():,} steps.",
    ]
    return "\n\n".join(sections) + "\n"


def _by_algorithm(summary: pd.DataFrame, cell: Callable[[Any], str]) -> str:
    rows = [
        [*key, *map(cell, group.itertuples())]
        for key, group in summary.groupby(["family", "clients"], sort=False)
    ]
    return table(["family", "K", *summary.algorithm.unique()], rows)


def _estimate(row: Any, name: str, unit: float) -> str:
    mean, high = unit * getattr(row, name), unit * getattr(row, f"{name}_high")
    digits = 2 if mean < 1 else 1 if mean < 100 else 0
    text = f"{mean:,.{digits}f} ± {high - mean:,.{digits}f}"
    return f"{text} ({row.missed} missed)" if row.missed else text
