"""The files that the paper's experiments leave in a folder."""

import io
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from fedepo.runs.files import write_atomically
from fedepo.studies.paper import figures, summary, trajectories
from fedepo.studies.paper.protocol import Protocol


def save_trajectories(folder: Path, traced: trajectories.Trajectories) -> str:
    """Write Figure 1 with its data, and return its summary."""
    text = trajectories.markdown(traced)
    write_atomically(folder / "trajectories.csv", traced.paths.to_csv(index=False))
    write_atomically(folder / "summary.md", text)
    _save_figure(folder / "trajectories", figures.trajectories(traced))
    return text


def save_scaling(folder: Path, trials: pd.DataFrame, protocol: Protocol) -> str:
    """Write Figure 2 and the gaps with their data, and return their summary."""
    write_atomically(folder / "trials.csv", trials.to_csv(index=False))
    statistics = summary.summarise(trials)
    text = summary.markdown(trials, statistics, protocol)
    write_atomically(folder / "summary.csv", statistics.to_csv(index=False))
    write_atomically(folder / "summary.md", text)
    _save_figure(folder / "scaling", figures.scaling(statistics, protocol))
    _save_figure(folder / "gaps", figures.gaps(statistics, protocol))
    return text


def _save_figure(stem: Path, figure: Figure) -> None:
    for kind in ("png", "pdf"):
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=130)
        write_atomically(stem.with_suffix(f".{kind}"), content.getvalue())
